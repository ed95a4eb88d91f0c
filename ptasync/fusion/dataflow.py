"""Regions in an SDF schedule: runs of single firings, and actors that fire repeatedly."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Awaitable
from typing import TypeAlias

from ptasync.actors.lending import Items, lends_items
from ptasync.directors.sdf.iteration import Iteration
from ptasync.directors.sdf.node import Node
from ptasync.directors.sdf.schedule import Phase
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.fusion import blocks, fitness
from ptasync.fusion.fitness import MOST_MEMBERS, Irregularities
from ptasync.fusion.handover import Hook, answering
from ptasync.fusion.region import Region, is_written_first
from ptasync.fusion.ticks import Ticks, is_about_to_send
from ptasync.lowlevel import Channel, Level, Task

Steps: TypeAlias = list[tuple[Node, int, Phase]]
Part: TypeAlias = tuple[Steps, Region | None]

_HOOKS: dict[Phase, tuple[Hook, ...]] = {
    "whole": ("fire", "postfire"),
    "fire": ("fire",),
    "postfire": ("postfire",),
}


class Dataflow:
    """Cuts a level's schedule into parts, once it has been followed for a while."""

    def __init__(self, scheduler: SDFScheduler) -> None:
        self.scheduler = scheduler
        self.irregular = Irregularities()
        self.parts: list[Part] | None = None
        self._whole: blocks.Blocks | None = None
        self._schedule: object = None
        self._cold = 0
        self._ticks = Ticks(scheduler)

    def iteration(self, level: Level, steps: Steps, revocable: bool) -> Iteration:
        if self._schedule is not self.scheduler.schedule:
            self._schedule = self.scheduler.schedule
            self.forget()
        return _FusedIteration(self, level, steps, revocable)

    def forget(self) -> None:
        for task in self.scheduler.level.tasks if self.parts else ():
            task.fused = False
        self.parts, self._cold = None, max(fitness.WARM_UP, 1)

    def warm_up(self, steps: Steps, revocable: bool) -> None:
        if self._cold > 0:
            self._cold -= max((count for _, count, _ in steps), default=1)
        else:
            self.parts, self._whole = self.cut(steps, revocable), self.as_blocks(steps)

    def as_blocks(self, steps: Steps) -> blocks.Blocks | None:
        """A whole model with several rates, as blocks of many iterations."""
        level, firings = self.scheduler.level, {node.task: count for node, count, _ in steps}
        if (
            self.scheduler.fast_forward is None
            or level.inputs
            or level.outputs
            or not level.channels
        ):
            return None
        if set(firings.values()) == {1} and all(c.source.rate == 1 for c in level.channels):
            return None
        primed = any(channel.buffer or not channel.target.feedthrough for channel in level.channels)
        if primed or len(firings) != len(steps) or any(map(blocks.objection, level.tasks)):
            return None
        return blocks.Blocks(firings, [Items(task) for task in firings if task.is_process])

    def objection(self, task: Task, revocable: bool) -> str | None:
        if lends_items(task):
            return None
        if revocable and task.actor is not None and task.overrides("postfire"):
            return "it has state, and its level's iterations may be taken back"
        return self.irregular.objection(task)

    def cut(self, steps: Steps, revocable: bool) -> list[Part]:
        unfit = {node.task for node, _, _ in steps if self.objection(node.task, revocable)}
        unfit |= {node.task for node, _, phase in steps if revocable and phase != "whole"}
        while True:
            runs = self._runs(steps, unfit)
            halves = [Counter(n.task for n, _, phase in run if phase != "whole") for run in runs]
            parted = {task for half in halves for task, count in half.items() if count != 2}
            if parted <= unfit:
                break
            unfit |= parted  # a firing must be complete within its region
        parts: list[Part] = []
        for run in runs:
            alone = len(run) * run[0][1] == 1 and len(steps) > 1
            if run[0][0].task not in unfit and not alone:
                parts.append((run, self._region(run)))
            elif parts and parts[-1][1] is None:
                parts[-1][0].extend(run)
            else:
                parts.append((run, None))
        return parts

    def _runs(self, steps: Steps, unfit: set[Task]) -> list[Steps]:
        runs: list[Steps] = []
        members: dict[Task, Phase] = {}
        for step in steps:
            node, count, phase = step
            joins = bool(members) and node.task not in unfit and len(members) < MOST_MEMBERS
            # To interleave repeated firings would reorder their side effects and failures.
            joins = joins and count == runs[-1][0][1] == 1
            joins = joins and members.get(node.task) == ("fire" if phase == "postfire" else None)
            links = (*node.task.channels_in(), *node.links)
            intermittent = (c for c in links if c.source in self.irregular.intermittent)
            if not joins or any(
                {c.source.task, c.target.task} & members.keys() for c in intermittent
            ):
                runs.append([])
                members = {}
            runs[-1].append(step)
            if node.task not in unfit:
                members[node.task] = phase
        return runs

    def _region(self, run: Steps) -> Region:
        steps = [(node.task, hook) for node, _, phase in run for hook in _HOOKS[phase]]
        place = {step: number for number, step in enumerate(steps)}
        inner: list[Channel] = []
        carried: list[Channel] = []
        for task in dict.fromkeys(task for task, _ in steps):
            for channel in task.channels_in():
                source = channel.source
                if (source.task, "fire") in place and source not in self.irregular.intermittent:
                    direct = is_written_first(channel, place) and not channel.buffer
                    (inner if direct else carried).append(channel)
        return Region(steps, inner, self.irregular, carried=carried)

    def fast_forward(self) -> Awaitable[None] | None:
        scheduler, parts = self.scheduler, self.parts
        if not parts or scheduler.early or scheduler.streams.closing:
            return None
        if self._whole is not None:
            level = scheduler.level
            busy = any(t.requests for t in level.tasks) or any(c.buffer for c in level.channels)
            if not busy and _can_fire(scheduler.iteration.steps):
                self._whole.run(self._ticks.left(), self._ticks)
            return None
        steps, region = parts[0]
        if region is None or not is_the_whole(region, parts) or steps[0][1] != 1:
            return None
        if not _is_ready(steps, region):
            return None
        return self._ticks.fast_forward(region, sys.maxsize, scheduler.nodes.__getitem__)


