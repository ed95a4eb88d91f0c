"""DTDirector: SDF's iterations, each computed at once, with a local time for each reader."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, cast

from ptasync.directors.sdf.node import put
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds, exact
from ptasync.lowlevel import Level, Resolution, Task
from ptasync.moml.directors.sdf import PtolemySDF, hand_out, has_queues


@dataclass(frozen=True, kw_only=True)
class PtolemyDT(PtolemySDF):
    """`zeros` lists the outputs whose type has a zero, each with that zero.

    Under a dataflow director it iterates whenever it is fired. Under any other it ticks, and
    lets the tokens of an iteration out at even intervals.
    """

    zeros: Callable[[], Iterable[tuple[Output[Any], Any]]] = tuple

    def _scheduler(self, level: Level) -> SDFScheduler:
        driven, origin = level.owner is not None and has_queues(level.owner), 0

        def on_start(scheduler: SDFScheduler) -> None:
            nonlocal origin
            origin = level.timeline.ticks
            hand_out(scheduler)
            _prime(scheduler, dict(self.zeros()))

        def time_of(task: Task, began: int, done: int) -> int:
            """That of the first token that it takes."""
            if driven:
                began = origin + round(scheduler.iterations * _period(level))
            if not (done and scheduler.nodes[task].early):
                return began
            return began + round(_period(level) * done / scheduler.schedule.firings[task])

        spread = None if driven else _period(level)
        policy = replace(self._policy(level), on_start=on_start, time_of=time_of, spread=spread)
        scheduler = SDFScheduler(level, None if driven else self.period, policy)
        return scheduler


def _period(level: Level) -> Fraction:
    """In ticks. Inside another DT, it is the time between the composite's firings."""
    if (owner := level.owner) is not None and isinstance(owner.level.director, PtolemyDT):
        firings = cast("SDFScheduler", owner.level.scheduler).schedule.firings[owner]
        return _period(owner.level) / max(firings, 1)
    return _in_ticks(cast("PtolemyDT", level.director).period or 0, level.engine.resolution)


@lru_cache(16)
def _in_ticks(seconds: Seconds, resolution: Resolution) -> Fraction:
    return exact(seconds) / resolution.tick


def _prime(scheduler: SDFScheduler, zeros: dict[Output[Any], Any]) -> None:
    """An actor that gathers tokens starts with a firing's worth of zeros, so that none of its
    results is earlier than the tokens that it is made of."""
    for task, node in scheduler.nodes.items():
        if task.inner is not None and isinstance(task.inner.level.director, PtolemyDT):
            continue  # its own actors do this
        if any(channel.target.rate > 1 for channel in node.early):
            for channel in node.links:
                for _ in range(channel.source.rate if channel.source in zeros else 0):
                    put(channel, zeros[channel.source])
