"""Instants as in DE, and between them a step that is planned, and only later taken."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import aclosing

from ptasync.directors.continuous import Part, StepLimit, Watcher, solving_level
from ptasync.directors.ct.embedding import Embedding
from ptasync.directors.ct.interpolating import InterpolatingPlanner
from ptasync.directors.ct.planner import Planner
from ptasync.directors.ct.shortcuts import StepEnd
from ptasync.directors.fixed_point.changing import FixedPointRefit
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Level, Refit, Saved, Scheduler, Tag


class CTScheduler(FixedPoint, StepLimit):
    """Continuous signals are read at microstep 0, and events come from microstep 1 on.

    Trials fire and never postfire, so a rejected step leaves no trace. The `planner` chooses the
    steps, and inside a discrete level the `embedding` says how far each firing gets.
    Inside another CT it has no solver of its own: the outermost one integrates its parts too.
    """

    continuous = True

    def __init__(
        self,
        level: Level,
        planner: Planner,
        max_microsteps: int,
        embedding: Callable[[CTScheduler], Embedding] = Embedding,
    ) -> None:
        super().__init__(level, max_microsteps)
        self.solves = solving_level(level) is level
        self.planner = planner
        self.settled: Tag = (0, -1)  # the states' time, and the last microstep committed there
        self.horizon: float = math.inf
        self.resumed = False  # it needs an instant before it can plan
        self._embedding = embedding(self) if self.solves and level.owner is not None else None
        self._composites = any(task.inner is not None for task in level.tasks)
        if level.owner is None:
            self.fast_forward = self._go_by_steps

    async def start(self) -> None:
        self.timeline.floor = 1
        self.settled, self.horizon = (self.timeline.ticks, -1), self.find_horizon()
        self.ends_backward = self.horizon == math.inf and self.level.director.iterations is None
        await super().start()
        self.planner.start(self)
        self.resumed = True
        if self._embedding is not None:
            self._embedding.start()

    def replan(self) -> None:
        if self._embedding is None:
            self.drop_plan()
        else:
            self._embedding.replan()

    def deadline(self) -> Tag | None:
        return self.next_stop() if self._embedding is None else self._embedding.deadline()

    async def fire(self) -> None:
        if self._embedding is not None:
            if not self.timeline.trial:  # a solver beyond a discrete level has no say in here
                await self._embedding.fire()
            return
        if self.solves:
            self.move_to(self.timeline.ticks)
        self.open_instant()
        await self.instant.evaluate()
        if not self.solves:
            self.let_out()

    def postfire(self) -> Awaitable[None]:  # type: ignore[override]
        return self.commit(self.solves) if self._embedding is None else self._embedding.postfire()

    def parts(self) -> Iterable[Part]:
        return () if self.solves else (self, *super().parts())

    def longest_step(self, chosen: bool) -> float:
        return self.planner.max_step()

    # The moves that all of that is made of, and that an embedding has too.

    def next_stop(self) -> Tag | None:
        """The end of the planned step, or the next event if that is sooner."""
        if self.resumed:
            return self.settled[0], 0
        tag, end = self.timeline.earliest(), self.planner.end
        if tag is None:
            return None if end is None else (end, 0)
        return tag[0] if end is None else min(tag[0], end), 0

    def more_now(self) -> bool:
        """Whether something in the level wants a later microstep of this time."""
        tag = self.timeline.earliest()
        return self.eager or (tag is not None and tag[0] <= self.timeline.ticks)

    def find_horizon(self) -> float:
        """The local time at which this level, or one around it, stops."""
        level, horizon = self.level, math.inf
        while True:
            if (until := level.director.until) is not None and until != math.inf:
                left = self.engine.resolution.ticks(until) - level.timeline.ticks
                horizon = min(horizon, self.timeline.ticks + left)
            if level.owner is None:
                return horizon
            level = level.owner.level

    def move_to(self, ticks: int) -> None:
        """Take that much of the planned step."""
        if ticks > self.settled[0]:
            self.planner.take(ticks)
            self.settled = ticks, -1

    async def run_up_to(self, present: int) -> bool:
        """Embedded: pass the instants up to microstep 0 of `present`, and open the next one.

        True if the embedding has stopped short of that, in an instant that is open.
        """
        embedding, timeline = self._embedding, self.timeline
        assert embedding is not None
        while self.settled < (present, 0):
            if self.settled[1] >= 0:
                await embedding.approach(present)
            timeline.ticks, timeline.microstep = self.settled[0], self.settled[1] + 1
            self.open_instant()
            if await embedding.pass_instant(present):
                return True
        timeline.ticks, timeline.microstep = present, self.settled[1] + 1
        self.open_instant()
        return False

    def take_back(self) -> None:
        """Give up an instant that has been evaluated, and in which no request was served."""
        self.instant.retract()
        self._opened = None
        self.timeline.ticks, self.timeline.microstep = self.settled

    async def commit(self, plan: bool) -> None:
        """Commit the instant. With `plan`, plan the next step if time may now move on."""
        timeline, planner = self.timeline, self.planner
        if timeline.microstep > 0:
            planner.after_event()
        elif planner.planned is not None:
            planner.disturb()
        self.resumed = False
        await super().postfire()
        self.settled = timeline.ticks, timeline.microstep
        if plan and not (self.finished or self.more_now()):
            if planner.trials_show and (self.engine.concluding or self._iterations_left() <= 0):
                self.eager = True  # so that the run ends at its limit, and not as finished
            else:
                await self.plan(self.horizon)

    async def plan(self, horizon: float) -> None:
        """Plan a step from the instant that has been committed last."""
        planner = self.planner
        self.timeline.ticks, self.timeline.microstep = self.settled
        if planner.trials.refresh():
            planner.disturb()
        if self._composites or not planner.smooth:
            planner.solve_for([*super().parts(), *self.guards])
        await planner.plan(horizon)

    def drop_plan(self) -> None:
        """Start again from the present, with an instant."""
        now = self.timeline.ticks
        if now > self.settled[0]:  # a preemptive transition left the mode within a step
            self.planner.take_unassigned(now)
            self.settled = now, -1
        self.planner.disturb()
        self.resumed = True

    def _iterations_left(self) -> float:
        most = self.level.director.iterations
        return math.inf if most is None else most - self.iterations

    def _go_by_steps(self) -> Awaitable[None] | None:
        planner = self.planner
        if self._composites or self.eager or self.resumed or self._iterations_left() <= 0:
            return None
        if isinstance(planner, InterpolatingPlanner) and planner.is_plain(self.horizon):
            return self._take_plain_steps(planner)
        return None

    async def _take_plain_steps(self, planner: InterpolatingPlanner) -> None:
        """At the top: the steps that follow, and their instants, until anything else happens."""
        engine, instant, system, cursor = self.engine, self.instant, planner.system, CURSOR.get()
        shortcuts, advance, outside = (
            planner.trials.shortcuts,
            self.timeline.advance,
            engine.outside,
        )
        quick: StepEnd | None = None
        most, count = self.iterations + self._iterations_left(), 0
        try:
            async with aclosing(planner.plain_steps(self.horizon)) as steps:
                async for now, y in steps:
                    advance(now)
                    if shortcuts is not None and type(y) is list:  # asked once it has warmed up
                        quick, shortcuts = shortcuts.step_end(system), None
                    if quick is None or type(y) is not list:
                        system.write(y)
                        await instant.evaluate()
                        await instant.commit()
                    elif (error := await quick.take(cursor, y)) is None:
                        count += 1
                    else:
                        await quick.finish(error)
                        most = 0
                    self.iterations += 1
                    if instant.retiring or instant.backlogged or self.iterations >= most:
                        break
                    if engine.deferred or engine.concluding or outside.live:
                        break
                    engine.credit -= 1
                    if engine.credit < 0 and (engine.needs_turn() or engine.credit < 0):
                        engine.credit = -1
                        break
        finally:
            self.settled = self.timeline.ticks, 0
            if quick is not None:
                quick.count(count)
        if instant.retiring:
            await self.retire()
        self.eager = bool(instant.backlogged)
        if planner.planned is None and not (self.finished or self.more_now()):
            await self.plan(self.horizon)

    # State and change.

    def save(self) -> Saved:
        saved = super().save() | self.planner.save()
        saved |= {"horizon": self.horizon, "resumed": self.resumed, "settled": self.settled}
        return saved if self._embedding is None else saved | self._embedding.save()

    async def revive(self, saved: Saved) -> bool:
        moved = await super().revive(saved)
        planner, timeline, nested = self.planner, self.timeline, self.level.owner is not None
        self.resumed, self.settled = saved["resumed"], saved["settled"]
        self.horizon = saved["horizon"] if nested else self.horizon
        if self._embedding is not None:
            self._embedding.load(saved)
        planner.trials.refresh()
        planner.solve_for([*super().parts(), *self.guards])
        understood = planner.load(saved, {w.crossing_label(): w for w in _watchers(self)})
        # A plan that ends past the horizon was made when the run's limit had left it no room.
        if understood and (planner.end is None or planner.end <= saved["horizon"]):
            return moved
        present = timeline.ticks, timeline.microstep
        self.horizon = self.find_horizon() if nested else self.horizon
        planner.disturb()
        await self.plan(self.horizon)
        timeline.ticks, timeline.microstep = present
        return True

    def refit(self) -> Refit:
        return _Refit(self)


class _Refit(FixedPointRefit):
    """The planned step is void, and the solver starts from the present."""

    scheduler: CTScheduler

    def commit(self) -> None:
        scheduler = self.scheduler
        scheduler.replan()  # first, as it may move the old states up to the present
        super().commit()
        scheduler._composites = any(task.inner is not None for task in self.level.tasks)
        scheduler.planner.fit(scheduler)
        if self.delta.removed:
            scheduler.planner.forget_actors()


def _watchers(scheduler: Scheduler) -> Iterator[Watcher]:
    """Active or not."""
    around = [*getattr(scheduler, "guards", ()), getattr(scheduler, "watcher", None)]
    parts = [*around, *(task.actor for task in scheduler.level.tasks)]
    yield from (part for part in parts if isinstance(part, Watcher))
    for task in scheduler.level.tasks:
        if task.inner is not None:
            yield from _watchers(task.inner)
