"""The one small interface behind which solvers swap."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Slope: TypeAlias = Callable[[float, Vector], Awaitable[Vector]]
"""The derivative at a number of seconds after the step's start, and a state."""


@dataclass(slots=True)
class Step:
    """An accepted step: its length in ticks, the state at its end, and at a fraction of it."""

    ticks: int
    end: Vector
    at: Callable[[float], Vector]
    slope: Vector | None = None  # at its end, if the method has come by it

    def after(self, ticks: int) -> Vector:
        return self.end if ticks == self.ticks else self.at(ticks / self.ticks)


class Stuck(Exception):
    """No step, however short, can be taken."""


@dataclass(frozen=True)
class Tolerance:
    rtol: float
    atol: float

    def norm(self, error: Vector, start: Vector, end: Vector) -> float:
        """The error in units of the tolerance: at most 1 is acceptable. NaN gives infinity."""
        scaled = error / (self.atol + self.rtol * np.maximum(abs(start), abs(end)) + 1e-300)
        norm = math.sqrt(scaled.dot(scaled) / len(scaled))
        return norm if norm == norm else math.inf


class Solver:
    """Takes steps that are whole numbers of ticks. Nothing that it tries is committed."""

    stiff = False
    """Set once an explicit method finds its steps held back by stability."""

    fixed = False
    """Whether every step is as long as it may be, whatever its error."""

    waits = False
    """Whether a slope may have to wait for the event loop."""

    def __init__(self, tolerance: Tolerance, tick: float) -> None:
        self.tolerance = tolerance
        self.tick = tick
        self.proposal: float | None = None  # the next step, in ticks

    def restart(self, longest: float) -> None:
        """The state or the equations have jumped, or the last step was not taken whole.

        No step until the next restart will be longer than `longest` ticks.
        """

    async def step(self, f: Slope, y: Vector, slope: Vector, most: int, room: float) -> Step:
        """Step from `y` by at most `most` ticks. `f` is smooth for `room` ticks, or more."""
        raise NotImplementedError

    def first_try(self, y: Vector, slope: Vector, most: int) -> int:
        """The proposal; at the start, the time in which the state changes by a hundredth."""
        if self.proposal is None:
            size, speed = (self.tolerance.norm(v, y, y) for v in (y, slope))
            usable = min(size, speed) > 1e-5 and max(size, speed) < math.inf
            self.proposal = (0.01 * size / speed if usable else 1e-6) / self.tick
        return most if self.proposal >= most else max(int(self.proposal), 1)

    def judge(self, ticks: int, error: float, order: int, most: int) -> bool:
        """Propose the next step from this one's error, and say whether this one stands."""
        factor = min(max(0.9 * max(error, 1e-12) ** (-1 / order), 0.2), 8.0)
        cut_short = error <= 1 and ticks == most and factor >= 1
        self.proposal = max(ticks * factor, (self.proposal or 0) if cut_short else 0)
        if ticks == 1 and error == math.inf:
            raise Stuck
        return error <= 1 or ticks == 1


@dataclass(slots=True)
class Curve:
    """The states at a fraction of a step. It is data and no closure, so that it can be saved."""

    shape: str
    terms: tuple[Any, ...]

    def __call__(self, x: float) -> Vector:
        return _SHAPES[self.shape](x, *self.terms)


def _cubic(x: float, y0: Vector, y1: Vector, slopes: Vector, h: float) -> Vector:
    """Hermite's: it has the given values and slopes at both ends."""
    rise = y1 - y0
    bend = (1 - x) * (h * slopes[0] - rise) - x * (h * slopes[-1] - rise)
    return np.asarray(y0 + x * (rise + (1 - x) * bend))


def _quartic(x: float, y0: Vector, y1: Vector, slopes: Vector, h: float, bulge: Vector) -> Vector:
    return np.asarray(_cubic(x, y0, y1, slopes, h) + (x * (1 - x)) ** 2 * h * np.dot(bulge, slopes))


_SHAPES: dict[str, Callable[..., Vector]] = {
    "constant": lambda x, y: y,
    "line": lambda x, y0, y1: y0 + x * (y1 - y0),
    "parabola": lambda x, y0, y1, sag: y0 + x * (y1 - y0 + (1 - x) * sag),
    "cubic": _cubic,
    "quartic": _quartic,
}
