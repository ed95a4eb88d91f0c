"""Makes a change's edits to the composites, as they would be made before a run."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite, Connection
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, suggest
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import CompositeInput, CompositeOutput, Port, UndoLog


class Editor:
    """It notes what it has done, for the run's tasks and channels to follow."""

    def __init__(self, model: Composite, home: Composite, undo: UndoLog) -> None:
        self.added: list[Entity] = []
        self.removed: list[Entity] = []
        self.rewired: dict[Port, None] = {}  # targets that have another connection, or none
        self.made: set[int] = set()  # the ids of connections that are new, and not handed on
        self.successors: set[int] = set()  # ids, since a dataclass actor cannot be hashed
        self.heirs: dict[Port, Port] = {}  # where the tokens that wait at an input go
        self.expendable: list[Entity | Port] = []
        self.values: dict[int, tuple[Actor, dict[str, Any]]] = {}
        self.new_lanes: list[Port] = []
        self.lost_lanes: list[Port] = []
        self._loose: dict[Port, None] = {}
        self._own = UndoLog()  # edits to newcomers, which must stand while they initialize
        self._names: list[tuple[Entity, str]] = []
        self._model, self._home, self._undo = model, home, undo

    def find(self, named: Any) -> Any:
        """The actor or port, which must be in the model as the edits so far have left it."""
        found = self._model[named] if isinstance(named, str) else named
        entity = found.owner if isinstance(found, Port) else found
        if not isinstance(entity, Entity):
            raise ModelError(f"{named!r} is not an actor, a port, or the path of one.")
        if not self.holds(entity):
            raise ModelError(
                f"{entity.lowlevel.label!r} is not in {self._model.lowlevel.label!r}: it was never "
                "added, or has been removed."
            )
        return found

    def holds(self, entity: Entity | None) -> bool:
        while entity is not None and (parent := entity.lowlevel.parent) is not None:
            entity = (
                parent if parent.lowlevel.children.get(entity.lowlevel.name) is entity else None
            )
        return entity is self._model

    def add(self, entity: Entity, name: str | None, to: Composite | str | None) -> None:
        place = self.find(self._home if to is None else to)
        if not isinstance(place, Composite):
            raise ModelError(f"cannot add to {place!r}: it is not a composite.")
        before = entity.lowlevel.name if isinstance(entity, Entity) else ""
        with _unlocked(place):
            place.add(entity, name)
        self._names.append((entity, before))
        children, name = place.lowlevel.children, entity.lowlevel.name
        self._undo.do(partial(children.__setitem__, name, entity), partial(children.pop, name))
        self.added.append(entity)

    def remove(self, named: Entity | str, forward: object, discard: bool) -> None:
        entity, place = self._member(named)
        inputs = [lane for lane in _lanes(entity) if lane in place.lowlevel.connections]
        if forward is not None:
            heir = self.find(forward)
            if not _reads(heir) or heir.multi:
                raise ModelError(f"forward takes one input port or lane, and {heir!r} is not one.")
            self.heirs.update(dict.fromkeys(inputs, heir))
        for lane in inputs:
            self._cut(place, lane)
        for lane in _lanes(entity):
            for target in list(place.lowlevel.onward(lane)):
                self.expendable += [target] if discard else []
                self._cut(place, target)
        children, name = place.lowlevel.children, entity.lowlevel.name
        self._undo.do(partial(children.pop, name), partial(children.__setitem__, name, entity))
        self.removed.append(entity)
        if discard:
            self.expendable.append(entity)

    def replace(self, named: Entity | str, new: Entity, discard: bool) -> None:
        old, place = self._member(named)
        targets = [lane for lane in _lanes(old) if lane in place.lowlevel.connections]
        targets += [target for lane in _lanes(old) for target in place.lowlevel.onward(lane)]
        connections = [place.lowlevel.connections[target][0] for target in dict.fromkeys(targets)]
        self.remove(old, None, discard)
        self.add(new, old.lowlevel.name, place)
        self.successors.add(id(new))
        used = {port for step in connections for port in (step.source, step.target)}
        twins: dict[Port, Port] = {}
        for name, port in old.lowlevel.ports.items():
            if not used.isdisjoint(port):
                twin = _twin(port, new, name)
                while twin.multi and len(twin) < len(port):
                    self._lane(twin)
                twins.update(zip(port, twin, strict=False))
        for step in connections:
            source, target = (twins.get(port, port) for port in (step.source, step.target))
            self._join(place, dataclasses.replace(step, source=source, target=target))
            if target is not step.target:
                self.heirs[step.target] = target

    def connect(self, output: object, input: object, options: dict[str, Any]) -> None:
        source, target = self.find(output), self.find(input)
        owner = getattr(source, "owner", None) or self._model
        inside = isinstance(source, CompositeInput)
        place = owner if inside else owner.lowlevel.parent or self._model
        assert isinstance(place, Composite)
        with _unlocked(place):
            place.lowlevel.check_end(source, True)
            place.lowlevel.check_end(target, False)
            source, target = (self._lane(p) if p.multi else p for p in (source, target))
            if target in place.lowlevel.connections:
                self._cut(place, target)
            place.connect(source, target, **options)  # type: ignore[arg-type]
        [connection] = place.lowlevel.connections[target]
        place.lowlevel.unlink(connection)
        self._join(place, connection)
        self.made.add(id(connection))

    def disconnect(self, input: object, discard: bool) -> None:
        port = self.find(input)
        if not (_reads(port) or isinstance(port, CompositeOutput)):
            raise ModelError(f"disconnect() takes the input at a connection's end, not {port!r}.")
        place: Any = port.owner if isinstance(port, CompositeOutput) else port.owner.lowlevel.parent
        lanes = [lane for lane in port if place and lane in place.lowlevel.connections]
        if not lanes:
            raise ModelError(f"{port.full_name} is not connected.")
        _refuse_fixed(place)
        for lane in lanes:
            self._cut(place, lane)
        if discard:
            self.expendable += lanes

    def set(self, named: Entity | str, values: dict[str, Any]) -> None:
        actor = self.find(named)
        if not isinstance(actor, Actor):
            raise ModelError(
                f"set() takes an atomic actor, and {actor!r} is not one. To change a composite's "
                "director or a modal model's variables, replace the composite."
            )
        for name in values.keys() - actor.lowlevel.fields.keys():
            hint = suggest(name, actor.lowlevel.fields)
            raise ModelError(f"{actor.lowlevel.label!r} has no parameter {name!r}. {hint}")
        self.values.setdefault(id(actor), (actor, {}))[1].update(values)

    def finish(self) -> None:
        """Take away the lanes that have lost their connections. Later lanes move up."""
        for lane in self._loose:
            owner = lane.owner
            if owner is None or (place := owner.lowlevel.parent) is None or not self.holds(owner):
                continue
            port = owner.lowlevel.ports.get(lane.name.partition("[")[0], lane)
            if port is lane or lane in place.lowlevel.connections or place.lowlevel.onward(lane):
                continue
            index = port.lanes.index(lane)
            undo = self._undo if owner.lowlevel.running else self._own
            undo.remove(port.lanes, lane, index)
            self.lost_lanes.append(lane)
            for number, later in enumerate(port.lanes[index:], index):
                undo.set(later, "name", f"{port.name}[{number}]")

    def disown(self) -> None:
        """After a refusal, leave what was to be added free to go elsewhere."""
        self._own.undo()
        for entity, name in self._names:
            entity.lowlevel.name, entity.lowlevel.parent = name, None

    def _member(self, named: Entity | str) -> tuple[Entity, Composite]:
        entity = self.find(named)
        if not isinstance(entity, Entity) or entity.lowlevel.parent is None:
            raise ModelError(f"{entity!r} is not an actor or a composite inside the model.")
        _refuse_fixed(entity.lowlevel.parent)
        return entity, entity.lowlevel.parent

    def _lane(self, port: Port) -> Port:
        lane = port.copy_for(port.owner, f"{port.name}[{len(port)}]", False)
        running = port.owner is not None and port.owner.lowlevel.running
        (self._undo if running else self._own).insert(port.lanes, lane)
        self.new_lanes.append(lane)
        return lane

    def _join(self, place: Composite, step: Connection) -> None:
        self._undo.do(partial(place.lowlevel.link, step), partial(place.lowlevel.unlink, step))
        self.rewired[step.target] = None

    def _cut(self, place: Composite, target: Port) -> None:
        [step] = place.lowlevel.connections[target]
        self._undo.do(partial(place.lowlevel.unlink, step), partial(place.lowlevel.link, step))
        self.rewired[target] = self._loose[target] = self._loose[step.source] = None


def _lanes(entity: Entity) -> Iterator[Port]:
    return (lane for port in entity.lowlevel.ports.values() for lane in port)


def _reads(port: object) -> bool:
    return isinstance(port, Input)


def _twin(port: Port, new: Entity, name: str) -> Port:
    twin = new.lowlevel.ports.get(name)
    kind = "output" if isinstance(port, Output) else "input"
    if twin is None or _reads(twin) != _reads(port) or twin.multi != port.multi:
        raise ModelError(
            f"{port.full_name} is connected, but its replacement has no "
            f"{'multiport ' * port.multi}{kind} of that name. Use remove(), add() and connect()."
        )
    return twin


def _refuse_fixed(place: Composite) -> None:
    if why := place.lowlevel.why_fixed():
        raise ModelError(why)
    if place.lowlevel.origin:
        raise ModelError(
            f"{place.lowlevel.label!r} was loaded from MoML, so what is in it cannot be changed: "
            "its types and parameters were worked out from the whole file."
        )


@contextmanager
def _unlocked(place: Composite) -> Iterator[None]:
    _refuse_fixed(place)
    running, place.lowlevel.running = place.lowlevel.running, False
    try:
        yield
    finally:
        place.lowlevel.running = running
