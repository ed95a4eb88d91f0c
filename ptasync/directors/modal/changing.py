"""A modal model is fixed, but what is inside its states may change."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Refit, UndoLog

if TYPE_CHECKING:
    from ptasync.directors.modal.scheduler import ModalScheduler


class ModalRefit(Refit):
    scheduler: ModalScheduler

    def catch_up(self) -> None:
        super().catch_up()
        for mode in self.scheduler.active:
            mode.follow()

    def plan(self, undo: UndoLog) -> None:
        machine = self.scheduler.machine
        if self.delta.restructures:
            raise ModelError(machine.lowlevel.why_fixed())
        for path, (_, actor, _) in self.scheduler.fields.items():
            try:
                kept = machine[path.rpartition(".")[0]] is actor
            except KeyError:
                kept = False
            if not kept:
                raise ModelError(
                    f"a transition of {self.level.name!r} assigns {path!r}, so that actor must "
                    "stay. Replace the whole modal model."
                )

    def commit(self) -> None:
        for mode in self.scheduler.modes.values():
            if mode.task in self.delta.tuned:
                mode.fresh = False
