"""DE with the habits that loaded models rely on."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Collection
from dataclasses import dataclass, field
from functools import partial
from heapq import heapify, heappop, heappush
from typing import Any

from ptasync.directors.de import DE
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node, Unit, Wire, members_of, readers
from ptasync.directors.queues import QUEUE_LIMIT, overflow
from ptasync.directors.stepping import Gatherer, Stepper
from ptasync.kernel.director import Director
from ptasync.kernel.errors import ModelError, ZenoError
from ptasync.kernel.port import Input, Output
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import Step, Task
from ptasync.kernel.time import Tag
from ptasync.moml.build import Container
from ptasync.moml.directors.habits import entity_of
from ptasync.moml.directors.local_time import LocalClock, number

_PATIENT = {
    "Comparator",
    "ElementsToArray",
    "Equals",
    "Expression",
    "RecordAssembler",
    "RecordUpdater",
    "VectorAssembler",
}
"""The classes that fire only with a token on every input. Under DE, early tokens wait for them."""


@dataclass(frozen=True, kw_only=True)
class LoadedDE(DE):
    clock: LocalClock = field(compare=False, repr=False)
    container: Container = field(compare=False, repr=False)
    discrete_only: bool = False

    def schedule(self, level: Level) -> Scheduler:
        return LoadedDEScheduler(level, self)

    def absorbs(self, inner: Director) -> bool:
        return False


class Unending(FixedPoint):
    """Streams never end: an actor that finishes is silent, and its neighbours go on."""

    def _end(self, wire: Wire) -> None:
        return None

    def _spent(self) -> bool:
        return self.level.owner is None and not self._alive and not self.instant.backlogged


class LoadedDEScheduler(Unending):
    """Events come from microstep 1 on, and only an event or a request fires an actor.

    Microstep 0 belongs to continuous levels. What they say there is heard at microstep 1.
    Several tokens on one wire are all delivered in their microstep, in further rounds of firing.
    They leave the level one a microstep.
    """

    lazy = True

    def __init__(self, level: Level, director: LoadedDE) -> None:
        super().__init__(level, director.max_microsteps)
        self.clock, self._director = director.clock, director
        self._early: dict[Wire, list[Any]] = {}
        self._leaving: dict[Output[Any], deque[Any]] = {port: deque() for port in level.outputs}
        self._served: Tag | None = None
        self._in_rounds = level.owner is not None and isinstance(level.owner.director, LoadedDE)
        self._continuous = [task for task in level.tasks if _holds_continuous(task)]
        for task in self._continuous:
            node = self.signals.nodes[task]
            node.fire = partial(self._fire_continuous, node, node.fire)
        self._rank()

    def stepper(self, task: Task, late: Collection[Input[Any]]) -> Stepper:
        if len(task.channels_in()) > 1 and _is_patient(task):
            task.strict = True
            return Gatherer(task)
        return super().stepper(task, late)

    async def start(self) -> None:
        level = self.level
        if level.owner is None:
            self.timeline.floor = 1
        elif self.until is not None and self.until >= self.timeline.ticks:
            self.timeline.request(level.entry, self.until)
        level.entry.due = False
        self._early, self._served = {}, None
        for queue in self._leaving.values():
            queue.clear()
        await super().start()

    def goes_by_requests(self) -> bool:
        level = self.level
        return level.owner is None and not (self._continuous or level.inputs or level.outputs)

    def _stand(self) -> None:
        self.instant.stand([])

    def _rank(self) -> None:
        """Actors that do not depend on each other go by priority, depth and place in the file."""
        container, signals = self._director.container, self.signals
        builder, keys = container.builder, {}
        for place, source in enumerate(container.source.walk()):
            given = [p for p in source.properties.values() if p.kind_of.endswith(".Priority")]
            priority = number(builder.scopes.of(source).own(given[0].name)) if given else None
            keys[builder.entities.get(source)] = priority or 0.0, place
        units = signals.units
        after = {u: {r.unit for n in members_of(u) for r in readers(n)} - {u} for u in units}
        needs, depth = dict.fromkeys(units, 0), dict.fromkeys(units, 0)
        for unit in units:
            for reader in after[unit]:
                needs[reader] += 1
                depth[reader] = max(depth[reader], depth[unit] + 1)

        def key(unit: Unit) -> tuple[float, int, int, int]:
            priority, place = keys.get(entity_of(members_of(unit)[0].task), (0.0, 0))
            return priority, depth[unit], place, unit.rank

        ready, order = [key(unit) for unit in units if not needs[unit]], []
        heapify(ready)
        while ready:
            order.append(units[heappop(ready)[-1]])
            for reader in after[order[-1]]:
                needs[reader] -= 1
                if not needs[reader]:
                    heappush(ready, key(reader))
        signals.reorder(order)

    def _before_events(self) -> bool:
        return self.timeline.microstep < self.timeline.floor

    async def fire(self) -> None:
        timeline, instant = self.timeline, self.instant
        if not (self._in_rounds and self._served == (timeline.ticks, timeline.microstep)):
            self.open_instant()
        if not self._before_events():
            await instant.evaluate()
        else:
            self._early.clear()
            for task in () if timeline.trial else self._continuous:
                if not task.due and self._asks_for_zero(task, timeline.ticks):
                    timeline.withdraw_all(task)
                    task.due = True
                    instant.due.append(task)
            waiting, instant.backlogged = instant.backlogged, []
            await instant.evaluate(inputs=False)
            instant.backlogged = waiting
        self.let_out()

    def let_out(self) -> None:
        super().let_out()
        for port, queue in self._leaving.items():
            if queue and not self.timeline.trial:
                port.tokens[:] = [queue[0]]

    @staticmethod
    def _asks_for_zero(task: Task, ticks: int) -> bool:
        return any(request[:2] <= (ticks, 0) for request in task.requests)

    async def _fire_continuous(self, node: Node, fire: Step) -> None:
        waiting: Awaitable[None] | None = fire()
        if waiting is not None:
            await waiting
        for wire in node.wires if self._before_events() else ():
            self._early[wire] = wire.tokens[:]
            wire.port.clear()

    async def postfire(self) -> None:
        early, self._early = self._early, {}
        if self._before_events():
            early |= {self.signals.wires[port.inside]: port.values for port in self.level.inputs}
        self._served = self.timeline.ticks, self.timeline.microstep
        self._collect_outputs()
        for queue in self._leaving.values():
            if queue:
                queue.popleft()
        await super().postfire()
        if not self._before_events():
            await self.further_rounds()
        for wire, tokens in early.items():
            if tokens and wire.links:
                if self._director.discrete_only:
                    raise ModelError(
                        f"{wire.port.full_name} is not discrete: it has a value at microstep 0. "
                        "Sample it, or turn enforceMicrostepSemantics off."
                    )
                self.instant.hold_back(wire, tokens)
        self.eager = bool(self.instant.backlogged) or any(self._leaving.values())

    def _collect_outputs(self) -> None:
        for port in self.level.outputs:
            queue = self._leaving[port]
            queue.extend(port.inside.values)
            if len(queue) > QUEUE_LIMIT:
                raise overflow(self.level.exit, port.full_name, len(queue))

    async def further_rounds(self) -> None:
        instant, engine, rounds = self.instant, self.engine, 0
        while instant.backlogged:
            if (rounds := rounds + 1) > self._director.max_microsteps:
                raise ZenoError(
                    f"time is stuck at {self.timeline.seconds} in {self.level.name!r}: "
                    f"{instant.backlogged[0].port.full_name} never runs out of tokens. "
                    "Put a delay in the loop."
                )
            engine.credit -= 1
            if engine.credit < 0 and engine.needs_turn():
                await engine.give_turn()
            await instant.evaluate(inputs=False)
            self._collect_outputs()
            await super().postfire()

    def next_instant(self) -> Tag | None:
        return (self.timeline.ticks, 1) if self.eager else self.deadline()

    def deadline(self) -> Tag | None:
        tag = self.timeline.earliest()
        if tag is None or any(self._asks_for_zero(task, tag[0]) for task in self._continuous):
            return tag
        return tag[0], max(tag[1], self.timeline.floor)


def _is_patient(task: Task) -> bool:
    origin = getattr(task.actor, "origin", None)
    if origin is None or origin.source.kind_of.rpartition(".")[2] not in _PATIENT:
        return False
    return not any(port.text("defaultValue") for port in origin.source.ports.values())


def _holds_continuous(task: Task) -> bool:
    inner = task.inner
    return inner is not None and (
        inner.continuous or any(map(_holds_continuous, inner.level.tasks))
    )
