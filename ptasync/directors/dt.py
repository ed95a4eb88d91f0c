"""Discrete time: synchronous dataflow in which every firing, and every token, has a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ptasync.directors.metronome import Metronome
from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.directors.sdf.balance import Party, party_of
from ptasync.directors.sdf.node import put, take
from ptasync.directors.sdf.schedule import Phase, initial_tokens, reads_late
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel import graph
from ptasync.kernel.errors import ModelError, listing, require_time
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds, exact
from ptasync.lowlevel import Channel, Director, Level, Scheduler, Task


@dataclass(frozen=True)
class DT(SDF):
    """SDF in which an actor that fires n times an iteration fires every `period / n` seconds.

    The tokens of a channel are evenly spaced too. Each actor starts as early as it can without
    taking a token before that token's time.
    """

    period: Seconds = 1

    def __post_init__(self) -> None:
        require_time("DT", "period", self.period, positive=True)
        super().__post_init__()

    def schedule(self, level: Level) -> Scheduler:
        return DTScheduler(level, self.period)

    def inherited(self) -> Director:
        """An inner level that takes after this one iterates once for each of its firings."""
        return SDF(resolution=self.resolution)


class _Timetable:
    """The period is cut into `slots`. A party acts in slot `first`, and then every `stride`."""

    def __init__(self, level: Level, firings: dict[Party, int]) -> None:
        self._level = level
        self._most = level.director.iterations
        flows = {c: firings[party_of(c.source)] * c.source.rate for c in level.channels}
        flows = {channel: tokens for channel, tokens in flows.items() if tokens}
        self.slots = math.lcm(*firings.values(), *flows.values())
        self.stride = {party: self.slots // count for party, count in firings.items()}
        self._spacing = {channel: self.slots // tokens for channel, tokens in flows.items()}
        self.first = dict.fromkeys(firings, 0)
        self._settle()
        self.order = self._sort()
        self._cadences = {(self.first[p], self.stride[p]) for p in firings} or {(0, self.slots)}
        self._last = max(first + self.slots - stride for first, stride in self._cadences)

    def _earliest(self, channel: Channel) -> int:
        """The slot of the last token that the reader's first firing takes."""
        place = channel.target.rate - 1 - initial_tokens(channel)
        return self.first[party_of(channel.source)] + place * self._spacing[channel]

    def _settle(self) -> None:
        """Longest paths. Only a loop that is short of tokens keeps pushing its actors later."""
        feeds: dict[Party, list[Channel]] = {party: [] for party in self.first}
        for channel in self._spacing:
            feeds[party_of(channel.target)].append(channel)
        for group in graph.components(feeds, lambda p: (party_of(c.source) for c in feeds[p])):
            self._relax([channel for party in group[::-1] for channel in feeds[party]], len(group))

    def _relax(self, channels: list[Channel], parties: int) -> None:
        """Settle one loop, or one party, whose other writers have settled."""
        cause: dict[Party, Channel] = {}
        for _ in range(parties + 1):
            moved = None
            for channel in channels:
                if (slot := self._earliest(channel)) > self.first[party_of(channel.target)]:
                    moved = party_of(channel.target)
                    self.first[moved], cause[moved] = slot, channel
            if moved is None:
                return
        trail: list[Channel] = []
        while moved is not None and (channel := cause[moved]) not in trail:
            trail.append(channel)
            moved = party_of(channel.source)
        raise self._acausal(trail[trail.index(channel) :])

    def _just_in_time(self, task: Task) -> list[Channel]:
        return [
            c
            for c in task.channels_in()
            if c in self._spacing
            and not reads_late(c.target)
            and self._earliest(c) == self.first[task]
        ]

    def _sort(self) -> list[Task]:
        """Within a slot, an actor comes after those whose tokens of that very slot it takes."""

        def writers(task: Task) -> Iterator[Task]:
            found = (channel.source.task for channel in self._just_in_time(task))
            return (writer for writer in found if writer in self.first)

        groups = graph.components(self._level.tasks, writers)
        for group in groups:
            if loop := [c for t in group for c in self._just_in_time(t) if c.source.task in group]:
                raise self._acausal(loop)
        return [group[0] for group in groups]

    def _acausal(self, loop: list[Channel]) -> ModelError:
        return ModelError(
            f"a loop in {self._level.name!r} would take tokens before their time: "
            f"{listing(sorted(channel.name for channel in loop), '; ')}. Under DT a loop needs "
            "initial tokens for the time that its actors spend gathering. Add some, or use SDF."
        )

    def room(self, channel: Channel) -> int:
        writer, reader = channel.source, channel.target
        if channel not in self._spacing:
            return 0
        lead = max(self.first[party_of(reader)] - self.first[party_of(writer)], 0)
        return initial_tokens(channel) + lead // self._spacing[channel] + writer.rate + reader.rate

    def acts(self, party: Party, slot: int) -> bool:
        since = slot - self.first[party]
        allowed = self._most is None or since < self._most * self.slots
        return since >= 0 and since % self.stride[party] == 0 and allowed

    def after(self, slot: int) -> int:
        """The next slot in which anything acts."""
        return min(
            max(first, slot + step - (slot - first) % step) for first, step in self._cadences
        )

    def iterations(self, slot: int) -> int:
        """How many every party has completed, once `slot` is over."""
        return max((slot - self._last) // self.slots + 1, 0)


class _SlotMetronome(Metronome):
    """Ticks in the slots in which something acts."""

    def __init__(self, level: Level, period: Seconds, table: _Timetable) -> None:
        slot = exact(period) / table.slots
        if slot < level.engine.resolution.tick:
            raise ModelError(
                f"the rates in {level.name!r} cut its period into steps of {float(slot):g} s, "
                "finer than the time resolution. Lengthen the period, or lower `resolution`."
            )
        super().__init__(level, slot)
        self._table = table

    @property
    def slot(self) -> int:
        return self.count

    def commit(self) -> None:
        if self.ticking:
            self.count = self._table.after(self.count) - 1
        super().commit()

    def early_arrivals(self) -> list[tuple[Output[Any], Any]]:
        return [] if self.ticking else super().early_arrivals()


class DTScheduler(SDFScheduler):
    """Each instant is a slot, and runs the part of SDF's iteration that falls in it."""

    follows_a_schedule = False
    metronome: _SlotMetronome
    refit = Scheduler.refit  # its timetable cannot be made anew in the middle of a period

    def __init__(self, level: Level, period: Seconds) -> None:
        super().__init__(level, period)
        self.metronome = _SlotMetronome(level, period, self._table)

    def plan(self) -> None:
        super().plan()
        self._table = _Timetable(self.level, self.schedule.firings)
        capacities = self.schedule.capacities
        for channel, capacity in capacities.items():
            capacities[channel] = max(capacity, self._table.room(channel))
        # Only a schedule wants the rates of a whole iteration. Others get a token at a time.
        owner = self.level.owner
        scheduled = owner is not None and isinstance(owner.level.director, SDF)
        for port in () if scheduled else (*self.level.inputs, *self.level.outputs):
            port.rate = 1

    async def _tick(self) -> list[list[Any]]:
        level, table, slot = self.level, self._table, self.metronome.slot
        for port in self.border.inputs:
            if table.acts(port.inside, slot) or port not in self.metronome.sampled:
                for token in port.values:
                    for channel in port.inside.channels:
                        put(channel, token)
        nodes = [self.nodes[task] for task in table.order if table.acts(task, slot)]
        await self._between_ticks(
            [task for task in self._due if task in self.nodes and not table.acts(task, slot)]
        )
        phases: dict[bool, Phase] = {False: "whole", True: "fire"}
        steps = [(node, 1, phases[bool(node.late)]) for node in nodes]
        steps += [(node, 1, "postfire") for node in nodes if node.late]
        self.iteration.steps, self._iterated = steps, True
        await self.iteration.run()
        exits = (output.inside for output in level.outputs)
        return [take(p.channel, 1) if p.channel and table.acts(p, slot) else [] for p in exits]

    async def postfire(self) -> None:
        if self.metronome.ticking:
            self.iterations = self._table.iterations(self.metronome.slot)
        await super().postfire()

    def _update_status(self, irregular: bool = False) -> None:
        unspent = self.border.unspent
        unspent.update(dict.fromkeys(unspent, 0))  # time sets off a firing, and arrivals never do
        super()._update_status(irregular)
        owner = self.level.owner
        if owner is not None and isinstance(owner.level.director, PN):
            for port in self.level.inputs:  # between its slots, an input holds its writer back
                port.rate = int(self._table.acts(port.inside, self.metronome.slot))
