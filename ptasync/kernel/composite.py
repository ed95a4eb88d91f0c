"""Composites: actors joined by connections, under a director or transparent."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, TypeVar

from ptasync.kernel import port_types
from ptasync.kernel.channel import Drop
from ptasync.kernel.declaration import name_is_taken
from ptasync.kernel.director import Director
from ptasync.kernel.entity import Entity, EntityInfo, check_name
from ptasync.kernel.errors import ModelError, require_count, suggest
from ptasync.kernel.port import Input, Output, Port

if TYPE_CHECKING:
    from ptasync.kernel.scheduler import Level

E = TypeVar("E", bound=Entity)
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
T_contra = TypeVar("T_contra", contravariant=True)
B = TypeVar("B", bound="Boundary")


class Source(Protocol[T_co]):
    def _offer(self) -> T_co: ...


class Target(Protocol[T_contra]):
    def _accept(self, token: T_contra) -> None: ...


class CompositeInput(Input[Any]):
    """An input to those outside, and a source to those inside."""

    __slots__ = ("inside",)
    inside: Output[Any]

    def _offer(self) -> Any:
        raise NotImplementedError


class CompositeOutput(Output[Any]):
    """An output to those outside, and a target to those inside."""

    __slots__ = ("inside",)
    inside: Input[Any]

    def _accept(self, token: Any) -> None:
        raise NotImplementedError


Boundary: TypeAlias = CompositeInput | CompositeOutput


@dataclass(frozen=True, slots=True)
class Connection:
    source: Port
    target: Port
    capacity: int | None = None
    initial: tuple[Any, ...] = ()
    copies: bool = False
    drop: Drop | None = None


class UnknownName(ModelError, KeyError):
    """A path names nothing in the model."""

    def __str__(self) -> str:
        return str(self.args[0])


class CompositeInfo(EntityInfo):
    entity: Composite
    home: tuple[Level, Director]
    """In a run: where its children are, and under what settings."""

    def __init__(self, composite: Composite) -> None:
        super().__init__(composite)
        self.children: dict[str, Entity] = {}
        self.connections: dict[Port, list[Connection]] = {}  # by target
        self._onward: dict[Port, dict[Port, None]] | None = None  # the targets of each source
        self._name_counts: dict[str, int] = {}

    def onward(self, source: Port) -> dict[Port, None]:
        """The targets of a port's connections in here."""
        if self._onward is None:
            self._onward = {}
            for step in (step for steps in self.connections.values() for step in steps):
                self._onward.setdefault(step.source, {})[step.target] = None
        return self._onward.get(source, {})

    def link(self, step: Connection) -> None:
        self.connections[step.target] = [step]
        if self._onward is not None:
            self._onward.setdefault(step.source, {})[step.target] = None

    def unlink(self, step: Connection) -> None:
        del self.connections[step.target]
        if (index := self._onward) is not None:
            del index[step.source][step.target]
            if not index[step.source]:
                del index[step.source]

    def why_fixed(self) -> str:
        """Why what is in it cannot be changed during a run, if it cannot."""
        return ""

    def prepare(self) -> None:
        """Before a run: a subclass's last chance to make connections."""

    def add_boundary(self, name: str, port: B) -> B:
        self.check_editable()
        self._check_new(name)
        port.name, port.owner = name, self.entity
        inside = Output[Any]() if isinstance(port, Input) else Input[Any](optional=True)
        port.inside = inside.copy_for(self.entity, name)
        self.ports[name] = port
        return port

    def unused_name(self, base: str) -> str:
        name = base
        while name in self.children or name in self.ports:
            self._name_counts[base] = self._name_counts.get(base, 1) + 1
            name = f"{base}_{self._name_counts[base]}"
        return name

    def _check_new(self, name: str) -> None:
        check_name(name)
        if name in self.children or name in self.ports:
            raise ModelError(
                f"{self.label!r} already has an actor or port named {name!r}. "
                "Choose another name, or leave it out to get a unique one."
            )

    def check_editable(self) -> None:
        if self.running:
            raise ModelError(
                f"{self.label!r} is running, and cannot be changed this way until it ends. "
                "Use run.change(), or pt.change() inside an actor."
            )

    def _is_inside(self, other: Entity) -> bool:
        around = self.parent
        while around is not None and around is not other:
            around = around.lowlevel.parent
        return around is not None

    def check_end(self, port: object, writes: bool) -> Port:
        """Check that `port` can be the writing or the reading end of a connection in here."""
        if not isinstance(port, Port) or port.owner is None:
            side = "output" if writes else "input"
            raise ModelError(
                f"connect() joins the ports of actors, and {port!r} is not one. "
                f"Give a port such as actor.{side}, or use chain() to join actors."
            )
        owner = port.owner
        if owner is not self.entity and owner.lowlevel.parent is not self.entity:
            if owner.lowlevel.parent is None and not self._is_inside(owner):
                raise ModelError(
                    f"{owner.lowlevel.label}.{port.name} belongs to an actor that is in no model "
                    f"yet. Add it to {self.label!r} first."
                )
            home = owner.lowlevel.parent or owner
            raise ModelError(
                f"{port.full_name} is in {home.lowlevel.label!r}, so {self.label!r} cannot connect "
                "it: a connection stays on one level. Lead it through a port of the composite, "
                "made with add_input() or add_output()."
            )
        if (isinstance(port, Output) != (owner is self.entity)) != writes:
            raise ModelError(
                f"{port.full_name} cannot {'write' if writes else 'read'} in {self.label!r}. "
                "connect() takes the writing port first, then the reading one."
            )
        return port


