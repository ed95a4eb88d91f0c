"""The one gate for all that a model does not decide: the clock, and what arrives from the world."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterable, Iterator
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import anyio

from ptasync.kernel.backend import Waker
from ptasync.kernel.errors import ModelError
from ptasync.kernel.time import FAR, FOREVER, Tag

if TYPE_CHECKING:
    from ptasync.kernel.engine import Engine
    from ptasync.kernel.outside_fiber import OutsideFiber
    from ptasync.kernel.pace import Pacer
    from ptasync.kernel.port import Input, Output
    from ptasync.kernel.scheduler import Reason, Scheduler
    from ptasync.kernel.task import Task

_PATIENCE_SECONDS = 2.0


class Mark(Enum):
    """What an outside event may have in place of a token."""

    END = "end"  # the port's stream is over
    NOTHING = "nothing"  # the process had an instant, and sent nothing in it


Event: TypeAlias = "tuple[Tag, Output[Any], object]"


class Entrance(Protocol):
    """Lets one process's events into a level that has instants."""

    def due(self) -> int | None:
        """When, in the top level's ticks, it needs an instant."""

    def admit(self) -> None:
        """Have its task fired, with what has arrived, in the instant that is beginning."""

    def inject(self, port: Output[Any], value: object) -> None:
        """Like `admit`, for an event of a script."""

    def task_ended(self, task: Task) -> None:
        """Some task has finished, which may be its own or a composite around it."""

    @property
    def survives(self) -> bool:
        """Whether its process goes on through a reset."""


class Log:
    """Hears all that passes the gate. If it `dictates`, outcomes come from it instead.

    What timing decides within one process is heard by an `Interceptor` of its task.
    """

    dictates = False

    def event(self, tag: Tag, port: Output[Any], value: object) -> None:
        """A token, or a `Mark`, has come in."""

    def note(self, task: Task, choice: Any) -> None:
        """A director has made a choice. It is plain data, and `task` stands for the director."""

    def recall(self, task: Task) -> tuple[int, int, Any] | None:
        """For a log that dictates: the tag and outcome of the next such choice, if there is one."""
        return None


