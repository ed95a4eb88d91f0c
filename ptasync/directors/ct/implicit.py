"""Implicit methods, for stiff models."""

from __future__ import annotations

import math

import numpy as np

from ptasync.directors.ct.solver import Curve, Slope, Solver, Step, Stuck, Tolerance, Vector


class Theta(Solver):
    """y1 = y0 + h ((1 - theta) f(y0) + theta f(y1)): backward Euler, or the trapezoidal rule.

    Unless the step is fixed, its error is estimated by taking it again in two halves.
    """

    def __init__(self, theta: float, tolerance: Tolerance, tick: float, fixed: bool) -> None:
        super().__init__(tolerance, tick)
        self._theta, self.fixed = theta, fixed
        self._order = 1 if theta == 1 else 2

    async def step(self, f: Slope, y: Vector, slope: Vector, most: int, room: float) -> Step:
        ticks = most
        while self.fixed:
            if (end := await self._solve(f, 0.0, y, slope, ticks * self.tick)) is not None:
                return _straight(ticks, y, end)
            if ticks == 1:
                raise Stuck
            ticks //= 2
        while True:
            ticks = self.first_try(y, slope, most)
            h, error, end = ticks * self.tick, math.inf, None
            whole = await self._solve(f, 0.0, y, slope, h)
            middle = None if whole is None else await self._solve(f, 0.0, y, slope, h / 2)
            if middle is not None:
                end = await self._solve(f, h / 2, middle, await f(h / 2, middle), h / 2)
            if end is not None and whole is not None:
                error = self.tolerance.norm((end - whole) / (2**self._order - 1), y, end)
            if self.judge(ticks, error, self._order + 1, most):
                assert middle is not None and end is not None
                return _curved(ticks, y, middle, end)

    async def _solve(self, f: Slope, t: float, y: Vector, slope: Vector, h: float) -> Vector | None:
        """Newton's method. The Jacobian is taken again whenever progress is slow."""
        known, guess = y + h * (1 - self._theta) * slope, y
        matrix, last = None, math.inf
        for _ in range(25):
            value = await f(t + h, guess)
            if matrix is None:
                jacobian = await self._jacobian(f, t + h, guess, value)
                matrix = np.eye(len(y)) - h * self._theta * jacobian
            residual = known + h * self._theta * value - guess
            try:
                change = np.asarray(np.linalg.solve(matrix, residual), float)
            except np.linalg.LinAlgError:
                return None
            guess = guess + change
            size = self.tolerance.norm(change, y, guess)
            if size == math.inf:
                return None
            if size < 1e-3 or np.all(abs(change) <= 1e-15 * abs(guess)):
                return np.asarray(guess, float)
            matrix, last = (matrix if size < 0.2 * last else None), size
        return None

    async def _jacobian(self, f: Slope, t: float, y: Vector, value: Vector) -> Vector:
        columns = []
        for index in range(len(y)):
            moved = y.copy()
            moved[index] += 1e-8 * max(abs(y[index]), 1e-4)
            columns.append((await f(t, moved) - value) / (moved[index] - y[index]))
        return np.column_stack(columns)


def _straight(ticks: int, start: Vector, end: Vector) -> Step:
    return Step(ticks, end, Curve("line", (start, end)))


def _curved(ticks: int, start: Vector, middle: Vector, end: Vector) -> Step:
    sag = 4 * middle - 2 * (start + end)
    return Step(ticks, end, Curve("parabola", (start, end, sag)))
