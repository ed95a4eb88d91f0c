"""A firing order for one iteration, and the room that it needs in each channel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, Literal, TypeAlias

from ptasync.directors.sdf.balance import Party, repetitions
from ptasync.kernel import graph
from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.port import Input
from ptasync.lowlevel import Channel, Level, Task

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
    """Counts tokens through one iteration. Use `run`, or `advance` in any order and `result`."""

    def __init__(self, level: Level, firings: dict[Party, int], tokens: dict[Channel, int]) -> None:
        self.level, self.tokens, self._firings = level, tokens, firings
        self._left = {task: firings[task] for task in level.tasks}
        self._halfway: set[Task] = set()
        self._wanted = {task: self._reads(task) for task in level.tasks}
        self._filled = dict.fromkeys(level.tasks, 0)  # how many of those are known to have enough
        for channel in level.entry.channels_out():
            tokens[channel] += firings[channel.source]
        self._peaks = dict(tokens)
        self._steps: list[tuple[Task, int, Phase]] = []

    def run(self) -> Schedule:
        """Always fire the most upstream actor that can."""
        groups = reversed(graph.components(reversed(self.level.tasks), Task.readers))
        order = [task for group in groups for task in group if task in self._left]
        rank = {task: number for number, task in enumerate(order)}
        agenda, queued = list(range(len(order))), set(order)
        while agenda:
            queued.remove(task := order[heappop(agenda)])
            if self.advance(task):
                for other in {task, *task.readers()} - queued:
                    if self._left.get(other):
                        queued.add(other)
                        heappush(agenda, rank[other])
        return self.result()

    def result(self) -> Schedule:
        if any(self._left.values()):
            raise self._deadlock()
        return Schedule(self._firings, self._steps, self._peaks)

    def is_source(self, task: Task) -> bool:
        """Whether its next step takes no tokens."""
        return not self._wanted[task]

    def _reads(self, task: Task) -> list[Channel]:
        halfway = task in self._halfway
        return [c for c in task.channels_in() if c.target.rate and reads_late(c.target) == halfway]

    def advance(self, task: Task) -> bool:
        """Fire a task as often as it can and should. False if that is not at all."""
        if not self._left.get(task):
            return False
        wanted, tokens = self._wanted[task], self.tokens
        for place in range(self._filled[task], len(wanted)):
            if tokens[wanted[place]] < wanted[place].target.rate:
                self._filled[task] = place
                return False
        count = min([self._left[task], *(tokens[c] // c.target.rate for c in wanted)])
        phase: Phase = "whole"
        if any(reads_late(channel.target) for channel in task.channels_in()):
            count, phase = 1, "postfire" if task in self._halfway else "fire"
            self._halfway ^= {task}
            self._wanted[task] = self._reads(task)
        self._filled[task] = 0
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
            return [c for c in self._wanted[task] if self.tokens[c] < c.target.rate]

        def writers(task: Task) -> Iterator[Task]:
            return (channel.source.task for channel in short(task))

        knot = graph.components((task for task, left in self._left.items() if left), writers)[0]
        cycle = set(graph.cycle_through(min(knot, key=lambda task: task.index), writers, set(knot)))
        lacking = sorted(
            f"{c.name} (has {self.tokens[c]}, needs {c.target.rate})"
            for task in cycle
            for c in short(task)
            if c.source.task in cycle
        )
        return ModelError(
            f"deadlock in {self.level.name!r}: a loop has too few initial tokens: "
            f"{listing(lacking, '; ')}. Add a Delay, or connect(..., initial=[...])."
        )
