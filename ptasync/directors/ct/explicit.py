"""Explicit Runge-Kutta methods, each given by its Butcher tableau."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import add, sub
from typing import Any, Protocol, TypeAlias

import numpy as np

from ptasync.directors import saving
from ptasync.directors.ct.solver import (
    TINY,
    Curve,
    Numbers,
    Overshoot,
    Slope,
    Solver,
    Step,
    Stuck,
    Tolerance,
    Vector,
    as_list,
    weigh,
)
from ptasync.lowlevel import Saved

Attempt: TypeAlias = tuple[Numbers, Vector | list[list[float]], Numbers, float]
"""Where a step leads, its slopes, its error, and that error's `Tolerance.norm`."""


class Compiled(Protocol):
    """An optimiser's quicker ways to the same bits. Each gives None unless all goes well."""

    @property
    def slope(self) -> Callable[[float, list[float]], list[float] | None]:
        """At some seconds into the step, and a state."""

    @property
    def stages(self) -> Callable[[float, list[float], list[float]], Attempt | None]:
        """From a step's length in seconds, and the state and slope at its start."""


_SAVED = ("_held_back", "_steps", "stiff")
_STIFF_STEPS = 500
_PROBE_EVERY = 10
_CHATTER_EVERY, _CHATTER_SCORE = 100, 125  # a sample with a jump scores 5, and another loses 1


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
    """Tries a step until one stands. `length` and `accepts` are the control of its size."""

    repeats_first_stage = False
    """Whether the slope at the start is found again for each further attempt."""

    def __init__(self, tableau: Tableau, tolerance: Tolerance, tick: float) -> None:
        super().__init__(tolerance, tick)
        self.fixed = not tableau.error
        self.retries = not self.fixed
        self.tableau = tableau
        self.fractions = [min(round(sum(row), 14), 1.0) for row in tableau.rows]
        self.compiled: Compiled | None = None
        self._rows = [np.array(row, float) for row in tableau.rows]
        self._error = np.array(tableau.error, float)
        self._steps = 0
        self._held_back = 0
        self._jumpy = 0

    async def step(self, f: Slope, y: Any, slope: Any, most: int, room: float) -> Step:
        if (compiled := self.compiled) and not (type(y) is type(slope) is list):
            y, slope = as_list(y), as_list(slope)
        while True:
            ticks, h = self.length(y, slope, most)
            try:
                attempt = compiled and compiled.stages(h, y, slope)
                end, slopes, error, size = attempt or await self._stages(f, h, y, slope)
            except Overshoot:
                self.judge(ticks, math.inf, self.tableau.order, most)
                continue
            if self.accepts(ticks, most, error, size):
                break
            if self.repeats_first_stage:
                slope = await f(0.0, y)
        self._steps += 1
        if self.tableau.stable and not (self._steps % _PROBE_EVERY or self.stiff):
            with suppress(Overshoot):
                moved = _each(add, end, error)
                self._probe(h, end, slopes[-1], moved, await f(h, np.asarray(moved)))
            if not self._steps % _CHATTER_EVERY:
                self._look_for_chatter(slopes)
        if bulge := self.tableau.bulge:
            curve = Curve("quartic", (y, end, slopes, h, bulge))
        elif len(slopes) > 2:
            curve = Curve("cubic", (y, end, slopes, h))
        else:
            curve = Curve("line", (y, end))
        return Step(ticks, end, curve, slopes[-1])

    def step_at_once(
        self, y: list[float], slope: list[float], most: int, room: float
    ) -> tuple[int, Numbers, Numbers] | None:
        fixed, compiled, count = self.fixed, self.compiled, self._steps + 1
        if compiled is None or not (fixed or count % _CHATTER_EVERY):
            return None
        ticks = most if fixed else self.first_try(y, slope, most)
        h = ticks * self.tick
        if not (TINY < ticks < room and (attempt := compiled.stages(h, y, slope))):
            return None
        end, slopes, error, size = attempt
        if not fixed:
            if size <= 1 and not (count % _PROBE_EVERY or self.stiff):
                if (there := compiled.slope(h, moved := _each(add, end, error))) is None:
                    return None
                self._probe(h, end, slopes[-1], moved, there)
            if not self.judge(ticks, size, self.tableau.order, most):
                return None
        self._steps = count
        return ticks, end, slopes[-1]

    def length(self, y: Numbers, slope: Numbers, most: int) -> tuple[int, float]:
        """That of the next attempt, in ticks and in seconds."""
        ticks = most if self.fixed else self.first_try(y, slope, most)
        return ticks, ticks * self.tick

    def accepts(self, ticks: int, most: int, error: Numbers, size: float) -> bool:
        """Whether an attempt stands. If not, `length` must now give a shorter one."""
        if not self.fixed:
            return self.judge(ticks, size, self.tableau.order, most)
        if size == math.inf:
            raise Stuck
        return True

    def increment(self, h: float, weights: Vector, slopes: Vector) -> Vector:
        """`h` times the weighted sum of the slopes. The order of the operations sets the bits."""
        return h * weigh(weights, slopes)

    async def _stages(self, f: Slope, h: float, y: Numbers, slope: Numbers) -> Attempt:
        start, slopes = np.asarray(y), np.empty((len(self._rows) + 1, len(y)))
        slopes[0] = slope
        for count, row in enumerate(self._rows, 1):
            end = start + self.increment(h, row, slopes[:count])
            slopes[count] = await f(self.fractions[count - 1] * h, end)
        if self.fixed:  # it has no estimate of its error, but must at least stay finite
            return end, slopes, start[:0], 0.0 if np.isfinite(end).all() else math.inf
        error = self.increment(h, self._error, slopes)
        return end, slopes, error, self.tolerance.norm(error, start, end)

    def _probe(self, h: float, y: Numbers, slope: Numbers, moved: Numbers, there: Numbers) -> None:
        """The error lies along the model's fastest mode: does that mode's rate set the step?

        `moved` is the state plus the error, and the slope `there` tells the rate.
        """
        norm = self.tolerance.norm
        change, offset = norm(_each(sub, there, slope), y, y), norm(_each(sub, moved, y), y, y)
        limited = h * change > 0.7 * self.tableau.stable * offset
        self._held_back = max(self._held_back + (10 if limited else -10), 0)
        self.stiff = self.stiff or self._held_back >= _STIFF_STEPS

    def _look_for_chatter(self, slopes: Vector | list[list[float]]) -> None:
        """Do one state's slopes in a step form two clusters of opposite signs?"""
        ranked = np.sort(slopes, axis=0)
        low, high = ranked[0], ranked[-1]
        apart = np.diff(ranked, axis=0).max(axis=0) > 0.99 * (high - low)
        self._jumpy = max(self._jumpy + (5 if any(apart & (low < 0) & (high > 0)) else -1), 0)
        if self._jumpy >= _CHATTER_SCORE:
            self.stiff = self.chatters = True

    def save(self) -> Saved:
        return super().save() | saving.pick(self, _SAVED)

    def load(self, saved: Saved) -> bool:
        saving.put(self, _SAVED, saved)
        return super().load(saved)


def _each(operation: Callable[[Any, Any], Any], first: Numbers, second: Numbers) -> Any:
    """Element by element. The result is a list if `second` is one."""
    if type(second) is list:
        return list(map(operation, as_list(first), second))
    return operation(first, second)
