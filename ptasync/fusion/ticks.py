"""Many ticks at once, for an SR or SDF model that is one region."""

from __future__ import annotations

import sys
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Sequence
from typing import cast

from ptasync.actors.lending import lends_items
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.directors.sr import SRScheduler
from ptasync.directors.stepping import ProcessStepper, Stepper
from ptasync.directors.zeno import MAX_MICROSTEPS
from ptasync.fusion import fitness
from ptasync.fusion.fitness import MOST_MEMBERS, Irregularities
from ptasync.fusion.handover import Hook, answering
from ptasync.fusion.instants import FusedInstant
from ptasync.fusion.region import Region
from ptasync.lowlevel import Task

_FURTHEST = 2**40  # ticks to look ahead


class Ticks:
    """The coming ticks of the top level: its period's, or else one microstep after another."""

    def __init__(self, scheduler: SRScheduler | SDFScheduler) -> None:
        self._scheduler = scheduler
        self._metronome = scheduler.metronome
        self._timeline = scheduler.timeline
        self.field = "microstep" if self._metronome.period is None else "ticks"

    def left(self) -> int:
        """How many the model's limits allow."""
        scheduler, metronome = self._scheduler, self._metronome
        most = scheduler.level.director.iterations
        left = _FURTHEST if most is None else min(most - scheduler.iterations, _FURTHEST)
        if self.field == "ticks" and scheduler.until is not None and left > 0:
            count = metronome.count
            cadence: Sequence[int] = metronome.cadence  # type: ignore[assignment]
            left = bisect_right(cadence, scheduler.until, count, count + left) - count
        return left

    def upcoming(self, count: int) -> Sequence[int]:
        if self.field == "ticks":
            tick = self._scheduler.next_instant()
            assert tick is not None
            self._timeline.microstep = tick[1]
            return self._metronome.cadence.span(self._metronome.count, count)
        return range(self._timeline.microstep + 1, self._timeline.microstep + 1 + count)

    def passed(self, count: int) -> None:
        self._scheduler.iterations += count
        self._metronome.skip(count)

    async def fast_forward(
        self, region: Region, most: int, caller_of: Callable[[Task], object]
    ) -> None:
        """Run the region tick after tick. One that is unusual is the director's, and the last."""
        scheduler, count = self._scheduler, region.supply(min(most, self.left()))
        if count <= 0 or any(task.requests or task.outcome for task in region.tasks):
            return
        region.run(count, self)
        for task in region.tasks if region.stale and isinstance(scheduler, SRScheduler) else ():
            cast("SRScheduler", scheduler).signals.nodes[task].check_rates()
        if region.record is not None:
            if isinstance(scheduler, SRScheduler):
                cast("FusedInstant", scheduler.instant).handed_over = True
            with answering(region.record, caller_of):
                await scheduler.fire()
                await scheduler.postfire()
            region.record = None


def is_about_to_send(stepper: Stepper) -> bool:
    """Whether a process that lends its items would send the next one at its next firing."""
    assert isinstance(stepper, ProcessStepper)
    return stepper.busy and not stepper.outboxes[0][1].buffer


class Synchronous:
    """The `fast_forward` of an SR model in which every signal is present at every tick."""

    def __init__(self, scheduler: SRScheduler) -> None:
        self._scheduler = scheduler
        self._ticks = Ticks(scheduler)
        self._irregular = Irregularities()
        self._cold = fitness.WARM_UP
        self._region: Region | None = None

    def objection(self, task: Task) -> str | None:
        return None if lends_items(task) else self._irregular.objection(task)

    def plan(self) -> Region | None:
        scheduler, irregular = self._scheduler, self._irregular
        level, nodes = scheduler.level, scheduler.signals.ordered
        if len(nodes) > MOST_MEMBERS or level.outputs or level.inputs or not nodes:
            return None
        if any(node.unit is not node or self.objection(node.task) for node in nodes):
            return None
        if any(channel.source in irregular.intermittent for channel in level.channels):
            return None
        # An actor that only postfires may come before its writers, and needs their tokens.
        tasks = [node.task for node in nodes]
        if any(task.outputs and not _fires(task) for task in tasks):
            return None
        firing = sorted(tasks, key=lambda task: not _fires(task))
        steps: list[tuple[Task, Hook]] = [(task, "fire") for task in firing]
        steps += [(task, "postfire") for task in tasks]
        return Region(steps, level.channels, irregular)

    def __call__(self) -> Awaitable[None] | None:
        scheduler = self._scheduler
        if self._cold >= 0:
            self._cold -= 1
            self._region = self.plan() if self._cold < 0 else None
        if (region := self._region) is None:
            return None
        if region.stale:
            self._cold = 0
            return None
        nodes = scheduler.signals.nodes
        if scheduler.ends_forward or scheduler.instant.backlogged or scheduler.early:
            return None
        if not all(
            is_about_to_send(nodes[task].stepper) for task in region.tasks if task.is_process
        ):
            return None
        most = sys.maxsize
        if scheduler.may_never_end:
            most = MAX_MICROSTEPS - 1 - scheduler.timeline.microstep
        return self._ticks.fast_forward(region, most, nodes.__getitem__)


def _fires(task: Task) -> bool:
    return task.is_process or task.overrides("fire")
