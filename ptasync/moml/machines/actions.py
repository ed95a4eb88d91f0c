"""Evaluating the guards, output actions and set actions of a loaded machine."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ptasync.directors.modal.actions import Actions
from ptasync.directors.modal.logic import ModalOutput
from ptasync.directors.modal.states import Transition
from ptasync.kernel.errors import ActorError, NoValue
from ptasync.kernel.scheduler import Level
from ptasync.moml.machines.chart import Arc, Assignment, Machine, Send
from ptasync.moml.machines.functions import Probability
from ptasync.moml.machines.names import NotKnown
from ptasync.moml.values import NIL, Handle, convert, to_text

Outputs = dict[ModalOutput, Any]
"""The token for each output. None: it is not known yet."""


class ArcActions(Actions):
    def __init__(self, level: Level, machine: Machine) -> None:
        super().__init__(level)
        self.probability = Probability(level, machine)
        self._machine = machine
        self._names = machine.names
        self._names.given = {"probability": self.probability}
        self.explain(None)

    def holds(self, transition: Transition) -> bool | None:
        if transition.when is None:
            return True
        self.probability.asking = transition
        verdict: bool | None = self._call(_truth, transition.when, transition, "guard")
        return verdict

    def outputs(self, arc: Arc) -> Outputs:
        """What the transition sends. A send among its set actions leaves with the others."""
        sent: Outputs = self._call(self._outputs, arc, arc, "output action") if arc.emit else {}
        return sent

    def assign(self, arc: Arc) -> None:
        if arc.assign:
            self._call(self._assign, arc, arc, "set action")

    def explain(self, failure: BaseException | None) -> None:
        """Describe a refinement's failure to the error transitions, in Ptolemy II's words."""
        given = self._names.given
        if failure is None:
            given.update(errorMessage="", errorClass="")
            given.pop("errorCause", None)
            return
        message, found = str(failure), None
        if isinstance(failure, ActorError):
            message = str(failure.__cause__ or failure)
            found = self._machine.source_of(failure.actor)
        source = found or self._machine.controller
        given["errorMessage"] = f"{message}\n  in {source.full_name}"
        given["errorClass"] = "ptolemy.kernel.util.IllegalActionException"
        methods = {
            "getName": lambda: source.name,
            "getDisplayName": lambda: source.name,
            "getFullName": lambda: source.full_name,
            "getClassName": lambda: f"ptolemy.{source.kind_of}",
        }
        given["errorCause"] = Handle(source.full_name, methods.__getitem__)

    def _outputs(self, arc: Arc) -> Outputs:
        sent: Outputs = {}
        for send in arc.outputs:
            self._send(send, self._names.lookup, sent)
        if any(isinstance(action, Send) for action in arc.commits):
            self._send_early(arc, sent)
        return sent

    def _send_early(self, arc: Arc, sent: Outputs) -> None:
        """Nothing may be assigned yet, but each send must see the assignments before it."""
        lookup: Callable[[str], Any] = self._names.lookup
        for action in arc.commits:
            if isinstance(action, Send):
                self._send(action, lookup, sent)
            else:
                lookup = partial(_after, action, lookup)

    def _send(self, send: Send, lookup: Callable[[str], Any], sent: Outputs) -> None:
        lanes = send.lanes
        try:
            if send.channel is not None:
                channel = int(send.channel.evaluate(lookup))
                lanes = lanes[channel : channel + 1] if channel >= 0 else []
            token = convert(send.value.evaluate(lookup), self._names.port_type(send.name))
        except NotKnown:
            token = None
        except NoValue:
            return  # an absent input makes no output
        sent.update(dict.fromkeys(lanes, token))

    def _assign(self, arc: Arc) -> None:
        for action in arc.commits:
            if isinstance(action, Assignment):
                value = action.value.evaluate(self._names.lookup)
                wants_text = action.parameter.is_text and not isinstance(value, str)
                action.parameter.set(to_text(value) if wants_text else value)


def _after(assignment: Assignment, lookup: Callable[[str], Any], name: str) -> Any:
    return assignment.value.evaluate(lookup) if name == assignment.name else lookup(name)


def _truth(guard: Callable[[], object]) -> bool | None:
    try:
        verdict = guard()
    except NotKnown:
        return None
    except NoValue:
        return False
    if verdict is NIL:
        return False
    if not isinstance(verdict, bool):
        raise TypeError(f"a guard is true or false, not {to_text(verdict)}")
    return verdict
