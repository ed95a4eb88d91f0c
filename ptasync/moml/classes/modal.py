"""FSMActor, ModalModel and their refinements."""

from __future__ import annotations

from functools import partial
from typing import Any

from ptasync.kernel.composite import Composite, Connection
from ptasync.kernel.director import Director
from ptasync.kernel.port import Input
from ptasync.moml import binding
from ptasync.moml.build import CONTAINERS, DIRECTORS, Builder, Container
from ptasync.moml.inference import Types
from ptasync.moml.machines.chart import Assignment, ChartReader, Machine, Send
from ptasync.moml.machines.names import readings
from ptasync.moml.machines.scheduler import FSMDirector, Style
from ptasync.moml.objects import Link, Object
from ptasync.moml.parameters import Scope
from ptasync.moml.values import BOOLEAN, STRING, UNKNOWN, Type, array_of, lub, type_of
from ptasync.moml.wiring import Terminal

_PACKAGES = ("domains.modal", "domains.fsm")
_STYLES: dict[str, Style] = {
    **{f"{package}.kernel.FSMDirector": "plain" for package in _PACKAGES},
    **{f"{package}.kernel.MultirateFSMDirector": "multirate" for package in _PACKAGES},
    **{f"{package}.kernel.NonStrictFSMDirector": "non-strict" for package in _PACKAGES},
    "domains.hdf.kernel.HDFFSMDirector": "heterochronous",
    "domains.continuous.kernel.HybridModalDirector": "hybrid",
}
_GIVEN = {"errorMessage": STRING, "errorClass": STRING}


class FSMActor(Container):
    """A state machine on its own: it is its own controller."""

    composite: Machine  # type: ignore[assignment]

    def __init__(self, builder: Builder, source: Object) -> None:
        super().__init__(builder, source)
        self.controller = source

    def children(self) -> list[Object]:
        return []

    def director(self) -> Director:
        return FSMDirector()

    def make(self) -> Composite:
        builder, name = self.builder, self.source.name or "model"
        machine = self.composite = Machine(name, self.director(), self.controller, builder.scopes)
        machine.source_of = self._source_of
        self.add_boundary()
        return machine

    def _source_of(self, path: str) -> Object | None:
        return next((s for s, made in self.builder.entities.items() if made._path() == path), None)

    def fill(self) -> None:
        builder, machine = self.builder, self.composite
        terminals = builder.wiring.terminals[self.source]
        ports: dict[str, list[Any]] = {name: [] for name in terminals}
        for (terminal, _), port in self.lanes.items():
            ports[terminal.name].append(port)
        for name, lanes in ports.items():
            machine.names.ports.update(readings(name, lanes))
        machine.names.port_type = lambda name: builder.inference.types[terminals[name]]
        for name in binding.port_parameters(self.source):
            if (parameter := self.scope.own(name)) is not None:
                machine.updates.append((ports[name][0], parameter))
        refinements = {child.name: builder.entities[child] for child in self.children()}
        for name, refinement in refinements.items():
            Composite.add(machine, refinement, machine._unused(name))
        ChartReader(machine, ports, refinements).read()
        builder.inference.rule(terminals, machine.names.scope, self._infer)

    def _infer(self, types: Types) -> None:
        """An output is at least what its actions send, and a variable what they assign to it."""
        actions = [a for arc in self.composite.arcs for a in (*arc.outputs, *arc.commits)]
        assigned: dict[str, Type] = {}
        lookup = partial(self._type_of, types, assigned)
        for action in actions:
            if isinstance(action, Assignment):
                kind = action.value.result_type(lookup)
                assigned[action.name] = lub(assigned.get(action.name, UNKNOWN), kind)
        for action in actions:
            if isinstance(action, Send):
                types.at_least(action.name, action.value.result_type(lookup))

    def _type_of(self, types: Types, assigned: dict[str, Type], name: str) -> Type:
        if (reading := self.composite.names.ports.get(name)) is not None:
            kind = types[reading.name]
            if reading.aspect == "array" and kind != UNKNOWN:
                return array_of(kind)
            return BOOLEAN if reading.aspect == "presence" else kind
        if name in _GIVEN:
            return _GIVEN[name]
        value = types.scope.lookup(name)
        return lub(UNKNOWN if value is None else type_of(value), assigned.get(name, UNKNOWN))


