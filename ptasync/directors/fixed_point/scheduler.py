"""What SR, DE and CT share around an instant: starting, the boundary, and the end of streams."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Any

from ptasync.directors import saving
from ptasync.directors.continuous import HasParts, Part, parts_of
from ptasync.directors.fixed_point import causality
from ptasync.directors.fixed_point.changing import FixedPointRefit
from ptasync.directors.fixed_point.instant import Instant
from ptasync.directors.fixed_point.signals import Node, Signals, Wire
from ptasync.directors.policy import Policy
from ptasync.directors.stepping import ProcessStepper, Stepper, stepper_for
from ptasync.directors.zeno import MAX_MICROSTEPS, ZenoGuard
from ptasync.kernel import graph
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import (
    Channel,
    CompositeOutput,
    Level,
    Refit,
    Saved,
    Scheduler,
    Tag,
    Task,
    TaskState,
)

_OF_A_NODE = ("closing", "open_inputs", "open_outputs", "retired", "standing")
_OF_THE_LEVEL = ("_alive", "_opened", "ends_forward")
_USUAL = Policy()


class FixedPoint(Scheduler, HasParts):
    """F is the least fixed point, P the postfires of the parts, D their earliest deadline."""

    runs_processes = runs_outside_actors = True
    strict = False
    saved = ()

    lazy = False
    """Whether a task is fired only when it is due or has a token."""

    synchronous = False
    """Whether an instant is a whole tick, with no microsteps to spread a reaction over."""

    instant_type: Callable[..., Instant] = Instant

    def __init__(
        self, level: Level, max_microsteps: int = MAX_MICROSTEPS, policy: Policy = _USUAL
    ) -> None:
        super().__init__(level)
        self.policy, self.clock = policy, policy.clock
        self.signals = Signals(level, not self.synchronous, self.stepper)
        causality.refuse_certain_loops(level, self.signals)
        self.instant = self.instant_type(level, self.signals, one_token=self.synchronous)
        self.zeno = ZenoGuard(self, max_microsteps)
        self.ends_forward = False  # an actor whose inputs have all ended is finished
        self.ends_backward = False  # and so is one whose readers have all finished
        self._alive = 0
        self._opened: Tag | None = None
        self._unclosed: list[Task] = []  # retired, with coroutines still to unwind
        self._feedthrough: dict[Output[Any], list[Input[Any]]] = {}

    def _fires_once(self) -> bool:
        """Whether every instant is evaluated just once, and then committed."""
        return False

    def goes_by_requests(self) -> bool:
        """Whether a run only goes from request to request, evaluating and committing each."""
        return self._fires_once()

    def stepper(self, task: Task, late: Collection[Input[Any]]) -> Stepper:
        return stepper_for(task, late, final=self._fires_once())

    def _lets_sources_fetch_ahead(self) -> bool:
        """Whether an instant may be committed while a source is fetching its next token."""
        return False

    async def _caught_up(self, task: Task) -> None:
        """Such a source has come to rest, after the instant."""
        if task.outcome is not None:
            self.instant.retiring.append(self.signals.nodes[task])
            await self.retire()

    def dismiss(self, task: Task) -> None:
        task.finish()
        self.instant.retiring.append(self.signals.nodes[task])
        self._retire()

    async def start(self) -> None:
        instant, signals = self.instant, self.signals
        if self.level.owner is None and self.policy.first_microstep:
            self.timeline.floor = self.policy.first_microstep
        instant.retract()
        instant.due, instant.backlogged, instant.retiring = [], [], []
        for channel in self.level.channels:
            channel.ended = channel.abandoned = False
        for wire in signals.wires.values():
            wire.closed = False
            wire.backlog.clear()
            wire.tokens.clear()
        await super().start()
        self._alive, self._opened = len(signals.nodes), None
        self._unclosed.clear()
        for node in signals.ordered:
            task = node.task
            node.retired = node.closing = False
            node.open_inputs, node.open_outputs = len(task.channels_in()), len(task.channels_out())
            node.stepper.start()
            if isinstance(node.stepper, ProcessStepper) and self._lets_sources_fetch_ahead():
                node.stepper.on_caught_up = self._caught_up
            for wire in node.wires:
                instant.hold_back(wire, wire.tokens)
                wire.tokens.clear()
            if task.actor is not None and not task.is_process and not node.open_inputs:
                task.always = task.always or not task.requests
            if task.outcome is not None:
                instant.retiring.append(node)
        self._stand()
        for node in signals.ordered if self.lazy else ():
            self.review(node)
        await self.retire()
        self.eager = bool(instant.backlogged)
        self.policy.on_start(self)

    def _stand(self) -> None:
        nodes = [node for node in self.signals.ordered if not node.retired]
        self.instant.stand([node for node in nodes if node.task.always or not self.lazy])

    def open_instant(self) -> None:
        """Find who is due. A request made while firing is for a later instant."""
        timeline = self.timeline
        if not timeline.trial and self._opened != (timeline.ticks, timeline.microstep):
            self._opened = timeline.ticks, timeline.microstep
            self.instant.due += timeline.take_due()

    def fire(self) -> Awaitable[None] | None:
        if self.level.owner is None:
            self.instant.due = self.timeline.take_due()
            return self.instant.evaluate()
        return self._fire_inside()

    async def _fire_inside(self) -> None:
        self.open_instant()
        await self.instant.evaluate()
        self.let_out()

    def let_out(self) -> None:
        for output in self.level.outputs:
            inner = output.inside
            output.tokens.clear()
            output.cleared = inner.known and not inner.present
            if inner.present:
                output.tokens.append(inner.token)

    async def postfire(self) -> None:
        instant = self.instant
        touched = instant.touched
        await instant.commit()
        self._opened = None
        self.iterations += 1
        if instant.retiring:
            await self.retire()
        self.eager = bool(instant.backlogged)
        if self.timeline.microstep > self.zeno.alert and not self.synchronous:
            self.zeno.check(node.task for node in touched)

    def next_instant(self) -> Tag | None:
        return (self.timeline.ticks, self.policy.first_microstep) if self.eager else self.deadline()

    def feedthrough(self, output: Output[Any]) -> Iterable[Input[Any]]:
        assert isinstance(output, CompositeOutput)
        if output not in self._feedthrough:  # asked again at every level around this one
            roots: list[causality.Vertex] = [output.inside]
            causes = graph.reachable(roots, causality.certain_causes(self.signals))
            self._feedthrough[output] = [p for p in self.level.inputs if p.inside in causes]
        return self._feedthrough[output]

    def parts(self) -> Iterable[Part]:
        return (part for task in self.level.tasks for part in parts_of(task))

    def end_input(self, port: Any) -> None:
        self._end(self.signals.wires[port.inside])
        if self.instant.retiring:  # at once: an instant spent on it would show in the trace
            self._retire()

    def review(self, node: Node) -> None:
        """Finish a reactive node that nothing can make fire again."""
        task = node.task
        if self.ends_forward and not (task.is_process or task.always or node.retired):
            node.closing = not node.open_inputs
            if node.closing and not node.stepper.has_work:
                self.instant.retiring.append(node)

    async def retire(self) -> None:
        """Take finished nodes out of the level, tell their neighbours, and unwind them."""
        self._retire()
        while self._unclosed:
            task = self._unclosed.pop()
            if task.fiber is not None:
                await task.fiber.close()
            if task.inner is not None:
                await task.inner.close()
                self._unclosed += task.inner.level.tasks
            task.finish()

    def _retire(self) -> None:
        retiring, standing_changed = self.instant.retiring, False
        while retiring:
            node = retiring.pop()
            task = node.task
            if node is self.signals.entry:
                for wire in node.wires:
                    if wire.closed:
                        self._end(wire)
                continue
            if task.outcome is None and node.stepper.has_work:
                continue
            if not node.retired:
                node.retired = node.touched = node.queued = True
                standing_changed |= node.standing
                self._alive -= 1
                self._unclosed.append(task)
                task.finish()
                for channel in task.channels_in():
                    self._abandon(channel)
            for wire in node.wires:
                self._end(wire)
        if standing_changed:
            self._stand()
        self.finished = self._spent()

    def _spent(self) -> bool:
        """Whether no actor is left, and no token can pass through."""
        if self._alive or self.instant.backlogged:
            return False
        if not self.policy.streams_end:
            return self.level.owner is None
        return all(c.ended or c.abandoned for c in self.level.entry.channels_out())

    def _end(self, wire: Wire) -> None:
        if not self.policy.streams_end:
            return
        wire.closed = True
        for port, reader, _ in () if wire.backlog else wire.readers:
            assert port.channel is not None
            if not port.channel.ended:
                port.channel.ended = True
                if reader is not self.signals.exit and not reader.retired:
                    reader.open_inputs -= 1
                    reader.stepper.end_input(port)
                    self.review(reader)

    def _abandon(self, channel: Channel) -> None:
        channel.abandoned = True
        writer = self.signals.nodes.get(channel.source.task)
        if writer is not None:
            writer.open_outputs -= 1
            if self.ends_backward and not (writer.open_outputs or writer.retired):
                writer.task.finish()
                self.instant.retiring.append(writer)

    def state(self, task: Task) -> TaskState:
        if task is self.instant.awaiting and task.fiber is None:
            return "external" if task.inner is None else "running"
        return super().state(task)

    def size(self, channel: Channel) -> int:
        reader = self.signals.nodes.get(channel.target.task)
        queued = 0 if reader is None else reader.stepper.queued(channel.target)
        return queued or int(channel.target.present)

    def save(self) -> Saved:
        instant, signals, key = self.instant, self.signals, self.level.key
        nodes = {
            t.name: saving.pick(n, _OF_A_NODE) | n.stepper.save() for t, n in signals.nodes.items()
        }
        closed = (port for port, wire in signals.wires.items() if wire.closed)
        backlogged = dict.fromkeys(
            [*instant.backlogged, *(w for w in signals.wires.values() if w.backlog)]
        )
        return (
            super().save()
            | saving.pick(self, _OF_THE_LEVEL)
            | {
                "nodes": nodes,
                "closed": [saving.port_key(port) for port in closed],
                "backlogs": {saving.port_key(wire.port): list(wire.backlog) for wire in backlogged},
                "due_tasks": [key(task) for task in instant.due],
                "retiring": [key(node.task) for node in instant.retiring],
                "unclosed": [task.name for task in self._unclosed if task.level is self.level],
            }
        )

    def load(self, saved: Saved) -> None:
        super().load(saved)
        instant, signals = self.instant, self.signals
        tasks, ports = self.level.by_key(), saving.writers(self.level)
        saving.put(self, _OF_THE_LEVEL, saved)
        for task, node in signals.nodes.items():
            saving.put(node, _OF_A_NODE, saved["nodes"][task.name])
            node.stepper.load(saved["nodes"][task.name])
        instant.stand([node for node in signals.ordered if node.standing and not node.retired])
        closed = set(saved["closed"])
        for key, port in ports.items():
            wire = signals.wires[port]
            wire.closed = key in closed
            wire.backlog = deque(saving.tokens(saved["backlogs"].get(key, ())))
        instant.backlogged = [signals.wires[ports[key]] for key in saved["backlogs"]]
        instant.due = [tasks[key] for key in saved["due_tasks"]]
        instant.retiring = [signals.nodes.get(tasks[k], signals.entry) for k in saved["retiring"]]
        self._unclosed = [tasks[key] for key in saved["unclosed"]]

    async def revive(self, saved: Saved) -> bool:
        nodes = self.signals.nodes.items()
        return any([await node.stepper.revive(saved["nodes"][task.name]) for task, node in nodes])

    def refit(self) -> Refit:
        return FixedPointRefit(self)
