"""From the objects of a file to a model that runs on the ordinary directors."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self, cast

from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import CompositeInfo, Director, Port
from ptasync.moml import arrivals, binding, expression, names
from ptasync.moml.converting import converting
from ptasync.moml.inference import Inference, Types
from ptasync.moml.junction import junction
from ptasync.moml.objects import Object
from ptasync.moml.parameters import Scope, Scopes
from ptasync.moml.table import ACTORS
from ptasync.moml.values import type_of
from ptasync.moml.wiring import Bus, Lane, Terminal, Wiring


class Container:
    """How one kind of composite entity is built. This is the ordinary block diagram.

    The steps are taken in this order, each for the whole model before the next.
    """

    def __init__(self, builder: Builder, source: Object) -> None:
        self.builder = builder
        self.source = source
        self.scope = builder.scopes.of(source)
        self.lanes: dict[Lane, Any] = {}

    def children(self) -> list[Object]:
        """The entities in it that are actors or containers."""
        return list(self.source.entities.values())

    def has_wires(self) -> bool:
        """Whether its relations carry tokens. Those of a state machine are transitions."""
        return bool(self.children()) or not self.source.entities

    def declare(self) -> None:
        """Give the builder its terminals."""
        builder, source = self.builder, self.source
        for name in binding.port_parameters(source):
            builder.add_terminal(source, name, True, False, False)
        for name, port in source.ports.items():
            if name not in builder.wiring.terminals[source]:
                flags = [binding.has_flag(port, f) for f in ("input", "output", "multiport")]
                terminal = builder.add_terminal(source, name, *flags)
                terminal.undirected = flags[0] == flags[1] and self.is_transparent()

    def is_transparent(self) -> bool:
        directed = any(p.kind_of in DIRECTORS for p in self.source.properties.values())
        return type(self) is Container and not directed and self.source.parent is not None

    def make(self) -> Composite:
        """Widths are known by now. Each lane of a multiport becomes a port of its own."""
        self.composite = Model(self.source.name or "model", self.director())
        self.composite.scopes = self.builder.scopes if self.source.parent is None else None
        self.add_boundary()
        return self.composite

    def director(self) -> Director | None:
        found = [p for p in self.source.properties.values() if p.kind_of in DIRECTORS]
        if not found:
            return None
        return DIRECTORS[found[-1].kind_of](self.builder.scopes.of(found[-1]), self)

    def add_boundary(self) -> None:
        for terminal in self.builder.wiring.terminals[self.source].values():
            if terminal.undirected:
                continue
            width = max(terminal.width(True), terminal.width(False), 1) if terminal.multi else 1
            add = self.composite.add_output if terminal.is_output else self.composite.add_input
            for lane in range(width):
                name = f"{terminal.name}[{lane}]" if terminal.multi else terminal.name
                self.lanes[terminal, lane] = add(self.composite.lowlevel.unused_name(name))

    def fill(self) -> None:
        """Add and connect the children, which have all been made."""
        for child in self.children():
            self.composite.add(
                self.builder.entities[child], self.composite.lowlevel.unused_name(child.name)
            )
        for bus, writers, readers in self.builder.wiring.nets(self.source):
            for writer, _ in writers:
                for reader, _ in readers:
                    self.builder.inference.flow(writer, reader)
            if writers and readers:
                source = self.one_writer(bus, [self.reach(lane, True) for lane in writers])
                for lane in readers:
                    self.composite.connect(source, self.reach(lane, False))

    def reach(self, lane: Lane, writes: bool) -> Any:
        """A lane's port, led up to this level through new ports if its link crosses levels."""
        port = self.builder.port(lane)
        for level in lane[0].level(writes).upward():
            if level is self.source:
                break
            inner = self.builder.containers[level].composite
            name = inner.lowlevel.unused_name(lane[0].name)
            boundary = inner.add_output(name) if writes else inner.add_input(name)
            inner.connect(*((port, boundary) if writes else (boundary, port)))
            port = boundary
        return port

    def one_writer(self, bus: Bus, writers: list[Any]) -> Any:
        if len(writers) == 1:
            return writers[0]
        joint = junction(bus.source, self.source)
        joint.lowlevel.origin = str(bus.source.place)
        self.composite.add(joint, self.composite.lowlevel.unused_name(bus.source.name))
        for writer in writers:
            self.composite.connect(writer, joint.input)
        return joint.output

    def watch_ports(self) -> None:
        """As in Ptolemy II, a transparent composite is never fired, and so reads no port."""
        if self.is_transparent() or self.source.parent is None:
            return
        terminals = self.builder.wiring.terminals[self.source]
        updates = [
            (self.lanes[terminals[name], 0], parameter)
            for name in binding.port_parameters(self.source)
            if name in terminals and terminals[name].outside and (parameter := self.scope.own(name))
        ]
        hooks = [partial(arrivals.update_before_steps, updates=updates)] if updates else []
        defaults = [p.attach for p in self.builder.persistent_ports(self.source)]
        self.composite.lowlevel.on_task = (*self.composite.lowlevel.on_task, *hooks, *defaults)


