"""Communicating sequential processes: every transfer is a rendezvous."""

from __future__ import annotations

from dataclasses import dataclass, field

from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.csp.waiting import Rendezvous
from ptasync.directors.pn import PN
from ptasync.lowlevel import Level, Scheduler


@dataclass(frozen=True)
class CSP(PN):
    """A network whose channels hold nothing: a writer and all its readers meet at one moment.

    Among possible meetings the run's seed decides. Time passes when none is possible. Actors
    that wait only for each other raise `DeadlockError`, or with `on_deadlock="stop"` are left
    waiting. `max_burst` is as in `PN`.
    """

    # These size only the queues at its border, so they are not the user's to set.
    capacity: int = field(default=1, init=False, repr=False)
    max_capacity: int = field(default=2**20, init=False, repr=False)

    channel_type = Rendezvous

    def schedule(self, level: Level) -> Scheduler:
        return CSPScheduler(level)
