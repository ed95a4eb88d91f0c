"""Ptolemy II's choice of steps, as a policy for the CT scheduler and its Runge-Kutta solver.

Its models record the very times and values that the solver visits, so a step is never cut by
interpolation: it is tried whole, and tried again, shorter, until nobody objects to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ptasync.directors.continuous import Dynamic, StepLimit, Watcher, has_solver
from ptasync.directors.ct.explicit import RK23, RungeKutta, Tableau
from ptasync.directors.ct.planner import Plan, Planner
from ptasync.directors.ct.solver import Numbers, Step, Stuck, Tolerance, Vector
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Level, Saved, Task
from ptasync.moml.classes.testing import Test
from ptasync.moml.directors.step_controllers import StepController, controllers_among

DEFAULT_TOLERANCE = 1e-4

_FIFTH = (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771)
_FOURTH = (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_CASH_KARP = Tableau(
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [3 / 10, -9 / 10, 6 / 5],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
        _FIFTH,
    ],
    error=[fifth - fourth for fifth, fourth in zip(_FIFTH, _FOURTH, strict=True)],
)
METHODS = {"ExplicitRK23Solver": Tableau(RK23.rows, RK23.error), "ExplicitRK45Solver": _CASH_KARP}


class Subsystem(Dynamic, StepLimit):
    """In Ptolemy II it is a composite with a director of its own, whose settings are defaults."""


class Halving(RungeKutta):
    """Halves a step until each state's absolute error is below its tolerance.

    `seconds` is the step, which only the clock rounds to ticks: the one to try before `step`,
    and the one accepted after it. Each of the `controllers` may ask for a shorter one too.
    """

    def __init__(self, tableau: Tableau, tick: float) -> None:
        super().__init__(tableau, Tolerance(0.0, DEFAULT_TOLERANCE), tick)
        self.seconds = 0.0
        self.too_short = False  # the attempt before this one asked for less than a tick
        self.tolerances: Vector = np.zeros(0)
        self.controllers: list[StepController] = []

    def ticks(self, seconds: float) -> int:
        return math.floor(seconds / self.tick + 0.5)

    def length(self, y: Numbers, slope: Numbers, most: int) -> tuple[int, float]:
        return min(max(self.ticks(self.seconds), 1), most), self.seconds

    def accepts(self, ticks: int, most: int, error: Numbers, size: float) -> bool:
        h = self.seconds
        wishes = [None if (np.abs(error) < self.tolerances).all() else h / 2]
        wishes += (controller.shorter_step(h) for controller in self.controllers)
        if (shorter := min((wish for wish in wishes if wish is not None), default=None)) is None:
            return True
        if shorter < self.tick and self.too_short:
            raise Stuck
        self.too_short = shorter < self.tick
        self.seconds = max(shorter if shorter < h else h / 2, self.tick)
        return False

    def increment(self, h: float, weights: Vector, slopes: Vector) -> Vector:
        """In Ptolemy II's order, however many states there are: a chaotic model shows any other."""
        if len(weights) == 1:
            return np.asarray(h * slopes[0] * weights[0])
        return h * np.add.accumulate(slopes[: len(weights)].T * weights, axis=1)[:, -1]


