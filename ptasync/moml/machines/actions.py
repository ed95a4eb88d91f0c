"""Evaluating the guards, output actions and set actions of a loaded machine."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, cast

from ptasync.directors.modal.actions import Actions, Sent, Values
from ptasync.directors.modal.logic import UNDECIDED, ModalOutput
from ptasync.directors.modal.states import Transition
from ptasync.kernel.errors import ActorError, NoValue
from ptasync.lowlevel import Level, Port
from ptasync.moml.machines.chart import Assignment, LoadedTransition, Machine, Send
from ptasync.moml.machines.functions import Probability, Timeout
from ptasync.moml.machines.names import NotKnown
from ptasync.moml.values import NIL, Handle, convert, to_text

Outputs = dict[ModalOutput, Any]
_NO_ERROR = {"errorMessage": "", "errorClass": ""}


class ExpressionActions(Actions):
    """`timed`: whether the director around the machine fires it when it asks."""

    pure = False

    def __init__(self, level: Level, timed: bool) -> None:
        super().__init__(level)
        self._machine = cast("Machine", level.composite)
        self._names = self._machine.names
        self._probability = Probability(level, self._machine)
        self._timeout = Timeout(level, timed)

    def start(self) -> None:
        self._probability.restart()
        self._timeout.restart()

    def observe(self) -> None:
        outputs = cast("list[ModalOutput]", self.level.outputs)
        self._names.outputs = {p: None if p in self.unknown else p.tokens[:] for p in outputs}

    def end_instant(self, reacted: bool, ends_round: bool) -> None:
        names = self._names
        if reacted:
            self._probability.next_reaction()
        for port in () if ends_round else self.level.inputs:
            names.earlier.setdefault(port, []).extend(port.values)
        names.outputs, names.earlier = {}, {} if ends_round else names.earlier
        names.given = {"probability": self._probability, "timeout": self._timeout, **_NO_ERROR}

    @contextmanager
    def without_ports(self) -> Iterator[None]:
        self._names.starting = True
        try:
            yield
        finally:
            self._names.starting = False

    def holds(self, transition: Transition) -> bool | None:
        if transition.when is None:
            return True
        self._probability.asking = transition
        verdict: bool | None = self.call(_truth, transition.when, transition, "guard")
        return verdict

    def any_holds(self, guarded: Iterable[Transition]) -> bool:
        return any(map(self.holds, guarded))

    def outputs(self, transition: Transition, skip: Container[Port] = ()) -> Iterable[Sent]:
        """A send among its set actions leaves with the others."""
        if transition.immediate and not transition.preemptive:
            self._probability.passed(transition)
        if not transition.emit:
            return ()
        sent: Outputs = self.call(self._outputs, transition, transition, "output action")
        return [pair for pair in sent.items() if pair[0] not in skip] if skip else sent.items()

    def assign(self, transition: Transition) -> Values:
        """It is all done before the reset, so that it can give a refinement its start."""
        if transition.assign:
            self.call(self._assign, transition, transition, "set action")
        self._timeout.restart()
        return {}

    def assigns_from_ports(self, transition: Transition) -> bool:
        names, commits = self._names, cast("LoadedTransition", transition).commits
        read = (name for action in commits for name in action.value.names)
        return any(name in names.ports and names.scope.find(name) is None for name in read)

    def reads(self, transition: Transition, part: Literal["guard", "actions"]) -> Iterable[Port]:
        loaded, ports = cast("LoadedTransition", transition), self._names.ports
        actions = (action.value for action in (*loaded.outputs, *loaded.commits))
        read = [loaded.guard] if part == "guard" else actions
        return [ports[n].port for each in filter(None, read) for n in each.names if n in ports]

    def explain(self, failure: BaseException) -> None:
        given = self._names.given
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

    def _outputs(self, loaded: LoadedTransition) -> Outputs:
        sent: Outputs = {}
        for send in loaded.outputs:
            self._send(send, self._names.lookup, sent)
        if any(isinstance(action, Send) for action in loaded.commits):
            self._send_early(loaded, sent)
        return sent

    def _send_early(self, loaded: LoadedTransition, sent: Outputs) -> None:
        """Nothing may be assigned yet, but each send must see the assignments before it."""
        lookup: Callable[[str], Any] = self._names.lookup
        for action in loaded.commits:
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
            token = UNDECIDED
        except NoValue:
            return  # an absent input makes no output
        sent.update(dict.fromkeys(lanes, token))

    def _assign(self, loaded: LoadedTransition) -> None:
        for action in loaded.commits:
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
