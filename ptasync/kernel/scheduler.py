"""What a director does with one level of a model in one run."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Iterable
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

from ptasync.kernel.errors import EndOfStream, ModelError
from ptasync.kernel.task import Step, Task, TaskState
from ptasync.kernel.time import FAR, Request, Tag, Timeline

if TYPE_CHECKING:
    from ptasync.kernel.channel import Channel
    from ptasync.kernel.composite import Composite, CompositeInput, CompositeOutput
    from ptasync.kernel.director import Director
    from ptasync.kernel.engine import Engine
    from ptasync.kernel.port import Input, Output
    from ptasync.kernel.refit import Refit
    from ptasync.kernel.rest import PartialRest

Reason: TypeAlias = Literal["finished", "limit", "stopped", "deadlock"]

Saved: TypeAlias = dict[str, Any]
"""State as plain data. Its keys are part of a stored format: renaming one needs a migration."""

_SAVED = ("concluded", "eager", "finished", "iterations", "lag")


class Level:
    """What one director runs: an opaque composite, with transparent ones inside it opened up.

    `entry` writes the composite's inputs into the level, and `exit` reads its outputs.
    """

    def __init__(
        self, composite: Composite, director: Director, engine: Engine, owner: Task | None
    ):
        self.composite = composite
        self.director = director
        self.engine = engine
        self.owner = owner
        self.name = composite.lowlevel.label
        self.timeline = Timeline(engine.resolution)
        self.tasks: list[Task] = []  # in order of name, never of insertion
        self.channels: list[Channel] = []
        self.inputs: list[CompositeInput] = []
        self.outputs: list[CompositeOutput] = []
        self.entry = Task(self.name, self, director)
        self.exit = Task(self.name, self, director)
        self.scheduler: Scheduler

    def key(self, task: Task) -> str:
        """A task's name in saved state. The entry's is empty."""
        return "" if task is self.entry else task.name

    def by_key(self) -> dict[str, Task]:
        return {self.key(task): task for task in (self.entry, *self.tasks)}


class Clock(Protocol):
    """Sets a level's time, where that is not just the enclosing level's less a fixed lag.

    A level that has one cannot be saved.
    """

    def start(self, scheduler: Scheduler) -> None:
        """The level is about to start, or to start again. May set its time, `lag` and `until`."""

    def lag(self, scheduler: Scheduler, outer: int) -> int:
        """How far behind the level is when the enclosing level's time is `outer`, in ticks."""

    def reaches(self, scheduler: Scheduler, local: int) -> int:
        """The first tick of the enclosing level at which this level's time has come to `local`."""


