"""Ties model time to the monotonic clock."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, TypeAlias

from ptasync.kernel.errors import Error
from ptasync.kernel.time import Timeline

Overrun: TypeAlias = Literal["catch_up", "slip", "raise"]


class OverrunError(Error):
    """A real-time run fell further behind the clock than `max_lag` allows."""


class Pacer:
    """Every deadline is reckoned from one origin, so that errors do not add up."""

    def __init__(
        self,
        clock: Callable[[], float],
        timeline: Timeline,
        speed: float,
        overrun: Overrun,
        max_lag: float,
    ) -> None:
        self.speed = speed
        self.worst_lag = 0.0
        self.started = False
        self._clock = clock
        self._timeline = timeline
        self._rate = speed / float(timeline.resolution.tick)  # ticks in a second of the clock
        self._overrun = overrun
        self._max_lag = max_lag
        self._first = 0  # the tick at which the clock read `_origin`
        self._origin = 0.0
        self._paused_at: float | None = None

    def start(self) -> None:
        self._first, self._origin, self.started = self._timeline.ticks, self._reading(), True

    @property
    def paused(self) -> bool:
        return self._paused_at is not None

    def pause(self) -> None:
        self._paused_at = self._reading()

    def resume(self) -> None:
        """The time spent paused is not made up for."""
        if self._paused_at is not None:
            self._origin += self._clock() - self._paused_at
            self._paused_at = None

    def ticks(self) -> int:
        """The model time that the clock shows."""
        return self._first + int((self._reading() - self._origin) * self._rate)

    def deadline(self, ticks: int) -> float:
        """What the clock will read at a model time."""
        return self._origin + (ticks - self._first) / self._rate

    def has_reached(self, ticks: int) -> bool:
        # Either test alone could be off by a rounding error.
        return self._reading() >= self.deadline(ticks) or self.ticks() >= ticks

    def lag(self, ticks: int) -> float:
        """How many seconds of the clock ago a model time was due."""
        return self._reading() - self.deadline(ticks)

    def enter(self, ticks: int) -> None:
        """Model time moves on to `ticks`: see how late that is."""
        lag = self.lag(ticks)
        self.worst_lag = max(self.worst_lag, lag)
        if self.paused:
            self._origin += min(lag, 0.0)  # a step takes the stopped clock along
        elif lag > self._max_lag and self._overrun == "slip":
            self._origin += lag
        elif lag > self._max_lag and self._overrun == "raise":
            raise OverrunError(
                f"the instant at time {self._timeline.resolution.seconds(ticks)} is {lag:.3f} s "
                f"late, and max_lag is {self._max_lag:g} s. Make the model faster, raise max_lag, "
                "or choose overrun='slip'."
            )

    def _reading(self) -> float:
        return self._clock() if self._paused_at is None else self._paused_at
