"""Explicit Runge-Kutta methods, each given by its Butcher tableau."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ptasync.directors.ct.solver import Curve, Slope, Solver, Step, Stuck, Tolerance, Vector

_STIFF_STEPS = 500


@dataclass(frozen=True)
class Tableau:
    """Each row weighs the slopes so far to give the next stage. The last row gives the result.

    `error` weighs all slopes, the one at the result too, and shrinks as h ** `order`. `bulge`
    raises the cubic interpolant to fourth order. `stable` bounds h times the fastest decay rate.
    """

    rows: Sequence[Sequence[float]]
    error: Sequence[float] = ()
    order: int = 0
    bulge: Sequence[float] = ()
    stable: float = 0.0


EULER = Tableau([[1]])
RK4 = Tableau([[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])
RK23 = Tableau(  # Bogacki and Shampine
    [[1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]],
    error=[-5 / 72, 1 / 12, 1 / 9, -1 / 8],
    order=3,
    stable=2.5,
)
RK45 = Tableau(  # Dormand and Prince
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    error=[71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    order=5,
    bulge=[
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ],
    stable=3.3,
)


class RungeKutta(Solver):
    def __init__(self, tableau: Tableau, tolerance: Tolerance, tick: float) -> None:
        super().__init__(tolerance, tick)
        self.fixed = not tableau.error
        self._tableau = tableau
        self._fractions = [min(round(sum(row), 14), 1.0) for row in tableau.rows]
        # Columns: each slope, then the state. Rows: each stage, then the error.
        self._weights = np.zeros((len(tableau.rows) + 1, len(tableau.rows) + 2))
        for number, row in enumerate([*tableau.rows, tableau.error]):
            self._weights[number, : len(row)] = row
        self._steps = 0
        self._held_back = 0

    async def step(self, f: Slope, y: Vector, slope: Vector, most: int, room: float) -> Step:
        while True:
            ticks = most if self.fixed else self.first_try(y, slope, most)
            h = ticks * self.tick
            # With the state below the slopes, a stage is a single product: numpy calls are dear.
            terms, weights = np.zeros((len(self._fractions) + 2, len(y))), h * self._weights
            terms[0], terms[-1], weights[:-1, -1], end = slope, y, 1.0, y
            for number, fraction in enumerate(self._fractions):
                end = weights[number].dot(terms)
                terms[number + 1] = await f(fraction * h, end)
            if self.fixed:
                if not np.isfinite(end).all():
                    raise Stuck
                break
            error = weights[-1].dot(terms)
            if self.judge(ticks, self.tolerance.norm(error, y, end), self._tableau.order, most):
                self._steps += 1
                if self._steps % 10 == 0 and not self.stiff:
                    await self._test_stiffness(f, h, end, terms[-2], error)
                break
        return Step(ticks, end, self._interpolant(y, end, terms[:-1], h), terms[-2])

    def _interpolant(
        self, y: Vector, end: Vector, slopes: Vector, h: float
    ) -> Callable[[float], Vector]:
        if len(self._fractions) == 1:
            return Curve("line", (y, end))
        if bulge := self._tableau.bulge:
            return Curve("quartic", (y, end, slopes, h, bulge))
        return Curve("cubic", (y, end, slopes, h))

    async def _test_stiffness(
        self, f: Slope, h: float, y: Vector, slope: Vector, error: Vector
    ) -> None:
        """The error lies along the model's fastest mode: does that mode's rate set the step?"""
        norm, moved = self.tolerance.norm, y + error
        change = norm(await f(h, moved) - slope, y, y)
        limited = h * change > 0.7 * self._tableau.stable * norm(moved - y, y, y)
        self._held_back = max(self._held_back + (10 if limited else -10), 0)
        self.stiff = self.stiff or self._held_back >= _STIFF_STEPS
