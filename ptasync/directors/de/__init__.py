"""Discrete events: SR with time between the ticks."""

from __future__ import annotations

from dataclasses import dataclass

from ptasync.directors.de.scheduler import DEScheduler
from ptasync.directors.zeno import MAX_MICROSTEPS, microstep_limit
from ptasync.kernel.errors import require_count
from ptasync.lowlevel import Director, Level, Scheduler, Signal

__all__ = ["DE", "DEScheduler"]


@dataclass(frozen=True, kw_only=True)
class DE(Director):
    """Goes from one requested instant to the next, firing only the actors that it concerns.

    An actor is fired when it has a token or has asked for the instant. A source that never asks,
    such as `Const`, is present at every instant. Going past microstep `max_microsteps` at one time
    raises `ZenoError`.
    """

    max_microsteps: int = MAX_MICROSTEPS

    channel_type = Signal

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("DE", "max_microsteps", self.max_microsteps)

    def absorbs(self, inner: Director) -> bool:
        return self.is_like(inner)

    def schedule(self, level: Level) -> Scheduler:
        return DEScheduler(level, microstep_limit(level, DE))
