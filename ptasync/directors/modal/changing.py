"""A modal model is fixed, but what is inside its states may change."""

from __future__ import annotations

from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.revision import Journal, Refit


class ModalRefit(Refit):
    scheduler: ModalScheduler

    def catch_up(self) -> None:
        super().catch_up()
        if self.scheduler.mode is not None:
            self.scheduler.mode.follow()

    def plan(self, journal: Journal) -> None:
        machine = self.scheduler.machine
        if self.delta.restructures:
            raise modal_is_fixed(machine)
        for path, (_, actor, _) in self.scheduler._fields.items():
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


def modal_is_fixed(machine: Entity) -> ModelError:
    return ModelError(
        f"{machine._label()!r} is a modal model: its states, transitions, rates and ports in use "
        "are fixed while it runs. Change what is inside a state's composite, or replace it whole."
    )
