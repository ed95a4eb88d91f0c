"""Runs processes as PN does, with a broker in place of the queues between them."""

from __future__ import annotations

from ptasync.directors.csp.broker import Broker, Witnesses
from ptasync.directors.csp.deadlock import MeetingSearch
from ptasync.directors.csp.waiting import Direct, convert
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.kernel.channel import Channel
from ptasync.kernel.director import Level
from ptasync.kernel.task import State, Task


class CSPScheduler(PNScheduler):
    """Time, the ends of streams, pausing and nesting are those of a process network."""

    broker: Broker

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.witnesses: Witnesses = {}
        self.adopt(level.tasks)

    def adopt(self, tasks: list[Task]) -> None:
        for task in tasks:
            own = () if task.actor is None else task.actor._ports.values()
            for port in {*task.inputs, *task.outputs, *own}:
                convert(port)

    async def start(self) -> None:
        await super().start()
        self.broker = Broker(self.level, self._pool, self.witnesses)
        self.link(self.level.channels)

    def link(self, channels: list[Channel]) -> None:
        for channel in filter(self._is_direct, channels):
            channel.__class__ = Direct
            self.broker.direct.add(channel)

    def _is_direct(self, channel: Channel) -> bool:
        """Neither the world nor the level around this one can be held in a meeting."""
        if channel.requested_capacity or channel.drop:
            return False
        border, world = (self.level.entry, self.level.exit), self.engine.world
        ends = channel.source._task, channel.target._task
        return not any(task in border or world.is_outside(task) for task in ends)

    def _new_search(self) -> MeetingSearch:
        return MeetingSearch(self.broker, self._streams)

    def state(self, task: Task) -> State:
        state = super().state(task)
        if state in ("reading", "writing"):
            # Partners that the broker is about to join must not be shown as a deadlock.
            if not self.broker.waits() and self.broker.can_meet([task]):
                return "ready"
            reads = any(channel.target._task is task for channel in self.blocked_on(task))
            return "reading" if reads else "writing"
        return state

    def at_rest(self) -> bool:
        return super().at_rest() and bool(self.broker.waits())
