"""From the objects of a file to a model that runs on the ordinary directors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ptasync.kernel.composite import Composite
from ptasync.kernel.director import Director
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.port import Input, Output, Port
from ptasync.moml import binding, expression
from ptasync.moml.inference import Inference, Types, convert_at
from ptasync.moml.objects import Object
from ptasync.moml.parameters import Scope, Scopes
from ptasync.moml.table import ACTORS
from ptasync.moml.values import parse_type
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

    def declare(self) -> None:
        """Give the builder its terminals."""
        builder, source = self.builder, self.source
        for name in binding.port_parameters(source):
            builder.add_terminal(source, name, True, False, False)
        for name, port in source.ports.items():
            if name not in builder.wiring.terminals[source]:
                flags = [binding.has_flag(port, f) for f in ("input", "output", "multiport")]
                builder.add_terminal(source, name, *flags)

    def make(self) -> Composite:
        """Widths are known by now. Each lane of a multiport becomes a port of its own."""
        self.composite = Model(self.source.name or "model", self.director())
        self.composite.scopes = self.builder.scopes
        self.add_boundary()
        return self.composite

    def director(self) -> Director | None:
        found = [p for p in self.source.properties.values() if p.kind_of in DIRECTORS]
        if not found:
            return None
        return DIRECTORS[found[-1].kind_of](self.builder.scopes.of(found[-1]), self)

    def add_boundary(self) -> None:
        for terminal in self.builder.wiring.terminals[self.source].values():
            width = max(terminal.width(True), terminal.width(False), 1) if terminal.multi else 1
            add = self.composite.add_output if terminal.is_output else self.composite.add_input
            for lane in range(width):
                name = f"{terminal.name}[{lane}]" if terminal.multi else terminal.name
                self.lanes[terminal, lane] = add(name)

    def fill(self) -> None:
        """Add and connect the children, which have all been made."""
        for child in self.children():
            self.composite.add(self.builder.entities[child], self.composite._unused(child.name))
        for bus, writers, readers in self.builder.wiring.nets(self.source):
            for writer, _ in writers:
                for reader, _ in readers:
                    self.builder.inference.flow(writer, reader)
            if writers and readers:
                source = self.one_writer(bus, [self.builder.port(lane) for lane in writers])
                for lane in readers:
                    self.composite.connect(source, self.builder.port(lane))

    def one_writer(self, bus: Bus, writers: list[Any]) -> Any:
        if len(writers) > 1:
            raise bus.source.place.error(f"the relation {bus.source.name!r} has several writers.")
        return writers[0]


class Model(Composite):
    """A loaded composite. At the top, it puts parameters back before each run."""

    scopes: Scopes

    def _before_running(self) -> None:
        if self._parent is None:
            self.scopes.reset()


CONTAINERS: dict[str, type[Container]] = dict.fromkeys(
    ["actor.TypedCompositeActor", "actor.CompositeActor", "actor.LazyTypedCompositeActor"],
    Container,
)
DIRECTORS: dict[str, Callable[[Scope, Container], Director]] = {}
"""By class name: from the director's own scope, and its container, to its settings."""


class Builder:
    def __init__(self, top: Object) -> None:
        self.top = top
        self.scopes = Scopes()
        self.wiring = Wiring(self.scopes)
        self.inference = Inference()
        self.entities: dict[Object, Entity] = {}
        self.actors: dict[Object, binding.Loaded] = {}
        self.containers: dict[Object, Container] = {}

    def build(self) -> Composite:
        self._discover()
        for container in self.containers.values():
            container.declare()
        self.wiring.resolve([c.source for c in self.containers.values() if c.children()])
        for source, container in self.containers.items():
            self.entities[source] = container.make()
        for source, actor in self.actors.items():
            for name, port in actor.origin.ports.items():
                if port.multi and (width := self.wiring.terminals[source][name].width()):
                    port[width - 1]
        for container in reversed(self.containers.values()):
            container.fill()
        self._infer_types()
        return self.containers[self.top].composite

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

    def _discover(self) -> None:
        pending, unsupported = [self.top], []
        for source in pending:
            for extra in source.properties.values():
                if extra.kind_of.endswith("Director") and extra.kind_of not in DIRECTORS:
                    unsupported.append(extra)
            if source.kind_of in CONTAINERS:
                self.containers[source] = CONTAINERS[source.kind_of](self, source)
                pending += self.containers[source].children()
            elif source.kind_of in ACTORS and source is not self.top:
                self._make_actor(source)
            else:
                unsupported.append(source)
                pending += source.entities.values()
        if unsupported:
            unsupported.sort(key=lambda source: source.place.line)
            lines = [f"{s.place}: {s.name!r} is a {s.kind_of}, not supported" for s in unsupported]
            raise ModelError(listing(lines, "\n", most=1000))

    def _make_actor(self, source: Object) -> None:
        spec = ACTORS[source.kind_of]
        for old, new in spec.old_names.items():
            for members in (source.properties, source.ports):
                if old in members and new not in members:
                    members[new] = members.pop(old)
                    members[new].name = new
        actor = binding.instantiate(source, self.scopes.of(source), spec)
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
            for name, terminal in terminals.items():
                written = source.ports[name].text("_type") if name in source.ports else None
                for text in (spec.declared.get(name) if spec else None, written):
                    try:
                        inference.declare(terminal, parse_type(text or "unknown"))
                    except expression.ExpressionError as error:
                        raise source.place.error(f"{source.full_name}.{name}: {error}") from None
            if spec is not None:
                inference.rule(terminals, self.scopes.of(source), spec.infer or Types.by_default)
        inference.solve()
        for source, actor in self.actors.items():
            for name, port in actor.origin.ports.items():
                convert_at(port, inference.types[self.wiring.terminals[source][name]])
