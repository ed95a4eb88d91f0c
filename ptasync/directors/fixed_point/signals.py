"""A level as nodes and wires, in an order where each node follows what it depends on."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

from ptasync.directors.queues import QUEUE_LIMIT
from ptasync.directors.stepping import Stepper, rates_to_watch
from ptasync.kernel import graph
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import ModelError
from ptasync.kernel.logs import ActorLog
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Level, Step, Task

MakeStepper: TypeAlias = Callable[[Task, Collection[Input[Any]]], Stepper]


class Wire:
    """An output and its channels. `backlog` holds tokens that wait for a later instant."""

    __slots__ = (
        "backlog",
        "closed",
        "count",
        "early",
        "known",
        "late",
        "links",
        "live",
        "node",
        "plain",
        "port",
        "readers",
        "targets",
        "tokens",
        "value",
    )

    def __init__(self, port: Output[Any], node: Node) -> None:
        self.port = port
        self.node = node
        self.tokens = port.tokens
        self.links = port.channels
        self.targets = [channel.target for channel in port.channels]
        self.early: list[tuple[Input[Any], Node]] = []  # readers that fire on it
        self.late: list[tuple[Input[Any], Node]] = []  # readers that only postfire on it
        self.readers: list[tuple[Input[Any], Node, Unit | None]] = []  # both, and what to fire
        self.closed = False  # its stream ends once the backlog has left
        self.backlog: deque[Any] = deque()
        self.plain = not any(channel.copies for channel in port.channels)
        self.known = True
        self.live = False  # it carries `value` in this instant
        self.value: Any = None
        self.count = 0  # how many tokens the firing set


class Unit:
    """What the agenda holds: one node, or a loop of them."""

    __slots__ = ("members", "queued", "rank", "standing")

    def __init__(self, members: list[Node] | None = None) -> None:
        self.members = members
        self.rank = 0
        self.queued = False
        self.standing = False  # always on the agenda


class Node(Unit):
    """A task. It is `touched` in the instants that it is to be postfired in."""

    __slots__ = (
        "closing",
        "fire",
        "needs",
        "open_inputs",
        "open_outputs",
        "place",
        "postfire",
        "rated",
        "retired",
        "stepper",
        "task",
        "touched",
        "unit",
        "wires",
    )

    def __init__(self, task: Task, late: set[Input[Any]], stepper: MakeStepper) -> None:
        super().__init__()
        self.task = task
        self.stepper = stepper(task, late)
        self.needs = [p for p in task.inputs if p.connected and _waits_for(task, p, late)]
        self.wires = [Wire(port, self) for port in task.outputs]
        self.unit: Unit = self
        self.place = 0  # among all the level's nodes, in order of rank
        self.touched = False
        self.closing = False  # only its own requests keep it going
        self.retired = False
        self.open_inputs = self.open_outputs = 0  # channels not yet ended, or abandoned
        direct = type(self.stepper) is Stepper
        self.fire: Step = task.fire if direct else self.stepper.fire
        self.postfire: Step | None = task.postfire if direct else self.stepper.postfire
        if not self.stepper.commits or (direct and not task.overrides("postfire")):
            self.postfire = None
        self.rated = rates_to_watch(task) if direct else []

    def check_rates(self) -> None:
        """Warn, once, if the actor now asks for other than the one token that it is shown."""
        if changed := [port for port in self.rated if port.rate != 1]:
            self.rated = []
            ActorLog(self.task).warning(
                "it has set the rate of %r to %s, but %s goes on giving it one token at a time. "
                "Put it in a composite under DDF.",
                *(changed[0].name, changed[0].rate, type(self.task.level.director).__name__),
            )


def _waits_for(task: Task, port: Input[Any], late: set[Input[Any]]) -> bool:
    """Whether firing the task needs this input. A sink that only postfires needs none."""
    if task.is_process:
        return port not in late and not (task.actor is not None and task.actor.outside)
    if port.feedthrough and task.overrides("fire"):
        return True
    return task.actor is not None and any(p.rate != 1 for p in _declared_inputs(task.actor))


def _declared_inputs(actor: Actor) -> Iterator[Input[Any]]:
    return (port for port in actor.lowlevel.ports.values() if isinstance(port, Input))


class Signals:
    """With `process_loops`, a process sees a token from its own loop one microstep later."""

    def __init__(self, level: Level, process_loops: bool, stepper: MakeStepper) -> None:
        late = _feedback_into_processes(level) if process_loops else set()
        self.nodes = {task: Node(task, late, stepper) for task in level.tasks}
        self.entry, self.exit = Node(level.entry, late, stepper), Node(level.exit, late, stepper)
        self.exit.needs = []
        self.wires = {w.port: w for node in [self.entry, *self.nodes.values()] for w in node.wires}
        for channel in level.channels:
            if channel.initial or channel.source.initial:
                raise ModelError(
                    f"{channel.name} has initial tokens, but under {type(level.director).__name__} "
                    "a channel holds no queue. Put a Delay or a TimeDelay in the connection."
                )
            reader = self.nodes.get(channel.target.task, self.exit)
            queues = type(reader.stepper) is not Stepper
            channel.capacity = (channel.requested_capacity or QUEUE_LIMIT) if queues else 1
        for reader in [*self.nodes.values(), self.exit]:
            needs = set(reader.needs)
            for channel in reader.task.channels_in():
                wire = self.wires[channel.source]
                (wire.early if channel.target in needs else wire.late).append(
                    (channel.target, reader)
                )
        units: list[Unit] = []
        for members in reversed(graph.components(reversed(self.nodes.values()), readers)):
            cyclic = len(members) > 1 or members[0] in readers(members[0])
            unit = Unit(members) if cyclic else members[0]
            units.append(unit)
            for node in members:
                node.unit = unit
        self.reorder(units)
        for wire in self.wires.values():
            wire.readers = [(port, reader, reader.unit) for port, reader in wire.early]
            wire.readers += [(port, reader, None) for port, reader in wire.late]

    def reorder(self, units: list[Unit]) -> None:
        """Fire in this order, in which every unit must follow those that it waits for."""
        self.units = units
        for rank, unit in enumerate(units):
            unit.rank = rank
        self.ordered = [node for unit in units for node in members_of(unit)]
        for place, node in enumerate(self.ordered):
            node.place = place

    def writer(self, port: Input[Any]) -> Wire:
        assert port.channel is not None
        return self.wires[port.channel.source]


def readers(node: Node) -> Iterator[Node]:
    """The nodes whose firing waits for this one's."""
    return (reader for wire in node.wires for _, reader in wire.early)


def members_of(unit: Unit) -> list[Node]:
    return [unit] if isinstance(unit, Node) else unit.members or []


def _feedback_into_processes(level: Level) -> set[Input[Any]]:
    def onward(task: Task) -> Iterator[Task]:
        targets = (channel.target for channel in task.channels_out())
        return (port.task for port in targets if _waits_for(port.task, port, set()))

    late: set[Input[Any]] = set()
    for members in graph.components(level.tasks, onward):
        inside = set(members)
        for task in members:
            if task.is_process:
                late.update(c.target for c in task.channels_in() if c.source.task in inside)
    return late