class Scheduler:
    """One level's director at work.

    A subclass writes the paper's functions: `fire`, `postfire` and `deadline`. At the top, `run`
    calls them instant by instant. Nested, the owner task calls them, after the time update.
    Between two postfires, `fire` may be called again with more inputs known, or in trials.
    """

    strict = True
    """Whether all inputs must be known before `fire`."""

    continuous = False
    """Whether it has state that moves on with time, so that even a mere `fire` may advance it."""

    streaming = False
    """Whether its inputs are streams to it: it takes a last, short batch, and outlives one end."""

    has_instants = True
    """False if, at the top, its tasks go at their own pace. It then has a `run` of its own."""

    endless = False
    """Whether it asks for instants even when idle. A drain then waits for its channels to empty."""

    runs_processes = False
    """Whether it gives each process a fiber. If not, a process in its level is refused."""

    runs_outside_actors = False
    """Whether it also lets in what comes from actors that wait on the world. Likewise."""

    saved: tuple[str, ...] | None = None
    """Its own attributes that are state, as plain data. With None, it cannot be saved."""

    def __init__(self, level: Level) -> None:
        self.level, level.scheduler = level, self
        self.engine = level.engine
        self.timeline = level.timeline
        self.lag = 0  # how far local time is behind the enclosing level's, in ticks
        self.clock: Clock | None = None
        self.iterations = 0
        self.finished = False
        self.concluded = False  # an actor has asked to end this nested level after this instant
        self.eager = False  # it has work left over for the next instant or tick, whichever comes
        director = level.director
        ticks = level.engine.resolution.ticks
        self.until = None if director.until in (None, math.inf) else ticks(director.until)
        self._request: Request | None = None
        self.running = False  # at the top: it has begun
        # At the top, may take the ordinary instants that follow in a tighter loop than `run`.
        self.fast_forward: Step | None = None
        if level.owner is None:
            level.engine.outside.top = self

    # The paper's functions.

    async def start(self) -> None:
        """Put the level in its initial state. The timeline has been restarted."""
        for task in self.level.tasks:
            await task.initialize()

    def fire(self) -> Awaitable[None] | None:
        """Compute the composite's outputs from its inputs."""
        raise NotImplementedError

    def postfire(self) -> Awaitable[None] | None:
        """Commit the instant, count it in `iterations`, and set `finished` if it was the last."""
        raise NotImplementedError

    def deadline(self) -> Tag | None:
        """When, in local time, the level must next be fired."""
        return self.timeline.earliest()

    def feedthrough(self, output: Output[Any]) -> Iterable[Input[Any]]:
        """The inputs without which `output` can never be known: a loop through one is refused."""
        return self.level.inputs if self.strict else ()

    def replan(self) -> None:
        """Drop anything that was worked out ahead: its actors' fields may have been changed."""

    def end_input(self, port: Input[Any]) -> None:
        """Learn that one of the composite's inputs will have no more tokens."""

    def dismiss(self, task: Task) -> None:
        """Finish a source, between instants."""
        task.finish()

    # What snapshots and the inspector ask.

    def state(self, task: Task) -> TaskState:
        """What an unfinished task of this level is doing."""
        if task.fiber is not None:
            return task.fiber.state()
        if task.requests:
            return "delayed"
        return "reading" if any(port.connected for port in task.inputs) else "ready"

    def blocked_on(self, task: Task) -> list[Channel]:
        """The channels that a reading or writing task waits for."""
        return task.channels_in() if task.fiber is None else task.fiber.blocked_on()

    def firings(self, task: Task) -> int:
        return task.firings

    def size(self, channel: Channel) -> int:
        """The tokens that the channel's reader has still to take."""
        return channel.size

    # Rest, state and change.

    def at_rest(self) -> bool:
        """At the top: whether a held run has come to a standstill."""
        return self.engine.rest.director_waits

    def is_still(self) -> bool:
        """At the top: whether it is at rest, and no firing is under way either."""
        return self.at_rest()

    def hold_part(self) -> PartialRest | None:
        """At the top: hold time still, if it can then be changed without a whole rest."""
        return None

    def catch_up(self) -> None:
        """At the top, in real time: move time up to the clock, short of the next instant."""
        self.engine.outside.catch_up()

    def expects_events(self) -> bool:
        """At the top: whether outside events may yet come by way of a task's `stand_in`."""
        return False

    def save(self) -> Saved:
        """Its state between two instants. That of its tasks and channels is saved apart."""
        level = self.level
        requests = {key: sorted(r[:3] for r in t.requests) for key, t in level.by_key().items()}
        return {name: getattr(self, name) for name in (*_SAVED, *(self.saved or ()))} | {
            "timeline": self.timeline.save(),
            "requests": {key: asked for key, asked in requests.items() if asked},
            "request": self._request and self._request[:3],
            "due": level.entry.due,
            "random": level.entry.save_random(),
        }

    def load(self, saved: Saved) -> None:
        """Overwrite a level that has just been started."""
        level = self.level
        for name in (*_SAVED, *(self.saved or ())):
            setattr(self, name, saved[name])
        self.timeline.load(saved["timeline"])
        for key, task in level.by_key().items():
            asked = saved["requests"].get(key, ()) if task.stand_in is None else ()
            task.timeline.adopt((ticks, step, serial, task) for ticks, step, serial in asked)
        self._request = saved["request"] and (*saved["request"], level.owner)
        level.entry.due = saved["due"]
        level.entry.load_random(saved["random"])

    async def revive(self, saved: Saved) -> bool:
        """With every level loaded, restart coroutines. True if the deadline may have changed."""
        return False

    def save_results(self) -> Saved | None:
        """What can still be seen of it once the run is over, if anything."""
        return None

    def load_results(self, saved: Saved) -> None:
        """Put back what `save_results` gave, in a level that has not been started."""

    def refit(self) -> Refit:
        """How it takes on one change to its level."""
        director = type(self.level.director).__name__
        raise ModelError(f"{self.level.name!r} is under {director}, which takes no changes.")

    # Running at the top, and nested. Few directors override any of this.

    async def close(self) -> None:
        """Unwind the coroutines of this level's tasks."""
        for task in self.level.tasks:
            if task.fiber is not None:
                await task.fiber.close()

    async def run(self) -> Reason:
        """Run the level as the top of a model."""
        engine, timeline, most = self.engine, self.timeline, self.level.director.iterations
        fire, postfire = self.fire, self.postfire
        outside, deferred = engine.outside, list[tuple[Task, Step]]()
        engine.deferred, self.running = deferred, True
        while not engine.concluding:
            if outside.live:
                if (reason := await outside.begin_instant()) is not None:
                    return reason
            else:
                tag = None if self.finished else self.next_instant()
                if tag is None:
                    return "finished"
                if self.past_the_end(tag[0]) or (most is not None and self.iterations >= most):
                    return "limit"
                engine.credit -= 1
                if engine.credit < 0:
                    await engine.rest.between_instants()
                    # The model may have been changed meanwhile.
                    if outside.live or self.finished:
                        continue
                    if (tag := self.next_instant()) is None or self.past_the_end(tag[0]):
                        return "finished" if tag is None else "limit"
                timeline.advance(*tag)
            if (waiting := fire()) is not None:
                await waiting
            if (waiting := postfire()) is not None:
                await waiting
            if (quickly := self.fast_forward) is not None and engine.credit > 0:
                called_back = outside.live or engine.concluding or deferred or self.finished
                if not called_back and (waiting := quickly()) is not None:
                    await waiting
            while deferred:
                task, change = deferred.pop(0)
                await task.call(change)
        return "stopped"

    def next_instant(self) -> Tag | None:
        """At the top of a model, where to go next. None ends the run."""
        return self.deadline()

    def past_the_end(self, ticks: int) -> bool:
        """Whether `ticks` is after `until`. If so, time moves up to `until`."""
        if self.until is None or ticks <= self.until:
            return False
        self.timeline.ticks = max(self.timeline.ticks, self.until)
        return True

    async def initialize(self) -> None:
        owner, start = self.level.owner, self.level.director.start
        outside = 0 if owner is None else owner.timeline.ticks
        ticks = outside if start is None else self.engine.resolution.ticks(start)
        await self.close()
        self.lag, self.iterations, self.finished, self._request = outside - ticks, 0, False, None
        self.concluded = False
        self.timeline.restart(ticks)
        self.timeline.floor = 0 if owner is None else owner.timeline.floor
        if self.clock is not None:
            self.clock.start(self)
        await self.start()
        if owner is not None:
            self.report_upward()

    def follow_owner(self) -> None:
        assert self.level.owner is not None
        outer = self.level.owner.timeline
        if self.clock is not None:
            self.lag = self.clock.lag(self, outer.ticks)
        self.timeline.follow(outer, self.lag)

    def reenter(self) -> None:
        """Called by the enclosing director, between instants, after it has changed fields."""
        self.follow_owner()
        self.replan()
        self.request_deadline()

    def fire_nested(self) -> Awaitable[None] | None:
        self.follow_owner()
        if self.until is not None and self.timeline.ticks > self.until:
            if self.timeline.trial:
                return None
            raise EndOfStream
        return self.fire()

    async def postfire_nested(self) -> None:
        if (waiting := self.postfire()) is not None:
            await waiting
        self.report_upward()

    def close_input(self, port: Input[Any]) -> None:
        """Called by the enclosing director, between instants, when a stream into here ends."""
        self.end_input(port)
        self.request_deadline()

    def report_upward(self) -> None:
        """Tell the enclosing director that this level has finished, or when it is next due."""
        owner, most = self.level.owner, self.level.director.iterations
        assert owner is not None
        if self.finished or self.concluded or (most is not None and self.iterations >= most):
            raise EndOfStream
        self.request_deadline()

    def request_deadline(self) -> None:
        owner = self.level.owner
        assert owner is not None
        if self._request is not None:
            owner.timeline.withdraw(self._request)
        tag, self._request = self.deadline(), None
        if self.eager and not owner.timeline.polled:
            tag = self.timeline.ticks, 0
        if tag is not None and self.until is not None and tag[0] > self.until:
            tag = self._after_until(self.until)
        if tag is not None:
            now, ticks = owner.timeline.ticks, tag[0] + self.lag
            if ticks <= now:
                ticks = now
            elif self.clock is not None:
                ticks = self.clock.reaches(self, tag[0])
            self._request = owner.timeline.request(owner, ticks, tag[1])

    def _after_until(self, until: int) -> Tag | None:
        """A level with nothing more to do before its `until` stays open for an outside source."""
        if not self.engine.outside.live:
            return None
        ticks = max((r[0] for task in self.level.tasks for r in task.requests), default=0)
        if ticks < FAR:
            return None
        return (ticks if self.engine.outside.pacer is None else until + 1), 0
