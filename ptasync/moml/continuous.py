"""ContinuousDirector: CT with Ptolemy II's step control, and its ways when nested."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ptasync.directors.ct import CT
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.continuous import solving_level
from ptasync.kernel.director import Director, Level, Scheduler
from ptasync.kernel.time import Tag
from ptasync.moml.local_time import LocalClock, OnLocalClock
from ptasync.moml.parameters import Scope
from ptasync.moml.step_control import Method, Retrying, Stages, StepControl


@dataclass(frozen=True, kw_only=True)
class Continuous(CT):
    """Step sizes and the tolerance are read from `scope` as the run goes: they may change."""

    method: Method
    scope: Scope = field(compare=False, repr=False)
    clock: LocalClock = field(compare=False, repr=False)

    def setting(self, name: str) -> float:
        return float(self.scope[name])

    def _schedule(self, level: Level) -> Scheduler:
        solver = Retrying(self.method, float(level.engine.resolution.tick))
        alone = level.owner is not None and solving_level(level) is level
        return (Embedded if alone else Stepping)(level, solver, self)

    def _absorbs(self, inner: Director) -> bool:
        return False  # an inner level's own settings show in the steps


class Stepping(OnLocalClock, CTScheduler):
    """At the top of a model, or inside another continuous level."""

    planner_type = StepControl
    trials_type = Stages
    planner: StepControl

    def __init__(self, level: Level, solver: Retrying, settings: Continuous) -> None:
        super().__init__(level, solver, None, settings.max_microsteps)
        self.settings, self.clock = settings, settings.clock

    async def start(self) -> None:
        await super().start()
        self.ends_backward = False
        if self.until is not None and self.until > self.timeline.ticks:
            self.timeline.request(self.level.exit, self.until)  # the end is a breakpoint

    def _longest_step(self, chosen: bool) -> float:
        return self.settings.setting("maxStepSize")

    async def _commit(self, plan: bool) -> None:
        if self.timeline.microstep:
            self.planner.last = 0.0
        await super()._commit(plan)

    async def _plan(self) -> None:
        most = self.level.director.iterations
        if self.engine.concluding or (most is not None and self.iterations >= most):
            self.eager = True  # a step that is never taken must not be tried
        else:
            await super()._plan()


class Embedded(Stepping):
    """Inside a discrete level, each firing does one thing, and asks for another firing.

    It commits the step that ends now, or else a step of zero if there is an input or a request,
    or else shows the present outputs again and plans a step. Every step starts from
    `initStepSize`, and stops short of the next event outside.
    """

    async def start(self) -> None:
        await super().start()
        owner = self.level.owner
        assert owner is not None
        # A mode that is reset goes on from the microstep of its transition.
        self._settled = self.timeline.ticks, owner.level.timeline.microstep
        self._promised: set[int] = set()  # ends of steps asked for, even if given up since
        self._commits = True

    def resume(self) -> None:
        self.planner.disturb()
        self._resumed = True

    def deadline(self) -> Tag | None:
        end = self.planner.end
        return self._settled[0] if end is None else end, 0

    async def fire(self) -> None:
        timeline = self.timeline
        if timeline.trial:
            return
        present, early = timeline.ticks, timeline.microstep == 0
        fed = any(port.present or not port.known for port in self.level.inputs)
        while self._settled < (present, 0):
            await self._approach(present)
            if timeline.ticks == present and early and not fed:
                break
            await self.instant.evaluate(inputs=False)
            await self._commit(plan=False)
        else:
            self._open(present, self._settled[1] + 1)
        await self.instant.evaluate()
        self._commits = self._must_commit() or any(port.present for port in self.level.inputs)
        self.let_out()

    def _must_commit(self) -> bool:
        now = self.timeline.microstep == 0 or self._resumed
        return now or bool(self.instant.due) or self._more_now()

    def _open(self, ticks: int, microstep: int) -> None:
        self.timeline.ticks, self.timeline.microstep = ticks, microstep
        self.open_instant()

    async def _approach(self, present: int) -> None:
        """Open the next instant on the way to `present`."""
        planner, (ticks, microstep) = self.planner, self._settled
        if microstep >= 0:
            self.timeline.ticks, self.timeline.microstep = self._settled
            if planner.end is not None and planner.end > present:
                await self._look_ahead(math.inf, present - ticks)
            elif planner.end is None and not self._more_now():
                await self._look_ahead(self._first_step(), present - ticks)
        if (end := planner.end) is not None:
            planner.take(end)
            self._settled = end, -1
        self._open(self._settled[0], self._settled[1] + 1)

    async def postfire(self) -> None:
        self.planner.disturb()
        room = 0.0 if self._commits else self._room()
        if room > 0:
            self.instant.retract()
            self._opened = None
            self.timeline.ticks, self.timeline.microstep = self._settled
            await self._look_ahead(self._first_step(), room)
            self._promised.add(self.planner.end or 0)
        else:
            await self._commit(plan=False)
            if self.timeline.ticks == self.until and not self._more_now():
                self.finished = True

    def _first_step(self) -> float:
        return min(map(self.settings.setting, ("initStepSize", "maxStepSize")))

    async def _look_ahead(self, seconds: float, room: float) -> None:
        timeline, planner = self.timeline, self.planner
        self._trials.refresh()
        planner.solve_for([*FixedPoint.parts(self), *self.guards])
        if (tag := timeline.earliest()) is not None:
            room = min(room, tag[0] - timeline.ticks)
        try:
            await planner.try_step(timeline.ticks, seconds, room)
        finally:
            self._trials.retract()
            timeline.ticks, timeline.microstep = self._settled
            timeline.trial = False

    def _room(self) -> float:
        """The ticks until the next event that a discrete level around this one knows of."""
        now, owner = self.timeline.ticks, self.level.owner
        self._promised = {end for end in self._promised if end > now}
        room = min(self._promised, default=math.inf) - now
        while owner is not None:
            level = owner.level
            if level.director._continuous is False and (tag := level.timeline.earliest()):
                room = min(room, tag[0] - level.timeline.ticks)
            owner = level.owner
        # Where the run ends there is nothing left to do, and no need to be fired again.
        return min(room, self._find_horizon() - now or 1)