def is_the_whole(region: Region, parts: list[Part]) -> bool:
    """Whether a region is all of its level, so that it can be run for many iterations at once."""
    return len(parts) == 1 and not region.outlets


def _can_fire(steps: Steps) -> bool:
    for node, _, _ in steps:
        task = node.task
        if task.outcome is not None or task.due or node.halfway or node.ahead:
            return False
        if task.is_process and not is_about_to_send(node.stepper):
            return False
    return True


def _is_ready(steps: Steps, region: Region) -> bool:
    return _can_fire(steps) and not region.stale and region.is_clear()


class _FusedIteration(Iteration):
    def __init__(self, plan: Dataflow, level: Level, steps: Steps, revocable: bool) -> None:
        super().__init__(level, steps, revocable)
        self._plan = plan
        # Fired in an iteration that may be taken back, after so many of the director's firings.
        self._uncounted: list[tuple[int, Region]] = []

    def run(self) -> Awaitable[None]:
        if self._plan.parts is None:
            self._plan.warm_up(self.steps, self.revocable)
        parts = self._plan.parts
        return super().run() if parts is None else self._run(parts)

    async def _run(self, parts: list[Part]) -> None:
        engine, revocable = self.level.engine, self.revocable
        for steps, region in parts:
            if region is None or region.record is not None:  # or `fast_forward` has handed it over
                await self.perform(steps, committing=False)
                continue
            left = steps[0][1]
            while left and region.record is None and self._can_run(steps, region, left):
                done = region.run(left, counted=not revocable)
                left -= done
                if revocable and done:
                    self._uncounted.append((len(self.completed), region))
                if left and region.record is None and engine.needs_turn():
                    await engine.give_turn()
            if left:
                record, region.record = region.record, None
                with answering(record or (), self._plan.scheduler.nodes.__getitem__):
                    rest = [(node, left, phase) for node, _, phase in steps]
                    await self.perform(rest, committing=False)
        if any(region is not None and region.stale for _, region in parts):
            self._plan.forget()

    def _can_run(self, steps: Steps, region: Region, count: int) -> bool:
        if self.revocable and any(port.probe for port in region.ports):
            return False
        return _is_ready(steps, region) and region.tightest(region.supply(count))[0] == count

    async def _commit(self) -> None:
        uncounted, completed = self._uncounted, self.completed
        try:
            await super()._commit()
        finally:
            for place, region in uncounted:
                if place and completed[place - 1].halfway:  # a postfire before these has failed
                    break
                for task in region.tasks:
                    task.firings += 1

    def forget(self) -> None:
        super().forget()
        self._uncounted = []
