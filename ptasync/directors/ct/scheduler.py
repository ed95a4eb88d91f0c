"""Instants as in DE, and between them a step that is planned, and only later taken."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Iterable

from ptasync.directors.ct.planner import Planner
from ptasync.directors.ct.solver import Solver
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node, Unit
from ptasync.kernel import graph
from ptasync.kernel.continuous import Dynamic, Part, StepLimit, parts_of, solving_level
from ptasync.kernel.director import Level
from ptasync.kernel.task import Task
from ptasync.kernel.time import Seconds, Tag


class CTScheduler(FixedPoint, StepLimit):
    """Continuous signals are read at microstep 0, and events come from microstep 1 on.

    Trials fire and never postfire, so a rejected step leaves no trace. Nested, the level asks to
    be fired at its planned step's end; fired earlier, it takes only that much of the step.
    Inside another CT it has no solver of its own: the outermost one integrates its parts too.
    """

    continuous = True

    def __init__(self, level: Level, solver: Solver, max_step: Seconds | None, microsteps: int):
        super().__init__(level, microsteps)
        self.solves = solving_level(level) is level
        self.planner = Planner(level, solver, max_step, self._trial)
        self._composites = any(task.inner is not None for task in level.tasks)
        self._cone: list[Unit] = []
        self._trial_ranks: list[int] = []
        self._settled: Tag = (0, -1)  # the states' time, and the last microstep committed there
        self._horizon: float = math.inf
        self._resumed = False  # it needs an instant before it can plan

    async def start(self) -> None:
        self.timeline.floor = 1
        self._settled, self._horizon = (self.timeline.ticks, -1), self._find_horizon()
        self.ends_backward = self._horizon == math.inf and self.level.director.iterations is None
        await super().start()
        cone = self._feeding_the_solver()
        self._cone = sorted({node.unit for node in cone}, key=lambda unit: unit.rank)
        self.planner.start(
            waits=any(_may_wait(node.task) for node in cone),
            remembers=any(
                node.postfire and not isinstance(node.task.actor, Dynamic) for node in cone
            ),
        )
        self.resume()

    def resume(self) -> None:
        now = self.timeline.ticks
        if now > self._settled[0]:  # a preemptive transition left the mode within a step
            self.planner.take_unassigned(now)
            self._settled = now, -1
        self.planner.disturb()
        self._resumed = True

    def parts(self) -> Iterable[Part]:
        return () if self.solves else (self, *super().parts())

    def _longest_step(self, chosen: bool) -> float:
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
                    output._continuous = output._inner.present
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
        ranks = [unit.rank for unit in self._cone if unit.standing]
        if self._composites or not planner.smooth or ranks != self._trial_ranks:
            self._trial_ranks = ranks
            planner.solve_for([*super().parts(), *self.guards])
        tag = timeline.earliest()
        try:
            await planner.plan(timeline.ticks, math.inf if tag is None else tag[0], self._horizon)
        finally:
            self.instant.retract()
            timeline.ticks, timeline.microstep = self._settled
            timeline.fraction, timeline.trial = 0.0, False

    def _trial(self, ticks: int, fraction: float) -> Awaitable[None]:
        timeline = self.timeline
        timeline.ticks, timeline.fraction = ticks, fraction
        timeline.microstep, timeline.trial = 0, True
        return self.instant.evaluate(False, self._trial_ranks)

    def _feeding_the_solver(self) -> set[Node]:
        """Only what feeds a derivative or a watched value matters between instants."""
        signals = self.signals

        def writers(node: Node) -> Iterable[Node]:
            return (signals.wires[channel.source].node for channel in node.task.channels_in())

        wanted = [n for n in signals.ordered if n.task.inner is not None or any(parts_of(n.task))]
        if self.guards:  # they may read the level's outputs
            wanted.append(signals.exit)
        return set(graph.reachable(wanted, writers)) & set(signals.ordered)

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


def _may_wait(task: Task) -> bool:
    """Whether firing the task in a trial may have to wait for the event loop."""
    return task.suspends if task.inner is None else any(map(_may_wait, task.inner.level.tasks))
