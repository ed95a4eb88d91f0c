"""DT with Ptolemy II's habits: whole iterations at once, and a local time for each reader."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from ptasync.directors.sdf.node import put
from ptasync.directors.sdf.schedule import Phase
from ptasync.kernel.port import Output
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag, exact
from ptasync.moml.directors.sdf import PtolemySDF, PtolemySDFScheduler, _Node, has_queues


@dataclass(frozen=True, kw_only=True)
class PtolemyDT(PtolemySDF):
    """`zeros` lists the outputs whose type has a zero, each with that zero."""

    zeros: Callable[[], Iterable[tuple[Output[Any], Any]]] = tuple

    def schedule(self, level: Level) -> Scheduler:
        return PtolemyDTScheduler(level, self)


class _TimedNode(_Node):
    """While it fires, the level's time is that of the first token that it takes."""

    __slots__ = ("scheduler",)
    scheduler: PtolemyDTScheduler

    def begin(self, phase: Phase) -> bool:
        self.scheduler.show_time_of(self.task)
        return super().begin(phase)


class PtolemyDTScheduler(PtolemySDFScheduler):
    """Under a dataflow director it iterates whenever it is fired. Under any other it ticks, and
    lets the tokens of an iteration out at even intervals."""

    node = _TimedNode
    follows_a_schedule = False

    def __init__(self, level: Level, settings: PtolemyDT) -> None:
        assert settings.period is not None
        self._zeros = dict(settings.zeros())
        self._period = exact(settings.period) / level.engine.resolution.tick
        self._driven = level.owner is not None and has_queues(level.owner)
        self._later: list[tuple[int, Output[Any], Any]] = []
        super().__init__(level, replace(settings, period=None) if self._driven else settings)
        for node in self.nodes.values():
            assert isinstance(node, _TimedNode)
            node.scheduler = self

    def _follow_plan(self) -> None:
        super()._follow_plan()
        self.iteration.revocable = False

    async def start(self) -> None:
        """An actor that gathers tokens starts with a firing's worth of zeros, so that none of
        its results is earlier than the tokens that it is made of."""
        self._later, self._origin = [], self.timeline.ticks
        await super().start()
        self.share(self._period)
        for task, node in self.nodes.items():
            if isinstance(task.inner, PtolemyDTScheduler):
                continue  # its own actors do this
            if any(channel.target.rate > 1 for channel in node.early):
                for channel in node.links:
                    for _ in range(channel.source.rate if channel.source in self._zeros else 0):
                        put(channel, self._zeros[channel.source])

    def share(self, period: Fraction) -> None:
        """Inside another DT, the period is the time between the composite's firings."""
        self._period = period
        for task in self.nodes:
            if isinstance(task.inner, PtolemyDTScheduler):
                task.inner.share(period / max(self.schedule.firings[task], 1))

    def show_time_of(self, task: Task) -> None:
        done = task.firings - self._before[task] if self.nodes[task].early else 0
        share = self._period * done / self.schedule.firings[task]
        self.timeline.ticks = self._began + round(share)

    async def _tick(self) -> list[list[Any]]:
        now = self._began = self.timeline.ticks
        if self._driven:
            self._began = self._origin + round(self.iterations * self._period)
        self._before = {task: task.firings for task in self.nodes}
        try:
            results = await super()._tick()
        finally:
            self.timeline.ticks = now
        if self._driven:
            return results
        for output, tokens in zip(self.level.outputs, results, strict=False):
            for place, token in enumerate(tokens[1:], 1):
                self._later.append((now + round(self._period * place / output.rate), output, token))
        return [tokens[:1] for tokens in results]

    def _ripe(self, ticks: int) -> bool:
        timeline = self.timeline
        real = not timeline.trial and timeline.microstep >= timeline.floor
        return real and ticks <= timeline.ticks

    async def fire(self) -> None:
        await super().fire()
        for ticks, output, token in self._later:
            if self._ripe(ticks):
                output.tokens.append(token)

    async def postfire(self) -> None:
        self._later = [entry for entry in self._later if not self._ripe(entry[0])]
        await super().postfire()

    def deadline(self) -> Tag | None:
        tags = [super().deadline(), *((ticks, 0) for ticks, _, _ in self._later)]
        return min(filter(None, tags), default=None)

    def report_upward(self) -> None:
        if self._later:  # its last iteration is over only when these have left
            self.request_deadline()
        else:
            super().report_upward()