class RetryingPlanner(Planner):
    """Plans the step that Ptolemy II would take after the last one."""

    trials_show = True  # to a `Test`, which is shown every stage of every step
    solver: Halving

    def __init__(self, level: Level, tableau: Tableau, setting: Callable[[str], float]) -> None:
        super().__init__(level, Halving(tableau, float(level.engine.resolution.tick)))
        self._setting = setting
        level.timeline.heir = level.entry  # the breakpoints of an actor outlive it

    def max_step(self) -> float:
        return self._setting("maxStepSize")

    def wants(self, task: Task) -> bool:
        return isinstance(task.actor, Test) or super().wants(task)

    def start(self, scheduler: FixedPoint) -> None:
        super().start(scheduler)
        self.suggested: float | None = None  # for the next plan only, in place of its own choice
        self._last = 0.0  # seconds, or zero after an event
        self._tests = list(_tests(self.level))
        self._seen: list[int] = []  # how far each test was before the last trial
        scheduler.ends_backward, timeline = False, scheduler.timeline
        if scheduler.until is not None and scheduler.until > timeline.ticks:
            timeline.request(self.level.entry, scheduler.until)  # the end is a breakpoint

    def after_event(self) -> None:
        super().after_event()
        self._last = 0.0

    def taken(self, plan: Plan, ticks: int) -> None:
        self._last = self.solver.seconds
        for test, seen in zip(self._tests, self._seen, strict=False):
            test.seen = seen  # the next instant repeats the last trial

    def first_step(self) -> float:
        return min(self._setting("initStepSize"), self.max_step())

    def _next_step(self) -> float:
        if not self._last:
            return self.first_step()
        # The states of an inner level have no say: their wish is always above this one's.
        system, level = self.system, self.level
        own = any(
            p.lowlevel.task.level is level and not isinstance(p, Subsystem) for p in system.dynamics
        )
        limits = (part.longest_step(True) for part in system.limits)
        return min(self._last * (5 if own else 10), self.max_step(), *limits)

    async def choose(self, now: int, y: Vector, event: float, room: float) -> tuple[Step, int]:
        system, solver = self.system, self.solver
        seconds, self.suggested = self.suggested or self._next_step(), None
        solver.seconds, solver.too_short = max(min(seconds, room * solver.tick), solver.tick), False
        solver.tolerances = np.array([_tolerance(part) for part in system.dynamics])
        if not system.scalar:
            solver.tolerances = solver.tolerances.repeat([*map(np.size, system.states())])
        solver.controllers = controllers_among(system.parts, self._setting("errorTolerance"))
        solver.repeats_first_stage = bool(solver.controllers or self._tests)  # someone sees it
        self._seen, system.culprit, microstep = [], None, self.level.timeline.microstep + 1

        async def stage(offset: float, state: Vector) -> Vector:
            self.trials.microstep = 0 if offset else microstep
            slope = await system.slope(now + solver.ticks(offset), 0.0, state)
            if system.culprit is not None:
                raise Stuck
            for controller in solver.controllers:
                controller.watch_trial(first=not offset)
            if self._tests:
                await self._show_tests()
            return slope

        slope = y
        try:
            slope = await stage(0.0, y)
            step = await solver.step(stage, y, slope, int(min(room, 1e300)), room)
        except Stuck:
            if not len(y):
                raise ModelError(
                    f"{self.level.name!r} needs a step below the time resolution at time "
                    f"{self.level.engine.resolution.seconds(now)}. Does a signal jump between "
                    "events?"
                ) from None
            raise await system.blame(now, y, slope) from None
        return step, step.ticks

    async def _show_tests(self) -> None:
        self._seen = [test.seen for test in self._tests]
        for task in (test.lowlevel.task for test in self._tests):
            if task.outcome is None and all(port.present for port in task.inputs):
                await task.call(task.postfire)

    def save(self) -> Saved:
        return super().save() | {"steps": (self._last, self.solver.seconds), "seen": self._seen}

    def load(self, saved: Saved, watchers: Mapping[str, Watcher]) -> bool:
        (self._last, self.solver.seconds), self._seen = saved["steps"], saved["seen"]
        return super().load(saved, watchers)


def _tolerance(part: Dynamic) -> float:
    director: Any = part.lowlevel.task.level.director
    if isinstance(part, Subsystem) or not hasattr(director, "setting"):
        return DEFAULT_TOLERANCE
    return float(director.setting("errorTolerance"))


def _tests(level: Level) -> Iterator[Test]:
    for task in level.tasks:
        if isinstance(task.actor, Test):
            yield task.actor
        elif task.inner is not None and has_solver(task.inner.level) is not False:
            yield from _tests(task.inner.level)
