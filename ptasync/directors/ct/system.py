"""A level seen as differential equations: one state vector, and its slope at any trial time."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import numpy as np

from ptasync.directors.ct.crossings import Gaps
from ptasync.directors.ct.solver import Vector
from ptasync.kernel.channel import read_only
from ptasync.kernel.continuous import Dynamic, Part, Watcher
from ptasync.kernel.errors import Abort
from ptasync.kernel.task import Task


class System:
    """The parts that are active between two instants. `trial` fires the level at a tick."""

    def __init__(self, parts: Iterable[Part], trial: Callable[[float], Awaitable[None]]) -> None:
        parts = list(parts)
        self.parts = parts
        self.dynamics = [part for part in parts if isinstance(part, Dynamic)]
        self.watchers = [part for part in parts if isinstance(part, Watcher)]
        self.max_step = min(
            (
                p._longest_step(False)
                if hasattr(p, "_longest_step")
                else getattr(p, "max_step", math.inf)
                for p in parts
            ),
            default=math.inf,
        )
        self.culprit: tuple[Dynamic, float] | None = None  # the last slope that was not finite
        self._trial = trial
        self._shapes: list[tuple[int, ...]] = []
        self._scalar = True

    def read(self) -> Vector:
        states = [part.state for part in self.dynamics]
        self._scalar = all(type(state) is float for state in states)
        if self._scalar:
            return np.array(states)
        arrays = [self._numbers(p, p.state, "state") for p in self.dynamics]
        self._shapes = [array.shape for array in arrays]
        return np.concatenate([array.ravel() for array in arrays])

    def write(self, y: Vector) -> None:
        if self._scalar:
            for part, value in zip(self.dynamics, y.tolist(), strict=True):
                part.state = value
            return
        start = 0
        for part, shape in zip(self.dynamics, self._shapes, strict=True):
            piece = y[start : (start := start + math.prod(shape))]
            part.state = read_only(piece.reshape(shape).copy()) if shape else float(piece[0])

    async def slope(self, ticks: float, y: Vector) -> Vector:
        self.write(y)
        await self._trial(ticks)
        slopes = []
        for part in self.dynamics:
            try:
                slopes.append(part._slope())
            except Exception as error:
                raise fail(part._task, error) from None
        try:
            if self._scalar and math.isfinite(sum(slopes)) and type(sum(slopes)) is float:
                return np.array(slopes, float)
        except (TypeError, ValueError):
            pass
        return self._flatten(slopes, ticks)

    def _flatten(self, slopes: list[Any], ticks: float) -> Vector:
        pieces = [np.empty(0)]
        for part, slope in zip(self.dynamics, slopes, strict=True):
            array, shape = self._numbers(part, slope, "derivative"), np.shape(part.state)
            if array.shape not in (shape, ()):
                problem = f"its derivative has the shape {array.shape}, but its state {shape}"
                raise fail(
                    part._task, ValueError(f"{problem}. Give it an `initial` of that shape.")
                )
            if not np.isfinite(array).all() and np.isfinite(part.state).all():
                self.culprit = part, ticks
            pieces.append(np.broadcast_to(array, shape).ravel())
        return np.concatenate(pieces)

    async def gaps(self, ticks: float, y: Vector) -> Gaps:
        self.write(y)
        await self._trial(ticks)
        return self.gaps_now()

    def gaps_now(self) -> Gaps:
        return [watcher._gap() for watcher in self.watchers]

    @staticmethod
    def _numbers(part: Dynamic, value: Any, what: str) -> Vector:
        try:
            if value is not None and not isinstance(value, str) and not np.iscomplexobj(value):
                return np.asarray(value, float)
        except (TypeError, ValueError):
            pass
        raise fail(part._task, TypeError(f"its {what} must be real numbers, not {value!r:.60}"))


def fail(task: Task, error: Exception) -> Abort:
    task.raised(error)
    return Abort()
