"""SRDirector: only a period moves time, and only a limit ends the ticks."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache

from ptasync.directors.sr import SR, SRPolicy, SRScheduler
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Director, Level, Scheduler
from ptasync.moml.directors.habits import common_policy
from ptasync.moml.directors.local_time import LocalClock, number
from ptasync.moml.parameters import Scope


@dataclass(frozen=True, kw_only=True)
class LoadedSR(SR):
    clock: LocalClock = field(compare=False, repr=False)
    scope: Scope = field(compare=False, repr=False)

    def schedule(self, level: Level) -> Scheduler:
        resolution, period = level.engine.resolution, self.scope.own("period")

        @lru_cache(1)
        def rounded(seconds: float | None) -> Seconds | None:
            """Ptolemy II adds up rounded periods, so its ticks meet those of its clocks."""
            ticks = resolution.ticks(seconds or 0)
            return ticks * resolution.tick if ticks > 0 else seconds or None

        policy = SRPolicy(
            **common_policy(level, self.clock),
            period=lambda: rounded(number(period)),
            on_start=_ask_for_a_first_tick,
        )
        return SRScheduler(level, self, policy)

    def absorbs(self, inner: Director) -> bool:
        return False


def _ask_for_a_first_tick(scheduler: SRScheduler) -> None:
    """With or without inputs."""
    level = scheduler.level
    if level.owner is not None and scheduler.metronome.period is None:
        level.timeline.request(level.entry, level.timeline.ticks)
