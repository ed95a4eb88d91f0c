"""A running CSP level can grow, and have its parameters set."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ptasync.directors.pn.changing import PNRefit
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Task, UndoLog

if TYPE_CHECKING:
    from ptasync.directors.csp.scheduler import CSPScheduler


class CSPRefit(PNRefit):
    scheduler: CSPScheduler

    def plan(self, undo: UndoLog) -> None:
        if self.delta.removed or self.delta.unlinked:
            raise ModelError(
                f"{self.level.name!r} is under CSP, where a change can add actors and connections "
                "but not take any away: a partner may be waiting to meet there. Have the actor "
                "finish instead."
            )
        super().plan(undo)

    def at_work(self, task: Task) -> bool:
        # No process is to leave, so none need be brought to rest.
        return not task.is_process and super().at_work(task)

    def commit(self) -> None:
        self.scheduler.link(self.delta.opened)
        super().commit()
