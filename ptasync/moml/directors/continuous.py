"""ContinuousDirector: CT with Ptolemy II's step control, and its ways when nested."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.continuous import has_solver, solving_level
from ptasync.directors.ct import CT
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.de import DE
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.director import Director
from ptasync.kernel.port import Input, Output
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.time import Tag
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.directors.step_control import Method, Retrying, Stages, StepControl
from ptasync.moml.parameters import Scope


@dataclass(frozen=True, kw_only=True)
class Continuous(CT):
    """Step sizes and the tolerance are read from `scope` as the run goes: they may change."""

    method: Method
    scope: Scope = field(compare=False, repr=False)
    clock: LocalClock = field(compare=False, repr=False)

    def setting(self, name: str) -> float:
        return float(self.scope[name])

    def schedule(self, level: Level) -> Scheduler:
        solver = Retrying(self.method, float(level.engine.resolution.tick))
        alone = level.owner is not None and solving_level(level) is level
        return (Embedded if alone else Stepping)(level, solver, self)

    def absorbs(self, inner: Director) -> bool:
        return False  # an inner level's own settings show in the steps


class Stepping(CTScheduler):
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

    async def retire(self) -> None:
        """The breakpoints of an actor outlive it."""
        timeline = self.timeline
        for ticks, microstep, _, task in list(timeline._heap):
            if task.outcome is not None and task.actor is not None and ticks >= timeline.ticks:
                timeline.request(self.level.exit, ticks, microstep)
        await super().retire()

    def longest_step(self, chosen: bool) -> float:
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
    """Inside a discrete level, each iteration does one thing, and asks for another firing.

    It commits the step that ends now, or else a step of zero if there is an input or a request,
    or else shows the present outputs again and plans a step. Every step starts from
    `initStepSize`, and stops short of the next event outside. One instant outside may take
    several iterations: inputs that come round a loop, after the others, have one to themselves.
    """

    async def start(self) -> None:
        self._fresh = True
        await super().start()
        owner = self.level.owner
        assert owner is not None
        # A mode that is reset goes on from the microstep of its transition.
        self._settled = self.timeline.ticks, owner.level.timeline.microstep
        self._fresh = self._settled[1] >= 0
        self._promised: set[int] = set()  # ends of steps asked for, even if given up since
        self._commits: bool | None = None  # of the iteration that is open, if any
        self._rewinds = False
        self._heard: set[Input[Any]] | None = None  # in this instant outside
        self._said: dict[Output[Any], list[Any]] = {port: [] for port in self.level.outputs}
        self._silent: set[Output[Any]] = set()  # said to be absent: later tokens must wait
        self._leads = isinstance(owner.level.director, DE) and any(
            not self.feedthrough(output) for output in self.level.outputs
        )

    def replan(self) -> None:
        """A mode that is entered again has a breakpoint after its next microstep.

        Ptolemy II finds out only as it integrates, and then counts microsteps from 0 again.
        """
        self.planner.disturb()
        self._resumed = True
        ticks, microstep = self._settled
        if not self._fresh and self.timeline.ticks == ticks:
            self._rewinds = microstep >= 0 and not self._more_now()
            self.timeline.request(self.level.exit, ticks, microstep + 2)

    def deadline(self) -> Tag | None:
        end = self.planner.end
        return self._settled[0] if end is None else end, 0

    async def fire(self) -> None:
        owner, inputs, present = self.level.owner, self.level.inputs, self.timeline.ticks
        if self.timeline.trial or owner is None:
            return
        if self._heard is None:
            self._heard = set()
            # DE serves its request ahead of its inputs if one of its outputs needs none of them.
            if owner.due and self._leads:
                await self._iterate(present, [])
        news = [port for port in inputs if port.present and port not in self._heard]
        if news or (self._commits is None and all(port.known for port in inputs)):
            self._heard.update(news)
            await self._iterate(present, news)
        for output, tokens in self._said.items():
            if not tokens and all(port.known for port in self.feedthrough(output)):
                self._silent.add(output)
            output.cleared = output in self._silent
            output.tokens[:] = () if output.cleared else tokens

    async def _iterate(self, present: int, news: Sequence[Input[Any]]) -> None:
        await self._conclude()
        timeline, planner = self.timeline, self.planner
        if self._rewinds and not news:
            self._settled = self._settled[0], -1
        self._rewinds = self._fresh = False
        while self._settled < (present, 0):
            cut_short = planner.end is not None and planner.end > present
            await self._approach(present)
            if timeline.ticks == present and not news:
                break
            await self._evaluate([], heard=timeline.ticks == present and not cut_short)
            await self._commit(plan=False)
            if cut_short and timeline.ticks == present:  # microstep 0 is gone through again
                self._settled = present, -1
        else:
            self._open(present, self._settled[1] + 1)
        planner.disturb()
        await self._evaluate(news, heard=True)
        asked = self._resumed or bool(self.instant.due) or self._more_now()
        self._commits = bool(news) or asked or timeline.microstep == 0

    async def _evaluate(self, news: Sequence[Input[Any]], heard: bool) -> None:
        """Find the fixed point with only `news` present."""
        before = [(port, port.known, port.present) for port in self.level.inputs]
        try:
            for port in self.level.inputs:
                port.known, port.present = True, port in news
            await self.instant.evaluate()
        finally:
            for port, known, present in before:
                port.known, port.present = known, present
        for output in self.level.outputs if heard else ():
            self._said[output] += output.inside.values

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
        await self._conclude()
        for output, tokens in self._said.items():
            if output not in self._silent:
                tokens.clear()
        self._heard = None
        self._silent.clear()

    async def _conclude(self) -> None:
        """Commit the open iteration, or take it back and plan a step from it."""
        commits, self._commits = self._commits, None
        if commits is None:
            return
        self.timeline.ticks, self.timeline.microstep = self._opened or self._settled
        if not commits and (room := self._room()) > 0:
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
            if has_solver(level) is False and (tag := level.timeline.earliest()):
                room = min(room, tag[0] - level.timeline.ticks)
            owner = level.owner
        # Once the stop time has come, it is no longer ahead.
        left = self._find_horizon() - now
        return min(room, left) if left > 0 else room