class _ModelInfo(CompositeInfo):
    def prepare(self) -> None:
        if (scopes := cast("Model", self.entity).scopes) is not None:
            scopes.reset()


class Model(Composite):
    """A loaded composite. At the top, it puts parameters back before each run."""

    scopes: Scopes | None = None

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.lowlevel = _ModelInfo(self)
        return self


CONTAINERS: dict[str, type[Container]] = dict.fromkeys(
    ["actor.TypedCompositeActor", "actor.CompositeActor", "actor.LazyTypedCompositeActor"],
    Container,
)
DIRECTORS: dict[str, Callable[[Scope, Container], Director]] = {}
"""By class name: from the director's own scope, and its container, to its settings."""


_STATE = "domains.modal.kernel.State"


class Builder:
    def __init__(self, top: Object) -> None:
        self.top = top
        self.scopes = Scopes()
        self.wiring = Wiring(self.scopes)
        self.scopes.terminals = self.wiring.terminals
        self.inference = Inference()
        self.entities: dict[Object, Entity] = {}
        self.actors: dict[Object, binding.Loaded] = {}
        self.containers: dict[Object, Container] = {}

    def build(self) -> Composite:
        self.scopes.spread(self.top)
        self._refuse_the_unsupported()
        self._discover()
        for source, container in self.containers.items():
            with _locating_errors(source):
                container.declare()
        self.wiring.resolve([c.source for c in self.containers.values() if c.has_wires()])
        for source, container in self.containers.items():
            with _locating_errors(source):
                self.entities[source] = container.make()
                self.entities[source].lowlevel.origin = str(source.place)
        for source, actor in self.actors.items():
            self._make_lanes(source, actor)
            actor.origin.persistent += self.persistent_ports(source)
        for source, container in reversed(self.containers.items()):
            with _locating_errors(source):
                container.fill()
                container.watch_ports()
        with _locating_errors(self.top):
            self._infer_types()
        return self.containers[self.top].composite

    def _make_lanes(self, source: Object, actor: binding.Loaded) -> None:
        terminals = self.wiring.terminals[source]
        widths = {name: terminal.width() for name, terminal in terminals.items()}
        for group in actor.origin.spec.same_width:  # so that an unlinked output can be recorded
            for name in group:
                if terminals[name].is_output and not terminals[name].outside:
                    widths[name] = max(widths[other] for other in group)
        for name, port in actor.origin.ports.items():
            if port.multi and widths[name]:
                port[widths[name] - 1]
                port.lanes[:] = map(converting, port.lanes)

    def persistent_ports(self, source: Object) -> Iterator[arrivals.Persistence]:
        for name, port in source.ports.items():
            default = self.scopes.of(port).own("defaultValue")
            terminal = self.wiring.terminals[source].get(name)
            if default is None or default.value is None or terminal is None:
                continue
            if source in self.containers or not terminal.is_output:
                for lane in range(terminal.width() if terminal.multi else 1):
                    channel = lane if terminal.multi else None
                    yield arrivals.Persistence(self.port((terminal, lane)), default, channel)

    def add_terminal(
        self, owner: Object, name: str, is_input: bool, is_output: bool, multi: bool
    ) -> Terminal:
        terminal = Terminal(owner, name, is_input, is_output, multi)
        self.wiring.terminals[owner][name] = terminal
        return terminal

    def port(self, lane: Lane) -> Any:
        terminal, index = lane
        if terminal.owner in self.containers:
            return self.containers[terminal.owner].lanes[lane]
        port: Port = self.actors[terminal.owner].origin.ports[terminal.name]
        return port[index]

    def _refuse_the_unsupported(self) -> None:
        found: dict[tuple[int, str], str] = {}  # instances of a class repeat its lines
        pending = [self.top]
        for source in pending:
            if not self._is_supported(source):
                text = f"{source.place}: {source.name!r}: {_why_not(source)}"
                found[source.place.line, text] = text
            if source.kind_of in ACTORS and source.kind == "entity":
                # Ptolemy II builds a few classes of other actors, and may save those too.
                if not source.kind_of.startswith("domains.continuous."):
                    for inner in filter(_is_edited, source.entities.values()):
                        text = f"{inner.place}: {inner.name!r} is inside an atomic actor."
                        found[inner.place.line, text] = text
            else:
                pending += source.entities.values()
            if not names.is_layout(source.kind_of):
                for members in (source.properties, source.ports, source.relations):
                    pending += members.values()
        if found:
            raise ModelError(listing([found[key] for key in sorted(found)], "\n", most=10_000))

    def _is_supported(self, source: Object) -> bool:
        kind_of = source.kind_of
        if source.kind == "entity":
            inside = source.parent is not None
            return kind_of in CONTAINERS or (inside and (kind_of in ACTORS or kind_of == _STATE))
        if source.kind == "property" and (kind_of in DIRECTORS or names.is_layout(kind_of)):
            return True
        return not kind_of or kind_of in names.KNOWN[source.kind]

    def _discover(self) -> None:
        pending = [self.top]
        linked: defaultdict[Object | None, set[str]] = defaultdict(set)
        for source in pending:
            with _locating_errors(source):
                if source.kind_of in ACTORS:
                    self._make_actor(source, linked[source])
                    continue
                if source.kind_of not in CONTAINERS:
                    raise source.place.error(f"the state {source.name!r} is in no state machine.")
                # A state machine's director makes a modal model of any composite.
                kinds = [*(p.kind_of for p in source.properties.values()), source.kind_of]
                kind = next(CONTAINERS[name] for name in kinds if name in CONTAINERS)
                self.containers[source] = kind(self, source)
                pending += self.containers[source].children()
            for link in source.links:
                owner, _, name = (link.port or "").rpartition(".")
                linked[source.descend(owner, "entity")].add(name)

    def _make_actor(self, source: Object, linked: set[str]) -> None:
        spec = ACTORS[source.kind_of]
        for old, new in spec.old_names.items():
            for members in (source.properties, source.ports):
                if old in members and new not in members:
                    members[new] = members.pop(old)
                    members[new].name = new
        actor = binding.instantiate(source, self.scopes.of(source), spec, linked)
        self.entities[source] = self.actors[source] = actor
        terminals = self.wiring.terminals[source]
        for name, port in actor.origin.ports.items():
            sides = isinstance(port, Input), isinstance(port, Output)
            self.add_terminal(source, name, *sides, port.multi)
        terminals.update({o: terminals[n] for o, n in spec.old_names.items() if n in terminals})
        self.wiring.same_width += [[terminals[n] for n in group] for group in spec.same_width]

    def _infer_types(self) -> None:
        inference = self.inference
        for source, terminals in self.wiring.terminals.items():
            spec = self.actors[source].origin.spec if source in self.actors else None
            if source in self.containers and self.containers[source].is_transparent():
                continue  # tokens pass its ports untouched
            for name in binding.port_parameters(source) if spec is None else spec.port_parameters:
                linked = name in terminals and terminals[name].outside
                if linked and (value := self.scopes.of(source)[name]) is not None:
                    inference.raise_to(terminals[name], type_of(value))
            for name, terminal in terminals.items():
                written = source.ports[name].text("_type") if name in source.ports else None
                for text in (spec.declared.get(name) if spec else None, written):
                    try:
                        inference.declare(terminal, expression.parse_type(text or "unknown"))
                    except expression.ExpressionError as error:
                        raise source.place.error(f"{source.full_name}.{name}: {error}") from None
            if spec is not None:
                rule = partial(_infer, source, spec.infer or Types.by_default)
                inference.rule(terminals, self.scopes.of(source), rule)
        inference.solve()
        for source, actor in self.actors.items():
            for name, port in actor.origin.ports.items():
                for lane in port if isinstance(port, Input) else ():
                    lane.token_type = inference.types[self.wiring.terminals[source][name]]


