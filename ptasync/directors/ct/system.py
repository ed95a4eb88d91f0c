"""A level seen as differential equations: one state vector, and its slope at any trial time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ptasync.directors.continuous import Dynamic, Part, StepLimit, Watcher
from ptasync.directors.ct.crossings import Gaps
from ptasync.directors.ct.solver import Numbers, Overshoot, Vector, as_list
from ptasync.directors.ct.trials import Trials
from ptasync.kernel.channel import read_only
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Task

_REAL = (float, int)


class System:
    """The parts that are active between two instants."""

    def __init__(self, parts: list[Part], trials: Trials) -> None:
        self.parts = parts
        self.dynamics = [part for part in parts if isinstance(part, Dynamic)]
        self.watchers = [part for part in parts if isinstance(part, Watcher)]
        self.limits = [part for part in parts if isinstance(part, StepLimit)]
        self.culprit: Dynamic | None = None  # whose slope was not finite, at a finite state
        self.overshot: tuple[int, float, Vector] | None = None  # the last trial to fail
        self.scalar = True  # every state was a float when they were read last
        self._trials = trials
        self._shapes: list[tuple[int, ...]] = []

    def states(self) -> list[Any]:
        return [part.state for part in self.dynamics]

    def restore(self, states: list[Any]) -> None:
        for part, state in zip(self.dynamics, states, strict=True):
            part.state = state

    def read(self) -> Vector:
        states = self.states()
        self.scalar = all(type(state) is float for state in states)
        if self.scalar:
            return np.array(states)
        arrays = [self._numbers(p, p.state, "state") for p in self.dynamics]
        self._shapes = [array.shape for array in arrays]
        return np.concatenate([array.ravel() for array in arrays])

    def write(self, y: Numbers) -> None:
        if self.scalar:
            for part, value in zip(self.dynamics, as_list(y), strict=True):
                part.state = value
            return
        assert not isinstance(y, list)
        start = 0
        for part, shape in zip(self.dynamics, self._shapes, strict=True):
            piece = y[start : (start := start + math.prod(shape))]
            part.state = read_only(piece.reshape(shape).copy()) if shape else float(piece[0])

    async def slope(self, ticks: int, fraction: float, y: Vector) -> Vector:
        self.write(y)
        try:
            await self._trials.fire(ticks, fraction)
            return self._slopes()
        except Overshoot:
            self.overshot = ticks, fraction, y
            raise

    def _slopes(self) -> Vector:
        slopes, cursor = [], CURSOR.get()
        before, plain = cursor.task, self.scalar
        try:
            for part in self.dynamics:
                cursor.task = part.lowlevel.task
                slopes.append(slope := part.state_slope())
                plain = plain and isinstance(slope, _REAL)
        except Exception as error:
            raise (
                Overshoot() if self._trials.tentative else _fail(part.lowlevel.task, error)
            ) from None
        finally:
            cursor.task = before
        if plain and math.isfinite(sum(slopes)):
            return np.array(slopes, float)
        return self._flatten(slopes)

    def _flatten(self, slopes: list[Any]) -> Vector:
        pieces = []
        for part, slope in zip(self.dynamics, slopes, strict=True):
            array, shape = self._numbers(part, slope, "derivative"), np.shape(part.state)
            if array.shape not in (shape, ()):
                problem = f"its derivative has the shape {array.shape}, but its state {shape}"
                hint = "Give it an `initial` of that shape."
                raise _fail(part.lowlevel.task, ValueError(f"{problem}. {hint}"))
            pieces.append(array.ravel() if array.shape == shape else np.full(shape, array).ravel())
        flat = np.concatenate(pieces)
        # Once a state is spoilt, so is every slope that depends on it: those are not to blame.
        if not np.isfinite(flat).all() and all(np.isfinite(p.state).all() for p in self.dynamics):
            parts = zip(self.dynamics, pieces, strict=True)
            self.culprit = next(part for part, piece in parts if not np.isfinite(piece).all())
        return flat

    async def gaps(self, ticks: int, y: Numbers) -> Gaps:
        self.write(y)
        await self._trials.fire(ticks, 0.0)
        return [watcher.crossing_gap() for watcher in self.watchers]

    async def blame(self, ticks: int, y: Numbers, slope: Numbers) -> Abort:
        """Fail the part that keeps any step from being taken from `y`."""
        if self.overshot is not None:
            await self.slope(*self.overshot)  # this time the failure is reported
        if (part := self.culprit) is not None:
            sources = ", ".join(
                channel.source.full_name for channel in part.lowlevel.task.channels_in()
            )
            why = f"its derivative is NaN or infinite. Look at {sources or 'its function'}."
        else:
            self.write(np.abs(slope) / (np.abs(y) + 1e-9))
            part = max(self.dynamics, key=lambda part: np.max(part.state, initial=0))
            why = (
                "its state changes too fast for any step. It may be growing without bound or "
                "chattering, or the model may need a finer time resolution."
            )
        await self.gaps(ticks, y)  # brings the part's own time back to the step's start
        return _fail(part.lowlevel.task, ArithmeticError(why))

    def _numbers(self, part: Dynamic, value: Any, what: str) -> Vector:
        try:
            if value is not None and not isinstance(value, str) and not np.iscomplexobj(value):
                return np.asarray(value, float)
        except (TypeError, ValueError):
            pass
        if self._trials.tentative:  # the root of a level that has overshot zero is complex
            raise Overshoot
        raise _fail(
            part.lowlevel.task, TypeError(f"its {what} must be real numbers, not {value!r:.60}")
        )


def _fail(task: Task, error: Exception) -> Abort:
    task.raised(error)
    return Abort()
