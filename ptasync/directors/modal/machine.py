"""Writing a state machine, whose states may hold any actor or composite."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from ptasync.directors.modal.actions import Actions
from ptasync.directors.modal.logic import ModalInput, ModalOutput
from ptasync.directors.modal.policy import Policy
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.modal.states import State, Transition, Variable
from ptasync.kernel.composite import Composite, Connection
from ptasync.kernel.entity import Entity, check_name
from ptasync.kernel.errors import ModelError, suggest
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import (
    CompositeInfo,
    CompositeInput,
    CompositeOutput,
    Director,
    Level,
    Port,
    Scheduler,
    Signal,
)

T = TypeVar("T")


@dataclass(frozen=True)
class ModalDirector(Director):
    channel_type = Signal
    writes_outputs = True
    has_solver: ClassVar[None] = None

    def lend(self, level: Level) -> Director | None:
        """A refinement without a director gets one like the nearest around the machine."""
        while isinstance(level.director, ModalDirector):
            if level.owner is None:
                raise ModelError(f"a refinement in {level.name!r} has no director. Give it one.")
            level = level.owner.level
        return level.director.inherited()

    def schedule(self, level: Level) -> Scheduler:
        return ModalScheduler(level, Policy(), Actions(level))


class ModalInfo(CompositeInfo):
    def __init__(self, machine: Modal) -> None:
        super().__init__(machine)
        self.states: dict[str, State] = {}
        self.variables: dict[str, Variable[Any]] = {}
        self.renamed: dict[Port, Port] = {}  # the machine's ports for those of its refinements
        self.initial: State | None = None
        self.current: State | None = None
        self.error: BaseException | None = None

    def why_fixed(self) -> str:
        return (
            f"{self.label!r} is a modal model: its states, transitions, rates and ports in use are "
            "fixed while it runs. Change what is inside a state's composite, or replace it whole."
        )

    def first_state(self) -> State:
        if not self.states:
            raise ModelError(f"{self.label!r} has no state. Add one with state().")
        return self.initial or next(iter(self.states.values()))

    def refinements(self, refined: State | Transition) -> Sequence[Entity]:
        """What fires in a state, or on a transition, in order. Several may share one."""
        only = refined.refinement if isinstance(refined, State) else None
        return () if only is None else (only,)

    def prepare(self) -> None:
        self.first_state()
        self.connections = {}
        for refinement in self.children.values():
            for theirs in refinement.lowlevel.ports.values():
                ours = self.renamed.get(theirs, self.ports.get(theirs.name))
                if ours is not None:
                    self._join(ours, theirs)
                elif isinstance(theirs, CompositeInput | CompositeOutput) or _is_vital(theirs):
                    raise ModelError(
                        f"{self.label!r} has no port {theirs.name!r} for {theirs.full_name}. "
                        f"Add one, or join it with state(..., ports={{{theirs.name!r}: ...}})."
                    )

    def _join(self, ours: Port, theirs: Port) -> None:
        if isinstance(ours, Input) != isinstance(theirs, Input):
            raise ModelError(f"of {ours.full_name} and {theirs.full_name}, only one is an input.")
        source, target = (ours, theirs[0]) if isinstance(ours, Input) else (theirs[0], ours)
        self.connections.setdefault(target, []).append(Connection(source, target))


class Modal(Composite):
    """An extended state machine. The refinement of the current state is its behaviour.

    A refinement's ports are joined to the machine's ports of the same names. While its state is
    not the current one, its time stands still.
    """

    lowlevel: ModalInfo

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.lowlevel = ModalInfo(self)
        return self

    def __init__(self, name: str) -> None:
        super().__init__(name, ModalDirector())

    @property
    def mode(self) -> str:
        """The name of the current state: before a run, the initial one."""
        state = self.lowlevel.current or self.lowlevel.first_state()
        return state.name

    @property
    def error(self) -> BaseException | None:
        """What the last refinement to fail raised, for transitions `on="error"` to look at."""
        return self.lowlevel.error

    def state(
        self,
        name: str,
        refinement: Entity | None = None,
        *,
        initial: bool = False,
        final: bool = False,
        ports: Mapping[str, CompositeInput | CompositeOutput] | None = None,
    ) -> State:
        """Add a state. The first is the initial one, unless another says so.

        The refinement takes the state's name. `ports` joins those of its ports whose names differ
        from the machine's. Entering a `final` state finishes the machine.
        """
        self.lowlevel.check_editable()
        check_name(name)
        if name in self.lowlevel.states:
            raise ModelError(f"{self.lowlevel.label!r} already has a state named {name!r}.")
        if initial and self.lowlevel.initial is not None:
            raise ModelError(
                f"{self.lowlevel.initial.name!r} is already the initial state of {self.name!r}."
            )
        if final and refinement is not None:
            raise ModelError(
                f"the refinement of {name!r} would never fire: a final state finishes the machine. "
                "Lead from it to a final state with on='termination'."
            )
        theirs = refinement.lowlevel.ports if isinstance(refinement, Entity) else {}
        for their_name, port in (ports or {}).items():
            if their_name not in theirs:
                hint = suggest(their_name, theirs)
                raise ModelError(f"the refinement of {name!r} has no port {their_name!r}. {hint}")
            if getattr(port, "owner", None) is not self:
                raise ModelError(f"{port!r} is not a port of {self.lowlevel.label!r}.")
        if refinement is not None:
            super().add(refinement, name)
        self.lowlevel.renamed |= {
            theirs[their_name]: port for their_name, port in (ports or {}).items()
        }
        state = self.lowlevel.states[name] = State(self, name, refinement, final)
        self.lowlevel.initial = state if initial else self.lowlevel.initial
        return state

    def variable(self, name: str, initial: T) -> Variable[T]:
        """Add a variable. It has its initial value again at each run, and at each reset."""
        self.lowlevel.check_editable()
        check_name(name)
        if name in self.lowlevel.variables:
            raise ModelError(f"{self.lowlevel.label!r} already has a variable named {name!r}.")
        self.lowlevel.variables[name] = made = Variable(name, initial)
        return made

    def add_input(self, name: str, *, rate: int = 1) -> CompositeInput:
        return self.lowlevel.add_boundary(name, ModalInput(optional=True, rate=rate))

    def add_output(self, name: str, *, rate: int = 1) -> CompositeOutput:
        return self.lowlevel.add_boundary(name, ModalOutput(rate=rate))

    def add(self, actor: Any, name: str | None = None) -> Any:
        raise ModelError(
            f"an actor goes into a state of {self.lowlevel.label!r}: state(name, actor)."
        )

    def connect(self, *args: Any, **kwargs: Any) -> None:
        raise ModelError(
            f"{self.lowlevel.label!r} joins ports by name, or by state(..., ports={{...}})."
        )


def _is_vital(port: Port) -> bool:
    """Whether leaving an atomic refinement's port loose must be a slip."""
    if isinstance(port, Input):
        return not port.optional
    assert port.owner is not None and port.owner.lowlevel.parent is not None
    machine = port.owner.lowlevel.parent
    outputs = [p for p in port.owner.lowlevel.ports.values() if isinstance(p, Output)]
    return len(outputs) == 1 and any(isinstance(p, Output) for p in machine.lowlevel.ports.values())
