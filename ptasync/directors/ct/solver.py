"""The one small interface behind which solvers swap."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ptasync.lowlevel import Saved

Vector: TypeAlias = NDArray[np.float64]
Numbers: TypeAlias = Vector | list[float]
"""Compiled steps keep a few states in a list, which is quicker than a small array."""

Slope: TypeAlias = Callable[[float, Vector], Awaitable[Vector]]
"""The derivative at a number of seconds after the step's start, and a state."""

FEW = 32
"""Up to this many states, sums go from left to right, so that plain floats give the same bits."""

TINY = 100
"""Steps of up to this many ticks may mean that a solver is stuck."""


@dataclass(slots=True)
class Step:
    """An accepted step: its length in ticks, the state at its end, and at a fraction of it."""

    ticks: int
    end: Numbers
    at: Interpolant
    slope: Numbers | None = None  # at its end, if the method has come by it

    def after(self, ticks: int) -> Numbers:
        return self.end if ticks == self.ticks else self.at(ticks / self.ticks)


class Interpolant(Protocol):
    """The states at a fraction of a step. It is data and no closure, so that it can be saved."""

    def __call__(self, x: float) -> Vector: ...

    def save(self) -> Saved:
        """For `Solver.load_interpolant`."""


class Stuck(Exception):
    """No step, however short, can be taken."""


class Overshoot(Exception):
    """An actor has failed in a trial that a shorter step may avoid."""


def as_list(numbers: Any) -> Any:
    return numbers if type(numbers) is list else numbers.tolist()


def as_array(value: Any) -> Any:
    """An array in place of a list. Anything else stays as it is."""
    return np.array(value) if type(value) is list else value


def weigh(weights: Sequence[float] | Vector, slopes: Vector) -> Vector:
    if slopes.shape[1] > FEW:
        return np.asarray(np.dot(weights, slopes))
    return np.add.accumulate(slopes.T * weights, axis=1)[:, -1]


@dataclass(frozen=True)
class Tolerance:
    rtol: float
    atol: float

    def norm(self, error: Any, start: Any, end: Any) -> float:
        """The error in units of the tolerance: at most 1 is acceptable. NaN gives infinity."""
        if type(error) is not list:
            if len(error) > FEW:
                scaled = error / (self.atol + self.rtol * np.maximum(abs(start), abs(end)) + 1e-300)
                norm = math.sqrt(scaled.dot(scaled) / len(scaled))
                return norm if norm == norm else math.inf
            error, start, end = error.tolist(), as_list(start), as_list(end)
        total, atol, rtol = 0.0, self.atol, self.rtol
        for index, scaled in enumerate(error):
            before, after = abs(start[index]), abs(end[index])
            scaled /= atol + rtol * (before if before > after else after) + 1e-300
            total += scaled * scaled
        return math.sqrt(total / (len(error) or 1)) if total == total else math.inf


class Solver:
    """Takes steps that are whole numbers of ticks. Nothing that it tries is committed."""

    stiff = False
    """Set once an explicit method finds its steps held back by stability."""

    chatters = False
    """Set with `stiff` if what holds them back is a derivative that keeps jumping."""

    overruled = 0
    """The steps in a row that stood, far over the tolerance, because none can be shorter."""

    fixed = False
    """Whether every step is as long as it may be, whatever its error."""

    retries = False
    """Whether it answers an `Overshoot` with a shorter step."""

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

    def step_at_once(
        self, y: list[float], slope: list[float], most: int, room: float
    ) -> tuple[int, Numbers, Numbers] | None:
        """The ticks, end and slope of what `step` would give, if that takes just one quick attempt.

        None leaves the rest to `step`, as it does any step that is `TINY` or fills the `room`.
        """
        return None

    def first_try(self, y: Numbers, slope: Numbers, most: int) -> int:
        """The proposal; at the start, the time in which the state changes by a hundredth."""
        if (proposal := self.proposal) is None:
            size, speed = (self.tolerance.norm(v, y, y) for v in (y, slope))
            usable = min(size, speed) > 1e-5 and max(size, speed) < math.inf
            proposal = self.proposal = (0.01 * size / speed if usable else 1e-6) / self.tick
        return most if proposal >= most else int(proposal) or 1

    def judge(self, ticks: int, error: float, order: int, most: int) -> bool:
        """Propose the next step from this one's error, and say whether this one stands."""
        factor = 0.9 * (error if error > 1e-12 else 1e-12) ** (-1 / order)
        proposal = ticks * (0.2 if factor < 0.2 else 8.0 if factor > 8.0 else factor)
        cut_short = ticks == most and error <= 1 and factor >= 1
        self.proposal = max(proposal, self.proposal or 0) if cut_short else proposal
        if error <= 1:
            self.overruled = 0
            return True
        if ticks == 1:
            if error == math.inf:
                raise Stuck
            self.overruled = self.overruled + 1 if error > 100 else 0
        return ticks == 1

    def save(self) -> Saved:
        return {"proposal": self.proposal}

    def load(self, saved: Saved) -> bool:
        """False if it has to start again, from the last instant."""
        self.proposal = saved["proposal"]
        return True

    def load_interpolant(self, saved: Saved) -> Interpolant:
        return Curve(*saved["curve"])


@dataclass(slots=True)
class Curve:
    """An interpolant that is a polynomial."""

    shape: str
    terms: tuple[Any, ...]

    def __call__(self, x: float) -> Vector:
        if type(self.terms[0]) is list:
            self.terms = tuple(map(as_array, self.terms))
        return _SHAPES[self.shape](x, *self.terms)

    def save(self) -> Saved:
        return {"curve": (self.shape, tuple(map(as_array, self.terms))), "dense": None}


def _cubic(x: float, y0: Vector, y1: Vector, slopes: Vector, h: float) -> Vector:
    """Hermite's: it has the given values and slopes at both ends."""
    rise = y1 - y0
    bend = (1 - x) * (h * slopes[0] - rise) - x * (h * slopes[-1] - rise)
    return np.asarray(y0 + x * (rise + (1 - x) * bend))


def _quartic(x: float, y0: Vector, y1: Vector, slopes: Vector, h: float, bulge: Vector) -> Vector:
    return np.asarray(_cubic(x, y0, y1, slopes, h) + (x * (1 - x)) ** 2 * h * weigh(bulge, slopes))


_SHAPES: dict[str, Callable[..., Vector]] = {
    "constant": lambda x, y: y,
    "line": lambda x, y0, y1: y0 + x * (y1 - y0),
    "parabola": lambda x, y0, y1, sag: y0 + x * (y1 - y0 + (1 - x) * sag),
    "cubic": _cubic,
    "quartic": _quartic,
}
