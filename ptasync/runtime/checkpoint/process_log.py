"""Lets a process be saved between its safe points.

A coroutine cannot be stored. So a log keeps a copy of the fields from a safe point, the
*mark*, and what the process's ports and timers have answered since. A restored process starts from
the mark and is given those answers again, which brings it to the very wait that it was in.
"""

from __future__ import annotations

import copy
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fields import fresh
from ptasync.kernel.outside_fiber import OutsideFiber
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Fiber, Interceptor, Request, Task, Timeline

_LONGEST_LOG = 100_000
_CHEAP = 1e-4  # seconds: a mark that costs more is made only now and then,
_THRIFT = 50  # so that marks take this many times less than the rest


class ProcessLog(Interceptor):
    """One resumable process in one run."""

    def __init__(self, task: Task, pickle: bool) -> None:
        actor: Any = task.actor
        super().__init__(task)
        self._actor = actor
        self.hook = getattr(actor, "before_checkpoint", None)
        self._outside = task.engine.outside.is_outside(task)
        only_writes = actor.outside and not task.channels_in()
        self._anywhere = actor.lowlevel.traits.safe_anywhere or only_writes
        self.sees_waits = not self._anywhere
        # A sink's hook waits for the disk: that is for checkpoints, and too dear for marks.
        hindered = self.hook is not None and (actor.inline or not task.channels_out())
        self._replays = not (self._anywhere or actor.outside or hindered)
        self._copy: Callable[[Any], Any] = copy.deepcopy if pickle else fresh
        self.moves = 0
        self._mark: dict[str, Any] | None = None
        self._next_mark = 0.0
        self._log: list[tuple[str, bool, Any, int, int]] = []  # what, ended, answer, when
        self._replayed: int | None = None  # how much of the log, while that goes on
        self._timeline = task.timeline
        self._alarm: Request | None = None  # of the wait that it is in
        self._resumed = False  # that wait began before the restore
        self._awaited: list[str] | None = None  # the inputs of that wait
        self._clocked = False
        self._open = self._open_safely = 0
        self._running = False
        self._main: object = None

    @property
    def _fiber(self) -> Fiber:
        assert self.task.fiber is not None
        return self.task.fiber

    @property
    def in_its_fields(self) -> bool:
        """Whether the fields, as they are now, say all about it."""
        if not self._running:
            return self._replayed is None
        return bool(self._anywhere or self.task.suspended or self._open_safely)

    @property
    def ready(self) -> bool:
        return self.in_its_fields or self._mark is not None

    def save(self, state: dict[str, Any]) -> None:
        """If it is past its mark, that is stored in place of the present."""
        task, behind = self.task, not self.in_its_fields
        fiber, waits = task.fiber, self._awaited
        if waits is None and self._running and fiber is not None and not self._outside:
            inputs = [c.target.name for c in fiber.blocked_on() if c.target.task is task]
            timed = bool(task.requests) and fiber not in fiber.pool.forked
            waits = inputs if fiber.waits() and (not fiber.pool.gated or timed) else None
            waits = None if None in fiber.waits() else waits
        state["journal"] = {
            "log": self._log if behind else None,
            "began": self._mark["began"] if behind and self._mark else None,
            "alarm": self._alarm[:3] if behind and self._alarm else None,
            "waits": waits,
        }
        if behind and self._mark is not None:
            state["actor"]["held"], state["random"] = self._mark["held"], self._mark["random"]

    def load(self, state: dict[str, Any]) -> None:
        task, state = self.task, state["journal"]
        self._awaited, self._clocked = state["waits"], task.level.scheduler.has_instants
        if state["log"] is not None:
            self._remember(state["began"])
            self._log, self._replayed = state["log"], 0
            alarm = state["alarm"]
            self._alarm = alarm and (alarm[0], alarm[1], alarm[2], task)
            self._resumed = alarm is not None

    async def run(self) -> None:
        task = self.task
        self._main = None if self._actor.inline else task.engine.backend.current_task()
        self._running, self._timeline = True, task.timeline
        try:
            if self._replayed is not None and self._mark is not None:
                task.timeline = Timeline(task.timeline.resolution)
                task.timeline.polled = self._timeline.polled
                task.timeline.ticks, task.timeline.microstep = self._mark["began"]
            elif self._anywhere or task.suspended:
                await self._wait_as_before()
                for request in [request for request in task.requests if request[2] < 0]:
                    task.timeline.withdraw(request)  # `run` sets its alarms again
            elif self._replays:
                self._remember()
            await self.inner.run()
        finally:
            task.timeline, self._running, self._resumed = self._timeline, False, False
            self._mark = self._replayed = self._awaited = None
            self._log = []

    async def _wait_as_before(self) -> None:
        """Wait as it did when it was saved: going on at once could be an instant too early."""
        if (names := self._awaited) is None:
            return
        task = self.task
        queues = tuple(port.queue for port in task.inputs if port.name in names)
        if self._clocked or (task.requests and not any(q.buffer or q.ended for q in queues)):
            for queue in queues:
                queue.waiting_reader = self._fiber
            await self._fiber.park(queues)
        self._awaited = None

    def _remember(self, began: tuple[int, int] | None = None) -> None:
        task = self.task
        self._mark = {
            "held": self._copy(self._actor.lowlevel.state()),
            "random": task.save_random(),
            "began": began or (task.timeline.ticks, task.timeline.microstep),
        }
        self._log = []

    async def _pass_safe_point(self) -> None:
        if not self._replays or self._replayed is not None or self._open or self._is_subtask():
            return
        began = perf_counter()
        if began >= self._next_mark or self._mark is None:
            if self.hook is not None and (waiting := self.hook()) is not None:
                await waiting
            self._remember()
            cost = perf_counter() - began
            self._next_mark = 0.0 if cost < _CHEAP else began + min(_THRIFT * cost, 10.0)

    def _is_subtask(self) -> bool:
        return self._main is not None and self.task.engine.backend.current_task() is not self._main

    async def safe_point(self) -> None:
        await self._pass_safe_point()
        if self._replayed is None and self.task.engine.credit < 0:
            self._open_safely += 1
            try:
                await self._fiber.give_way(self._fiber)
            finally:
                self._open_safely -= 1
                self.moves += 1

    async def _do(self, what: str, act: Callable[[], Awaitable[Any]], safe: bool = False) -> Any:
        """Carry out an operation and log its answer, or give the answer that was logged."""
        task = self.task
        if self._anywhere:
            return await act()
        if self._replayed is not None and self._replayed < len(self._log):
            return self._replay(what, self._replayed)
        self._replayed, task.timeline = None, self._timeline
        if self._open or task.suspended or len(self._log) > _LONGEST_LOG or self._is_subtask():
            self._mark, self._log = None, []
        self._open += 1
        self._open_safely += safe
        try:
            if self._awaited is not None:
                await self._wait_as_before()
            answer = await act()
        except EndOfStream:
            self._note(what, True, None)
            raise
        except BaseException:  # such as a timeout on the wall clock, which would not repeat
            self._mark, self._log = None, []
            raise
        finally:
            self._open -= 1
            self._open_safely -= safe
            self._alarm, self._resumed = None, False
            self.moves += 1
        self._note(what, False, answer)
        return answer

    def _note(self, what: str, ended: bool, answer: Any) -> None:
        if self._mark is not None:
            now = self._timeline
            self._log.append((what, ended, self._copy(answer), now.ticks, now.microstep))

    def _replay(self, what: str, index: int) -> Any:
        timeline = self.task.timeline
        logged, ended, answer, timeline.ticks, timeline.microstep = self._log[index]
        if logged != what:
            raise RuntimeError(
                f"restored, it came to {what!r} where it had come to {logged!r}. At a safe point "
                "all of its state must be in its fields."
            )
        self._replayed = index + 1
        if ended:
            raise EndOfStream
        return self._copy(answer)

    async def receive(self, port: Input[Any], looping: bool) -> Any:
        if looping:
            await self._pass_safe_point()
        what = f"{'next' if looping else 'receive'} {port.name}"
        return await self._do(what, partial(self.inner.receive, port, looping), safe=looping)

    def send(self, port: Output[Any], token: Any) -> Awaitable[None]:
        return self._do(f"send {port.name}", partial(self.inner.send, port, token))

    async def alarm(self, duration: Seconds, waits: bool = True) -> Request | None:
        if not self._resumed:
            self._alarm = await self.inner.alarm(duration, waits)
        elif isinstance(self._fiber, OutsideFiber) and self._alarm is not None:
            self._fiber.alarms.append(self._alarm)
        return self._alarm

    async def sleep(self, duration: Seconds) -> None:
        await self._do("sleep", partial(self.inner.sleep, duration))

    async def first(
        self, ports: Sequence[Input[Any]], timeout: Seconds | None
    ) -> Input[Any] | None:
        if self._anywhere:
            return await self.inner.first(ports, timeout)
        lanes = [lane for port in ports for lane in port if lane.connected]

        async def act() -> int | None:
            lane = await self.inner.first(ports, timeout)
            return None if lane is None else lanes.index(lane)

        index = await self._do("first", act, safe=timeout is None and not self._replays)
        return None if index is None else lanes[int(index)]

    async def perform(self, what: str, act: Callable[[], Awaitable[Any]]) -> Any:
        return await self._do(what, partial(self.inner.perform, what, act))
