"""Ptolemy II's choice of steps, as a solver and a planner for the ordinary CT scheduler.

Its models record the very times and values that the solver visits, so a step is never cut by
interpolation: it is tried whole, and tried again, shorter, until nobody objects to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ptasync.directors.continuous import Dynamic, StepLimit, has_solver
from ptasync.directors.ct.planner import Plan, Planner
from ptasync.directors.ct.solver import Slope, Solver, Step, Stuck, Tolerance, Vector
from ptasync.directors.ct.trials import Trials
from ptasync.kernel.errors import ModelError
from ptasync.kernel.scheduler import Level
from ptasync.kernel.task import Task
from ptasync.moml.classes.testing import Test
from ptasync.moml.directors.referees import Referee, referees

if TYPE_CHECKING:
    from ptasync.moml.directors.continuous import Continuous

DEFAULT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Method:
    """Each row weighs the slopes so far to give the state at its fraction of the step."""

    fractions: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]


_FIFTH = (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771)
_FOURTH = (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
METHODS = {
    "ExplicitRK23Solver": Method(  # Bogacki and Shampine
        (1 / 2, 3 / 4, 1.0),
        ((1 / 2,), (0.0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)),
        (-5 / 72, 1 / 12, 1 / 9, -1 / 8),
    ),
    "ExplicitRK45Solver": Method(  # Cash and Karp
        (1 / 5, 3 / 10, 3 / 5, 1.0, 7 / 8, 1.0),
        (
            (1 / 5,),
            (3 / 40, 9 / 40),
            (3 / 10, -9 / 10, 6 / 5),
            (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
            (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
            _FIFTH,
        ),
        tuple(fifth - fourth for fifth, fourth in zip(_FIFTH, _FOURTH, strict=True)),
    ),
}


class Subsystem(Dynamic, StepLimit):
    """In Ptolemy II it is a composite with a director of its own, whose settings are defaults."""


class Retrying(Solver):
    """Halves a step until each state's absolute error is below its tolerance.

    `length` is the step in seconds, which only the clock rounds to ticks: the one to try before
    `step`, and the one accepted after it. `review` has the last word on each attempt.
    """

    def __init__(self, method: Method, tick: float) -> None:
        super().__init__(Tolerance(0.0, DEFAULT_TOLERANCE), tick)
        self.length = 0.0
        self.watched = False  # someone sees each trial, so even the first is repeated
        self.tolerances: Vector = np.zeros(0)
        self.review: Callable[[float | None], float | None]
        self._method = method

    def ticks(self, seconds: float) -> int:
        return math.floor(seconds / self.tick + 0.5)

    async def step(self, f: Slope, y: Vector, slope: Vector, most: int, room: float) -> Step:
        method, shortest = self._method, False
        while True:
            h, slopes, end = self.length, [slope], y
            for fraction, row in zip(method.fractions, method.rows, strict=True):
                end = y + (h * slope * row[0] if len(row) == 1 else h * _weigh(row, slopes))
                slopes.append(await f(h * fraction, end))
            accurate = (h * abs(_weigh(method.error, slopes)) < self.tolerances).all()
            shorter = self.review(None if accurate else h / 2)
            if shorter is None:
                return Step(min(max(self.ticks(h), 1), most), end, lambda _: end)  # noqa: B023
            if shorter < self.tick and shortest:
                raise Stuck
            shortest = shorter < self.tick
            self.length = max(shorter if shorter < h else h / 2, self.tick)
            if self.watched:
                slope = await f(0.0, y)


def _weigh(weights: tuple[float, ...], slopes: list[Vector]) -> Vector:
    """Term by term from the left: a chaotic model shows any other order of rounding."""
    total = slopes[0] * weights[0]
    for weight, slope in zip(weights[1:], slopes[1:], strict=False):
        if weight:
            total += slope * weight
    return total


class Stages(Trials):
    """Also fires what feeds a `Test`, since Ptolemy II shows it every stage of every step."""

    def _wants(self, task: Task) -> bool:
        return isinstance(task.actor, Test) or super()._wants(task)


class StepControl(Planner):
    """Plans the step that Ptolemy II would take after one of `last` seconds."""

    solver: Retrying

    def start(self, trials: Trials) -> None:
        super().start(trials)
        self.last = 0.0
        self.solver.review = self._review
        self._settings = cast("Continuous", self._level.director)
        self._tests = list(_tests(self._level))
        self._referees: list[Referee] = []
        self._seen: list[tuple[Test, int]] = []  # how far each test was before the last trial

    def take(self, ticks: int) -> None:
        if (plan := self._plan) is not None:
            self._system.write(plan.step.end)
            self._plan, self.last, self.smooth = None, self.solver.length, True
            for test, seen in self._seen:  # the next instant repeats the last trial
                test.seen = seen

    def take_unassigned(self, ticks: int) -> None:
        """A step cannot be taken in part. The scheduler plans a shorter one instead."""

    async def plan(self, now: int, event: float, horizon: float) -> None:
        await self.try_step(now, self._proposal(), min(event, horizon) - now)

    def _proposal(self) -> float:
        settings, system = self._settings, self._system
        step = settings.setting("initStepSize")
        if self.last:
            # The states of an inner level have no say: their wish is always above this one's.
            own = (p.lowlevel.task.level is self._level and not _apart(p) for p in system.dynamics)
            step = self.last * (5 if any(own) else 10)
            step = min([step, *(part.longest_step(True) for part in system.limits)])
        return min(step, settings.setting("maxStepSize"))

    async def try_step(self, now: int, seconds: float, room: float) -> None:
        """Plan a step of `seconds`, or of `room` ticks if that is less."""
        system, solver, timeline = self._system, self.solver, self._level.timeline
        states, y = system.states(), system.read()
        if room <= 0:  # the run is to end at its limit, and not as finished
            self._plan = Plan(now, now + 1, Step(1, y, lambda _: y), states, None)
            return
        solver.length = max(min(seconds, room * solver.tick), solver.tick)
        tolerances = np.array([_tolerance(part) for part in system.dynamics])
        arrays = not all(type(state) is float for state in states)
        solver.tolerances = tolerances.repeat([*map(np.size, states)]) if arrays else tolerances
        self._referees = referees(system.parts, self._settings.setting("errorTolerance"))
        solver.watched = bool(self._referees or self._tests)
        self._seen, system.culprit, index = [], None, timeline.microstep + 1

        async def stage(offset: float, state: Vector) -> Vector:
            self._trials.microstep = 0 if offset else index
            slope = await system.slope(now + solver.ticks(offset), 0.0, state)
            if system.culprit is not None:
                raise Stuck
            for referee in self._referees:
                referee._watch(first=not offset)
            if self._tests:
                await self._show_tests()
            return slope

        slope = y
        try:
            with np.errstate(all="ignore"):
                slope = await stage(0.0, y)
                step = await solver.step(stage, y, slope, int(min(room, 1e300)), room)
        except Stuck:
            if not len(y):
                raise ModelError(
                    f"{self._level.name!r} needs a step below the time resolution at time "
                    f"{self._resolution.seconds(now)}. Does a signal jump between events?"
                ) from None
            raise await system.blame(now, y, slope) from None
        finally:
            for part, state in zip(system.dynamics, states, strict=True):
                part.state = state
        self._plan = Plan(now, now + step.ticks, step, states, None)

    def _review(self, shorter: float | None) -> float | None:
        wishes = [shorter, *(referee._shorter(self.solver.length) for referee in self._referees)]
        return min((wish for wish in wishes if wish is not None), default=None)

    async def _show_tests(self) -> None:
        self._seen = [(test, test.seen) for test in self._tests]
        for task in (test.lowlevel.task for test in self._tests):
            if task.outcome is None and all(port.present for port in task.inputs):
                await task.call(task.postfire)


def _apart(part: Any) -> bool:
    return isinstance(part, Subsystem)


def _tolerance(part: Dynamic) -> float:
    director: Any = part.lowlevel.task.level.director
    if _apart(part) or not hasattr(director, "setting"):
        return DEFAULT_TOLERANCE
    return float(director.setting("errorTolerance"))


def _tests(level: Level) -> Iterator[Test]:
    for task in level.tasks:
        if isinstance(task.actor, Test):
            yield task.actor
        elif task.inner is not None and has_solver(task.inner.level) is not False:
            yield from _tests(task.inner.level)
