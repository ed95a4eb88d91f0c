"""Changes in a process network, which concern only the neighbours of what changes."""

from __future__ import annotations

from typing import Any

from ptasync.directors.pn.reactor import Reactor
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import ModelError
from ptasync.kernel.fiber import Fiber
from ptasync.kernel.revision import Busy, Journal, Refit, has_ended
from ptasync.kernel.task import Task


class PNRefit(Refit):
    scheduler: PNScheduler

    def __init__(self, scheduler: PNScheduler) -> None:
        super().__init__(scheduler)
        self._room: dict[Channel, int] = {}
        self._outworn: list[Fiber] = []
        self._restarted: list[Task] = []

    def plan(self, journal: Journal) -> None:
        for channel in self.delta.linked:
            # A model of the channel, since the real one may be in use.
            port, queue = channel.target, channel.target._queue
            model = Channel(channel.source, port, channel.requested_capacity, channel.initial)
            try:
                self.scheduler._open(model)
            finally:
                port._queue = queue
            self._room[channel] = model.capacity

    def queued(self, channel: Channel) -> list[Any]:
        reactor = Reactor.of(channel.target._task)
        held = [] if reactor is None else reactor._held().get(channel.target, [])
        if channel.target._task in self.scheduler._relays:
            held = list(channel.target._queue.buffer)
        return [*held, *channel.buffer]

    def unsent(self, task: Task) -> bool:
        relay = self.scheduler._relays.get(task)
        return relay is not None and relay.outpost.in_flight

    def at_work(self, task: Task) -> bool:
        fiber = task.fiber
        if fiber is None or not fiber.alive:
            return False
        if (reactor := Reactor.of(task)) is not None:
            return reactor.sending or not fiber.waits()
        if task in self.scheduler._streams.asking:
            return False
        if self.unsent(task):
            return True
        awaited = fiber.blocked_on()
        return not awaited or any(c.source._task is task and c.buffer for c in awaited)

    def check(self) -> None:
        for task in self.delta.reshaped:
            if task in self.scheduler._relays:
                raise ModelError(
                    f"{task.name!r} waits on the world inside a nested process network, where its "
                    "ports in use are fixed. Use replace()."
                )
            if (reactor := Reactor.of(task)) is None:
                continue
            if self.at_work(task) or reactor._sent is not None:
                raise Busy(f"{task.name!r} is halfway through a firing.")

    def commit(self) -> None:
        delta, streams = self.delta, self.scheduler._streams
        for task in delta.reshaped:
            self._stop_reactor(task)
        for channel, source in delta.unlinked:
            streams.unlink(channel, source._task)
            channel.wake_writer()
        for channel in delta.closed:
            channel.buffer.clear()
            channel.end()
        for channel in delta.linked:
            reader = channel.target._task
            if reader not in self.scheduler._relays:
                channel.target._queue = channel
            channel.ended, channel.exhausted = has_ended(channel.source), False
            channel.abandoned = reader.outcome is not None or reader in streams.stuck
            kept = channel in delta.moved and channel.requested_capacity is None
            channel.capacity = max(self._room[channel], channel.capacity if kept else 1)
            streams.link(channel)
        for channel, tokens in delta.arrivals.items():
            channel.buffer.extend(tokens)
            channel.sent += max(len(tokens) - len(channel.initial), 0)
            # Over capacity for now, perhaps. The mark must not be: writers take it for room.
            channel.high_water = min(max(channel.high_water, len(channel.buffer)), channel.capacity)
            channel.wake_reader()
        sources = [source for _, source in delta.unlinked] + [c.source for c in delta.linked]
        sources += (port for task in (*delta.added, *delta.reshaped) for port in task.outputs)
        for port in sources:
            if port._queues is port._links or not port._queues:  # else its limit has been reached
                port._send_into(port._links)
                if any(channel.abandoned for channel in port._links[:1]):
                    port._bypass_shortcut()
        self._writers = {port._task for port in sources}
        if delta.restructures:
            streams.changed(delta.removed)
        for task in delta.removed:
            if task.fiber is not None:
                task.fiber.cancel()
            if self.scheduler._relays.pop(task, None) is not None:
                self.scheduler._alive -= 1
        for task in delta.reshaped:
            if task.fiber is not None:
                task.fiber.wake()  # it may be waiting for any of its lanes

    def _stop_reactor(self, task: Task) -> None:
        """Its loop was made for the old ports. The fiber ends in the name of a stand-in task."""
        if (reactor := Reactor.of(task)) is not None:
            fiber = task.fiber
            assert fiber is not None
            reactor.give_back()
            for port in task.inputs:
                port._latch([])
            fiber.task = Task(task.name, self.level, task.director)
            fiber.task.outcome = "done"
            fiber.cancel()
            self._outworn.append(fiber)
            self._restarted.append(task)

    async def resume(self) -> None:
        scheduler = self.scheduler
        for fiber in self._outworn:
            await fiber.close()
        if self.delta.removed:  # nothing else empties these while the run is paused
            for fibers in (scheduler._pool.suspects, scheduler.engine.gated):
                fibers[:] = dict.fromkeys(fiber for fiber in fibers if fiber.alive)
        if scheduler._launched:
            for task in (*self._restarted, *self.delta.added):
                if task.outcome is None:
                    scheduler.launch(task)
            for task in self.delta.added:
                if task.outcome is not None:
                    scheduler._streams.finished(task)
            for task in self._writers:
                scheduler._streams.stop_if_unread(task)
        elif self.level.owner is not None:
            for task in self.delta.added:
                scheduler._relay(task)
        scheduler.eager, scheduler.finished = True, False
        scheduler._pool.bell.ring()
