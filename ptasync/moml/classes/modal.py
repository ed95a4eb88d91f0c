"""FSMActor, ModalModel and their refinements."""

from __future__ import annotations

from functools import partial
from typing import Any

from ptasync.directors.ct import CT
from ptasync.kernel.composite import Composite, Connection
from ptasync.kernel.port import Input
from ptasync.lowlevel import Director
from ptasync.moml import binding, names
from ptasync.moml.build import CONTAINERS, DIRECTORS, Builder, Container
from ptasync.moml.directors.local_time import number
from ptasync.moml.inference import Types
from ptasync.moml.machines.chart import Assignment, ChartReader, Machine, Send
from ptasync.moml.machines.director import FSMDirector, Style
from ptasync.moml.machines.names import readings
from ptasync.moml.objects import Link, Object
from ptasync.moml.parameters import Scope
from ptasync.moml.values import BOOLEAN, STRING, UNKNOWN, Type, array_of, lub, type_of
from ptasync.moml.wiring import Terminal

_STYLES: dict[str, Style] = {
    "domains.modal.kernel.FSMDirector": "plain",
    "domains.modal.kernel.MultirateFSMDirector": "multirate",
    "domains.modal.kernel.NonStrictFSMDirector": "non-strict",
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
        return FSMDirector(style="bare")

    def make(self) -> Composite:
        builder, name = self.builder, self.source.name or "model"
        machine = self.composite = Machine(name, self.director(), self.controller, builder.scopes)
        machine.source_of = self._source_of
        self.add_boundary()
        return machine

    def _source_of(self, path: str) -> Object | None:
        return next(
            (s for s, made in self.builder.entities.items() if made.lowlevel.path == path), None
        )

    def tolerance(self) -> float | None:
        """How near is equal in a guard. None: it must be exact."""
        return None

    def signals(self, entity: Object) -> dict[str, list[str]]:
        """For each port of the controller or a refinement, the machine's ports that it is on."""
        return {name: [name] for name in self.builder.wiring.terminals[self.source]}

    def lanes_of(self, signals: list[str]) -> list[tuple[Terminal, Any]]:
        return [(t, p) for name in signals for (t, _), p in self.lanes.items() if t.name == name]

    def fill(self) -> None:
        builder, machine = self.builder, self.composite
        terminals: dict[str, Terminal] = {}
        ports: dict[str, list[Any]] = {}
        for name, signals in self.signals(self.controller).items():
            lanes = self.lanes_of(signals)
            terminals[name], ports[name] = lanes[0][0], [port for _, port in lanes]
            machine.names.ports.update(readings(name, ports[name]))
        machine.names.port_type = lambda name: builder.inference.types[terminals[name]]
        refinements = {child.name: builder.entities[child] for child in self.children()}
        for name, refinement in refinements.items():
            Composite.add(machine, refinement, machine.lowlevel.unused_name(name))
        ChartReader(machine, ports, refinements, self.tolerance()).read()
        builder.inference.rule(terminals, machine.names.scope, self._infer)

    def _infer(self, types: Types) -> None:
        """An output is at least what its actions send, and a variable what they assign to it."""
        actions = [a for t in self.composite.transitions for a in (*t.outputs, *t.commits)]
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
        """Link the refinements anew, one relation to a port, so that widths pass to them."""
        super().declare()
        source, links = self.source, []
        for child in self.children():
            for name, signals in self.signals(child).items():
                links += [(f"{child.name}.{name}", signal) for signal in signals]
                if name in child.ports and name in source.ports and signals == [name]:
                    _mirror(source.ports[name], child.ports[name])
        links += [(signal, signal) for signal in dict.fromkeys(signal for _, signal in links)]
        source.relations.clear()
        source.links = [Link(port, signal, None, None, source.place) for port, signal in links]
        for _, signal in links:
            source.ensure("relation", signal)

    def signals(self, entity: Object) -> dict[str, list[str]]:
        mirrored = super().signals(entity)
        if entity is self.controller:
            return mirrored
        return {name: on for name, on in mirrored.items() if self._has_port(entity, name)}

    def _has_port(self, child: Object, name: str) -> bool:
        known = self.builder.wiring.terminals[child]
        return name in child.ports or name in known or name in binding.port_parameters(child)

    def director(self) -> Director:
        named = self.source.text("directorClass") or self._written
        if not named:
            return FSMDirector(style="hybrid" if self._solver() else "plain")
        if (style := _STYLES.get(names.current(named.strip()))) is None:
            raise self.source.place.error(f"{self.source.name!r} has a {named}, not supported")
        return FSMDirector(style=style)

    def _solver(self) -> Object | None:
        """The director directly around it, if that is a ContinuousDirector."""
        for holder in list(self.source.upward())[1:]:
            found = [p for p in holder.properties.values() if p.kind_of in DIRECTORS]
            if found or isinstance(self.builder.containers[holder], ModalModel):
                return next((p for p in found if p.kind_of.endswith("ContinuousDirector")), None)
        return None

    def tolerance(self) -> float | None:
        director = self.composite.director
        if not isinstance(director, FSMDirector) or director.style != "hybrid":
            return None
        solver = self._solver()
        return (solver and number(self.builder.scopes.of(solver).own("errorTolerance"))) or 1e-4

    def fill(self) -> None:
        super().fill()
        for child in self.children():
            for name, signals in self.signals(child).items():
                theirs, lanes = self.builder.wiring.terminals[child][name], self.lanes_of(signals)
                for lane, (ours, port) in enumerate(lanes if theirs.multi else lanes[:1]):
                    self._join(ours, theirs, port, lane)

    def _join(self, ours: Terminal, theirs: Terminal, port: Any, lane: int) -> None:
        builder, inner = self.builder, self.builder.containers.get(theirs.owner)
        if inner is not None and (theirs, lane) not in inner.lanes:
            return
        mirror = builder.port((theirs, lane))
        if isinstance(mirror, Input) != isinstance(port, Input):
            raise theirs.owner.place.error(
                f"{theirs.owner.full_name}.{theirs.name} is joined to {ours.name!r}, and a "
                "refinement can only read the model's inputs and write its outputs."
            )
        source, target = (mirror, port) if ours.is_output else (port, mirror)
        builder.inference.flow(*((theirs, ours) if ours.is_output else (ours, theirs)))
        if ours.is_output or _is_read(theirs, inner):
            self.composite.lowlevel.connections.setdefault(target, []).append(
                Connection(source, target)
            )


class WiredModalModel(ModalModel):
    """An ordinary composite with an FSMDirector: the file's links say what is joined."""

    def declare(self) -> None:
        source = self.source
        self._signals: dict[str, dict[str, list[str]]] = {}
        if CONTAINERS[source.kind_of] is not ModalModel:
            self._read_links()
        super().declare()

    def _read_links(self) -> None:
        source = self.source
        ends = [(*(link.port or "").rpartition(".")[::2], link) for link in source.links]
        signals: dict[str | None, str] = {}
        for owner, port, link in ends:
            if not owner and (not port or signals.setdefault(link.relation, port) != port):
                raise link.place.error("in a modal model, give each port one relation of its own.")
        self._signals = {name: {} for name in source.entities}
        for owner, port, link in ends:
            if owner and link.relation is not None:
                if owner not in self._signals:
                    raise link.place.error(f"the link to {link.port!r} names no actor.")
                if link.relation not in signals:  # from a refinement to the controller
                    signals[link.relation] = link.relation
                    source.ensure("port", link.relation).ensure("property", "output")
                self._signals[owner].setdefault(port, []).append(signals[link.relation])

    def signals(self, entity: Object) -> dict[str, list[str]]:
        return self._signals[entity.name] if self._signals else super().signals(entity)


def _mirror(ours: Object, theirs: Object) -> None:
    """A refinement's port that the file gives no direction takes after the model's."""
    if not any(binding.has_flag(theirs, side) for side in ("input", "output")):
        for flag in ("input", "output", "multiport"):
            if binding.has_flag(ours, flag):
                theirs.ensure("property", flag).value = None


def _is_read(terminal: Terminal, container: Container | None) -> bool:
    """Every refinement has every input, but waits only for those that it uses."""
    if container is None or isinstance(container, FSMActor):
        return True
    if isinstance(container.composite.director, CT):
        return True  # any token makes it take a step of zero
    if terminal.name in binding.port_parameters(terminal.owner):
        return True
    return any(bus is not None and len(bus.ends) > 1 for bus in terminal.inside)


def _misplaced(scope: Scope, container: Container) -> Director:
    raise scope.source.place.error(
        f"{scope.source.full_name} is a {scope.source.kind_of}, supported only in a ModalModel."
    )


CONTAINERS.update(
    {
        "domains.modal.kernel.FSMActor": FSMActor,
        "domains.modal.modal.ModalController": FSMActor,
        "domains.modal.modal.ModalModel": ModalModel,
        "domains.modal.modal.ModalRefinement": ModalModel,
        "domains.modal.modal.Refinement": Container,
        "domains.modal.modal.TransitionRefinement": Container,
        **dict.fromkeys(_STYLES, WiredModalModel),
    }
)
DIRECTORS.update(dict.fromkeys(_STYLES, _misplaced))
