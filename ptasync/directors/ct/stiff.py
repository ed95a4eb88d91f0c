"""scipy's solvers for stiff models, behind the director's interface."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import anyio.from_thread
import anyio.to_thread
import numpy as np

from ptasync.directors import saving
from ptasync.directors.ct.solver import Interpolant, Slope, Solver, Step, Stuck, Tolerance, Vector
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Abort, Saved

_SAVED = ("_elapsed", "_longest", "_room")


@dataclass(slots=True)
class Dense:
    """The stretch of scipy's dense output that one of the director's steps covers."""

    output: Any
    began: int
    ticks: int
    tick: float

    def __call__(self, x: float) -> Vector:
        return np.asarray(self.output((self.began + x * self.ticks) * self.tick), float)

    def save(self) -> Saved:
        return {"curve": None, "dense": (self.began, self.ticks)}


class FromScipy(Solver):
    """Radau, BDF or LSODA. One scipy solver lives from one discontinuity to the next.

    It keeps its own steps, and the director's are read off its dense output.
    """

    def __init__(self, method: str, tolerance: Tolerance, tick: float) -> None:
        super().__init__(tolerance, tick)
        self._method = method
        self._solver: Any = None
        self._dense: Any = None
        self._elapsed = 0  # ticks from the scipy solver's start to the director's present
        self._room = self._longest = math.inf
        self._failure: BaseException | None = None
        self._f: Slope

    def restart(self, longest: float) -> None:
        self._solver, self._longest = None, longest

    async def step(self, f: Slope, y: Vector, slope: Vector, most: int, room: float) -> Step:
        self._f, self._failure = f, None
        if self.waits:  # scipy cannot await, so it waits in a thread while the model is fired here
            await anyio.to_thread.run_sync(self._advance, y, slope, most, room)
        else:
            self._advance(y, slope, most, room)
        began, dense = self._elapsed, self._dense
        ticks = min(self._reach() - began, most)
        self._elapsed += ticks
        self.proposal = self._solver.step_size / self.tick
        at = Dense(dense, began, ticks, self.tick)
        return Step(ticks, at(1.0), at)

    def _advance(self, y: Vector, slope: Vector, most: int, room: float) -> None:
        """Have scipy get at least a tick ahead of the director."""
        if self._solver is None or self._elapsed + room != self._room:
            self._begin(y, self.first_try(y, slope, most), room)
        solver, tries = self._solver, 0
        while self._reach() <= self._elapsed:
            try:
                solver.step()
            except (ValueError, np.linalg.LinAlgError, UserWarning) as error:
                raise self._failure or Stuck from error  # a NaN in the Jacobian, or LSODA gave up
            tries += 1
            if self._failure is not None:
                raise self._failure
            if solver.status == "failed" or not np.isfinite(solver.y).all() or tries > 1000:
                raise Stuck
            self._dense = solver.dense_output()

    def _begin(self, y: Vector, first: int, room: float) -> None:
        from scipy import integrate

        self._elapsed, self._room = 0, room
        self._solver = getattr(integrate, self._method)(
            self._slope,
            0.0,
            y.copy(),
            min(room * self.tick, 1e30),
            rtol=max(self.tolerance.rtol, 3e-14),
            atol=max(self.tolerance.atol, 1e-100),
            first_step=first * self.tick,
            max_step=self._longest * self.tick,
        )

    def _reach(self) -> int:
        solver = self._solver
        return int(self._room if solver.status == "finished" else solver.t / self.tick + 1e-3)

    def _slope(self, t: float, y: Vector) -> Vector:
        """A failure is kept for later, since compiled code may be between here and the caller."""
        if self._failure is None:
            try:
                seconds = t - self._elapsed * self.tick
                if self.waits:
                    return anyio.from_thread.run(self._evaluate, seconds, y)
                return self._at_once(seconds, y)
            except BaseException as failure:
                self._failure = failure
        return np.zeros_like(y)

    async def _evaluate(self, seconds: float, y: Vector) -> Vector:
        try:
            return await self._f(seconds, y)
        except Abort as abort:
            self._failure = abort
            return np.zeros_like(y)

    def _at_once(self, seconds: float, y: Vector) -> Vector:
        evaluation = self._f(seconds, y).__await__()
        try:
            next(evaluation)
        except StopIteration as done:
            slope: Vector = done.value
            return slope
        evaluation.close()
        raise ModelError(
            f"the solver {self._method} must know beforehand that a fire() may wait. "
            "Declare it with `async def`."
        )

    def save(self) -> Saved:
        import scipy

        saved = super().save() | saving.pick(self, _SAVED)
        saved |= {"scipy": str(scipy.__version__), "parts": None}
        if self._solver is not None:
            saved["parts"] = [_numbers(part) for part in _parts(self._solver)]
            saved["dense"] = _numbers(self._dense)
            saved["sol"] = _numbers(getattr(self._solver, "sol", None))
        return saved

    def load(self, saved: Saved) -> bool:
        import scipy.integrate

        super().load(saved)
        saving.put(self, _SAVED, saved)
        if saved["parts"] is None or saved["scipy"] != scipy.__version__:
            return saved["parts"] is None
        # A step on a trivial equation makes every object that the numbers are then put into.
        equation, outermost = [lambda t, y: -y], saved["parts"][0]
        self._solver = made = getattr(scipy.integrate, self._method)(
            lambda t, y: equation[0](t, y),
            0.0,
            np.ones_like(outermost["y"]),
            1.0,
            first_step=1e-6,
            rtol=outermost.get("rtol", 1e-3),
            atol=outermost.get("atol", 1e-6),
        )
        made.step()
        self._dense, equation[0] = made.dense_output(), self._slope
        for part, numbers in zip(_parts(made), saved["parts"], strict=True):
            vars(part).update(numbers)
        vars(self._dense).update(saved["dense"])
        if saved["sol"]:
            vars(made.sol).update(saved["sol"])
        return True

    def load_interpolant(self, saved: Saved) -> Interpolant:
        if saved["dense"] is None:
            return super().load_interpolant(saved)
        began, ticks = saved["dense"]
        return Dense(self._dense, began, ticks, self.tick)


def _parts(solver: Any) -> list[Any]:
    """The objects in which a scipy solver keeps its numbers. LSODA wraps an `ode`."""
    from scipy.integrate import ode

    parts = [solver]
    for part in parts:
        parts += (held for held in vars(part).values() if type(held).__module__ == ode.__module__)
    return parts


def _numbers(holder: object) -> Saved:
    attributes = getattr(holder, "__dict__", {})
    return {name: value for name, value in attributes.items() if _is_data(value)}


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return value is None or isinstance(value, int | float | str | np.ndarray | np.generic)
