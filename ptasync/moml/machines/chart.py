"""From a controller's entities and relations to the states and transitions of a `Modal`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from ptasync.directors.modal.logic import ModalOutput, ModalPort
from ptasync.directors.modal.machine import Modal, ModalInfo
from ptasync.directors.modal.states import State, Transition
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import suggest
from ptasync.lowlevel import Director
from ptasync.moml import expression
from ptasync.moml.machines.names import Names
from ptasync.moml.objects import Object
from ptasync.moml.parameters import Parameter, Scopes
from ptasync.moml.relations import tolerant


@dataclass(frozen=True)
class Send:
    """`name = value`, or `name(channel) = value`."""

    name: str
    lanes: list[ModalOutput]
    channel: Any
    value: Any


@dataclass(frozen=True)
class Assignment:
    name: str
    parameter: Parameter
    value: Any


@dataclass(frozen=True, eq=False)
class LoadedTransition(Transition):
    """`emit` and `assign` only list what it may write. The actions are taken in their order."""

    guard: Any
    outputs: list[Send]
    commits: list[Send | Assignment]


class _MachineInfo(ModalInfo):
    def refinements(self, refined: State | Transition) -> list[Entity]:
        return cast("Machine", self.entity).refinements[refined]

    def prepare(self) -> None:
        """Its ports were joined as it was loaded."""
        if self.parent is None:
            cast("Machine", self.entity).scopes.reset()


class Machine(Modal):
    """A state may have several refinements, and share them."""

    def __init__(self, name: str, director: Director, controller: Object, scopes: Scopes) -> None:
        self.lowlevel = _MachineInfo(self)
        super().__init__(name)
        self.director = director
        self.controller = controller
        self.scopes = scopes
        self.names = Names(scopes.of(controller))
        self.refinements: dict[State | Transition, list[Entity]] = {}
        self.transitions: list[LoadedTransition] = []
        self.source_of: Callable[[str], Object | None] = lambda path: None


class ChartReader:
    def __init__(
        self,
        machine: Machine,
        ports: dict[str, list[ModalPort]],
        refinements: dict[str, Entity],
        tolerance: float | None,
    ) -> None:
        self._machine = machine
        self._controller = machine.controller
        self._ports = ports
        self._tolerance = tolerance
        self._refinements = refinements

    def read(self) -> None:
        self._read_states()
        ends: defaultdict[str | None, dict[str, State]] = defaultdict(dict)
        for link in self._controller.links:
            name, _, side = (link.port or "").rpartition(".")
            if name not in self._machine.lowlevel.states or side not in (
                "outgoingPort",
                "incomingPort",
            ):
                raise link.place.error(f"a transition joins states, and {link.port!r} is of none.")
            ends[link.relation][side] = self._machine.lowlevel.states[name]
        for name, relation in self._controller.relations.items():
            if "outgoingPort" not in ends[name]:
                continue  # nothing can take it
            if "incomingPort" not in ends[name]:
                raise relation.place.error(f"the transition {name!r} leads to no state.")
            source, target = ends[name]["outgoingPort"], ends[name]["incomingPort"]
            transition = self._transition(relation, source, target)
            source.transitions.append(transition)
            self._machine.transitions.append(transition)
            self._machine.refinements[transition] = self._refined_by(relation)

    def _read_states(self) -> None:
        machine, controller = self._machine, self._controller
        finals = _listed(controller, "finalStateNames")
        for name, source in controller.entities.items():
            if not source.kind_of.endswith(".kernel.State"):
                raise source.place.error(f"{name!r} is a {source.kind_of}, not a state.")
            final = name in finals or self._flag(source, "isFinalState")
            state = machine.lowlevel.states[name] = State(machine, name, None, final)
            machine.refinements[state] = self._refined_by(source)
            if self._flag(source, "isInitialState"):
                machine.lowlevel.initial = state
        if not machine.lowlevel.states:
            raise controller.place.error(f"{controller.full_name} has no state. Add one.")
        if name := (controller.text("initialStateName") or "").strip():
            if name not in machine.lowlevel.states:
                hint = suggest(name, machine.lowlevel.states)
                raise controller.place.error(f"there is no initial state {name!r}. {hint}")
            machine.lowlevel.initial = machine.lowlevel.states[name]

    def _refined_by(self, source: Object) -> list[Entity]:
        names = _listed(source, "refinementName")
        for name in names:
            if name not in self._refinements:
                hint = suggest(name, self._refinements)
                raise source.place.error(f"{source.full_name} has no refinement {name!r}. {hint}")
        return [self._refinements[name] for name in names]

    def _flag(self, source: Object, name: str) -> bool:
        value = self._machine.scopes.of(source)[name]
        if not isinstance(value, bool | None):
            raise source.place.error(f"{source.full_name}.{name} is true or false, not {value}.")
        return bool(value)

    def _keeps_history(self, source: Object) -> bool:
        if source.older_than(9, 1) and not source.text("history"):
            return not self._flag(source, "reset")
        return self._flag(source, "history")

    def _transition(self, relation: Object, source: State, target: State) -> LoadedTransition:
        flag = partial(self._flag, relation)
        error, termination = flag("error") or flag("errorTransition"), flag("termination")
        guard = None
        if (written := relation.properties.get("guardExpression")) and written.value:
            guard = (
                _parsed(expression.compile_expression, written) if written.value.strip() else None
            )
        outputs = self._actions(relation, "Output", "outputActions")
        commits = self._actions(relation, "Commit", "setActions")
        sends = [action for action in (*outputs, *commits) if isinstance(action, Send)]
        assigned: dict[Any, Any] = {a.parameter: None for a in commits if isinstance(a, Assignment)}
        return LoadedTransition(
            source,
            target,
            when=None if guard is None else self._test(guard),
            emit={port: None for send in sends for port in send.lanes},
            assign=assigned,
            do=None,
            on="error" if error else "termination" if termination else None,
            preemptive=flag("preemptive") and not (error or termination),
            default=flag("defaultTransition"),
            immediate=flag("immediate") and not (error or termination),
            nondeterministic=flag("nondeterministic"),
            history=self._keeps_history(relation),
            guard=guard,
            outputs=[action for action in outputs if isinstance(action, Send)],
            commits=commits,
        )

    def _test(self, guard: expression.Expression) -> Callable[[], Any]:
        lookup = self._machine.names.lookup
        if self._tolerance is None:
            return partial(guard.evaluate, lookup)
        return tolerant(guard.text, lookup, self._tolerance)

    def _actions(self, relation: Object, kind: str, usual: str) -> list[Send | Assignment]:
        actions: list[Send | Assignment] = []
        for written in relation.properties.values():
            wanted = written.name == usual or written.kind_of.endswith(f".{kind}ActionsAttribute")
            if not wanted or not (written.value or "").strip():
                continue
            for name, channel, value in _parsed(expression.compile_actions, written):
                lanes = [p for p in self._ports.get(name, ()) if isinstance(p, ModalOutput)]
                if lanes:
                    actions.append(Send(name, lanes, channel, value))
                elif kind == "Output":
                    hint = suggest(name, self._ports)
                    raise written.place.error(f"{written.full_name}: no output {name!r}. {hint}")
                else:
                    actions.append(Assignment(name, self._parameter(written, name), value))
        return actions

    def _parameter(self, written: Object, path: str) -> Parameter:
        *steps, name = path.split(".")
        for holder in self._controller.upward():
            inner: Object | None = holder
            for step in steps:
                inner = None if inner is None else inner.member(step)
            if inner is not None and name in inner.properties:
                scope = self._machine.scopes.of(inner)
                return scope.own(name) or scope.declare(name, "")
        if (found := self._machine.names.scope.find(path)) is None:
            raise written.place.error(f"{written.full_name}: there is no parameter {path!r}.")
        return found


def _listed(source: Object, name: str) -> list[str]:
    return [item.strip() for item in (source.text(name) or "").split(",") if item.strip()]


def _parsed(parse: Callable[[str], Any], written: Object) -> Any:
    try:
        return parse(written.value or "")
    except expression.ExpressionError as error:
        raise written.place.error(f"{written.full_name}: {error}") from None
