"""Dynamic dataflow: rates may change at each firing, so who fires is decided as the run goes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ptasync.directors.ddf.scheduler import DDFPolicy, DDFScheduler
from ptasync.directors.queues import QUEUE_LIMIT
from ptasync.directors.sdf import SDF
from ptasync.kernel.errors import require_count
from ptasync.lowlevel import Director, Level, Scheduler


@dataclass(frozen=True, kw_only=True)
class DDF(SDF):
    """Fires an actor when each input has `rate` tokens. The actor may set the rates as it goes.

    An actor whose readers have enough already is put off, which keeps the channels short. One
    that outgrows `capacity` raises `CapacityError`. An iteration fires each source at most once,
    and then all that follows from it. One that takes over `max_rounds` raises `ZenoError`.
    """

    period: None = field(default=None, init=False, repr=False)
    capacity: int = QUEUE_LIMIT
    max_rounds: int = 500_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("DDF", "capacity", self.capacity)
        require_count("DDF", "max_rounds", self.max_rounds)

    def schedule(self, level: Level) -> Scheduler:
        return DDFScheduler(level, DDFPolicy(capacity=self.capacity, max_rounds=self.max_rounds))

    def absorbs(self, inner: Director) -> bool:
        return inner == self.inherited()

    def inherited(self) -> Director:
        return replace(self, start=None, until=None, iterations=None)
