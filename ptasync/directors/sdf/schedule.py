"""A firing order for one iteration, and the room that it needs in each channel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, Literal, TypeAlias

from ptasync.directors.sdf.balance import Party, repetitions
from ptasync.kernel import graph
from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.port import Input
from ptasync.kernel.scheduler import Level
from ptasync.kernel.task import Task

Phase: TypeAlias = Literal["whole", "fire", "postfire"]
"""An actor with an input that has no feedthrough fires first, and reads it only to postfire."""


@dataclass(frozen=True)
class Schedule:
    firings: dict[Party, int]
    steps: list[tuple[Task, int, Phase]]  # who, how many times running, and which part
    capacities: dict[Channel, int]


def schedule(level: Level) -> Schedule:
    tokens = {channel: initial_tokens(channel) for channel in level.channels}
    return Simulation(level, repetitions(level, level.channels), tokens).run()


def reads_late(port: Input[Any]) -> bool:
    return not port.feedthrough and not port.task.is_process


def initial_tokens(channel: Channel) -> int:
    return len(channel.initial) + len(channel.source.initial)


class Simulation:
    """Counts tokens through one iteration, always firing the most upstream actor that can."""

    def __init__(self, level: Level, firings: dict[Party, int], tokens: dict[Channel, int]) -> None:
        self._level, self._firings = level, firings
        self._left = {task: firings[task] for task in level.tasks}
        self._halfway: set[Task] = set()
        self._tokens = tokens
        for channel in level.entry.channels_out():
            self._tokens[channel] += firings[channel.source]
        self._peaks = dict(self._tokens)
        self._steps: list[tuple[Task, int, Phase]] = []

    def run(self) -> Schedule:
        self._fire_all()
        if any(self._left.values()):
            raise self._deadlock()
        return Schedule(self._firings, self._steps, self._peaks)

    def _fire_all(self) -> None:
        groups = reversed(graph.components(reversed(self._level.tasks), Task.readers))
        order = [task for group in groups for task in group if task in self._left]
        rank = {task: number for number, task in enumerate(order)}
        agenda = list(range(len(order)))
        queued = set(order)  # once each: a look at a task costs as much as it has inputs
        while agenda:
            queued.remove(task := order[heappop(agenda)])
            if self._advance(task):
                for other in {task, *task.readers()} - queued:
                    if self._left.get(other):
                        queued.add(other)
                        heappush(agenda, rank[other])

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
            return (channel.source.task for channel in short(task))

        knot = graph.components((task for task, left in self._left.items() if left), writers)[0]
        cycle = set(graph.cycle_through(min(knot, key=lambda task: task.index), writers, set(knot)))
        lacking = sorted(
            f"{c.name} (has {self._tokens[c]}, needs {c.target.rate})"
            for task in cycle
            for c in short(task)
            if c.source.task in cycle
        )
        return ModelError(
            f"deadlock in {self._level.name!r}: a loop has too few initial tokens: "
            f"{listing(lacking, '; ')}. Add a Delay, or connect(..., initial=[...])."
        )
