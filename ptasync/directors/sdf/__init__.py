"""Synchronous dataflow: fixed rates, and a schedule made before the run."""

from __future__ import annotations

from dataclasses import dataclass

from ptasync.directors.metronome import Periodic
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.lowlevel import Level, Scheduler


@dataclass(frozen=True)
class SDF(Periodic):
    """Each iteration fires every actor as often as leaves every channel as it was.

    Inconsistent rates and loops without enough initial tokens are refused before the run. With
    a `period`, iterations are that many seconds apart.
    """

    def schedule(self, level: Level) -> Scheduler:
        return SDFScheduler(level, self.period)
