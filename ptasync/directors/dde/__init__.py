"""Distributed discrete events: Chandy and Misra's conservative simulation, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass

from ptasync.directors.dde.scheduler import DDEScheduler
from ptasync.directors.zeno import MAX_MICROSTEPS, microstep_limit
from ptasync.kernel.errors import require_count
from ptasync.lowlevel import Director, Level, Scheduler, Signal


@dataclass(frozen=True, kw_only=True)
class DDE(Director):
    """DE with a local time for each actor, which goes on as soon as no earlier token can come.

    Every loop needs lookahead: a `TimeDelay`, a `Server`, or an actor whose `lookahead` attribute
    is the least time from an input to any output that it causes. A channel starts at `capacity`,
    and doubles, up to `max_capacity`, when a reader that is stuck starves the writer's others.
    An actor that goes past microstep `max_microsteps` raises `ZenoError`.
    """

    capacity: int = 64
    max_capacity: int = 2**20
    max_microsteps: int = MAX_MICROSTEPS

    channel_type = Signal

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("capacity", "max_capacity", "max_microsteps"):
            require_count("DDE", name, getattr(self, name))

    def absorbs(self, inner: Director) -> bool:
        return self.is_like(inner)

    def schedule(self, level: Level) -> Scheduler:
        return DDEScheduler(level, microstep_limit(level, DDE))
