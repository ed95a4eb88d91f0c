"""Plans the next step by trials: how long it may be, where it leads, and what ends it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptasync.directors.continuous import Part, has_solver
from ptasync.directors.ct.crossings import Crossing, Gaps, PileUp, Scan
from ptasync.directors.ct.solver import Curve, Slope, Solver, Step, Stuck, Vector
from ptasync.directors.ct.system import System
from ptasync.directors.ct.trials import Trials
from ptasync.kernel.scheduler import Level
from ptasync.kernel.task import Task
from ptasync.kernel.time import Seconds

_STEPS_PER_RUN = 50  # at least, unless max_step is given
_LONGEST_STEP, _LONGEST_WATCH = 1e9, 1.0  # seconds, in a run with no end: with states, without
_FIRST_REACH = 1 / 4096  # of the longest step
_MOST_TINY_STEPS = 2000
_MOST_OVERRULED = 4  # a jump in a derivative takes one or two


@dataclass(slots=True)
class Plan:
    """A step from `start` that may be taken as far as `end`, or any less."""

    start: int
    end: int
    step: Step
    states: list[Any]  # at the start
    crossing: Crossing | None


class Planner:
    """Nothing changes until a plan is taken, and a plan may be dropped at any time."""

    def __init__(self, level: Level, solver: Solver, max_step: Seconds | None):
        self.solver = solver
        self.max_step = math.inf if max_step is None else float(max_step)
        self._level = level
        self._resolution = level.engine.resolution
        self._warned = False
        self._plan: Plan | None = None

    def start(self, trials: Trials) -> None:
        """Begin afresh at the level's present time."""
        self._trials = trials
        self._last_slope: Vector | None = None  # at the end of the last step taken
        self.smooth = False  # nothing but the solver has acted since the last step began
        self.solver.proposal, self.solver.waits = None, trials.waits
        self._plan = None
        self._system = System([], self._trials)
        self._began = self._level.timeline.ticks
        self._reach: float | None = None  # the longest step that the watched signals allow
        self._pile_up = PileUp(self._resolution)
        self._tiny_steps = 0

    @property
    def end(self) -> int | None:
        """The tick that the planned step leads to."""
        return None if self._plan is None else self._plan.end

    def disturb(self) -> None:
        """The states or the equations may have jumped, so the plan is void."""
        self._plan, self.smooth = None, False

    def solve_for(self, parts: list[Part]) -> None:
        if parts != self._system.parts:
            self._system, self.smooth = System(parts, self._trials), False

    def take(self, ticks: int) -> None:
        """Move the states to `ticks`, which is no later than `end`."""
        plan, self._plan = self._plan, None
        if plan is not None:
            self._system.write(plan.step.after(ticks - plan.start))
            self.smooth = ticks - plan.start == plan.step.ticks
            # It still holds, unless a postfire may change a derivative.
            self._last_slope = None if self._trials.remembers else plan.step.slope
            if plan.crossing is not None and ticks == plan.end:
                self._pile_up.note(plan.crossing, ticks)

    def take_unassigned(self, ticks: int) -> None:
        """Like `take`, but a state that was assigned since the plan was made keeps its value."""
        if (plan := self._plan) is not None:
            states = zip(self._system.dynamics, plan.states, strict=True)
            assigned = [(part, part.state) for part, state in states if part.state is not state]
            self.take(min(ticks, plan.end))
            for part, state in assigned:
                part.state = state

    async def plan(self, now: int, event: float, horizon: float) -> None:
        """Plan a step that goes past neither the next event nor the end of the run."""
        system, solver = self._system, self.solver
        room, longest = min(event, horizon) - now, self._longest(horizon)
        if longest == math.inf:
            return
        if room <= 0:  # it has more to do, so the run is to end at its limit and not as finished
            y = system.read()
            self._plan = Plan(
                now, now + 1, Step(1, y, Curve("constant", (y,))), system.states(), None
            )
            return
        if not self.smooth:
            solver.restart(longest)
        most = int(min(room, longest))
        if system.watchers and not solver.fixed:
            # Steps grow gradually, so that a signal which wiggles is noticed before it is skipped.
            self._reach = self._reach or max(min(longest, 1 / solver.tick) * _FIRST_REACH, 1)
            most = int(min(most, self._reach))
        states, y = system.states(), system.read()
        try:
            with np.errstate(all="ignore"):
                if len(y):
                    step = await self._integrate(now, self._slope(now, event), y, most, room)
                else:
                    step = Step(most, y, Curve("constant", (y,)))
                ticks, crossing = step.ticks, None
                if system.watchers:
                    ticks, crossing = await self._scan(now, step, y)
        finally:
            for part, state in zip(system.dynamics, states, strict=True):
                part.state = state
        self._plan = Plan(now, now + ticks, step, states, crossing)

    def _longest(self, horizon: float) -> float:
        """The longest step, in ticks, or infinity if nothing here needs steps."""
        system, tick, chosen = self._system, self.solver.tick, self.max_step < math.inf
        watching = system.watchers and horizon < math.inf  # a guard may be about the time itself
        if not (system.dynamics or watching or any(map(_has_a_source, self._level.tasks))):
            return math.inf
        ticks = min([self.max_step, *(p.longest_step(chosen) for p in system.limits)]) / tick
        if not chosen and horizon < math.inf:
            ticks = min(ticks, -((self._began - horizon) // _STEPS_PER_RUN))
        elif ticks == math.inf and (system.dynamics or system.watchers):
            ticks = (_LONGEST_STEP if system.dynamics else _LONGEST_WATCH) / tick
        return ticks if ticks == math.inf else max(round(ticks), 1)

    def _margins(self, now: int, event: float) -> tuple[float, float]:
        """At an event a signal may jump, so a step looks at it from just inside its own side."""
        first = 0.0 if self.smooth else min(_hair(now), (event - now) / 2)
        return first, math.inf if event == math.inf else max(event - now - _hair(event), first)

    def _slope(self, now: int, event: float) -> Slope:
        slope, tick = self._system.slope, self.solver.tick
        first, last = self._margins(now, event)

        def f(seconds: float, y: Vector) -> Awaitable[Vector]:
            ticks = seconds / tick
            ticks = first if ticks < first else last if ticks > last else ticks
            whole = int(ticks)
            return slope(now + whole, ticks - whole, y)

        return f

    async def _integrate(self, now: int, f: Slope, y: Vector, most: int, room: float) -> Step:
        system, solver = self._system, self.solver
        if not self.smooth or system.culprit or (slope := self._last_slope) is None:
            system.culprit = None
            slope = await f(0.0, y)
        try:
            if system.culprit is not None:
                raise Stuck
            self._trials.tentative = solver.retries
            try:
                step = await solver.step(f, y, slope, most, room)
            finally:
                self._trials.tentative = False
            # Steps like these would never get anywhere.
            tiny = step.ticks == 1 < most or (step.ticks <= 100 and step.ticks * 1e6 < most)
            self._tiny_steps = self._tiny_steps + 1 if tiny else 0
            if not tiny:
                system.overshot = None
            if self._tiny_steps > _MOST_TINY_STEPS:
                raise Stuck
        except Stuck:
            raise await system.blame(now, y, slope) from None
        if solver.stiff or solver.overruled > _MOST_OVERRULED:
            self._warn(now)
        return step

    def _warn(self, now: int) -> None:
        if self._warned:
            return
        self._warned, when = True, f"at time {self._resolution.seconds(now):g}"
        if self.solver.overruled > _MOST_OVERRULED:
            problem = (
                f"misses its tolerance {when}, even in steps of one tick ({self.solver.tick:g} s). "
                "Give the top director a finer `resolution`."
            )
        elif self.solver.chatters:
            problem = (
                f"chatters {when}: a derivative keeps jumping between signs, which keeps the "
                "steps short. Smooth the jump, or add a mode in which that state is at rest."
            )
        else:
            problem = (
                f"looks stiff {when}: stability, not accuracy, keeps its steps short. "
                "Try CT(solver='Radau')."
            )
        warnings.warn(f"{self._level.name!r} {problem}", RuntimeWarning, stacklevel=1)

    def _sampler(self, now: int, step: Step, y: Vector) -> Callable[[int], Awaitable[Gaps]]:
        return lambda ticks: self._system.gaps(now + ticks, step.after(ticks) if ticks else y)

    async def _scan(self, now: int, step: Step, y: Vector) -> tuple[int, Crossing | None]:
        """How much of the step can be taken before a watched value changes sign."""
        scan = Scan(self._system.watchers, self._sampler(now, step, y))
        ticks = await scan.first(step.ticks)
        if scan.widest == step.ticks:
            self._reach = max(self._reach or 0, 4 * step.ticks)
        else:
            self._reach = max(4 * scan.widest, 1000)
        return ticks, scan.crossing


def _has_a_source(task: Task) -> bool:
    """Whether a task has a signal of its own, which may change between events."""
    if task.outcome is not None:
        return False
    if task.always or task.inner is None or has_solver(task.inner.level) is False:
        return task.always
    return any(map(_has_a_source, task.inner.level.tasks))


def _hair(ticks: float) -> float:
    """A negligible number of ticks that still shows in the time as a float."""
    return max(0.01, 4 * math.ulp(ticks))
