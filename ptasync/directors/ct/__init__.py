"""Continuous time: DE with a solver between the events."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.ct.explicit import EULER, RK4, RK23, RK45, RungeKutta
from ptasync.directors.ct.implicit import FromScipy, Theta
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.ct.solver import Solver, Tolerance
from ptasync.directors.zeno import MAX_MICROSTEPS
from ptasync.kernel.director import Director, Level, Scheduler, require_time
from ptasync.kernel.errors import ModelError, require_count, suggest
from ptasync.kernel.time import Seconds

_SOLVERS: dict[str, tuple[Any, Any]] = {
    "RK45": (RungeKutta, RK45),
    "RK23": (RungeKutta, RK23),
    "Euler": (RungeKutta, EULER),
    "RK4": (RungeKutta, RK4),
    "BackwardEuler": (Theta, 1.0),
    "Trapezoidal": (Theta, 0.5),
    "Radau": (FromScipy, "Radau"),
    "BDF": (FromScipy, "BDF"),
    "LSODA": (FromScipy, "LSODA"),
}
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

    def __post_init__(self) -> None:
        super().__post_init__()
        spelling = "".join(filter(str.isalnum, str(self.solver))).lower()
        if spelling not in _BY_SPELLING:
            raise ModelError(f"CT has no solver {self.solver!r}. {suggest(self.solver, _SOLVERS)}")
        object.__setattr__(self, "solver", _BY_SPELLING[spelling])
        require_count("CT", "max_microsteps", self.max_microsteps)
        if not (self.rtol >= 0 and self.atol >= 0 and self.rtol + self.atol > 0):
            raise ModelError("CT: rtol and atol cannot be negative, or both zero.")
        if self.max_step is not None:
            require_time("CT", "max_step", self.max_step, positive=True)
        elif self.solver in ("Euler", "RK4"):
            raise ModelError(f"CT: {self.solver} takes steps of a fixed size. Give it as max_step.")

    @property
    def _continuous(self) -> bool | None:
        return True

    def _solver(self, tick: float) -> Solver:
        kind, method = _SOLVERS[self.solver]
        made: Solver = kind(
            method, Tolerance(self.rtol, self.atol), tick, self.max_step is not None
        )
        return made

    def _schedule(self, level: Level) -> Scheduler:
        solver = self._solver(float(level.engine.resolution.tick))
        return CTScheduler(level, solver, self.max_step, self.max_microsteps)

    def _absorbs(self, inner: Director) -> bool:
        # Otherwise it is still this solver that integrates it, within the inner max_step.
        return super()._absorbs(inner) and isinstance(inner, CT) and inner.max_step is None