class Composite(Entity):
    """A model, or a part of one. Without a director it only groups its actors."""

    director: Director | None = None
    lowlevel: CompositeInfo

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.lowlevel = CompositeInfo(self)
        return self

    def __init__(self, name: str, director: Director | None = None) -> None:
        if isinstance(name, Director):
            call = f"{type(name).__name__}()"
            raise ModelError(f'the name comes first: Composite("model", pt.{call}).')
        check_name(name)
        if director is not None and not isinstance(director, Director):
            call = f"{director.__name__}()" if isinstance(director, type) else "PN()"
            raise ModelError(f"the director of {name!r} is {director!r}. Give one such as {call}.")
        self.lowlevel.name = name
        self.director = director

    def add(self, actor: E, name: str | None = None) -> E:
        """Put an actor or a composite inside this one, and return it."""
        self.lowlevel.check_editable()
        if not isinstance(actor, Entity):
            fix = _how_to_make(actor)
            raise ModelError(
                f"cannot add {actor!r} to {self.lowlevel.label!r}: not an actor. {fix}"
            )
        if not isinstance(actor.lowlevel, EntityInfo):
            raise name_is_taken(type(actor), "lowlevel")
        if actor.lowlevel.parent is not None:
            raise ModelError(
                f"{actor.lowlevel.name!r} is already in {actor.lowlevel.parent.lowlevel.label!r}. "
                "An actor has one place: make another."
            )
        outermost: Entity = self
        while outermost.lowlevel.parent is not None:
            outermost = outermost.lowlevel.parent
        if actor is outermost:
            raise ModelError(f"{actor.lowlevel.name!r} cannot be put inside itself.")
        name = (
            self.lowlevel.unused_name(actor.lowlevel.name or _snake_case(actor))
            if name is None
            else name
        )
        self.lowlevel._check_new(name)
        actor.lowlevel.review()
        actor.lowlevel.name, actor.lowlevel.parent = name, self
        self.lowlevel.children[name] = actor
        return actor

    def add_input(self, name: str, *, rate: int = 1) -> CompositeInput:
        """Add a port that is connected from outside, and onward to actors inside."""
        return self.lowlevel.add_boundary(name, CompositeInput(optional=True, rate=rate))

    def add_output(self, name: str, *, rate: int = 1) -> CompositeOutput:
        """Add a port that an actor inside writes to, and that is connected onward outside."""
        return self.lowlevel.add_boundary(name, CompositeOutput(rate=rate))

    def connect(
        self,
        output: Source[T],
        input: Target[T],
        capacity: int | None = None,
        initial: Iterable[T] = (),
        *,
        copy: bool = False,
        drop: Drop | None = None,
    ) -> None:
        """Join two ports by a channel.

        `capacity` is the channel's starting size, `initial` the tokens that wait in it at the
        start, and `copy` gives this reader a deep copy of each token, which it may change.
        With `drop`, a full channel loses its "oldest" or the "newest" token, and never holds the
        writer back.
        """
        self.lowlevel.check_editable()
        source, target = (
            self.lowlevel.check_end(output, True),
            self.lowlevel.check_end(input, False),
        )
        label = f"the connection {source.full_name} -> {target.full_name}"
        if capacity is not None:
            require_count(label, "capacity", capacity)
        if not isinstance(initial, Iterable) or isinstance(initial, str | bytes):
            raise ModelError(f"{label}: initial is a list of tokens. Write initial=[{initial!r}].")
        if drop not in (None, "oldest", "newest"):
            raise ModelError(f'{label}: drop is "oldest", "newest" or None, not {drop!r}.')
        check_types(source, target)
        if earlier := self.lowlevel.connections.get(target):
            if earlier[0].source is source or earlier[0].source in source.lanes:
                raise ModelError(
                    f"{label} is there already. To run this code again, as in a notebook, "
                    "make the model anew in the same cell."
                )
            other = "" if isinstance(target, Boundary) else ", or declare it Input(multi=True)"
            raise ModelError(
                f"{target.full_name} would have two writers, {earlier[0].source.full_name} and "
                f"{source.full_name}. Put a Merge in front of it{other}."
            )
        source = source[len(source)] if source.multi else source
        target = target[len(target)] if target.multi else target
        self.lowlevel.link(Connection(source, target, capacity, tuple(initial), copy, drop))

    def chain(self, *actors: Entity) -> None:
        """Connect each actor's `output` to the next one's `input`, or to its only input.

        Actors that are in no composite yet are added to this one.
        """
        if len(actors) == 1 and isinstance(actors[0], list | tuple):
            raise ModelError("chain() takes the actors one by one. For a list, chain(*actors).")
        for actor in actors:
            if not isinstance(actor, Entity):
                fix = "For ports, connect()." if isinstance(actor, Port) else _how_to_make(actor)
                raise ModelError(f"chain() joins actors, and {actor!r} is not one. {fix}")
        ends = [
            (main_port(writer, "output", Output), main_port(reader, "input", Input))
            for writer, reader in pairwise(actors)
        ]
        for actor in actors:
            if actor.lowlevel.parent is None and actor is not self:
                self.add(actor)
        for output, input in ends:
            self.connect(output, input)

    def __getitem__(self, path: str) -> Any:
        """Find an actor or a port by its dotted path from here."""
        if not isinstance(path, str):
            raise TypeError(f"a composite is indexed by a name such as 'a.output', not {path!r}")
        found: Any = self
        for name in path.split("."):
            members = {} if isinstance(found, Port) else found.lowlevel.ports
            children = found.lowlevel.children if isinstance(found, Composite) else {}
            if name not in children and name not in members:
                owner = found.full_name if isinstance(found, Port) else found.lowlevel.label
                deeper = next(_paths_to(name, children), None)
                hint = f"There is one at {deeper!r}." if deeper else None
                raise UnknownName(
                    f"{owner!r} has no actor or port {name!r}. "
                    + (hint or suggest(name, [*children, *members]))
                )
            found = children[name] if name in children else members[name]
        return found

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "lowlevel":
            raise AttributeError(name)
        ports = self.lowlevel.ports
        if name in ports:
            return ports[name]
        fix = suggest(name, ports)
        if name in self.lowlevel.children:
            fix = f"Its actor of that name is found by indexing: [{name!r}]."
        elif name in ("run", "start", "check", "draw", "plot"):
            fix = f"Write pt.{name}(model)."
        raise AttributeError(f"the composite {self.lowlevel.label!r} has no port {name!r}. {fix}")


