"""Loops without a delay: found before the run where they are certain, and else when they stick."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from ptasync.directors.fixed_point.signals import Node, Signals
from ptasync.kernel import graph
from ptasync.kernel.errors import CausalityError, listing
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Level

Vertex: TypeAlias = "Input[Any] | Output[Any] | Node"
Causes: TypeAlias = Callable[[Vertex], Iterable[Vertex]]


def certain_causes(signals: Signals) -> Causes:
    """What must be known before a port can be, whatever the values: through composites too."""

    def causes(vertex: Vertex) -> Iterable[Vertex]:
        if isinstance(vertex, Node):
            return vertex.needs
        if isinstance(vertex, Input):
            return () if vertex.channel is None else (vertex.channel.source,)
        node = signals.wires[vertex].node
        if node.task.inner is not None:
            return node.task.inner.feedthrough(vertex)
        return (node,) if node.task.strict else ()

    return causes


def refuse_certain_loops(level: Level, signals: Signals) -> None:
    suspects = [node for node in signals.ordered if node.unit is not node]
    ports = (port for node in suspects for port in node.needs)
    if loop := _first_loop(ports, certain_causes(signals)):
        raise CausalityError(f"causality loop in {level.name!r}: {loop}. Put a delay in the loop.")


def stuck(level: Level, signals: Signals, nodes: list[Node]) -> CausalityError:
    """The error for a fixed point in which some signals of `nodes` are still unknown."""

    def causes(vertex: Vertex) -> Iterable[Vertex]:
        if isinstance(vertex, Input):
            return (signals.writer(vertex).port,)
        node = vertex if isinstance(vertex, Node) else signals.wires[vertex].node
        return (port for port in node.needs if not port.known)

    loop = _first_loop((port for node in nodes for port in node.needs if not port.known), causes)
    return CausalityError(
        f"causality loop in {level.name!r} at time {level.timeline.seconds}: {loop}. "
        "Put a delay in the loop."
    )


def _first_loop(ports: Iterable[Vertex], causes: Causes) -> str:
    """One loop that no other loop feeds, written the same way whatever the model's order."""
    for members in graph.components(sorted(ports, key=_name), causes):
        if len(members) > 1:
            start = min((v for v in members if isinstance(v, Output)), key=_name)
            cycle = graph.cycle_through(start, causes, set(members))
            inputs = [_name(vertex) for vertex in reversed(cycle) if isinstance(vertex, Input)]
            return listing([_name(start), *inputs], " -> ", most=40)
    return ""


def _name(vertex: Vertex) -> str:
    return vertex.task.name if isinstance(vertex, Node) else vertex.full_name