class Outside:
    """Outside events enter only as a top instant begins, so their tags decide a whole run."""

    top: Scheduler

    def __init__(self, engine: Engine) -> None:
        self.live = False  # the clock or outside events have a say in when instants happen
        self.pacer: Pacer | None = None
        self.waker = Waker()
        self.waiting = False  # the top director is ahead of the clock, or has nothing to do
        self.gateways: dict[Task, Entrance] = {}
        self.fibers: dict[OutsideFiber, None] = {}
        self.muted: set[Task] = set()  # sources that have been stopped, and that still read
        self.log: Log | None = None
        self.scripted: set[Task] = set()  # not run: the script has their events
        self.excused: set[str] = set()  # likewise, by name: what they would open need not exist
        # Asked between instants, while the run is being brought to an end: whether that is now.
        self.ends_before: Callable[[Tag | None], bool] | None = None
        self.upcoming: Event | None = None  # the next of the script
        self._engine = engine
        self._script: Iterator[Event] | None = None
        self._idled = 0.0

    def is_outside(self, task: Task) -> bool:
        actor = task.actor
        if actor is None or task in self.scripted:
            return actor is not None
        if actor.outside and (actor.inline or not task.is_process):
            raise ModelError(
                f"{task.name!r} is marked `outside`, which needs an `async def run` that is not "
                "inline. Remove one of the two."
            )
        if actor.outside or self.pacer is None:
            return actor.outside
        keeps_time = actor.lowlevel.traits.keeps_time
        return task.is_process and not (actor.inline or task.channels_in() or keeps_time)

    def body(self, task: Task) -> Callable[[], Awaitable[object]]:
        return partial(_only_listen, task) if task in self.scripted else task.operations.run

    def spares(self, task: Task) -> bool:
        """Whether a task is not to be initialized."""
        return task in self.scripted or (task in self.gateways and self.gateways[task].survives)

    def open(self, task: Task, gateway: Entrance) -> None:
        self.gateways[task] = gateway
        self.live = True
        if self.task_ended not in self._engine.probes.task_end:
            self._engine.probes.task_end.add(self.task_ended)

    def task_ended(self, task: Task) -> None:
        for gateway in list(self.gateways.values()):
            gateway.task_ended(task)

    def follow(self, events: Iterator[Event], instead_of: Iterable[Task]) -> None:
        """Take outside events from a script, in place of some processes."""
        self.scripted.update(instead_of)
        self._script = self._closed(events)
        self.live = True

    def _closed(self, events: Iterator[Event]) -> Iterator[Event]:
        last = self.top.timeline.ticks, 0
        for event in events:
            last = event[0]
            yield event
        if self.top.until is None:  # otherwise it ends there, with its streams open, as it did
            for task in sorted(self.scripted, key=lambda task: task.name):
                for port in task.outputs:
                    yield (last[0], last[1] + 1), port, Mark.END

    def start(self) -> None:
        """The top director is about to run."""
        if self.pacer is not None:
            self.pacer.start()
        self.next_event()

    def next_event(self) -> None:
        self.upcoming = None if self._script is None else next(self._script, None)

    def record(self, port: Output[Any], value: object) -> None:
        if self.log is not None:
            timeline = self.top.timeline
            self.log.event((timeline.ticks, max(timeline.microstep, 0)), port, value)

    def stamp(self) -> int:
        """The top level's time for what arrives now."""
        now, pacer = self.top.timeline.ticks, self.pacer
        return now if pacer is None or not pacer.started else max(now, pacer.ticks())

    def wake(self) -> None:
        """Have a waiting top director think again."""
        self.waker.wake()

    def plan(self, tag: Tag | None) -> Tag | None:
        """The next instant: the model's own `tag`, unless an outside event comes sooner."""
        if tag is not None and tag[0] > FAR:
            tag = None
        for gateway in self.gateways.values():
            ticks = gateway.due()
            if ticks is not None and (tag is None or ticks < tag[0]):
                tag = ticks, 0
        if self.upcoming is None:
            return tag
        timeline, recorded = self.top.timeline, self.upcoming[0]
        if tag is not None and tag[0] <= timeline.ticks:
            tag = timeline.ticks, max(tag[1], timeline.microstep + 1)
        if recorded[0] > timeline.ticks and timeline.floor:
            recorded = recorded[0], 0  # a solver has to get there first
        return recorded if tag is None else min(tag, recorded)

    def is_the_end(self, tag: Tag | None) -> bool:
        """Whether `until` comes before `tag`."""
        return self.top.until is not None and (tag is None or tag[0] > self.top.until)

    def deadline(self, tag: Tag | None) -> float | None:
        """The clock's reading at which to go to `tag`, or to `until`. None is at once."""
        pacer, top = self.pacer, self.top
        ticks = top.until if self.is_the_end(tag) else None if tag is None else tag[0]
        if ticks is None:
            return math.inf
        if pacer is not None and pacer.paused:
            return math.inf if tag is None else None
        if pacer is not None:
            due = ticks <= top.timeline.ticks or pacer.has_reached(ticks)
            return None if due else pacer.deadline(ticks)
        if tag is not None or self._script is not None:
            return None
        if not (self.gateways or self.sources() or top.expects_events()):
            return math.inf
        # With no clock to follow, silence is all that can bring the model to its `until`.
        left = self._engine.resolution.seconds(ticks - top.timeline.ticks) - self._idled
        return None if left < 1e-6 else self._engine.backend.clock() + left

    def sources(self) -> list[OutsideFiber]:
        """The processes from which events may yet come."""
        return [f for f in self.fibers if f.task.is_source and f.task not in self.muted]

    async def wait(self, deadline: float) -> None:
        """Until the clock reads `deadline`, or something wakes it."""
        engine = self._engine
        self.waiting = True
        try:
            if deadline == math.inf:
                await self.waker.wait(engine.backend)
            else:
                began = engine.backend.clock()
                with anyio.CancelScope(deadline=deadline):
                    await self.waker.wait(engine.backend)
                self._idled += engine.backend.clock() - began
        finally:
            self.waiting = False
        engine.had_turn()

    def enter(self, tag: Tag) -> None:
        """Begin an instant of the top level, and let in what has arrived for it."""
        timeline = self.top.timeline
        if self.pacer is not None and tag[0] > timeline.ticks:
            self.pacer.enter(tag[0])
        timeline.advance(*tag)
        for gateway in self.gateways.values():
            if (ticks := gateway.due()) is not None and ticks <= timeline.ticks:
                gateway.admit()
        self.inject()

    def inject(self) -> None:
        """Let in the scripted events up to now, short of one that goes straight into a channel."""
        now = self.top.timeline.ticks, self.top.timeline.microstep
        while (event := self.upcoming) is not None and event[0] <= now:
            _, port, value = event
            if port.task in self.gateways:
                self.gateways[port.task].inject(port, value)
            elif port.task.level is self.top.level and port.task.outcome is None:
                return
            self.next_event()

    async def begin_instant(self) -> Reason | None:
        """For a top director with instants: wait for the next and enter it, or say why not."""
        engine, top = self._engine, self.top
        most, may_step = top.level.director.iterations, False
        while not engine.concluding:
            if top.finished:
                return "finished"
            own = top.next_instant()
            tag = self.plan(own)
            if own is None and tag is None:
                return "finished"
            if self.ends_before is not None and self.ends_before(tag):
                return "stopped"
            if most is not None and top.iterations >= most:
                return "limit"
            if engine.credit < 0 and not may_step:
                await engine.rest.between_instants()
                may_step = engine.rest.held
            elif (deadline := self.deadline(tag)) is not None:
                if not engine.rest.held:
                    await self.wait(deadline)
                may_step = False
            elif top.past_the_end(FOREVER if tag is None else tag[0]) or tag is None:
                return "limit"
            else:
                engine.credit -= 1
                self.enter(tag)
                return None
        return "stopped"

    def catch_up(self) -> None:
        """A real-time model that is waiting stands at its last instant, which may be long past."""
        top, tag = self.top, self.plan(self.top.next_instant())
        limits = (self.stamp(), None if tag is None else tag[0] - 1, top.until)
        if (ticks := min(limit for limit in limits if limit is not None)) > top.timeline.ticks:
            top.timeline.ticks, top.timeline.microstep = ticks, -1

    async def flush(
        self, reason: Reason, pump: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """Wait for outside processes to deal with the tokens that they have been given.

        A run that was cut short waits only while they keep taking some.
        """
        patience = math.inf if reason == "finished" or self.ends_before else _PATIENCE_SECONDS
        clock = self._engine.backend.clock
        pause, before, since = 0.0, -1, clock()
        while not self._engine.errors:
            if pump is not None:
                with anyio.move_on_after(patience):
                    await pump()
            left = sum(map(_unfinished_work, self.fibers))
            if left != before:
                pause, before, since = 0.0, left, clock()
            if not left or clock() - since > patience:
                return
            await anyio.sleep(pause)
            pause = min(2 * pause + 0.0005, 0.05)


def _unfinished_work(fiber: OutsideFiber) -> int:
    """Tokens that it has not taken, and one for each input that it has not come back to."""
    task = fiber.task
    queues = [(port.queue, port.channel.sent) for port in task.inputs if port.channel is not None]
    closing = all(queue.ended for queue, _ in queues) and not task.is_source
    jammed = any(q.waiting_writer is fiber for port in task.outputs for q in port.queues)
    if fiber.cancelled or (jammed and fiber not in fiber.pool.forked):
        return 0
    if not closing and task.engine.deferred is not None and fiber.alarms:
        return 0  # it waits for a time that will not come
    busy = [sent and q.waiting_reader is None and not q.exhausted for q, sent in queues]
    return sum(len(q.buffer) for q, _ in queues) + (closing or (bool(busy) and all(busy)))


async def _only_listen(task: Task) -> None:
    async def discard(port: Input[Any]) -> None:
        async for _ in port:
            pass

    async with anyio.create_task_group() as group:
        for channel in task.channels_in():
            group.start_soon(discard, channel.target)
        if task.is_source and task.outputs:
            await anyio.sleep_forever()
