"""Local deadlock detection (Geilen and Basten), and Parks' growth."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, cast

from ptasync.directors.pn.streams import Streams
from ptasync.kernel import graph
from ptasync.kernel.errors import CapacityError, DeadlockError, listing
from ptasync.kernel.fiber import HostFiber
from ptasync.kernel.subtasks import Subtasks
from ptasync.lowlevel import Channel, Fiber, Pool, Task

if TYPE_CHECKING:
    from ptasync.directors.pn import PN


def settings(task: Task) -> PN:
    """The PN that is nearest above a task."""
    return cast("PN", task.director)


def grow(channel: Channel) -> bool:
    """Double a channel's capacity. False if it is at its limit."""
    reader = channel.target.task
    most = settings(reader).max_capacity
    if channel.capacity >= most:
        return False
    channel.grow(min(2 * channel.capacity, most))
    reader.engine.probes.growth(channel)
    return True


class Search:
    """One look at the wait-for graph, starting from the tasks that have parked since the last.

    A knot is a set of blocked tasks that wait only for each other. Nothing else in the model,
    however busy or idle, can free it, so it is dealt with at once.

    A search that sees more of the graph, or less, overrides the methods without an underscore.
    """

    def __init__(self, pool: Pool, streams: Streams) -> None:
        self.changed = False
        self.deadlocked = False
        self.doubtful: list[Fiber] = []  # in a knot but for subtasks, which may end unannounced
        self._pool = pool
        self.streams = streams
        self._blocked: dict[Task, list[Channel] | None] = {}

    def run(self) -> None:
        suspects, self._pool.suspects = self._pool.suspects, []
        for fiber in suspects:
            fiber.suspected = False
        for members in graph.components((fiber.task for fiber in suspects), self._awaited):
            if all(self.waits(task) is not None for task in members):
                inside = set(members)
                if all(peer in inside for task in members for peer in self._awaited(task)):
                    self.untie(sorted(members, key=lambda task: task.index))

    def waits(self, task: Task) -> list[Channel] | None:
        """The channels that a task is blocked on, or None if it may go on without them."""
        if task not in self._blocked:
            fiber = task.fiber
            waits = [] if fiber is None or task in self.streams.stuck else fiber.waits()
            free = not waits or None in waits or (() in waits and bool(task.requests))
            free = free or task in self.streams.withheld or task in self.streams.held_back
            self._blocked[task] = None if free or fiber is None else fiber.blocked_on()
        return self._blocked[task]

    def _awaited(self, task: Task) -> list[Task]:
        peers = (_peer(channel) for channel in self.waits(task) or ())
        return [peer for peer in peers if peer not in self.streams.stuck]

    @cached_property
    def _subtasks(self) -> Subtasks:
        return Subtasks()

    def untie(self, knot: list[Task]) -> None:
        """Grow a channel, end a stream, or declare a deadlock."""
        hosts = [task.fiber for task in knot if isinstance(task.fiber, HostFiber)]
        if not all(self._subtasks.all_parked(fiber) for fiber in hosts):
            self.doubtful += hosts
            return
        channels = [channel for task in knot for channel in self.waits(task) or ()]
        full = sorted((c for c in channels if c.buffer), key=lambda c: (c.capacity, c.name))
        if any(grow(channel) for channel in full):
            self.changed = True
            return
        if any(map(self.may_free_itself, knot)):
            return
        if any(self._subtasks.strays_at_work(fiber) for fiber in hosts):
            self.doubtful += hosts
            return
        if hosts and self._subtasks.may_time_out(hosts):
            return
        self.changed = True
        if full:
            raise CapacityError(
                f"{full[0].name} is full at {full[0].capacity} tokens and may not grow past "
                f"max_capacity. The cycle: {self._describe(knot)}. Make the reader keep up with "
                "this channel, or raise max_capacity."
            )
        in_a_cycle = bool(self._awaited(knot[0]))
        unfed = [task for task in knot if any(c.exhausted for c in task.channels_in())]
        if in_a_cycle and unfed:
            # A loop whose feed has ended has run dry. Only one member is told, and the end
            # spreads from there, so that its last words cannot race with the others' ends.
            for channel in self.waits(unfed[0]) or ():
                self.run_dry(channel)
        elif in_a_cycle and any(settings(task).on_deadlock == "raise" for task in knot):
            raise DeadlockError(
                f"deadlock: {self._describe(knot)}. Give one of these connections an initial "
                "token, or have one actor send before it receives."
            )
        else:
            self.deadlocked |= in_a_cycle
            self.leave(knot)

    def may_free_itself(self, task: Task) -> bool:
        return bool(task.requests)

    def run_dry(self, channel: Channel) -> None:
        """End a channel of a loop whose feed has ended."""
        channel.end()
        channel.abandon()

    def leave(self, knot: list[Task]) -> None:
        """Let the rest of the model run on without these tasks."""
        self.streams.stuck.update(knot)
        self._blocked.clear()  # their writers are about to be woken or stopped
        for task in knot:
            self.streams.stop_reading(task)
            for channel in task.channels_out():
                fiber = channel.target.task.fiber
                if fiber is not None and not fiber.suspected:
                    self._pool.suspect(fiber)

    def _describe(self, knot: list[Task]) -> str:
        cycle = graph.cycle_through(knot[0], self._awaited, set(knot))
        lines = []
        for task, peer in zip(cycle, [*cycle[1:], cycle[0]], strict=True):
            channel = next(c for c in self.waits(task) or () if _peer(c) is peer)
            need = "to make room in" if channel.buffer else "to write to"
            lines.append(f"{task.name!r} waits for {peer.name!r} {need} {channel.name}")
        return listing(lines, "; ")


def _peer(channel: Channel) -> Task:
    """Whom a task that is blocked on this channel waits for."""
    return channel.target.task if channel.buffer else channel.source.task
