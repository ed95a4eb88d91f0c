"""Changes under SDF: a new schedule, between two iterations."""

from __future__ import annotations

from typing import Any

from ptasync.directors import refitting
from ptasync.directors.sdf.balance import repetitions
from ptasync.directors.sdf.border import Border
from ptasync.directors.sdf.schedule import Simulation, initial_tokens, reads_late
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.directors.sdf.streams import Streams
from ptasync.directors.stepping import ProcessStepper
from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import ModelError
from ptasync.kernel.revision import Busy, Journal, Refit, has_ended
from ptasync.kernel.task import Task


class SDFRefit(Refit):
    scheduler: SDFScheduler

    def plan(self, journal: Journal) -> None:
        level = self.level
        self.scheduler._take_back()
        for channel in self.delta.linked:
            if channel.drop is not None:
                raise ModelError(f"{channel.name} may drop tokens, but SDF counts on every one.")
        self._firings = repetitions(level, level.channels)
        for output in level.outputs:
            output.rate = self._firings[output._inner]
        for port in level.inputs:
            port.rate = self._firings[port._inner]

    def queued(self, channel: Channel) -> list[Any]:
        node = self.scheduler._nodes.get(channel.target._task)
        taken = [] if node is None else refitting.waiting_at(node.stepper, channel.target)
        return [*taken, *channel.buffer]

    def at_work(self, task: Task) -> bool:
        return refitting.is_at_work(self.scheduler._nodes[task].stepper)

    def unsent(self, task: Task) -> bool:
        return refitting.has_unsent(self.scheduler._nodes[task].stepper)

    def check(self) -> None:
        """The schedule counts on the tokens that the changed channels will really hold."""
        delta, tokens = self.delta, {}
        for task in delta.reshaped:
            if self.scheduler._nodes[task].halfway:
                raise Busy(f"{task.name!r} has fired, and waits for its input.")
        for task in delta.added:
            for port in task.outputs:
                if port._tokens:
                    raise ModelError(
                        f"{port.full_name} was set in initialize(), too late for the schedule. "
                        "Set the port's `initial` in preinitialize()."
                    )
        for channel in self.level.channels:
            held = len(channel.buffer)
            if channel in delta.arrivals:
                tokens[channel] = held + len(delta.arrivals[channel])
            else:
                tokens[channel] = max(held, initial_tokens(channel))
        self._schedule = Simulation(self.level, self._firings, tokens).run()

    def commit(self) -> None:
        scheduler, level, delta = self.scheduler, self.level, self.delta
        for channel in delta.linked:
            channel.ended, channel.exhausted = has_ended(channel.source), False
            channel.abandoned = channel.target._task.outcome is not None
        for channel, tokens in delta.arrivals.items():
            channel.buffer.extend(tokens)
        for channel, capacity in self._schedule.capacities.items():
            channel.capacity = max(channel.capacity, capacity, channel.requested_capacity or 1)
            channel.high_water = max(channel.high_water, len(channel.buffer))
        before = scheduler._nodes
        scheduler._nodes = nodes = {t: before.get(t) or scheduler.node(t) for t in level.tasks}
        for task, node in nodes.items():
            if task not in before:
                node.stepper.start()
                continue
            node.early = [c for c in task.channels_in() if not reads_late(c.target)]
            node.late = [c for c in task.channels_in() if reads_late(c.target)]
            node.links = task.channels_out()
            node.onward = [c for c in node.links if c.target._task is not task]
            if isinstance(node.stepper, ProcessStepper):
                refitting.reconnect(node.stepper, ())
        scheduler._talkers = [
            node
            for task, node in nodes.items()
            if node.early and (task.is_process or task.inner is not None)
        ]
        scheduler._schedule = self._schedule
        produced = scheduler._iteration.produced
        scheduler._follow_plan()
        scheduler._due = [task for task in scheduler._due if task in nodes]
        for port in list(scheduler._early):
            if port._task in nodes:
                scheduler._iteration.produced[port] = produced[port]
            else:
                del scheduler._early[port]
        old, scheduler._border = scheduler._border, Border(level)
        scheduler._border._ended = {port for port in old._ended if has_ended(port)}
        for port in scheduler._border.unspent:
            scheduler._border.unspent[port] = old.unspent.get(port, 0)
        scheduler._streams = Streams(level, nodes)
        if level.owner is not None:
            level.owner.always = (
                scheduler._metronome.period is None and not scheduler._border.inputs
            )

    async def resume(self) -> None:
        scheduler = self.scheduler
        scheduler._streams.review(self.level.tasks)
        scheduler._take_stock()
        while scheduler._streams.to_close:
            if (fiber := scheduler._streams.to_close.pop().fiber) is not None:
                await fiber.close()
