"""Changes under SR and DE: the level is sorted anew, around the steppers that it has."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from ptasync.directors.fixed_point import causality
from ptasync.directors.fixed_point.signals import Node, Signals
from ptasync.directors.stepping import ProcessStepper, Stepper
from ptasync.kernel.port import Input
from ptasync.lowlevel import Busy, Channel, Refit, Task, UndoLog

if TYPE_CHECKING:
    from ptasync.directors.fixed_point.scheduler import FixedPoint


class FixedPointRefit(Refit):
    scheduler: FixedPoint

    def __init__(self, scheduler: FixedPoint) -> None:
        super().__init__(scheduler)
        self._old = scheduler.signals
        self._late: dict[Task, Collection[Input[Any]]] = {}

    def plan(self, undo: UndoLog) -> None:
        scheduler, level = self.scheduler, self.level
        scheduler.instant.retract()  # a composite may have been tried, and never committed
        capacities = [(channel, channel.capacity) for channel in level.channels]
        try:
            signals = Signals(level, not scheduler.synchronous, self._stepper)
        finally:
            for channel, capacity in capacities:
                if channel.capacity != capacity:
                    undo.keep(channel, "capacity", capacity)
        causality.refuse_certain_loops(level, signals)
        undo.set(scheduler, "signals", signals)  # the levels around it ask about its loops
        undo.set(scheduler, "_feedthrough", {})

    def _stepper(self, task: Task, late: Collection[Input[Any]]) -> Stepper:
        node = self._old.nodes.get(task)
        if node is not None and task.is_process:
            self._late[task] = late
        elif node is None or task in self.delta.reshaped:
            return self.scheduler.stepper(task, late)
        return node.stepper

    def queued(self, channel: Channel) -> list[Any]:
        node = self._old.nodes.get(channel.target.task)
        return [] if node is None else node.stepper.waiting_at(channel.target)

    def at_work(self, task: Task) -> bool:
        return self._old.nodes[task].stepper.is_at_work

    def unsent(self, task: Task) -> bool:
        return self._old.nodes[task].stepper.has_unsent

    def check(self) -> None:
        delta, signals = self.delta, self.scheduler.signals
        for channel, source in delta.unlinked:
            wire = self._old.wires[source]
            cut_off = channel.source is not source or source not in signals.wires
            lost = cut_off or (channel in delta.closed and channel.target not in delta.provided)
            allowed = source.task in delta.doomed or channel.target.task in delta.doomed
            if wire.backlog and lost and not (allowed or channel.abandoned):
                raise Busy(f"{source.full_name} has tokens that are still to leave it.")
        for task in delta.reshaped:
            for channel in () if task.is_process else task.channels_in():
                delta.arrivals.setdefault(channel, [])[:0] = self.queued(channel)
        for channel, tokens in delta.arrivals.items():
            reader = signals.nodes.get(channel.target.task, signals.exit)
            queues = reader.task.is_process or channel.target in reader.stepper.inboxes
            if tokens and not queues and len(channel.source.channels) > 1:
                raise Busy(
                    f"{len(tokens)} tokens would wait at {channel.target.full_name}, but under "
                    f"{type(self.level.director).__name__} it has no queue, and its writer has "
                    "other readers. Use a process there."
                )

    def commit(self) -> None:
        scheduler, delta, old = self.scheduler, self.delta, self._old
        signals, before = scheduler.signals, scheduler.instant
        instant = scheduler.instant_type(self.level, signals, one_token=scheduler.synchronous)
        scheduler.instant = instant
        instant.due = [task for task in before.due if task in signals.nodes]
        for port, wire in signals.wires.items():
            if port in old.wires:
                wire.backlog, wire.closed = old.wires[port].backlog, old.wires[port].closed
        for node in signals.ordered:
            self._carry_over(node)
        for channel in delta.linked:
            reader = signals.nodes.get(channel.target.task)
            channel.ended, channel.abandoned = False, reader is not None and reader.retired
        for task, late in self._late.items():
            node = signals.nodes[task]
            assert isinstance(node.stepper, ProcessStepper)
            node.stepper.reconnect(late)
            node.postfire = node.stepper.postfire if node.stepper.commits else None
        for channel, tokens in delta.arrivals.items():
            self._deliver(channel, tokens)
        instant.backlogged = [wire for wire in signals.wires.values() if wire.backlog]
        for node in signals.ordered:
            node.open_inputs = sum(not channel.ended for channel in node.task.channels_in())
            node.open_outputs = sum(not channel.abandoned for channel in node.task.channels_out())
            if node.task.outcome is not None and not node.retired:
                instant.retiring.append(node)
        scheduler._alive = sum(not node.retired for node in signals.ordered)
        scheduler._stand()
        for channel in delta.linked:
            if (wire := signals.wires[channel.source]).closed:
                scheduler._end(wire)

    def _carry_over(self, node: Node) -> None:
        task, before = node.task, self._old.nodes.get(node.task)
        if before is None:
            node.stepper.start()
            if (
                isinstance(node.stepper, ProcessStepper)
                and self.scheduler._lets_sources_fetch_ahead()
            ):
                node.stepper.on_caught_up = self.scheduler._caught_up
            for wire in node.wires:
                wire.backlog.extend(wire.tokens)
                wire.tokens.clear()
        else:
            node.retired = before.retired
        if task.actor is None or task.is_process or (before and task not in self.delta.reshaped):
            return
        if not (feeds := task.channels_in()):
            task.always = task.always or not task.requests
        elif before is not None and all(channel in self.delta.opened for channel in feeds):
            # It was a source, unless it has only had its feeds exchanged.
            task.always &= any(channel.target.task is task for channel in self.delta.closed)

    def _deliver(self, channel: Channel, tokens: list[Any]) -> None:
        signals = self.scheduler.signals
        stepper = signals.nodes.get(channel.target.task, signals.exit).stepper
        if tokens and (inbox := stepper.inboxes.get(channel.target)) is not None:
            inbox.buffer.extend(tokens)
            stepper.busy = True
            stepper.task.again()
        elif tokens:
            signals.wires[channel.source].backlog.extendleft(reversed(tokens))
            channel.ended = False

    async def resume(self) -> None:
        scheduler = self.scheduler
        for node in scheduler.signals.ordered if scheduler.lazy else ():
            scheduler.review(node)
        await scheduler.retire()
        scheduler.eager = scheduler.eager or bool(scheduler.instant.backlogged)
