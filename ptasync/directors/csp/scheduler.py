"""Runs processes as PN does, with a broker in place of the queues between them."""

from __future__ import annotations

from ptasync.directors.csp.broker import Broker, Witnesses
from ptasync.directors.csp.changing import CSPRefit
from ptasync.directors.csp.deadlock import MeetingSearch
from ptasync.directors.csp.waiting import Rendezvous
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.kernel.channel import Channel
from ptasync.kernel.refit import Refit
from ptasync.kernel.scheduler import Level, Saved
from ptasync.kernel.task import Task, TaskState


class CSPScheduler(PNScheduler):
    """Time, the ends of streams, pausing and nesting are those of a process network."""

    broker: Broker

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.witnesses: Witnesses = {}

    async def start(self) -> None:
        await super().start()
        self.broker = Broker(self.level, self.pool, self.witnesses)
        self.link(self.level.channels)

    def link(self, channels: list[Channel]) -> None:
        for channel in channels:
            if isinstance(channel, Rendezvous) and self._is_direct(channel):
                channel.broker = self.broker
                channel.target.reroute()
        for port in {channel.source for channel in channels}:
            port.send_into(port.queues)

    def _is_direct(self, channel: Channel) -> bool:
        """Neither the world nor the level around this one can be held in a meeting."""
        if channel.requested_capacity or channel.drop:
            return False
        border, outside = (self.level.entry, self.level.exit), self.engine.outside
        ends = channel.source.task, channel.target.task
        return not any(task in border or outside.is_outside(task) for task in ends)

    def new_search(self) -> MeetingSearch:
        return MeetingSearch(self.broker, self.streams)

    def state(self, task: Task) -> TaskState:
        state = super().state(task)
        if state in ("reading", "writing"):
            # Partners that the broker is about to join must not be shown as a deadlock.
            if not self.broker.fiber.waits() and self.broker.can_meet([task]):
                return "ready"
            reads = any(channel.target.task is task for channel in self.blocked_on(task))
            return "reading" if reads else "writing"
        return state

    def at_rest(self) -> bool:
        return super().at_rest() and bool(self.broker.fiber.waits())

    def save(self) -> Saved:
        return super().save() | {"broker": self.broker.save()}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        self.broker.load(saved["broker"])

    def refit(self) -> Refit:
        return CSPRefit(self)
