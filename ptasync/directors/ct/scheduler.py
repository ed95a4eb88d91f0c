"""Instants as in DE, and between them a step that is planned, and only later taken."""

from __future__ import annotations

import math
from collections.abc import Iterable

from ptasync.directors.continuous import Part, StepLimit, solving_level
from ptasync.directors.ct import saving
from ptasync.directors.ct.changing import CTRefit
from ptasync.directors.ct.planner import Planner
from ptasync.directors.ct.solver import Solver
from ptasync.directors.ct.trials import Trials
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.refit import Refit
from ptasync.kernel.scheduler import Level, Saved
from ptasync.kernel.time import Seconds, Tag


class CTScheduler(FixedPoint, StepLimit):
    """Continuous signals are read at microstep 0, and events come from microstep 1 on.

    Trials fire and never postfire, so a rejected step leaves no trace. Nested, the level asks to
    be fired at its planned step's end; fired earlier, it takes only that much of the step.
    Inside another CT it has no solver of its own: the outermost one integrates its parts too.
    """

    continuous = True
    planner_type: type[Planner] = Planner
    trials_type: type[Trials] = Trials

    def __init__(self, level: Level, solver: Solver, max_step: Seconds | None, microsteps: int):
        super().__init__(level, microsteps)
        self.solves = solving_level(level) is level
        self.planner = self.planner_type(level, solver, max_step)
        self._composites = any(task.inner is not None for task in level.tasks)
        self._trials: Trials
        self._has_trials = False
        self._settled: Tag = (0, -1)  # the states' time, and the last microstep committed there
        self._horizon: float = math.inf
        self._resumed = False  # it needs an instant before it can plan

    async def start(self) -> None:
        self.timeline.floor = 1
        self._settled, self._horizon = (self.timeline.ticks, -1), self._find_horizon()
        self.ends_backward = self._horizon == math.inf and self.level.director.iterations is None
        await super().start()
        if not self._has_trials:  # they outlast the resets of a mode
            self._trials, self._has_trials = self.trials_type(self), True
        self.planner.start(self._trials)
        self.replan()

    def replan(self) -> None:
        now = self.timeline.ticks
        if now > self._settled[0]:  # a preemptive transition left the mode within a step
            self.planner.take_unassigned(now)
            self._settled = now, -1
        self.planner.disturb()
        self._resumed = True

    def parts(self) -> Iterable[Part]:
        return () if self.solves else (self, *super().parts())

    def longest_step(self, chosen: bool) -> float:
        return self.planner.max_step

    def deadline(self) -> Tag | None:
        if self._resumed:
            return self._settled[0], 0
        tag, end = self.timeline.earliest(), self.planner.end
        if tag is None:
            return None if end is None else (end, 0)
        return tag[0] if end is None else min(tag[0], end), 0

    async def fire(self) -> None:
        timeline, nested = self.timeline, self.level.owner is not None
        if self.solves and timeline.trial:
            return  # a solver further out, beyond a discrete level, has no say in here
        if not nested:
            self._move_to(timeline.ticks)
        if not (nested and self.solves and await self._catch_up()):
            self.open_instant()
            await self.instant.evaluate()
        if nested:
            self.let_out()

    def _move_to(self, ticks: int) -> None:
        if ticks > self._settled[0]:
            self.planner.take(ticks)
            self._settled = ticks, -1

    async def _catch_up(self) -> bool:
        """Get past microstep 0 of the present with the inputs absent, so they arrive as events.

        True if microstep 0 is all there is to this time. It is then evaluated, not committed.
        """
        timeline, present = self.timeline, self.timeline.ticks
        self._horizon = self._find_horizon()
        while self._settled < (present, 0):
            if self._settled[1] >= 0 and not self.eager:
                self._move_to(min((self.deadline() or (present, 0))[0], present))
            timeline.ticks, timeline.microstep = self._settled[0], self._settled[1] + 1
            self.open_instant()
            await self.instant.evaluate(inputs=False)
            if timeline.microstep == 0:
                for output in self.level.outputs:
                    output.continuous = output.inside.present
            fed = any(port.present or not port.known for port in self.level.inputs)
            if timeline.ticks == present and not (fed or self._more_now()):
                return True
            await self._commit(plan=timeline.ticks < present)
        timeline.ticks, timeline.microstep = present, self._settled[1] + 1
        return False

    def _more_now(self) -> bool:
        """Whether something in the level wants a later microstep of this time."""
        tag = self.timeline.earliest()
        return self.eager or (tag is not None and tag[0] <= self.timeline.ticks)

    async def postfire(self) -> None:
        await self._commit(plan=self.solves)
        if self.solves and self.level.owner is not None and not self.finished:
            self.finished = self._is_spent()

    def _is_spent(self) -> bool:
        """Whether nothing can ever come out of the level again."""
        if self.eager or self.deadline() is not None:
            return False
        fed = any(port.connected for port in self.level.inputs)
        return not (fed or any(port.continuous for port in self.level.outputs))

    async def _commit(self, plan: bool) -> None:
        timeline = self.timeline
        if timeline.microstep > 0 or self.planner.end is not None:
            self.planner.disturb()
        self._resumed = False
        await super().postfire()
        self._settled = timeline.ticks, timeline.microstep
        if plan and not (self.finished or self._more_now()):
            await self._plan()

    async def _plan(self) -> None:
        timeline, planner = self.timeline, self.planner
        if self._trials.refresh():
            planner.disturb()
        if self._composites or not planner.smooth:
            planner.solve_for([*super().parts(), *self.guards])
        tag = timeline.earliest()
        try:
            await planner.plan(timeline.ticks, math.inf if tag is None else tag[0], self._horizon)
        finally:
            self._trials.retract()
            timeline.ticks, timeline.microstep = self._settled
            timeline.fraction, timeline.trial = 0.0, False

    def _find_horizon(self) -> float:
        """The local time at which this level, or one around it, stops."""
        level, horizon = self.level, math.inf
        while True:
            if (until := level.director.until) is not None and until != math.inf:
                left = self.engine.resolution.ticks(until) - level.timeline.ticks
                horizon = min(horizon, self.timeline.ticks + left)
            if level.owner is None:
                return horizon
            level = level.owner.level

    def save(self) -> Saved:
        return super().save() | saving.save(self)

    async def revive(self, saved: Saved) -> bool:
        return await super().revive(saved) | await saving.revive(self, saved)

    def refit(self) -> Refit:
        return CTRefit(self)
