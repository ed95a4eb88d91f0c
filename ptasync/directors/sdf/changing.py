"""Changes under SDF: a new schedule, between two iterations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ptasync.directors.sdf.balance import Party, repetitions
from ptasync.directors.sdf.border import Border
from ptasync.directors.sdf.schedule import Schedule, Simulation, initial_tokens
from ptasync.directors.sdf.streams import Streams
from ptasync.directors.stepping import ProcessStepper
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Busy, Channel, Refit, Task, UndoLog

if TYPE_CHECKING:
    from ptasync.directors.sdf.scheduler import SDFScheduler


def refuse_drops(channels: Iterable[Channel]) -> None:
    for channel in channels:
        if channel.drop is not None:
            director = type(channel.target.task.level.director).__name__
            raise ModelError(
                f"{channel.name} may drop tokens, but {director} counts on every one. "
                "Leave out drop=, or use PN."
            )


def refuse_early_tokens(task: Task) -> None:
    for port in task.outputs:
        if port.tokens:
            raise ModelError(
                f"{port.full_name} was set in initialize(), too late for the schedule. "
                "Set the port's `initial` in preinitialize()."
            )


class SDFRefit(Refit):
    scheduler: SDFScheduler

    def plan(self, undo: UndoLog) -> None:
        level = self.level
        self.scheduler._take_back()
        refuse_drops(self.delta.linked)
        self._firings = self._repetitions()
        for output in level.outputs:
            output.rate = self._firings[output.inside]
        for port in level.inputs:
            port.rate = self._firings[port.inside]

    def _repetitions(self) -> dict[Party, int]:
        return repetitions(self.level, self.level.channels)

    def _schedule_for(self, tokens: dict[Channel, int]) -> Schedule:
        return Simulation(self.level, self._firings, tokens).run()

    def queued(self, channel: Channel) -> list[Any]:
        node = self.scheduler.nodes.get(channel.target.task)
        taken = [] if node is None else node.stepper.waiting_at(channel.target)
        return [*taken, *channel.buffer]

    def at_work(self, task: Task) -> bool:
        return self.scheduler.nodes[task].stepper.is_at_work

    def unsent(self, task: Task) -> bool:
        return self.scheduler.nodes[task].stepper.has_unsent

    def check(self) -> None:
        """The schedule counts on the tokens that the changed channels will really hold."""
        delta, tokens = self.delta, {}
        for task in delta.reshaped:
            if self.scheduler.nodes[task].halfway:
                raise Busy(f"{task.name!r} has fired, and waits for its input.")
        for task in delta.added:
            refuse_early_tokens(task)
        for channel in self.level.channels:
            held = len(channel.buffer)
            if channel in delta.arrivals:
                tokens[channel] = held + len(delta.arrivals[channel])
            else:
                tokens[channel] = max(held, initial_tokens(channel))
        self._schedule = self._schedule_for(tokens)

    def commit(self) -> None:
        super().commit()
        scheduler, level = self.scheduler, self.level
        for channel, capacity in self._schedule.capacities.items():
            channel.capacity = max(channel.capacity, capacity, channel.requested_capacity or 1)
            channel.high_water = max(channel.high_water, len(channel.buffer))
        before = scheduler.nodes
        scheduler.nodes = nodes = {t: before.get(t) or scheduler.node(t, True) for t in level.tasks}
        for task, node in nodes.items():
            if task not in before:
                node.stepper.start()
                continue
            node.find_channels()
            if isinstance(node.stepper, ProcessStepper):
                node.stepper.reconnect(())
        scheduler.schedule = self._schedule
        produced = scheduler.iteration.produced
        scheduler._follow_plan()
        scheduler._due = [task for task in scheduler._due if task in nodes]
        for port in list(scheduler.early):
            if port.task in nodes:
                scheduler.iteration.produced[port] = produced[port]
            else:
                del scheduler.early[port]
        old, scheduler.border = scheduler.border, Border(level, scheduler.policy.awaits)
        scheduler.border.ended = {port for port in old.ended if self.has_ended(port)}
        for port in scheduler.border.unspent:
            scheduler.border.unspent[port] = old.unspent.get(port, 0)
        scheduler.streams = Streams(level, nodes)
        if level.owner is not None:
            level.owner.always = scheduler.metronome.period is None and not scheduler.border.inputs

    async def resume(self) -> None:
        scheduler = self.scheduler
        scheduler.streams.review(self.level.tasks)
        scheduler._update_status()
        await scheduler.streams.unwind()
