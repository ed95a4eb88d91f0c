"""A running CSP level can grow, and have its parameters set."""

from __future__ import annotations

from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.pn.changing import PNRefit
from ptasync.kernel.errors import ModelError
from ptasync.kernel.revision import Journal
from ptasync.kernel.task import Task


class CSPRefit(PNRefit):
    scheduler: CSPScheduler

    def plan(self, journal: Journal) -> None:
        if self.delta.removed or self.delta.unlinked:
            raise ModelError(
                f"{self.level.name!r} is under CSP, where a change can add actors and connections "
                "but not take any away: a partner may be waiting to meet there. Have the actor "
                "finish instead."
            )
        super().plan(journal)

    def at_work(self, task: Task) -> bool:
        # No process is to leave, so none need be brought to rest.
        return not task.is_process and super().at_work(task)

    def commit(self) -> None:
        self.scheduler.adopt([*self.delta.added, *self.delta.reshaped])
        self.scheduler.link(self.delta.opened)
        super().commit()
