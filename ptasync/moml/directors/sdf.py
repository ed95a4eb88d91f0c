"""SDFDirector: rates from the file, its order of firing, and initial tokens at the border."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.directors.sdf.balance import Party, party_of, repetitions
from ptasync.directors.sdf.node import take
from ptasync.directors.sdf.policy import SDFPolicy
from ptasync.directors.sdf.schedule import Schedule, Simulation, initial_tokens
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel import graph
from ptasync.kernel.port import check_rate
from ptasync.lowlevel import Channel, Director, Level, Port, Scheduler, Task
from ptasync.moml.directors.habits import common_policy, entity_of, is_under_de, places
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.parameters import Parameter

Declaration = tuple[Port, Parameter]
"""A port, and its tokenConsumptionRate, tokenProductionRate or tokenInitProduction."""


def has_queues(task: Task) -> bool:
    """Whether the task's channels can hold tokens before the run starts."""
    return isinstance(task.level.director, SDF | PN)


def dataflow_inside(task: Task) -> SDFScheduler | None:
    """The scheduler of a composite with an SDFDirector, a DTDirector or a DDFDirector."""
    inner = task.inner
    if isinstance(inner, SDFScheduler) and isinstance(inner.level.director, PtolemySDF):
        return inner
    return None


@dataclass(frozen=True, kw_only=True)
class PtolemySDF(SDF):
    """`declarations` lists the rates that the file puts on the ports of this level's actors."""

    clock: LocalClock = field(compare=False, repr=False)
    vectorization: int = 1
    rates_change: bool = False
    declarations: Callable[[], Iterable[Declaration]] = tuple

    def schedule(self, level: Level) -> Scheduler:
        scheduler = self._scheduler(level)
        # Initial tokens that wait at an output belong to the dataflow level around this one.
        for output in level.outputs if level.owner is not None and has_queues(level.owner) else ():
            link = output.inside.channel
            output.initial = () if link is None else tuple(link.buffer)
        return scheduler

    def absorbs(self, inner: Director) -> bool:
        return False

    def _scheduler(self, level: Level) -> SDFScheduler:
        return SDFScheduler(level, self.period, self._policy(level))

    def _common(self, level: Level) -> dict[str, Any]:
        return common_policy(level, self.clock) | {"checks_rates": False, "on_start": hand_out}

    def _policy(self, level: Level) -> SDFPolicy:
        volatile = self.rates_change or any(task.inner is not None for task in level.tasks)
        rates = _Rates(level, self._declared(), self.vectorization, volatile)
        return SDFPolicy(
            **self._common(level),
            plan=rates.plan,
            rates_changed=rates.changed,
            steady=not volatile,
            awaits=lambda port: bool(port.inside.channels),
        )

    def _declared(self) -> list[Declaration]:
        """A dataflow composite works out its own rates."""
        return [entry for entry in self.declarations() if dataflow_inside(entry[0].task) is None]


def hand_out(scheduler: SDFScheduler) -> None:
    """Initial tokens at an output leave at the start: as events, or into the queues outside."""
    level, owner = scheduler.level, scheduler.level.owner
    if owner is None or not (has_queues(owner) or is_under_de(level)):
        return
    for output in level.outputs:
        link = output.inside.channel
        tokens = [] if link is None else take(link, len(link.buffer))
        if is_under_de(level):
            scheduler.border.later += [(level.timeline.ticks, output, token) for token in tokens]
        elif isinstance(owner.level.director, PtolemySDF):
            output.tokens.extend(tokens[len(output.initial) :])


class _Rates:
    """Those of one level. If they are `volatile`, the file's are read before each iteration."""

    def __init__(self, level: Level, declared: list[Declaration], factor: int, volatile: bool):
        self._declared, self._factor, self._volatile = declared, factor, volatile
        ends = (port for c in level.channels for port in (c.source, c.target))
        self._ports = [port for port in ends if isinstance(party_of(port), Task)]
        self._promised: dict[Port, int] = {}  # tokens that `initialize` is to produce
        self._planned: list[int] = []

    def _read(self) -> None:
        for port, parameter in self._declared:
            value = parameter.value
            if not isinstance(value, int) or value < 0:
                raise parameter.error(f"a rate is a whole number, zero or more, not {value}.")
            if parameter.name == "tokenInitProduction":
                self._promised[port] = int(value)
            else:
                port.rate = int(value)

    def changed(self) -> bool:
        if self._volatile:
            self._read()
        return self._planned != [port.rate for port in self._ports]

    def plan(self, level: Level) -> Schedule:
        self._read()
        for port in self._ports:
            check_rate(port)
        self._planned, promised = [port.rate for port in self._ports], self._promised
        tokens = {c: max(initial_tokens(c), promised.get(c.source, 0)) for c in level.channels}
        return _depth_first(Simulation(level, _repetitions(level, self._factor), tokens))


def _repetitions(level: Level, factor: int) -> dict[Party, int]:
    """What faces a port of rate zero never fires, and nor does anything balanced with it."""
    moving: list[Channel] = []
    idle: list[Party] = []
    peers: defaultdict[Party, list[Party]] = defaultdict(list)
    for channel in level.channels:
        ends = [party_of(port) for port in (channel.source, channel.target) if port.rate]
        if len(ends) == 2:
            moving.append(channel)
            peers[ends[0]].append(ends[1])
            peers[ends[1]].append(ends[0])
        else:
            idle += ends
    firings = repetitions(level, moving, factor)
    firings |= dict.fromkeys(graph.reachable(idle, peers.__getitem__), 0)
    return firings | {port: 1 for port in level.entry.outputs if not port.channels}


def _depth_first(simulation: Simulation) -> Schedule:
    """Whoever became ready last fires first. Models that share variables can tell the order."""
    level = simulation.level
    place = places(level)
    ordered = sorted(level.tasks, key=lambda task: place.get(entity_of(task), 0))

    def fed_by(task: Task) -> list[Task]:
        return [
            channel.target.task
            for port in task.outputs
            for channel in sorted(port.channels, key=lambda c: place.get(c.target, 0))
            if simulation.tokens[channel]
        ]

    stack = list(filter(simulation.is_source, ordered))
    stack += [reader for task in (*ordered, level.entry) for reader in fed_by(task)]
    while stack:
        if simulation.advance(task := stack.pop()):
            stack += [task, *fed_by(task)]
    return simulation.result()