class ModalModel(FSMActor):
    """A controller and its refinements. Their ports mirror the model's, so names join them."""

    def __init__(self, builder: Builder, source: Object) -> None:
        super().__init__(builder, source)
        own = [p for p in source.properties.values() if p.kind_of in _STYLES]
        name = (own[-1].text("controllerName") if own else None) or "_Controller"
        if name not in source.entities:
            raise source.place.error(f"{source.full_name} has no controller {name!r}.")
        self.controller = source.entities[name]
        self._written = own[-1].kind_of if own else None

    def children(self) -> list[Object]:
        return [child for child in self.source.entities.values() if child is not self.controller]

    def declare(self) -> None:
        """Link the namesakes, whatever the file has linked, so that widths and types pass."""
        super().declare()
        source = self.source
        source.relations.clear()
        source.links = []
        for name in self.builder.wiring.terminals[source]:
            mirrors = [child for child in self.children() if self._has_port(child, name)]
            source.ensure("relation", name)
            for path in [name, *(f"{child.name}.{name}" for child in mirrors)] if mirrors else ():
                source.links.append(Link(path, name, None, None, source.place))

    def _has_port(self, child: Object, name: str) -> bool:
        known = self.builder.wiring.terminals[child]
        return name in child.ports or name in known or name in binding.port_parameters(child)

    def director(self) -> Director:
        named = self.source.text("directorClass") or self._written
        if not named:
            return FSMDirector(style="hybrid" if self._is_continuous() else "plain")
        if (style := _STYLES.get(named.strip().removeprefix("ptolemy."))) is None:
            raise self.source.place.error(f"{self.source.name!r} has a {named}, not supported")
        return FSMDirector(style=style)

    def _is_continuous(self) -> bool:
        for holder in list(self.source.upward())[1:]:
            kinds = [p.kind_of for p in holder.properties.values() if p.kind_of in DIRECTORS]
            if kinds or isinstance(self.builder.containers[holder], ModalModel):
                return any(kind.endswith("ContinuousDirector") for kind in kinds)
        return False

    def fill(self) -> None:
        super().fill()
        builder = self.builder
        for (ours, lane), port in self.lanes.items():
            for child in self.children():
                theirs = builder.wiring.terminals[child].get(ours.name)
                if theirs is not None and (theirs.multi or lane == 0):
                    self._join(ours, theirs, port, lane)

    def _join(self, ours: Terminal, theirs: Terminal, port: Any, lane: int) -> None:
        builder, inner = self.builder, self.builder.containers.get(theirs.owner)
        if inner is not None and (theirs, lane) not in inner.lanes:
            return
        mirror = builder.port((theirs, lane))
        if isinstance(mirror, Input) != isinstance(port, Input):
            raise theirs.owner.place.error(
                f"of {ours.owner.full_name}.{ours.name} and its namesake in "
                f"{theirs.owner.name!r}, only one is an input."
            )
        source, target = (mirror, port) if ours.is_output else (port, mirror)
        builder.inference.flow(*((theirs, ours) if ours.is_output else (ours, theirs)))
        if ours.is_output or _is_read(theirs, inner):
            self.composite._connections.setdefault(target, []).append(Connection(source, target))


def _is_read(terminal: Terminal, container: Container | None) -> bool:
    """Every refinement has every input, but waits only for those that it uses."""
    if container is None or isinstance(container, FSMActor):
        return True
    if terminal.name in binding.port_parameters(terminal.owner):
        return True
    return any(bus is not None and len(bus.ends) > 1 for bus in terminal.inside)


def _misplaced(scope: Scope, container: Container) -> Director:
    raise scope.source.place.error(
        f"{scope.source.full_name} is a {scope.source.kind_of}, supported only in a ModalModel."
    )


for _package in _PACKAGES:
    for _name, _kind in {
        "kernel.FSMActor": FSMActor,
        "modal.ModalController": FSMActor,
        "modal.ModalModel": ModalModel,
        "modal.ModalRefinement": ModalModel,
        "modal.Refinement": Container,
        "modal.TransitionRefinement": Container,
    }.items():
        CONTAINERS[f"{_package}.{_name}"] = _kind
DIRECTORS.update(dict.fromkeys(_STYLES, _misplaced))
