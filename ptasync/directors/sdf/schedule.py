"""The balance equations, and a firing order that satisfies them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from heapq import heapify, heappop, heappush
from typing import Any, Literal, TypeAlias

from ptasync.kernel import graph
from ptasync.kernel.channel import Channel
from ptasync.kernel.director import Level
from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.port import Input, Output
from ptasync.kernel.task import Task

MAX_FIRINGS = 10_000_000
"""In one iteration."""

Party: TypeAlias = "Task | Input[Any] | Output[Any]"
"""A task, or a port of the composite, whose 'firings' are the tokens that cross it."""
Phase: TypeAlias = Literal["whole", "fire", "postfire"]


@dataclass(frozen=True)
class Schedule:
    """An actor with an input that has no feedthrough fires before it reads that input."""

    firings: dict[Party, int]
    steps: list[tuple[Task, int, Phase]]
    capacities: dict[Channel, int]


def reads_late(port: Input[Any]) -> bool:
    return not port.feedthrough and not port._task.is_process


def schedule(level: Level) -> Schedule:
    firings = _balance(level)
    if (total := sum(firings.values())) > MAX_FIRINGS:
        busiest = max(firings, key=firings.__getitem__)
        raise ModelError(
            f"one iteration of {level.name!r} would take {total} firings, most of them of "
            f"{_name(busiest)!r}, and the limit is {MAX_FIRINGS}. Use PN, or simpler rates."
        )
    return _Simulation(level, firings).run()


def _party(port: Input[Any] | Output[Any]) -> Party:
    task = port._task
    return port if task is task.level.entry or task is task.level.exit else task


def _name(party: Party) -> str:
    return party.name if isinstance(party, Task) else party.full_name


def _rates(channel: Channel) -> str:
    return f"{channel.name} (writes {channel.source.rate}, reads {channel.target.rate})"


def _balance(level: Level) -> dict[Party, int]:
    """Solve firings(writer) * rate written = firings(reader) * rate read, for every channel."""
    links: defaultdict[Party, list[tuple[Party, Fraction, Channel]]] = defaultdict(list)
    for channel in level.channels:
        written, read = channel.source.rate, channel.target.rate
        if bool(written) != bool(read):
            raise ModelError(f"inconsistent rates in {level.name!r}: {_rates(channel)}.")
        if written:
            writer, reader = _party(channel.source), _party(channel.target)
            links[writer].append((reader, Fraction(written, read), channel))
            links[reader].append((writer, Fraction(read, written), channel))
    firings: dict[Party, int] = {}
    roots: list[Party] = [*level.tasks, *level.entry.outputs, *level.exit.inputs]
    for root in roots:
        if root in firings:
            continue
        ratios, reached = {root: Fraction(1)}, [root]
        came_by: dict[Party, tuple[Party, Channel]] = {}
        for party in reached:
            for other, factor, channel in links[party]:
                if other not in ratios:
                    ratios[other], came_by[other] = ratios[party] * factor, (party, channel)
                    reached.append(other)
                elif ratios[other] != ratios[party] * factor:
                    cycle = {channel} | (_trail(party, came_by) ^ _trail(other, came_by))
                    raise ModelError(
                        f"inconsistent rates in {level.name!r}: no numbers of firings balance "
                        f"{listing(sorted(map(_rates, cycle)), '; ')}. Change a rate, or use PN."
                    )
        scale = math.lcm(*(ratio.denominator for ratio in ratios.values()))
        firings.update((party, int(ratio * scale)) for party, ratio in ratios.items())
    return firings


def _trail(party: Party, came_by: dict[Party, tuple[Party, Channel]]) -> set[Channel]:
    channels = set()
    while party in came_by:
        party, channel = came_by[party]
        channels.add(channel)
    return channels


def _readers(task: Task) -> Iterator[Task]:
    return (channel.target._task for channel in task.channels_out())


class _Simulation:
    """Counts tokens through one iteration, always firing the most upstream actor that can."""

    def __init__(self, level: Level, firings: dict[Party, int]) -> None:
        self._level, self._firings = level, firings
        self._left = {task: firings[task] for task in level.tasks}
        self._halfway: set[Task] = set()
        self._tokens = {c: len(c.initial) + len(c.source.initial) for c in level.channels}
        for channel in level.entry.channels_out():
            self._tokens[channel] += firings[channel.source]
        self._peaks = dict(self._tokens)
        self._steps: list[tuple[Task, int, Phase]] = []

    def run(self) -> Schedule:
        groups = reversed(graph.components(reversed(self._level.tasks), _readers))
        order = [task for group in groups for task in group if task in self._left]
        rank = {task: number for number, task in enumerate(order)}
        agenda = list(range(len(order)))
        heapify(agenda)
        while agenda:
            task = order[heappop(agenda)]
            if self._advance(task):
                for other in {task, *_readers(task)}:
                    if self._left.get(other):
                        heappush(agenda, rank[other])
        if any(self._left.values()):
            raise self._deadlock()
        return Schedule(self._firings, self._steps, self._peaks)

    def _wanted(self, task: Task) -> list[Channel]:
        halfway = task in self._halfway
        return [c for c in task.channels_in() if c.target.rate and reads_late(c.target) == halfway]

    def _advance(self, task: Task) -> bool:
        wanted, tokens = self._wanted(task), self._tokens
        count = min([self._left[task], *(tokens[c] // c.target.rate for c in wanted)])
        if not count:
            return False
        phase: Phase = "whole"
        if any(reads_late(channel.target) for channel in task.channels_in()):
            count, phase = 1, "postfire" if task in self._halfway else "fire"
            self._halfway ^= {task}
        for channel in wanted:
            tokens[channel] -= count * channel.target.rate
        for channel in () if phase == "postfire" else task.channels_out():
            tokens[channel] += count * channel.source.rate
            self._peaks[channel] = max(self._peaks[channel], tokens[channel])
        self._left[task] -= 0 if phase == "fire" else count
        self._steps.append((task, count, phase))
        return True

    def _deadlock(self) -> ModelError:
        def short(task: Task) -> list[Channel]:
            return [c for c in self._wanted(task) if self._tokens[c] < c.target.rate]

        def writers(task: Task) -> Iterator[Task]:
            return (channel.source._task for channel in short(task))

        knot = graph.components((task for task, left in self._left.items() if left), writers)[0]
        cycle = set(graph.cycle_through(min(knot, key=_name), writers, set(knot)))
        lacking = sorted(
            f"{c.name} (has {self._tokens[c]}, needs {c.target.rate})"
            for task in cycle
            for c in short(task)
            if c.source._task in cycle
        )
        return ModelError(
            f"deadlock in {self._level.name!r}: a loop has too few initial tokens: "
            f"{listing(lacking, '; ')}. Add some with connect(..., initial=[...])."
        )
