"""SDF with Ptolemy II's habits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.de import DE
from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.directors.sdf.balance import Party, party_of, repetitions
from ptasync.directors.sdf.node import Node, is_short, take
from ptasync.directors.sdf.schedule import Phase, Simulation, initial_tokens
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel import graph
from ptasync.kernel.channel import Channel
from ptasync.kernel.composite import Composite
from ptasync.kernel.director import Director
from ptasync.kernel.entity import Entity
from ptasync.kernel.port import Output, Port, check_rate
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.parameters import Parameter

Declaration = tuple[Port, Parameter]
"""A port, and its tokenConsumptionRate, tokenProductionRate or tokenInitProduction."""


def has_queues(task: Task) -> bool:
    """Whether the task's channels can hold tokens before the run starts."""
    return isinstance(task.level.director, SDF | PN)


@dataclass(frozen=True, kw_only=True)
class PtolemySDF(SDF):
    """`declarations` lists the rates that the file puts on the ports of this level's actors."""

    clock: LocalClock = field(compare=False, repr=False)
    vectorization: int = 1
    rates_change: bool = False
    declarations: Callable[[], Iterable[Declaration]] = tuple

    def schedule(self, level: Level) -> Scheduler:
        return PtolemySDFScheduler(level, self)

    def absorbs(self, inner: Director) -> bool:
        return False


class _DepthFirst(Simulation):
    """Whoever became ready last fires first. Models that share variables can tell the order."""

    def _fire_all(self) -> None:
        level = self._level
        place = places(level)
        ordered = sorted(level.tasks, key=lambda task: place.get(entity_of(task), 0))

        def fed_by(task: Task) -> list[Task]:
            return [
                channel.target.task
                for port in task.outputs
                for channel in sorted(port.channels, key=lambda c: place.get(c.target, 0))
                if self._tokens[channel] and channel.target.task in self._left
            ]

        stack = [task for task in ordered if not self._wanted(task)]
        stack += [reader for task in (*ordered, level.entry) for reader in fed_by(task)]
        while stack:
            if self._advance(task := stack.pop()):
                stack += [task, *fed_by(task)]


def entity_of(task: Task) -> Entity | None:
    return task.actor if task.inner is None else task.inner.level.composite


def places(level: Level) -> dict[object, int]:
    """Numbers the level's entities, and the inputs that are linked in it, in the file's order."""
    return {item: number for number, item in enumerate(_as_written(level.composite))}


def _as_written(composite: Composite) -> Iterator[object]:
    yield from composite.lowlevel.connections
    for child in composite.lowlevel.children.values():
        if isinstance(child, Composite) and child.director is None:
            yield from _as_written(child)
        yield child


class _Node(Node):
    """Fires whenever the schedule says so. An input that lacks its token is absent."""

    __slots__ = ()

    def begin(self, phase: Phase) -> bool:
        task = self.task
        if task.outcome is not None or (phase == "postfire" and not self.halfway):
            return False
        if task.is_process:
            return super().begin(phase)
        for channel in self.late if phase == "postfire" else self.early:
            port = channel.target
            if port.rate == 1 and channel.buffer:
                port.token, port.present, port.batch = channel.buffer.popleft(), True, None
            elif task.inner is None and is_short(channel):
                port.show([])
            else:
                port.show(take(channel, port.rate))
        return True

    def overproduced(self, port: Output[Any]) -> None:
        """The surplus waits in the channel."""