def _paths_to(name: str, children: Mapping[str, Entity]) -> Iterator[str]:
    pending = list(children.values())
    for entity in pending:  # grows as composites are opened
        if entity.lowlevel.name == name:
            yield entity.lowlevel.path
        if isinstance(entity, Composite):
            pending += entity.lowlevel.children.values()


def check_types(source: Port, target: Port) -> None:
    if not port_types.fits(source.token_type, target.token_type):
        raise ModelError(
            f"{source.full_name} sends {port_types.describe(source.token_type)}, but "
            f"{target.full_name} takes {port_types.describe(target.token_type)}. "
            "Put a Map between them to convert, or change a port's type."
        )


def _how_to_make(wrong: object) -> str:
    if isinstance(wrong, type) and issubclass(wrong, Entity):
        return f"Make one first: {wrong.__name__}()."
    if isinstance(wrong, str):
        return f"To name an actor, write add(actor, name={wrong!r})."
    return "Wrap a function in Map."


def main_port(actor: Entity, name: str, kind: type[Port]) -> Any:
    if not isinstance(actor, Entity):
        raise ModelError(f"chain() joins actors, and {actor!r} is not one. For ports, connect().")
    ports = {key: port for key, port in actor.lowlevel.ports.items() if isinstance(port, kind)}
    if name in ports or len(ports) == 1:
        return ports[name] if name in ports else next(iter(ports.values()))
    others = f"Use connect() with one of: {', '.join(ports)}." if ports else "It must be an end."
    raise ModelError(
        f"cannot chain {actor.lowlevel.label!r}: it has no port named {name!r}. {others}"
    )


def _snake_case(actor: Entity) -> str:
    return (
        re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(actor).__name__).lower().strip("_") or "actor"
    )
