"""The step control of `pt.CT`: the solver's own steps, cut short at the first crossing."""

from __future__ import annotations

import math
import warnings
from collections.abc import AsyncGenerator, Awaitable, Mapping
from operator import attrgetter, is_
from typing import Any

import numpy as np

from ptasync.directors import saving
from ptasync.directors.continuous import Watcher, has_solver
from ptasync.directors.ct.crossings import Crossing, Gaps, PileUp, Scan
from ptasync.directors.ct.explicit import RungeKutta
from ptasync.directors.ct.planner import Plan, Planner
from ptasync.directors.ct.shortcuts import Equations
from ptasync.directors.ct.solver import TINY, Curve, Numbers, Solver, Step, Stuck, Vector, as_array
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Level, Saved, Task

_STEPS_PER_RUN = 50  # at least, unless max_step is given
_LONGEST_STEP, _LONGEST_WATCH = 1e9, 1.0  # seconds, in a run with no end: with states, without
_FIRST_REACH = 1 / 4096  # of the longest step
_MOST_TINY_STEPS = 2000
_MOST_OVERRULED = 4  # a jump in a derivative takes one or two

_SAVED = ("_began", "_reach", "_tiny_steps", "_warned")
_STATE = attrgetter("state")


class InterpolatingPlanner(Planner):
    """A crossing is looked for along a step's interpolant, so no step is tried again for one."""

    def __init__(self, level: Level, solver: Solver, max_step: Seconds | None):
        super().__init__(level, solver)
        self._max_step = math.inf if max_step is None else float(max_step)
        self._resolution = level.engine.resolution
        self._equations: Equations | None = None
        self._warned = False

    def max_step(self) -> float:
        return self._max_step

    def fit(self, scheduler: FixedPoint) -> None:
        super().fit(scheduler)
        self._choose_equations()

    def start(self, scheduler: FixedPoint) -> None:
        super().start(scheduler)
        self._last_slope: Numbers | None = None  # at the end of the last step taken
        self._crossing: Crossing | None = None  # at the end of the plan
        self._began = self.level.timeline.ticks
        self._reach: float | None = None  # the longest step that the watched signals allow
        self._pile_up = PileUp(self._resolution)
        self._tiny_steps = 0

    def forget_actors(self) -> None:
        self._pile_up, self._crossing = PileUp(self._resolution), None

    def taken(self, plan: Plan, ticks: int) -> None:
        # It still holds, unless a postfire may change a derivative.
        self._last_slope = None if self.trials.remembers else plan.step.slope
        if self._crossing is not None and ticks == plan.end:
            self._pile_up.note(self._crossing, ticks)

    async def plan(self, horizon: float) -> None:
        self._crossing, self._longest = None, self._find_longest(horizon)
        if self._longest < math.inf:
            await super().plan(horizon)

    def _find_longest(self, horizon: float) -> float:
        """The longest step, in ticks, or infinity if nothing here needs steps."""
        system, tick, chosen = self.system, self.solver.tick, self._max_step < math.inf
        watching = system.watchers and horizon < math.inf  # a guard may be about the time itself
        if not (system.dynamics or watching or any(map(_has_a_source, self.level.tasks))):
            return math.inf
        ticks = min([self._max_step, *(p.longest_step(chosen) for p in system.limits)]) / tick
        if not chosen and horizon < math.inf:
            ticks = min(ticks, -((self._began - horizon) // _STEPS_PER_RUN))
        elif ticks == math.inf and (system.dynamics or system.watchers):
            ticks = (_LONGEST_STEP if system.dynamics else _LONGEST_WATCH) / tick
        return ticks if ticks == math.inf else max(round(ticks), 1)

    async def choose(self, now: int, y: Vector, event: float, room: float) -> tuple[Step, int]:
        system, solver, longest = self.system, self.solver, self._longest
        if not self.smooth:
            solver.restart(longest)
        most = int(min(room, longest))
        if system.watchers and not solver.fixed:
            # Steps grow gradually, so that a signal which wiggles is noticed before it is skipped.
            self._reach = self._reach or max(min(longest, 1 / solver.tick) * _FIRST_REACH, 1)
            most = int(min(most, self._reach))
        self._choose_equations()
        if len(y):
            step = await self._integrate(now, y, event, most, room)
        else:
            step = Step(most, y, Curve("constant", (y,)))
        return step, await self._scan(now, step, y) if system.watchers else step.ticks

    def is_plain(self, horizon: float) -> bool:
        """Whether the planned step moves some states, and ends at no event or crossing."""
        plan, system = self.planned, self.system
        if plan is None or system.watchers or not len(plan.step.end):
            return False
        return plan.end < min(self.next_event(), horizon)

    async def plain_steps(self, horizon: float) -> AsyncGenerator[tuple[int, Numbers], None]:
        """The tick and the states at the end of each step, from a plan that `is_plain` on.

        The caller sets the states and commits an instant there. It may go on while no actor has
        finished. The first step that is not plain is left as the plan.
        """
        plan, system, solver, trials = self.planned, self.system, self.solver, self.trials
        assert plan is not None
        self.planned, self.smooth = None, True
        now, longest, earliest = plan.end, self._find_longest(horizon), self.level.timeline.earliest
        y: Any = plan.step.end
        slope: Any = plan.step.slope
        while True:
            self._last_slope = slope = None if trials.remembers else slope
            yield now, y
            event = math.inf if (tag := earliest()) is None else tag[0]
            if (room := (event if event < horizon else horizon) - now) <= 0:
                return
            if system.limits:
                longest = self._find_longest(horizon)
            most, states = int(room if room < longest else longest), y
            # The states are the very floats of `y` if it was compiled, and none has been assigned.
            if system.culprit or not all(map(is_, map(_STATE, system.dynamics), y)):
                states, y, made = system.states(), system.read(), None
                self._choose_equations()
            elif self._pure and slope:
                made = solver.step_at_once(y, slope, most, room)
            else:
                made = self._step_at_once(now, y, slope, event, most, room)
            if made is not None:
                if solver.stiff:
                    self._warn(now)
                ticks, y, slope = made
                now, self._tiny_steps, system.overshot = now + ticks, 0, None
                continue
            try:
                with np.errstate(all="ignore"):
                    step = await self._integrate(now, y, event, most, room)
            finally:
                system.restore(states)
                self._leave_trials((now, 0))
            if step.ticks >= room:
                self.planned = Plan(now, now + step.ticks, step, system.states())
                return
            now, y, slope = now + step.ticks, step.end, step.slope

    def _step_at_once(
        self, now: int, y: list[float], slope: Any, event: float, most: int, room: float
    ) -> tuple[int, Numbers, Numbers] | None:
        """The solver's, where the actors' own code is run."""
        assert self._equations is not None
        self._set_window(now, event)
        try:
            with np.errstate(all="ignore"):
                slope = slope or self._equations.slope(0.0, y)
                return self.solver.step_at_once(y, slope, most, room) if slope else None
        finally:
            self._leave_trials((now, 0))

    def _set_window(self, now: int, event: float) -> None:
        """At an event a signal may jump, so a step looks at it from just inside its own side."""
        first = 0.0 if self.smooth else min(_margin(now), (event - now) / 2)
        last = event if event == math.inf else max(event - now - _margin(event), first)
        self.trials.window = now, first, last

    def _choose_equations(self) -> None:
        """Take what the optimiser has for the states that were read last."""
        shortcuts = self.trials.shortcuts
        self._equations = equations = shortcuts.equations(self.system) if shortcuts else None
        self._pure = equations is not None and not equations.calls  # its trials leave no trace
        if isinstance(self.solver, RungeKutta):
            self.solver.compiled = equations

    async def _slope(self, seconds: float, y: Vector) -> Vector:
        if self._equations and (slope := self._equations.slope(seconds, y.tolist())):
            return np.array(slope)
        now, first, last = self.trials.window
        ticks = seconds / self.solver.tick
        ticks = first if ticks < first else last if ticks > last else ticks
        whole = int(ticks)
        return await self.system.slope(now + whole, ticks - whole, y)

    async def _integrate(self, now: int, y: Any, event: float, most: int, room: float) -> Step:
        system, solver, trials = self.system, self.solver, self.trials
        self._set_window(now, event)
        slope: Any = self._last_slope
        if slope is None or system.culprit or not self.smooth:
            system.culprit = None
            slope = await self._slope(0.0, np.asarray(y))
        try:
            if system.culprit is not None:
                raise Stuck
            trials.tentative = solver.retries
            try:
                step = await solver.step(self._slope, y, slope, most, room)
            finally:
                trials.tentative = False
            # Steps like these would never get anywhere.
            if step.ticks <= TINY and (step.ticks == 1 < most or step.ticks * 1e6 < most):
                self._tiny_steps += 1
                if self._tiny_steps > _MOST_TINY_STEPS:
                    raise Stuck
            else:
                self._tiny_steps, system.overshot = 0, None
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
        warnings.warn(f"{self.level.name!r} {problem}", RuntimeWarning, stacklevel=1)

    async def _scan(self, now: int, step: Step, y: Vector) -> int:
        """How much of the step can be taken before a watched value changes sign."""

        def gaps(ticks: int) -> Awaitable[Gaps]:
            return self.system.gaps(now + ticks, step.after(ticks) if ticks else y)

        sampler = gaps if self._equations is None else self._equations.sampler(now, step, gaps)
        scan = Scan(self.system.watchers, sampler)
        ticks = await scan.first(step.ticks)
        if scan.widest == step.ticks:
            self._reach = max(self._reach or 0, 4 * step.ticks)
        else:
            self._reach = max(4 * scan.widest, 1000)
        self._crossing = scan.crossing
        return ticks

    def save(self) -> Saved:
        saved = super().save() | saving.pick(self, _SAVED) | self._pile_up.save()
        if saved["plan"] is not None:
            crossing = self._crossing
            saved["plan"]["crossing"] = crossing and (crossing[0].crossing_label(), crossing[1])
        return saved | {"last_slope": as_array(self._last_slope)}

    def load(self, saved: Saved, watchers: Mapping[str, Watcher]) -> bool:
        saving.put(self, (*_SAVED, "_last_slope"), saved)
        self._pile_up.load(saved, watchers)
        crossing = saved["plan"] and saved["plan"]["crossing"]
        self._crossing = crossing and (watchers[crossing[0]], crossing[1])
        return super().load(saved, watchers)


def _has_a_source(task: Task) -> bool:
    """Whether a task has a signal of its own, which may change between events."""
    if task.outcome is not None:
        return False
    if task.always or task.inner is None or has_solver(task.inner.level) is False:
        return task.always
    return any(map(_has_a_source, task.inner.level.tasks))


def _margin(ticks: float) -> float:
    """A negligible number of ticks that still shows in the time as a float."""
    return max(0.01, 4 * math.ulp(ticks))
