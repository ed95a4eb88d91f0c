"""Real deadlock: tasks that wait only for each other, and none of them for time."""

from __future__ import annotations

from ptasync.directors.csp.broker import Broker
from ptasync.directors.pn.deadlock import Search, settings
from ptasync.directors.pn.streams import Streams
from ptasync.kernel.errors import DeadlockError, listing
from ptasync.kernel.fiber import HostFiber
from ptasync.lowlevel import Channel, Task


class MeetingSearch(Search):
    """PN's search for knots. Here no channel grows, and an empty one can block its writer."""

    def __init__(self, broker: Broker, streams: Streams) -> None:
        super().__init__(broker.pool, streams)
        self._broker = broker

    def _awaited(self, task: Task) -> list[Task]:
        peers = (_peer(task, channel) for channel in self.waits(task) or ())
        return [peer for peer in peers if peer not in self.streams.stuck]

    def untie(self, knot: list[Task]) -> None:
        if any(task.requests for task in knot) or self._broker.can_meet(knot):
            return
        hosts = [task.fiber for task in knot if isinstance(task.fiber, HostFiber)]
        tree = self._subtasks if hosts else None
        if tree and any(not tree.all_parked(f) or tree.strays_at_work(f) for f in hosts):
            self.doubtful += hosts
            return
        if tree and tree.may_time_out(hosts):
            return
        self.changed = True
        in_a_cycle = bool(self._awaited(knot[0]))
        reading = all(c.target.task is task for task in knot for c in self.waits(task) or ())
        unfed = [task for task in knot if any(c.exhausted for c in task.channels_in())]
        if in_a_cycle and reading and unfed:  # a loop whose feed has ended has run dry
            for channel in self.waits(unfed[0]) or ():
                channel.end()
                channel.abandon()
        elif in_a_cycle and any(settings(task).on_deadlock == "raise" for task in knot):
            raise DeadlockError(
                f"deadlock at time {knot[0].timeline.seconds}: {self._describe(knot)}. Change the "
                "order in which one of them communicates, let it pt.choose(), or put an "
                "actors.Buffer between two of them."
            )
        else:
            self.deadlocked |= in_a_cycle
            self.leave(knot)

    def leave(self, knot: list[Task]) -> None:
        """Their channels stay open: a send to one of them must not seem to have happened."""
        self.streams.stuck.update(knot)
        self._blocked.clear()
        for task in knot:
            for channel in (*task.channels_in(), *task.channels_out()):
                fiber = _peer(task, channel).fiber
                if fiber is not None and not fiber.suspected:
                    self._pool.suspect(fiber)

    def _describe(self, knot: list[Task]) -> str:
        lines = [
            f"{task.name!r} waits for {_peer(task, channel).name!r} to "
            f"{'send' if channel.target.task is task else 'receive'} on {channel.name}"
            for task in knot
            for channel in self.waits(task) or ()
        ]
        return listing(lines, "; ", most=24)


def _peer(task: Task, channel: Channel) -> Task:
    return channel.source.task if channel.target.task is task else channel.target.task
