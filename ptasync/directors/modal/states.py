"""The parts of a state machine: states, transitions and variables."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, TypeVar

from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.operands import Holder
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import CompositeOutput, Port

if TYPE_CHECKING:
    from ptasync.directors.modal.machine import Modal

T = TypeVar("T")


class Variable(Holder, Generic[T]):
    """Part of a machine's state. Guards and actions read `.value`; transitions `assign` it."""

    def __init__(self, name: str, initial: T) -> None:
        self.name = name
        self.initial = initial
        self.value = initial

    def __repr__(self) -> str:
        return f"<variable {self.name} = {self.value!r}>"

    def __bool__(self) -> bool:
        raise TypeError(f"write {self.name}.value to test the variable's value")

    def _not_a_value(self) -> NoReturn:
        raise TypeError(f"{self.name!r} is a variable, not a value. Write `{self.name}.value`.")


@dataclass(frozen=True, eq=False)
class Transition:
    source: State
    target: State
    when: Callable[[], object] | None
    emit: Mapping[CompositeOutput, Any]
    assign: Mapping[Variable[Any] | str, Any]
    do: Callable[[], object] | None
    on: Literal["error", "termination"] | None
    preemptive: bool
    default: bool
    immediate: bool
    nondeterministic: bool
    history: bool

    def __str__(self) -> str:
        return f"{self.source.name} -> {self.target.name}"

    @property
    def moves(self) -> bool:
        """Whether it leaves its state, or starts that state's refinement again."""
        restarts = self.source.refinement is not None and not self.history
        return self.target is not self.source or restarts


class State:
    """One state of a `Modal`, made by its `state` method."""

    def __init__(self, machine: Modal, name: str, refinement: Entity | None, final: bool) -> None:
        self.name = name
        self.refinement = refinement
        self.final = final
        self.machine = machine
        self.transitions: list[Transition] = []

    def __repr__(self) -> str:
        return f"<state {self.name!r}>"

    def to(
        self,
        target: State,
        when: Callable[[], object] | Input[Any] | Output[Any] | None = None,
        *,
        emit: Mapping[CompositeOutput, Any] | None = None,
        assign: Mapping[Any, Any] | None = None,
        do: Callable[[], object] | None = None,
        on: Literal["error", "termination"] | None = None,
        preemptive: bool = False,
        default: bool = False,
        immediate: bool = False,
        nondeterministic: bool = False,
        history: bool = False,
    ) -> None:
        """Add a transition from this state.

        `when` is the guard: a function, or a port, which means that the port is present. A guard
        that reads the value of an absent port is false. `emit` gives outputs their tokens, and
        `assign` gives new values to variables, or to fields named as "state.actor.field". In
        both, a function stands for its result, and a port or a variable for its value. `do` is
        called last, and may be async.

        `on` waits for the refinement to fail or to finish. A `preemptive` transition is tried
        before the refinement fires, and a `default` one only if no other is enabled. An
        `immediate` one is also tried as soon as its state is entered. Several may be enabled at
        once only if all are `nondeterministic`. With `history` the target's refinement goes on
        where it left off, and is not reset.
        """
        machine, label = self.machine, f"a transition from {self.name!r}"
        machine.lowlevel.check_editable()
        if not isinstance(target, State) or target.machine is not machine:
            raise ModelError(f"{label} must lead to a state of {machine.name!r}, not {target!r}.")
        if self.final:
            raise ModelError(f"{label} can never be taken: that state is final.")
        emit, assign = self._actions(emit, "emit", label), self._actions(assign, "assign", label)
        guard = self._guard(when, label)
        for port in emit:
            if not isinstance(port, CompositeOutput) or port.owner is not machine:
                raise ModelError(f"{label} can emit on outputs of {machine.name!r}, not {port!r}.")
        for key in assign:
            if not (
                isinstance(key, str) or any(key is v for v in machine.lowlevel.variables.values())
            ):
                raise ModelError(f"{label} cannot assign {key!r}: make it with variable().")
        if do is not None and not callable(do):
            raise ModelError(f"{label}: `do` must be a function, not {do!r}.")
        if on not in (None, "error", "termination"):
            raise ModelError(f"{label}: `on` is 'error' or 'termination', not {on!r}.")
        if on is not None and (self.refinement is None or preemptive or immediate):
            raise ModelError(f"{label} on {on} needs a refinement, and must let it fire first.")
        flags = preemptive, bool(default), immediate, nondeterministic, history
        self.transitions.append(Transition(self, target, guard, emit, assign, do, on, *flags))

    def _guard(self, when: object, label: str) -> Callable[[], object] | None:
        if isinstance(when, Input | Output) and when.owner is self.machine:
            return lambda: when.present
        if when is None:
            return None
        if callable(when):
            _refuse_async(when, f"the guard of {label}")
            return _refusing_ports(when)
        raise ModelError(
            f"the guard of {label} is {when!r}. Give a function, such as `lambda: x.value > 0`, "
            f"or a port of {self.machine.name!r}."
        )

    def _actions(self, given: object, argument: str, label: str) -> dict[Any, Any]:
        if not isinstance(given, Mapping | None):
            raise ModelError(
                f"{label}: `{argument}` is a dict of targets to values, not {given!r}."
            )
        actions = dict(given or {})
        for key, value in actions.items():
            _refuse_async(value, f"an `{argument}` of {label}")
            if isinstance(value, Port) and value.owner is not self.machine:
                raise ModelError(f"{label} can read ports of {self.machine.name!r}, not {value!r}.")
            if isinstance(value, Variable | Input | Output):
                actions[key] = partial(getattr, value, "value")
        return actions


def _refuse_async(function: object, what: str) -> None:
    if inspect.iscoroutinefunction(function):
        raise ModelError(f"{what} cannot be async. Use a plain function, and await in `do`.")


def _refusing_ports(when: Callable[[], object]) -> Callable[[], object]:
    def guard() -> object:
        verdict = when()
        if verdict is not False and isinstance(verdict, Port):
            raise TypeError(
                f"a port is neither true nor false. Write {verdict.name}.present or its .value."
            )
        return verdict

    return guard
