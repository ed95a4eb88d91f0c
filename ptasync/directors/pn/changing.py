"""Changes in a process network, which concern only the neighbours of what changes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ptasync.directors.pn.reactor import Reactor
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Busy, Channel, Fiber, Refit, Task, UndoLog

if TYPE_CHECKING:
    from ptasync.directors.pn.scheduler import PNScheduler


class PNRefit(Refit):
    scheduler: PNScheduler

    def __init__(self, scheduler: PNScheduler) -> None:
        super().__init__(scheduler)
        self._room: dict[Channel, int] = {}
        self._replaced: list[Fiber] = []
        self._restarted: list[Task] = []

    def plan(self, undo: UndoLog) -> None:
        for channel in self.delta.linked:
            # A model of the channel, since the real one may be in use.
            model = Channel(
                channel.source, channel.target, channel.requested_capacity, channel.initial
            )
            self.scheduler.open_channel(model)
            self._room[channel] = model.capacity

    def queued(self, channel: Channel) -> list[Any]:
        reactor = Reactor.of(channel.target.task)
        held = [] if reactor is None else reactor.held().get(channel.target, [])
        if channel.target.task in self.scheduler.relays:
            held = list(channel.target.queue.buffer)
        return [*held, *channel.buffer]

    def unsent(self, task: Task) -> bool:
        relay = self.scheduler.relays.get(task)
        return relay is not None and relay.gateway.in_flight

    def at_work(self, task: Task) -> bool:
        fiber = task.fiber
        if fiber is None or not fiber.alive:
            return False
        if (reactor := Reactor.of(task)) is not None:
            return reactor.sending or not fiber.waits()
        if task in self.scheduler.streams.asking:
            return False
        if self.unsent(task):
            return True
        awaited = fiber.blocked_on()
        return not awaited or any(c.source.task is task and c.buffer for c in awaited)

    def check(self) -> None:
        for task in self.delta.reshaped:
            if task in self.scheduler.relays:
                raise ModelError(
                    f"{task.name!r} waits on the world inside a nested process network, where its "
                    "ports in use are fixed. Use replace()."
                )
            if (reactor := Reactor.of(task)) is None:
                continue
            if self.at_work(task) or reactor.sent is not None:
                raise Busy(f"{task.name!r} is halfway through a firing.")

    def commit(self) -> None:
        delta, streams = self.delta, self.scheduler.streams
        for task in delta.reshaped:
            self._stop_reactor(task)
        for channel, source in delta.unlinked:
            streams.unlink(channel, source.task)
            channel.wake_writer()
        for channel in delta.closed:
            channel.buffer.clear()
            channel.end()
        for channel in delta.linked:
            reader = channel.target.task
            if reader not in self.scheduler.relays:
                channel.target.read_from(channel)
            channel.ended, channel.exhausted = self.has_ended(channel.source), False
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
            if port.queues is port.channels or not port.queues:  # else its limit has been reached
                port.send_into(port.channels)
        self._writers = {port.task for port in sources}
        if delta.restructures:
            streams.changed(delta.removed)
        for task in delta.removed:
            if task.fiber is not None:
                task.fiber.cancel()
            if self.scheduler.relays.pop(task, None) is not None:
                self.scheduler.alive -= 1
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
                port.show([])
            fiber.task = Task(task.name, self.level, task.director)
            fiber.task.outcome = "done"
            fiber.cancel()
            self._replaced.append(fiber)
            self._restarted.append(task)

    async def resume(self) -> None:
        scheduler = self.scheduler
        for fiber in self._replaced:
            await fiber.close()
        if self.delta.removed:  # nothing else empties these while the run is paused
            for fibers in (scheduler.pool.suspects, scheduler.engine.rest.waiting):
                fibers[:] = dict.fromkeys(fiber for fiber in fibers if fiber.alive)
        if scheduler.launched:
            for task in (*self._restarted, *self.delta.added):
                if task.outcome is None:
                    scheduler.launch(task)
            for task in self.delta.added:
                if task.outcome is not None:
                    scheduler.streams.finished(task)
            for task in self._writers:
                scheduler.streams.stop_if_unread(task)
        elif self.level.owner is not None:
            for task in self.delta.added:
                scheduler.add_relay(task)
        scheduler.eager, scheduler.finished = True, False
        scheduler.pool.waker.wake()
