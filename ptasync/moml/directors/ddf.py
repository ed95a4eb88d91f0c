"""Dynamic dataflow: rates may change at each firing, so who fires is decided as the run goes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ptasync.directors.queues import QUEUE_LIMIT
from ptasync.directors.sdf.node import Node, is_short, take
from ptasync.directors.sdf.schedule import Schedule
from ptasync.kernel import graph
from ptasync.kernel.channel import Channel
from ptasync.kernel.composite import CompositeOutput
from ptasync.kernel.errors import Abort, CapacityError, ModelError
from ptasync.kernel.port import Input, Output, Port
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag
from ptasync.moml.directors.sdf import (
    Declaration,
    PtolemySDF,
    PtolemySDFScheduler,
    _Node,
    entity_of,
    places,
)
from ptasync.moml.parameters import Parameter
from ptasync.moml.values import Array


@dataclass(frozen=True, kw_only=True)
class DDF(PtolemySDF):
    """`boundary` lists the rates on the composite's own ports, and `quotas` the entities that
    have a requiredFiringsPerIteration."""

    capacity: int | None = None
    until_deadlock: bool = False
    boundary: Callable[[], Iterable[Declaration]] = tuple
    quotas: Callable[[], Iterable[tuple[object, Parameter]]] = tuple

    def schedule(self, level: Level) -> Scheduler:
        return DDFScheduler(level, self)


class _DynamicNode(_Node):
    """Takes all its inputs before it fires."""

    __slots__ = ()

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.early, self.late = task.channels_in(), []


def _is_enabled(node: Node) -> bool:
    if node.task.is_process:
        return node.can_move()
    return node.task.outcome is None and not any(map(is_short, node.early))


class DDFScheduler(PtolemySDFScheduler):
    """A round fires each enabled actor whose readers all lack tokens. If there is none, it fires
    the enabled ones with the shortest queues. An iteration is a round, or as many as it takes to
    meet the quotas or to come to a deadlock."""

    node = _DynamicNode
    follows_a_schedule = False

    def __init__(self, level: Level, settings: DDF) -> None:
        self._ddf = settings
        self._boundary = list(settings.boundary())
        self._bound = {port for port, _ in self._boundary}
        self._exit_of = {port.inside: port for port in level.outputs}
        super().__init__(level, settings)
        place = places(level)
        self._order = sorted(self.nodes.values(), key=lambda n: place.get(entity_of(n.task), 0))
        # A run to deadlock gives the same tokens however the inputs are staggered. So under DE
        # it need not wait for them all, and an output may come back to another of its inputs.
        gathers = any(port in self._bound for port in level.inputs)
        piecemeal = settings.until_deadlock and self._under_de() and not gathers
        self.strict = not (piecemeal and self.border.inputs)
        self._feeders = {output: self._reaching(output) for output in level.outputs}

    def _reaching(self, output: CompositeOutput) -> list[Input[Any]]:
        if (link := output.inside.channel) is None:
            return []
        return [
            port
            for port in self.level.inputs
            if link in port.inside.channels
            or link.source.task
            in graph.reachable([c.target.task for c in port.inside.channels], Task.readers)
        ]

    def feedthrough(self, output: Output[Any]) -> Iterable[Input[Any]]:
        return next(
            (ports for port, ports in self._feeders.items() if port is output and not self.strict),
            self.level.inputs,
        )

    def _read_declarations(self) -> None:
        """The rate of a multiport may be an array, with an element for each channel."""
        lanes: Counter[Parameter] = Counter()
        for port, parameter in (*self._declared, *self._boundary):
            value = parameter.value
            if isinstance(value, Array) and lanes[parameter] < len(value):
                value = value[lanes[parameter]]
                lanes[parameter] += 1
            if not isinstance(value, int) or value < 0:
                raise parameter.error(
                    f"a rate is a whole number, zero or more, or one for each channel, not {value}."
                )
            if parameter.name != "tokenInitProduction":
                port.rate = int(value)

    def plan(self) -> None:
        level = self.level
        self._read_declarations()
        room = dict.fromkeys(level.channels, QUEUE_LIMIT)
        self.schedule = Schedule(dict.fromkeys(level.tasks, 1), [], room)

    def _follow_plan(self) -> None:
        super()._follow_plan()
        self.iteration.revocable = False

    def refresh(self) -> None:
        self._read_declarations()

    async def start(self) -> None:
        await super().start()
        tasks: dict[object, Task] = {entity_of(task): task for task in self.level.tasks}
        self._quotas: dict[Task, int] = {}
        for entity, parameter in self._ddf.quotas():
            if not isinstance(parameter.value, int):
                raise parameter.error(f"it must be a whole number, not {parameter.value}.")
            if entity in tasks:
                self._quotas[tasks[entity]] = int(parameter.value)
        self._stuck = False
        self._instant: Tag | None = None
        self._seen: set[Port] = set()
        self._sent: dict[Port, list[Any]] = {}

    async def fire(self) -> None:
        if self.strict:
            await super().fire()
            return
        if self._instant != (now := (self.timeline.ticks, self.timeline.microstep)):
            self._instant, self._seen, self._sent = now, set(), {}
        fresh = [p for p in self.border.inputs if p.known and p not in self._seen]
        self._seen.update(fresh)
        if not self.timeline.trial and any(port.present for port in fresh):
            for port in fresh:
                for token in port.values:
                    self.border.admit(port.inside, token)
            self._fed = True
            await self._iterate()
        openings = dict(zip(self.level.outputs, self._opening, strict=False))
        for output, feeders in self._feeders.items():
            if all(port.known for port in feeders):
                if output not in self._sent:
                    self._sent[output] = self._take(output) if self._fed else []
                output.clear()
                output.tokens += openings.get(output, []) + self._sent[output]

    async def _tick(self) -> list[list[Any]]:
        border = self.border
        for port in border.inputs:
            for token in port.values:
                border.admit(port.inside, token)
        self._fed = all(border.unspent[p.inside] >= p.rate for p in self._gathering())
        if not self._fed:
            return []
        border.spend()
        await self._iterate()
        return [self._take(output) for output in self.level.outputs]

    def _gathering(self) -> list[Any]:
        return [port for port in self.border.inputs if port in self._bound]

    def _take(self, output: CompositeOutput) -> list[Any]:
        if (link := output.inside.channel) is None:
            return []
        if output not in self._bound:
            return take(link, len(link.buffer))
        if len(link.buffer) < output.rate:
            raise ModelError(
                f"{output.full_name} has a tokenProductionRate of {output.rate}, but an iteration "
                f"gave it {len(link.buffer)}. Correct the rate, or give the actor that feeds it a "
                "requiredFiringsPerIteration."
            )
        return take(link, output.rate)

    async def _iterate(self) -> None:
        engine = self.engine
        goals = {task: task.firings + quota for task, quota in self._quotas.items()}
        while True:
            chosen = self._choose()
            self._stuck = not chosen
            for node in chosen:
                self.iteration.steps = [(node, 1, "whole")]
                await self.iteration.run()
                self._check_room(node)
            short = any(t.firings < goal and t.outcome is None for t, goal in goals.items())
            if self._stuck or not (short or self._ddf.until_deadlock):
                return
            engine.credit -= len(chosen)
            if engine.credit < 0 and engine.needs_turn():
                await engine.give_turn()
            if engine.concluding or engine.stopping:
                return

    def _choose(self) -> list[Node]:
        self._read_declarations()
        backlogs = {node: self._backlog(node) for node in self._order if _is_enabled(node)}
        least = min(backlogs.values(), default=0)
        return [node for node, backlog in backlogs.items() if backlog == least]

    def _backlog(self, node: Node) -> int:
        """The longest of its output queues that already satisfy their reader, or -1."""
        return max((len(c.buffer) for c in node.onward if self._satisfies(c)), default=-1)

    def _satisfies(self, channel: Channel) -> bool:
        if (output := self._exit_of.get(channel.target)) is None:
            return not is_short(channel)
        return output in self._bound and len(channel.buffer) >= output.rate

    def _check_room(self, node: Node) -> None:
        most = self._ddf.capacity
        for channel in node.links:
            if most is not None and len(channel.buffer) > most:
                node.task.report(
                    CapacityError(
                        f"{channel.name} would hold {len(channel.buffer)} tokens, and "
                        f"maximumReceiverCapacity is {most}. Raise it, or balance the rates."
                    )
                )
                raise Abort

    async def postfire(self) -> None:
        self.iterations += self._fed
        if self._fed and self._stuck:
            feeds = self.level.entry.channels_out() if self.level.owner is not None else []
            self.finished = not any(map(is_short, feeds))
        self.iteration.irregular.clear()
        self._results = self._opened = None
        self._fed, self._due, self._opening = False, [], []
        self._read_declarations()
        unspent, gathering = self.border.unspent, self._gathering()
        spare = any(unspent[port.inside] for port in gathering)
        self.eager = spare and all(unspent[port.inside] >= port.rate for port in gathering)
