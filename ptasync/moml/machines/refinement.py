"""A refinement during a run. It is fired whenever its machine is, and may share its outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ptasync.directors.modal.logic import ModalOutput
from ptasync.directors.modal.mode import Mode
from ptasync.directors.modal.states import Transition
from ptasync.kernel.port import Input
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag
from ptasync.moml.directors.sdf import PtolemySDFScheduler


class Refinement(Mode):
    def __init__(self, task: Task, exits: Sequence[Transition]) -> None:
        super().__init__(task, exits)
        self.inputs: list[Input[Any]] = [outer for outer, _ in self._inputs]

    def _has_reason(self, now: Tag) -> bool:
        return True

    def overlay(self, pending: set[ModalOutput]) -> None:
        """Write its outputs over those of earlier refinements. An absent one changes nothing."""
        earlier = [(port, port.tokens[:], port.continuous) for port in self.driven]
        unknown = self.let_out()
        pending.update(unknown)
        for port, tokens, continuous in earlier:
            if port.tokens:
                pending.discard(port)
            elif tokens:
                port.tokens[:], port.continuous = tokens, continuous

    def may_write(self) -> list[ModalOutput]:
        """The outputs that the firing just made has not shown to be absent."""
        return [port for c, port in self.outputs if c.source.tokens or not c.source.cleared]

    def retract(self) -> None:
        """The last firing was only a look ahead: there is nothing to commit."""
        self._fired = False

    def lend_rates(self) -> None:
        if isinstance(self.task.inner, PtolemySDFScheduler):
            self.task.inner.refresh()
        super().lend_rates()

    def initial_tokens(self) -> dict[ModalOutput, Any]:
        """The queues in which an SDF refinement's initial tokens wait to go out."""
        if not isinstance(self.task.inner, PtolemySDFScheduler):
            return {}
        inside = {port: port.inside.channel for port in self.task.inner.level.outputs}
        links = ((port, inside[c.source]) for c, port in self.outputs)  # type: ignore[index]
        return {port: link.buffer for port, link in links if link is not None}
