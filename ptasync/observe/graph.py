"""A model's structure as plain data, for drawing. The model may be running or not, or unsound."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ptasync.directors.modal.machine import Modal, ModalDirector, ModalInfo
from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import CompositeInput, CompositeOutput, Director, Port
from ptasync.observe.labels import transition_label
from ptasync.runtime.placement import PLACEMENT, placement_of


def describe(model: Composite, version: int = 0) -> dict[str, Any]:
    """The nodes, outer before inner, and an edge for each channel that a run has or would have.

    An edge names a multiport as a whole at its ends, and the lane in its id.
    """
    opaque = _opaque(model)
    entities = list(walk(model))
    shown = entities if isinstance(model, Modal) or model.lowlevel.ports else entities[1:]
    edges = [edge for entity in entities for edge in _edges_into(entity, model, opaque)]
    feedback = _feedback([edge for edge in edges if not edge.on_border], edges)
    return {
        "name": model.lowlevel.name,
        "director": director_name(model.director),
        "version": version,
        "nodes": [_node(entity, model, shown is entities) for entity in shown],
        "edges": [
            {
                "id": f"{edge.source.full_name} -> {edge.target.full_name}",
                "source": _end(edge.source),
                "target": _end(edge.target),
                "feedback": edge in feedback,
                "initial": edge.initial,
            }
            for edge in edges
        ],
    }


def walk(model: Composite) -> Iterator[Entity]:
    """The model and all that is in it, each composite before its contents."""
    pending: list[Entity] = [model]
    while pending:
        yield (entity := pending.pop())
        if isinstance(entity, Composite):
            pending += reversed(entity.lowlevel.children.values())


def marked_worker(entity: Entity) -> str | None:
    """The name of the worker that the nearest `remote` mark, on it or around it, gives it to."""
    marked = entity.lowlevel.marked(PLACEMENT)
    return None if marked is None else placement_of(marked).worker or marked.lowlevel.label


def director_name(director: Director | None) -> str | None:
    """The name of the model of computation, also for a subclass of its director."""
    if director is None or isinstance(director, ModalDirector):
        return None if director is None else "Modal"
    ours = [k for k in type(director).__mro__ if k.__module__.startswith("ptasync.directors.")]
    return (ours[0] if ours else type(director)).__name__


@dataclass(frozen=True, eq=False)
class _Edge:
    source: Port
    target: Port
    initial: int
    on_border: bool  # one end is a composite's port, seen from inside

    @property
    def writer(self) -> int:
        return id(self.source.owner)

    @property
    def reader(self) -> int:
        return id(self.target.owner)


def _opaque(model: Composite) -> set[int]:
    """The composites that get a level of their own, by the rule that elaboration follows."""
    found = {id(model)}
    pending = [(model, model.director, model.director)]
    while pending:
        composite, level, lender = pending.pop()
        # A machine joins its ports as a run begins. Other classes do more then than that.
        if type(composite.lowlevel) is ModalInfo and not composite.lowlevel.running:
            with suppress(ModelError):  # an unsound machine is drawn as far as it goes
                composite.lowlevel.prepare()
        for child in composite.lowlevel.children.values():
            if not isinstance(child, Composite):
                continue
            own, in_mode = child.director, isinstance(level, ModalDirector)
            if own is None and in_mode and lender is not None:
                own = lender.inherited()
            if own is None or (level and level.absorbs(own) and not child.lowlevel.on_task):
                pending.append((child, level, lender))
            else:
                found.add(id(child))
                pending.append((child, own, lender if isinstance(own, ModalDirector) else own))
    return found


def _edges_into(entity: Entity, model: Composite, opaque: set[int]) -> Iterator[_Edge]:
    if isinstance(entity, Composite) and id(entity) not in opaque:
        return
    for port in entity.lowlevel.ports.values():
        leaves = isinstance(port, CompositeOutput)
        place = entity if leaves else entity.lowlevel.parent
        if not isinstance(place, Composite) or not (leaves or isinstance(port, Input)):
            continue
        for lane in port if leaves or entity is not model else ():
            for connection in place.lowlevel.connections.get(lane, ()):
                source, initial = _back(connection.source, opaque)
                if source is not None:
                    initial += len(connection.initial) + len(getattr(source, "initial", ()))
                    border = leaves or isinstance(source, CompositeInput)
                    yield _Edge(source, lane, initial, border)


def _back(source: Port, opaque: set[int]) -> tuple[Port | None, int]:
    """The writer behind the ports of transparent composites, and the tokens on the way."""
    seen, initial = set(), 0
    while isinstance(owner := source.owner, Composite) and id(owner) not in opaque:
        place = owner if isinstance(source, CompositeOutput) else owner.lowlevel.parent
        if place is None or source in seen or not place.lowlevel.connections.get(source):
            return None, 0
        seen.add(source)
        step = place.lowlevel.connections[source][0]
        source, initial = step.source, initial + len(step.initial)
    return source, initial


def _feedback(inner: list[_Edge], edges: list[_Edge]) -> set[_Edge]:
    """The edges that lead back, on a walk from the sources. Without them there is no cycle."""
    onward: defaultdict[int, list[_Edge]] = defaultdict(list)
    for edge in inner:
        onward[edge.writer].append(edge)
    fed = {edge.reader for edge in inner}
    roots = [node for node in onward if node not in fed]
    roots += (edge.reader for edge in edges if isinstance(edge.source, CompositeInput))
    roots += (edge.reader for edge in inner if edge.initial)
    roots += sorted(onward, key=lambda node: all(e.initial for e in onward[node]))
    back: set[_Edge] = set()
    on_path: dict[int, bool] = {}
    for root in roots:
        if root in on_path:
            continue
        on_path[root] = True
        path = [(root, iter(onward[root]))]
        while path:
            node, rest = path[-1]
            if (step := next(rest, None)) is None:
                on_path[node] = False
                path.pop()
            elif step.reader not in on_path:
                on_path[step.reader] = True
                path.append((step.reader, iter(onward[step.reader])))
            elif on_path[step.reader]:
                back.add(step)
    return back


def _end(port: Port) -> dict[str, str]:
    owner = port.owner
    assert owner is not None
    name = port.name if port.name in owner.lowlevel.ports else port.name.rpartition("[")[0]
    return {"node": owner.lowlevel.path, "port": name}


def _node(entity: Entity, model: Composite, model_is_shown: bool) -> dict[str, Any]:
    parent = None if entity is model else entity.lowlevel.parent
    if parent is model and not model_is_shown:
        parent = None
    kind = "process" if hasattr(type(entity), "run") else "actor"
    director = None
    if isinstance(entity, Composite):
        kind = "modal" if isinstance(entity, Modal) else "composite"
        director = director_name(entity.director)
    return {
        "id": entity.lowlevel.path,
        "name": entity.lowlevel.name,
        "parent": None if parent is None else parent.lowlevel.path,
        "kind": kind,
        "class": type(entity).__name__,
        "director": director,
        "worker": marked_worker(entity),
        "inputs": [name for name, port in entity.lowlevel.ports.items() if isinstance(port, Input)],
        "outputs": [
            name for name, port in entity.lowlevel.ports.items() if isinstance(port, Output)
        ],
        **(_machine(entity) if isinstance(entity, Modal) else {"states": [], "transitions": []}),
    }


def _machine(machine: Modal) -> dict[str, Any]:
    states, refinements = machine.lowlevel.states.values(), machine.lowlevel.refinements
    return {
        "states": [
            {
                "name": state.name,
                "initial": state is machine.lowlevel.first_state(),
                "final": state.final,
                "refinement": next((r.lowlevel.path for r in refinements(state)), None),
            }
            for state in states
        ],
        "transitions": [
            {"source": state.name, "target": t.target.name, "label": transition_label(t)}
            for state in states
            for t in state.transitions
        ],
    }
