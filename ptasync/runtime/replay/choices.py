"""What timing decides in a process network: the first port, a timeout, the tokens dropped."""

from __future__ import annotations

import asyncio
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterator
from functools import partial
from itertools import count, repeat
from typing import Any, NoReturn, TypeVar

import anyio

from ptasync.directors.pn import PN
from ptasync.kernel.channel import Channel
from ptasync.kernel.choices import Choices
from ptasync.kernel.context import wait_for_first
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fiber import HostFiber
from ptasync.kernel.port import Input, Port
from ptasync.kernel.task import Task
from ptasync.kernel.time import Request
from ptasync.runtime.replay import waits
from ptasync.runtime.replay.patches import Patches
from ptasync.runtime.replay.tape import Tape

T = TypeVar("T")
Lanes = list[Input[Any]]


class _Watch(Choices):
    """Stands between the processes of every network in a model and their ports."""

    def __init__(self, elaboration: Elaboration, recorded: Collection[Task]) -> None:
        self._elaboration, self._recorded = elaboration, recorded
        self._engine = elaboration.engine

    def covers(self, task: Task) -> bool:
        return isinstance(task.level.director, PN) and task not in self._recorded

    def install(self, patches: Patches) -> None:
        self._engine.choices = self
        for task in filter(self.covers, self._elaboration.tasks):
            if task.is_process and task.actor is not None and not task.actor.inline:
                for port in task.inputs:
                    receive = self._timed(port, type(port).receive)
                    patches.recast(port, receive=receive, __anext__=_iterating(receive))
                for output in task.outputs:
                    patches.recast(output, send=self._timed(output, type(output).send))
        for channel in self._elaboration.channels:
            if channel.drop is not None and self.covers(channel.target._task):
                self._lossy(channel, patches)

    def _timed(self, port: Port, call: Callable[..., Awaitable[T]]) -> Callable[..., Awaitable[T]]:
        raise NotImplementedError

    def _lossy(self, channel: Channel, patches: Patches) -> None:
        raise NotImplementedError

    def _unwinding(self, task: Task) -> bool:
        return self._engine.stopping or task.fiber is None or task.fiber.cancelled


def _iterating(receive: Callable[..., Awaitable[T]]) -> Callable[[Input[T]], Awaitable[T]]:
    async def anext(port: Input[T]) -> T:
        try:
            return await receive(port)
        except EndOfStream:
            raise StopAsyncIteration from None

    return anext


def _tag(task: Task) -> list[int]:
    return [task.timeline.ticks, max(task.timeline.microstep, 0)]


def _as_director(task: Task) -> str:
    """A subject that no actor has."""
    return f"{task.name}."


class Noting(_Watch):
    def __init__(
        self,
        elaboration: Elaboration,
        recorded: Collection[Task],
        write: Callable[[str, str, Any], None],
    ) -> None:
        super().__init__(elaboration, recorded)
        self._write = write
        self._misses: defaultdict[Task, int] = defaultdict(int)

    def note(self, task: Task, choice: Any) -> None:
        self._write("choice", _as_director(task), [*_tag(task), 0, choice])

    def _note(self, task: Task, choice: Any) -> None:
        self._write("choice", task.name, [*_tag(task), self._misses.pop(task, 0), choice])

    def has_token(self, port: Input[Any]) -> bool:
        if not port._queue.buffer:
            self._misses[port._task] += 1  # nothing follows from it yet, so it can wait
            return False
        self._note(port._task, True)
        return True

    async def first(self, task: Task, lanes: Lanes, alarm: Request | None) -> Input[Any] | None:
        try:
            lane = await wait_for_first(task, lanes, alarm)
        except EndOfStream:
            self._note(task, None)
            raise
        except self._engine.backend.cancelled:
            if not self._unwinding(task):
                self._note(task, 0)
            raise
        self._note(task, "" if lane is None else lane.name)
        return lane

    def _timed(self, port: Port, call: Callable[..., Awaitable[T]]) -> Callable[..., Awaitable[T]]:
        calls = count()

        async def timed(*arguments: Any) -> T:
            number = next(calls)
            try:
                return await call(*arguments)
            except self._engine.backend.cancelled:
                if not self._unwinding(port._task):
                    self._write("timeout", port.full_name, [number, *_tag(port._task)])
                raise

        return timed

    def _lossy(self, channel: Channel, patches: Patches) -> None:
        def shed(channel: Channel, buffer: Any, capacity: int) -> None:
            if len(buffer) > capacity:
                behind = len(buffer) - 1 if channel.drop == "oldest" else 0
                self._write("drop", channel.name, channel.sent - behind)
            Channel.shed(channel, buffer, capacity)

        patches.recast(channel, shed=shed)


