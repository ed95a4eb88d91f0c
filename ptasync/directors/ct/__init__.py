"""Continuous time: DE with a solver between the events."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar

from ptasync.directors.ct.explicit import EULER, RK4, RK23, RK45, RungeKutta
from ptasync.directors.ct.implicit import Theta
from ptasync.directors.ct.interpolating import InterpolatingPlanner
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.ct.solver import Solver, Tolerance
from ptasync.directors.ct.stiff import FromScipy
from ptasync.directors.zeno import MAX_MICROSTEPS
from ptasync.kernel.errors import ModelError, NoValue, require_count, require_time, suggest
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Director, Level, Scheduler, Signal

_TABLEAUS = {"RK45": RK45, "RK23": RK23, "Euler": EULER, "RK4": RK4}
_THETAS = {"BackwardEuler": 1.0, "Trapezoidal": 0.5}
_SOLVERS = [*_TABLEAUS, *_THETAS, "Radau", "BDF", "LSODA"]
_BY_SPELLING = {name.lower(): name for name in _SOLVERS}


@dataclass(frozen=True)
class CT(Director):
    """Integrates between instants, and ends a step at every event and level crossing.

    `RK45`, `RK23`, and for stiff models `Radau`, `BDF` and `LSODA`, keep each step's error below
    `atol + rtol * abs(state)`. `Euler` and `RK4` take steps of `max_step`. So do `BackwardEuler`
    and `Trapezoidal` if it is given; otherwise they adapt.
    """

    solver: str = "RK45"
    rtol: float = 1e-6
    atol: float = 1e-9
    max_step: Seconds | None = None
    max_microsteps: int = field(default=MAX_MICROSTEPS, kw_only=True)

    channel_type = Signal
    has_solver: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        spelling = "".join(filter(str.isalnum, str(self.solver))).lower()
        if spelling not in _BY_SPELLING:
            hint = suggest(str(self.solver), _SOLVERS)
            raise ModelError(f"CT has no solver {self.solver!r}. {hint}")
        object.__setattr__(self, "solver", _BY_SPELLING[spelling])
        require_count("CT", "max_microsteps", self.max_microsteps)
        for name in ("rtol", "atol"):
            if (
                not isinstance(value := getattr(self, name), Real)
                or not 0 <= float(value) < math.inf
            ):
                raise ModelError(f"CT: {name} must be a number, zero or more, not {value!r}.")
        if not (self.rtol or self.atol):
            raise ModelError("CT: rtol and atol cannot both be zero.")
        if self.max_step is not None:
            require_time("CT", "max_step", self.max_step, positive=True)
        elif self.solver in ("Euler", "RK4"):
            raise ModelError(f"CT: {self.solver} takes steps of a fixed size. Give it as max_step.")

    def advice(self, error: Exception) -> str:
        if not isinstance(error, NoValue):
            return ""
        return (
            "Under CT an actor is also fired between samples. To fire it only at them, put "
            "it in a composite with director=pt.SDF(period=...)."
        )

    def _solver(self, tick: float) -> Solver:
        tolerance = Tolerance(self.rtol, self.atol)
        if self.solver in _TABLEAUS:
            return RungeKutta(_TABLEAUS[self.solver], tolerance, tick)
        if self.solver in _THETAS:
            return Theta(_THETAS[self.solver], tolerance, tick, fixed=self.max_step is not None)
        return FromScipy(self.solver, tolerance, tick)

    def schedule(self, level: Level) -> Scheduler:
        solver = self._solver(float(level.engine.resolution.tick))
        planner = InterpolatingPlanner(level, solver, self.max_step)
        return CTScheduler(level, planner, self.max_microsteps)

    def absorbs(self, inner: Director) -> bool:
        # Otherwise it is still this solver that integrates it, within the inner max_step.
        return self.is_like(inner) and isinstance(inner, CT) and inner.max_step is None
