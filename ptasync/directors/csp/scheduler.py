"""Runs processes as PN does, with a broker in place of the queues between them."""

from __future__ import annotations

from ptasync.directors.csp.broker import Broker, Witnesses
from ptasync.directors.csp.changing import CSPRefit
from ptasync.directors.csp.deadlock import MeetingSearch
from ptasync.directors.csp.waiting import Rendezvous
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.lowlevel import Channel, Level, Refit, Saved, Task, TaskState


class CSPScheduler(PNScheduler):
    """Time, the ends of streams, pausing and nesting are those of a process network."""

    broker: Broker
    saved: tuple[str, ...] | None  # type: ignore[assignment]

    def __init__(self, level: Level, holds_back: bool = False) -> None:
        """With `holds_back`, a reader that has finished keeps its writers waiting for good."""
        super().__init__(level)
        self._holds_back = holds_back
        if holds_back:
            self.saved = None  # who is held back is not part of a checkpoint
        self.witnesses: Witnesses = {}

    async def start(self) -> None:
        await super().start()
        self.broker = Broker(self.level, self.pool, self.witnesses)
        self.link(self.level.channels)
        if self._holds_back:
            self.streams.instead_of_abandoning = self._hold_back

    def _hold_back(self, task: Task) -> None:
        """Count a finished task among those that wait for good."""
        if task not in self.streams.stuck:
            self.streams.stuck.add(task)
            self.alive += 1
        for channel in task.channels_in():
            if not channel.synchronous:  # the level around this one cannot be held back
                channel.abandon()
            elif (writer := channel.source.task.fiber) is not None and not writer.suspected:
                self.pool.suspect(writer)

    def postfire(self) -> None:
        super().postfire()
        if self._holds_back:
            stuck, exits = self.streams.stuck, self.level.exit.channels_in()
            ended = all(channel.ended or channel.source.task in stuck for channel in exits)
            self.finished = ended and not self.eager and self.alive == len(stuck)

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