class Following(_Watch):
    dictates = True

    def __init__(
        self,
        elaboration: Elaboration,
        recorded: Collection[Task],
        tape: Tape,
        diverged: Callable[[str], None],
    ) -> None:
        super().__init__(elaboration, recorded)
        self._tape, self._diverged = tape, diverged
        self._streams: dict[Task, Iterator[tuple[int, int, Any]]] = {}
        self._directors: dict[str, Iterator[Any]] = {}
        self._shields: set[anyio.CancelScope] = set()

    async def guard(self) -> None:
        """Lives as long as the run, and then lets its cancellation through the shields."""
        try:
            await anyio.sleep_forever()
        finally:
            for scope in self._shields:
                scope.shield = False

    async def _regardless(self, task: Task, wait: Callable[..., Awaitable[T]], *given: Any) -> T:
        """What came in time then must be waited for now, however slow this machine is."""
        if not isinstance(task.fiber, HostFiber):  # an inline process has no timeouts
            return await wait(*given)
        while True:
            try:
                if self._unwinding(task) or anyio.current_effective_deadline() == math.inf:
                    return await wait(*given)
                with anyio.CancelScope(shield=True) as scope:
                    self._shields.add(scope)
                    try:
                        return await wait(*given)
                    finally:
                        self._shields.discard(scope)
            except asyncio.CancelledError:  # asyncio's own timeouts heed no shield
                if self._unwinding(task) or anyio.current_effective_deadline() == -math.inf:
                    raise

    def recall(self, task: Task) -> tuple[int, int, Any] | None:
        # By name: a level that is reset has a new task to stand for its director.
        if (subject := _as_director(task)) not in self._directors:
            self._directors[subject] = self._tape.records("choice", subject)
        record = next(self._directors[subject], None)
        return None if record is None else (record[0], record[1], record[3])

    def _next(self, task: Task) -> tuple[int, int, Any]:
        """The tag and outcome of the task's next choice. Ellipsis if it made no more."""
        if task not in self._streams:
            self._streams[task] = self._choices(task)
        return next(self._streams[task], (0, 0, ...))

    def _choices(self, task: Task) -> Iterator[tuple[int, int, Any]]:
        for ticks, microstep, misses, choice in self._tape.records("choice", task.name):
            yield from repeat((ticks, microstep, False), misses)
            yield ticks, microstep, choice

    async def _refuse(self, task: Task, how: str) -> NoReturn:
        self._diverged(f"{task.name!r} {how}")
        await waits.for_good(task)

    def has_token(self, port: Input[Any]) -> bool:
        choice = self._next(port._task)[2]
        if choice is not ... and type(choice) is not bool:
            self._diverged(f"{port._task.name!r} looks at {port.name} where it waited")
        return choice is True

    async def first(self, task: Task, lanes: Lanes, alarm: Request | None) -> Input[Any] | None:
        (ticks, microstep, choice), fiber = self._next(task), task.fiber
        assert fiber is not None
        try:
            if choice is ...:
                await waits.for_good(task)
            await self._regardless(task, waits.until, task, ticks, microstep)
            if choice is None:
                await self._regardless(task, wait_for_first, task, lanes, None)
                await self._refuse(task, "found all its ports ended in the recording, but not now")
            if type(choice) is int:
                await waits.expire(task)
                return await wait_for_first(task, lanes, alarm)
            self._engine.credit -= 1
            if self._engine.credit < 0:
                await self._regardless(task, fiber.breathe, fiber)
            if choice == "" and alarm is not None:
                while alarm in task.requests and not fiber.cancelled:
                    await self._regardless(task, fiber.park, ())
                return None
            for lane in lanes:
                if choice == lane.name:
                    await self._regardless(task, _arrival, task, lane._queue)
                    if lane._queue.buffer or fiber.cancelled:
                        return lane
            then = "timed out" if choice == "" else f"took a token from {choice}"
            await self._refuse(task, f"{then} in the recording, and cannot now")
        finally:
            if alarm is not None:
                task.timeline.withdraw(alarm)

    def _timed(self, port: Port, call: Callable[..., Awaitable[T]]) -> Callable[..., Awaitable[T]]:
        calls, timeouts = count(), self._tape.records("timeout", port.full_name)
        coming = next(timeouts, None)

        async def timed(*arguments: Any) -> T:
            nonlocal coming
            task, number = port._task, next(calls)
            if coming is not None and coming[0] <= number:
                tag, coming = coming[1:], next(timeouts, None)
                await self._regardless(task, waits.until, task, *tag)
                await waits.expire(task)
                return await call(*arguments)  # a sibling task cancelled it, and will again
            if isinstance(port, Input):
                await self._regardless(task, _arrival, task, port._queue)
            return await self._regardless(task, call, *arguments)

        return timed

    def _lossy(self, channel: Channel, patches: Patches) -> None:
        dropped = partial(next, self._tape.records("drop", channel.name), math.inf)
        coming = dropped()

        def put(channel: Channel, token: Any) -> None:
            nonlocal coming
            if channel.sent + 1 == coming:
                channel.sent, channel.dropped = channel.sent + 1, channel.dropped + 1
                coming = dropped()
            else:
                Channel.put(channel, token)

        def reset(channel: Channel, capacity: int) -> None:
            nonlocal coming
            Channel.reset(channel, capacity)
            while coming <= 0 and channel.buffer:  # initial tokens count up to 0
                channel.buffer.popleft()
                channel.dropped, coming = channel.dropped + 1, dropped()

        patches.recast(channel, put=put, reset=reset, shed=lambda *_: None)


async def _arrival(task: Task, queue: Channel) -> None:
    fiber = task.fiber
    assert fiber is not None
    while not (queue.buffer or queue.ended or fiber.cancelled):
        queue.starved = fiber
        await fiber.park(queue)
    queue.exhausted = queue.ended and not queue.buffer
