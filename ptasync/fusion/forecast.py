"""What would be fused in a level that has not started, and why the rest would not.

The regions, and the objections to single tasks, are those of the planners themselves.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from textwrap import shorten
from typing import cast

from ptasync.actors.lending import lends_items
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.dde.scheduler import DDEScheduler
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.fusion import blocks, continuous, reaction
from ptasync.fusion.dataflow import Dataflow, is_the_whole
from ptasync.fusion.feeds import ChannelFeed
from ptasync.fusion.fitness import MOST_MEMBERS, Irregularities
from ptasync.fusion.networks import Network
from ptasync.fusion.region import Region
from ptasync.fusion.ticks import Synchronous
from ptasync.kernel.errors import listing
from ptasync.lowlevel import Fiber, Scheduler, Task


@dataclass
class Group:
    """Tasks that are fused together. `no_blocks` gives each reason, and the tasks it is about."""

    tasks: list[Task]
    no_blocks: dict[str, list[Task]] = field(default_factory=dict)


@dataclass
class Plan:
    groups: list[Group] = field(default_factory=list)
    left_out: dict[Task, str] = field(default_factory=dict)
    no_blocks: dict[str, list[Task]] = field(default_factory=dict)  # for the level as a whole
    notes: list[str] = field(default_factory=list)


def plan(scheduler: Scheduler) -> Plan:
    tasks = scheduler.level.tasks
    if isinstance(scheduler, PNScheduler) and isinstance(scheduler.shortcuts, Network):
        return _of_network(scheduler.shortcuts, tasks)
    if isinstance(scheduler, SDFScheduler) and scheduler.follows_a_schedule:
        return _of_schedule(scheduler)
    if isinstance(scheduler, ModalScheduler):
        return Plan(left_out={t: _by_kind(t) or "its state machine fires it" for t in tasks})
    if isinstance(scheduler, FixedPoint) and not _keeps_local_times(scheduler):
        return _of_instants(scheduler)
    return Plan(left_out=dict.fromkeys(tasks, f"there is no fusion under {director_of(scheduler)}"))


def _of_network(network: Network, tasks: list[Task]) -> Plan:
    for task in filter(_asks_for_times, tasks):
        network.irregular.unfit[task] = "it asks for times"
    found = Plan(left_out={task: why for task in tasks if (why := network.objection(task))})
    for region in _regions_by_process(network, tasks):
        inlets = (
            feed for feed in region.feeds if isinstance(feed, ChannelFeed) and feed.items is None
        )
        border = [*region.outlets, *(inlet.channel for inlet in inlets)]
        least = region.least_block
        narrow = any(channel.capacity < least for channel in border)
        why = f"a channel at its border holds under {least} tokens. Raise the capacity"
        found.groups.append(_group(region, why if narrow else None))
    if len(set(map(_home, tasks))) > 1:
        found.notes.append("some actors are remote, and no region spans two processes")
    return found


def _regions_by_process(network: Network, tasks: list[Task]) -> Iterator[Region]:
    """Each process plans by itself, with the tasks of the others out of its reach."""
    homes = {task: _home(task) for task in tasks}
    for home in dict.fromkeys(homes.values()):
        away = [task for task in tasks if homes[task] != home]
        try:
            for task in away:
                task.stand_in = cast("Fiber", object())
            regions = network.regions()
        finally:
            for task in away:
                task.stand_in = None
        yield from regions


def _home(task: Task) -> object:
    """The same for tasks that `remote` puts in one process, and None for those that stay."""
    entity = task.actor if task.inner is None else task.inner.level.composite
    marked = None if entity is None else entity.lowlevel.marked("placement")
    return None if marked is None else marked.lowlevel.marks["placement"].worker or id(marked)


def _of_schedule(scheduler: SDFScheduler) -> Plan:
    dataflow, tasks = Dataflow(scheduler), scheduler.level.tasks
    steps, revocable = scheduler.iteration.steps, scheduler.iteration.revocable
    if dataflow.as_blocks(steps) is not None:
        return Plan([Group([node.task for node, _, _ in steps])])
    found, parts = Plan(), dataflow.cut(steps, revocable)
    for run, region in parts:
        if region is not None:
            why, few = None, run[0][1] < region.least_block
            if few and scheduler.fast_forward is None:
                why = "this level is run one iteration at a time"
            elif few and not is_the_whole(region, parts):
                why = "the region is not the whole model"
            found.groups.append(_group(region, why))
    fused = {task for group in found.groups for task in group.tasks}
    halved = {node.task for node, _, phase in steps if phase != "whole"}
    for task in (task for task in tasks if task not in fused):
        why = "the schedule has no neighbour to fuse it with"
        if task in halved:
            why = "the loop that it delays is not one region"
        found.left_out[task] = dataflow.objection(task, revocable) or why
    if any(port.rate != 1 for task in tasks for port in (*task.inputs, *task.outputs)):
        found.no_blocks = _lacking_blocks(tasks) if scheduler.fast_forward else {}
    return found


def _of_instants(scheduler: FixedPoint) -> Plan:
    fast_forward, nodes = scheduler.fast_forward, scheduler.signals.ordered
    region = fast_forward.plan() if isinstance(fast_forward, Synchronous) else None
    if region is not None and not any(map(_asks_for_times, region.tasks)):
        return Plan([_group(region)])
    beginnings = [nodes]
    if scheduler.lazy:
        timed = [n for n in nodes if _by_kind(n.task) or _asks_for_times(n.task)]
        standing = [node for node in nodes if _stands(node.task)]
        beginnings = [standing, *([*standing, node] for node in timed)]
    cones = [reaction.cone(scheduler.instant, roots) for roots in beginnings]
    reached = {node for cone in cones for node in cone or ()}
    found = Plan()
    if tasks := [node.task for node in nodes if node in reached and not _by_kind(node.task)]:
        found.groups.append(Group(tasks, _why_instant_by_instant(scheduler)))
    spoilers = [node.task.name for node in nodes if reaction.objection(node)]
    otherwise = f"its instants reach more than {reaction.MOST_NODES} actors"
    if spoilers:
        otherwise = f"it shares its instants with {listing(spoilers, most=3)}"
    elif None not in cones:
        otherwise = "no token reaches it"
    for node in nodes:
        why = reaction.objection(node) or _by_kind(node.task)
        if why or node not in reached:
            idle = scheduler.lazy and node.task.channels_in() and not node.needs
            found.left_out[node.task] = why or (
                "it takes tokens only in postfire()" if idle else otherwise
            )
    if isinstance(scheduler, CTScheduler):
        found.notes += (shorten(n, 240, placeholder=" ...") for n in continuous.describe(scheduler))
    return found


def _why_instant_by_instant(scheduler: FixedPoint) -> dict[str, list[Task]]:
    if not isinstance(fast_forward := scheduler.fast_forward, Synchronous):
        return {"this level is run one instant at a time": []}
    tasks = scheduler.level.tasks
    reasons: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        asks = _asks_for_times(task) and not lends_items(task)
        if why := "it asks for times" if asks else fast_forward.objection(task):
            reasons[why].append(task)
    if len(tasks) > MOST_MEMBERS:
        reasons[f"the model has more than {MOST_MEMBERS} actors"] = []
    return reasons or {"some of its signals may be absent, or leave the model": []}


def _group(region: Region, otherwise: str | None = None) -> Group:
    reasons = _lacking_blocks(region.tasks)
    if region.blocks is None and not reasons:
        reasons["it holds a delay or a loop, or has no tokens"] = []
    if otherwise is not None:
        reasons[otherwise] = []
    return Group(region.tasks, reasons)


def _lacking_blocks(tasks: Iterable[Task]) -> dict[str, list[Task]]:
    reasons: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        if (why := blocks.objection(task)) is not None:
            reasons[why].append(task)
    return reasons


def _by_kind(task: Task) -> str | None:
    return Irregularities().objection(task) if task.actor is None or task.is_process else None


def _keeps_local_times(scheduler: FixedPoint) -> bool:
    level = scheduler.level
    at_the_top = isinstance(scheduler, DDEScheduler) and level.owner is None
    if not at_the_top or level.director.iterations is not None:
        return False
    return not any(level.engine.outside.is_outside(t) or _stands(t) for t in level.tasks)


def _stands(task: Task) -> bool:
    """Whether it is present at every instant."""
    return task.always or not (task.channels_in() or _by_kind(task) or _asks_for_times(task))


def _asks_for_times(task: Task) -> bool:
    """The planners know this from a run. Before one, it is known only of those that declare it."""
    return task.actor is not None and task.actor.lowlevel.traits.timed


def director_of(scheduler: Scheduler) -> str:
    """The name by which users know a level's director."""
    if isinstance(scheduler, ModalScheduler):
        return "state machine"
    name = type(scheduler.level.director).__name__
    return name.lstrip("_").removeprefix("Ptolemy").removeprefix("Loaded")