class PtolemySDFScheduler(SDFScheduler):
    """Streams never end here: the level is over after the iteration in which an actor finishes.

    Nested, it iterates only when its inputs have brought all that an iteration takes.
    """

    streaming = False
    node = _Node

    def __init__(self, level: Level, settings: PtolemySDF) -> None:
        self._settings = settings
        self._declared = [
            (port, parameter)
            for port, parameter in settings.declarations()
            if not isinstance(port.task.inner, PtolemySDFScheduler)  # it works out its own
        ]
        self._ports = [port for c in level.channels for port in (c.source, c.target)]
        self._ports = [port for port in self._ports if isinstance(party_of(port), Task)]
        self._volatile = settings.rates_change or any(t.inner is not None for t in level.tasks)
        self._promised: dict[Port, int] = {}  # tokens that `initialize` is to produce
        self._rates: list[int] = []
        self._opening: list[list[Any]] = []  # initial tokens that have yet to go out as events
        self._ending = False
        SDFScheduler.__init__(self, level, settings.period)
        self.clock = settings.clock
        self._publish_initial_tokens()

    def _read_declarations(self) -> None:
        for port, parameter in self._declared:
            value = parameter.value
            if not isinstance(value, int) or value < 0:
                raise parameter.error(f"a rate is a whole number, zero or more, not {value}.")
            if parameter.name == "tokenInitProduction":
                self._promised[port] = int(value)
            else:
                port.rate = int(value)

    def plan(self) -> None:
        level = self.level
        self._read_declarations()
        for port in self._ports:
            check_rate(port)
        self._rates = [port.rate for port in self._ports]
        tokens = {
            c: max(initial_tokens(c), self._promised.get(c.source, 0)) for c in level.channels
        }
        firings = self._repetitions()
        self.schedule = _DepthFirst(level, firings, tokens).run()
        for output in level.outputs:
            output.rate = firings[output.inside]
        for entry in level.inputs:
            entry.rate = firings[entry.inside] if entry.inside.channels else 1

    def _repetitions(self) -> dict[Party, int]:
        """What faces a port of rate zero never fires, and nor does anything balanced with it."""
        moving: list[Channel] = []
        idle: list[Party] = []
        peers: defaultdict[Party, list[Party]] = defaultdict(list)
        for channel in self.level.channels:
            ends = [party_of(port) for port in (channel.source, channel.target) if port.rate]
            if len(ends) == 2:
                moving.append(channel)
                peers[ends[0]].append(ends[1])
                peers[ends[1]].append(ends[0])
            else:
                idle += ends
        firings = repetitions(self.level, moving, self._settings.vectorization)
        return firings | dict.fromkeys(graph.reachable(idle, peers.__getitem__), 0)

    def ticks_plainly(self) -> bool:
        return type(self) is PtolemySDFScheduler and not self._volatile

    def refresh(self) -> None:
        """Between iterations: if a rate has changed, schedule again. Queued tokens stay."""
        if self._volatile:
            self._read_declarations()
        if self._rates != [port.rate for port in self._ports]:
            self.plan()
            self._follow_plan()
            for channel, capacity in self.schedule.capacities.items():
                channel.capacity = max(channel.capacity, capacity)

    def _publish_initial_tokens(self) -> None:
        """Those that wait at an output belong to the dataflow level around this one."""
        if self.level.owner is not None and has_queues(self.level.owner):
            for output in self.level.outputs:
                link = output.inside.channel
                output.initial = () if link is None else tuple(link.buffer)

    async def start(self) -> None:
        level = self.level
        self.metronome.start()
        self._reset()
        for node in self.nodes.values():
            node.clear()
        await Scheduler.start(self)
        for node in self.nodes.values():
            node.stepper.start()
            node.emit()
            node.clear()
        self._ending = any(task.outcome is not None for task in level.tasks)
        self._opening, self.eager = [], False
        self.refresh()
        if level.owner is not None and (has_queues(level.owner) or self._under_de()):
            links = [output.inside.channel for output in level.outputs]
            waiting = [[] if c is None else take(c, len(c.buffer)) for c in links]
            if self._under_de() and any(waiting):
                self._opening, self.eager = waiting, True
            elif isinstance(level.owner.level.director, PtolemySDF):
                for output, tokens in zip(level.outputs, waiting, strict=True):
                    output.tokens.extend(tokens[len(output.initial) :])

    def _under_de(self) -> bool:
        owner = self.level.owner
        return owner is not None and isinstance(owner.level.director, DE)

    async def fire(self) -> None:
        for output, tokens in zip(self.level.outputs, self._opening, strict=False):
            output.tokens.extend(tokens)
        await super().fire()

    async def _tick(self) -> list[list[Any]]:
        self.refresh()
        if self.level.owner is None:
            return await super()._tick()
        border, iteration = self.border, self.iteration
        if iteration.revocable:
            self._unspent = dict(border.unspent)
            iteration.mark()
        needed = [port for port in border.inputs if port.inside.channels]
        self._fed = all(border.unspent[p.inside] + len(p.values) >= p.rate for p in needed)
        # Only DE keeps a token that was not read, unless several must be gathered.
        if self._fed or self._under_de() or any(port.rate > 1 for port in needed):
            for port in needed:
                for token in port.values:
                    border.admit(port.inside, token)
        if not self._fed:
            return []
        border.spend()
        await iteration.run()
        return border.results()

    async def postfire(self) -> None:
        iteration, border = self.iteration, self.border
        if not self.metronome.ticking and self._under_de():
            for port, token in self.metronome.early_arrivals():
                border.admit(port, token)
        self.metronome.commit()
        if iteration.revocable:
            await iteration.commit()
        self.iterations += self._fed
        if self._fed:
            ended = any(node.task.outcome is not None for node in iteration.irregular)
            self.finished = self._ending or ended
        iteration.irregular.clear()
        self._results = self._opened = self._unspent = None
        self._fed, self._due, self._opening = False, [], []
        if self.level.owner is not None:
            self.refresh()
            spare = any(border.unspent.values()) and border.fed
            self.eager = spare and self.metronome.period is None

    def end_input(self, port: Any) -> None:
        """Nothing follows: without tokens it does not iterate."""

    def deadline(self) -> Tag | None:
        """With a period, what an actor asks for waits for the next tick."""
        if self.metronome.period is None:
            return super().deadline()
        return min((request[:2] for request in self.level.entry.requests), default=None)

    def next_instant(self) -> Tag | None:
        tick = None if self.metronome.period is None else self.deadline()
        return self.timeline.ticks if tick is None else tick[0], 1