def _infer(source: Object, rule: Callable[[Types], None], types: Types) -> None:
    with _locating_errors(source):
        rule(types)


def _why_not(source: Object) -> str:
    if not source.kind_of:
        return "it has no class."
    if source.kind == "entity" and source.kind_of in ACTORS:
        return "a model is a composite. Put this actor inside one."
    built_in = source.kind_of.startswith(("actor.", "domains.", "data.", "kernel.", "vergil."))
    if built_in:
        return f"the class ptolemy.{source.kind_of} is not supported."
    return f"the class {source.kind_of} is not supported, nor defined earlier in the file."


def _is_edited(entity: Object) -> bool:
    return any(p.value is not None and p.name[0] != "_" for p in entity.properties.values())


@contextmanager
def _locating_errors(source: Object) -> Iterator[None]:
    """A parameter may hold a value of any type, so any step of building may trip over one."""
    try:
        yield
    except _FROM_BAD_VALUES as error:
        if isinstance(error, ModelError) and re.match(r".*?(:\d+)?: \.|.*:\d+: ", str(error)):
            raise
        raise source.place.error(f"{source.full_name}: {error}") from error


_FROM_BAD_VALUES = (
    *(ModelError, expression.ExpressionError),
    *(TypeError, ValueError, ArithmeticError, LookupError, AttributeError),
)
