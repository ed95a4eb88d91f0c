"""Runs a DDF level in rounds. Its border and the ends of its streams are as under SDF."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from operator import attrgetter
from typing import Any, Literal, cast

from ptasync.directors.ddf.agenda import Agenda, FiniteAgenda
from ptasync.directors.ddf.node import DynamicNode
from ptasync.directors.sdf.balance import Party
from ptasync.directors.sdf.changing import SDFRefit
from ptasync.directors.sdf.node import Node, is_short, take
from ptasync.directors.sdf.policy import SDFPolicy
from ptasync.directors.sdf.schedule import Phase, Schedule
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel import graph
from ptasync.kernel.errors import CapacityError, DeadlockError, ZenoError, listing
from ptasync.kernel.port import Input, Output, check_rate
from ptasync.lowlevel import (
    Abort,
    Channel,
    CompositeInput,
    CompositeOutput,
    Level,
    Refit,
    Saved,
    Tag,
    Task,
    TaskState,
)


@dataclass(frozen=True, kw_only=True)
class DDFPolicy(SDFPolicy):
    """Where streams do not end, the level ends once nobody is enabled and no input is awaited."""

    capacity: int
    capacity_name: str = "its capacity"
    max_rounds: int | None = None

    iteration: Literal["finite", "round", "deadlock"] = "finite"
    """As `FiniteAgenda` has it; one round, or as many as the quotas take; or all there are."""

    quotas: Callable[[], Mapping[Task, int]] = dict
    """The firings that an iteration is to give some tasks. Asked as the level starts."""

    volatile: Collection[Task] = ()
    """With `rates_changed`: the tasks whose rates may change other than by their own firings."""

    order: Callable[[Task], int] = attrgetter("index")
    """Within a round."""

    awaits: Callable[[CompositeInput], bool] = lambda port: False

    demand: Callable[[CompositeOutput], int | None] = attrgetter("rate")
    """The tokens that an output takes from an iteration. None is all that there are."""

    on_shortfall: Callable[[CompositeOutput, int], None] = lambda port, tokens: None

    piecemeal: bool = False
    """Whether it iterates as each input becomes known, so an output may feed another input."""


class DDFScheduler(SDFScheduler):
    node = DynamicNode
    follows_a_schedule = False
    policy: DDFPolicy
    nodes: dict[Task, DynamicNode]  # type: ignore[assignment]

    def __init__(self, level: Level, policy: DDFPolicy) -> None:
        super().__init__(level, None, replace(policy, plan=self.no_schedule))
        self.strict = not (policy.piecemeal and self.border.inputs)
        self._feeders = {} if self.strict else {port: self._feeding(port) for port in level.outputs}
        self._timed: set[Task] = set()  # seen to ask for a time
        self._seen: set[Input[Any]] = set()  # piecemeal: the inputs taken in this instant
        self._sent: dict[Output[Any], list[Any]] = {}  # and the outputs given
        self._quotas: Mapping[Task, int] = {}
        self._stuck = False  # nobody was enabled
        self.replan()

    def no_schedule(self, level: Level) -> Schedule:
        """It has no steps. The composite's ports keep their rates."""
        firings: dict[Party, int] = dict.fromkeys(level.tasks, 1)
        firings |= {port.inside: port.rate for port in level.inputs}
        firings |= {port.inside: port.rate for port in level.outputs}
        room = {c: c.requested_capacity or self.policy.capacity for c in level.channels}
        return Schedule(firings, [], room)

    def make_room(self, channel: Channel) -> None:
        channel.source.task.report(
            CapacityError(
                f"{channel.name} would hold {len(channel.buffer) + 1} tokens, and "
                f"{self.policy.capacity_name} is {channel.capacity}: they come faster than they "
                "are taken. Balance the rates, or raise it."
            )
        )
        raise Abort

    def replan(self) -> None:
        level, policy = self.level, self.policy
        self._exits = {port.inside: port for port in level.outputs}
        nodes = [self.nodes[task] for task in sorted(level.tasks, key=policy.order)]
        if policy.iteration == "finite":
            self._timed.intersection_update(level.tasks)
            self._timed.update(task for task in level.tasks if task.requests)
            self._agenda: Agenda = FiniteAgenda(level, nodes, self._satisfies, self.streams.looped)
            self._finite.drive(self._timed)
            looped = (node for node in nodes if node.task in self.streams.looped)
            self.iteration.irregular.update(dict.fromkeys(looped))  # to be searched for deadlock
        else:
            self._agenda = Agenda(nodes, self._satisfies)
        self._alive = len(self.streams.alive)

    @property
    def _finite(self) -> FiniteAgenda:
        return cast("FiniteAgenda", self._agenda)

    def _satisfies(self, channel: Channel) -> bool:
        if (output := self._exits.get(channel.target)) is None:
            return len(channel.buffer) >= channel.target.rate and not channel.abandoned
        demand = self.policy.demand(output)
        return demand is not None and len(channel.buffer) >= demand

    async def start(self) -> None:
        await super().start()
        for channel in self.level.channels:
            check_rate(channel.target)
        self._timed, self._quotas = set(), self.policy.quotas()
        self.replan()
        if self.streaming:
            self._update_status()

    async def _tick(self) -> list[list[Any]]:
        self._admit(self.border.inputs)
        if not self.border.fed:
            return []
        self.border.spend()
        await self._iterate()
        return [self._collect(output) for output in self.level.outputs]

    def _admit(self, ports: Iterable[CompositeInput]) -> None:
        for port in ports:
            for token in port.values:
                self.border.admit(port.inside, token)
            if port.present:
                self._agenda.touched.update(c.target.task for c in port.inside.channels)

    def _collect(self, output: CompositeOutput) -> list[Any]:
        if (link := output.inside.channel) is None:
            return []
        held, demand = len(link.buffer), self.policy.demand(output)
        if demand is not None and held < demand:
            self.policy.on_shortfall(output, held)
        self._agenda.touched.add(link.source.task)
        return take(link, held if demand is None else demand)

    async def _iterate(self) -> None:
        engine, policy, agenda = self.engine, self.policy, self._agenda
        self._fed = self._iterated = True
        agenda.touched.update(self._due)
        goals = {task: task.firings + quota for task, quota in self._quotas.items()}
        for rounds in count():
            if policy.rates_changed is not None:
                self.refresh()
                agenda.touched.update(policy.volatile)
            chosen = agenda.next_round()
            self._stuck = not chosen
            if self._stuck:
                break
            if rounds == policy.max_rounds:
                raise self._endless(chosen)
            await self._fire_round(chosen)
            if policy.iteration != "finite":
                short = any(t.firings < goal and t.outcome is None for t, goal in goals.items())
                if engine.concluding or not (short or policy.iteration == "deadlock"):
                    break
            engine.credit -= len(chosen)
            if engine.credit < 0 and engine.needs_turn():
                await engine.give_turn()
            if engine.stopping:
                break
        agenda.restart()

    async def _fire_round(self, nodes: list[DynamicNode]) -> None:
        steps: list[tuple[Node, int, Phase]] = []
        for node in nodes:
            self._agenda.begin(node)
            steps.append((node, 1, _next_phase(node)))
        await self.iteration.perform(steps, committing=False)
        for node in nodes if self.streaming else ():
            self._after_firing(node)

    def _after_firing(self, node: DynamicNode) -> None:
        task = node.task
        for port in task.inputs:
            if type(port.rate) is not int or port.rate < 0:
                check_rate(port)
        if task.requests:
            if task not in self._timed:
                self._timed.add(task)
                self._finite.drive([task])
        elif task in self._timed and not (
            task.always or task.is_process or node.busy or node.early or node.late
        ):
            task.finish()  # as under PN, a timed source ends with its requests
        if task.outcome is not None or task in self.streams.looped:
            self.iteration.irregular[node] = None

    def _endless(self, nodes: list[DynamicNode]) -> ZenoError:
        return ZenoError(
            f"an iteration of {self.level.name!r} at time {self.timeline.seconds} has not ended "
            f"after {self.policy.max_rounds} rounds. Still firing: "
            f"{listing([node.task.name for node in nodes])}. Have the loop wait for an input or "
            "a time, or raise max_rounds."
        )

    # Piecemeal.

    def _feeding(self, output: CompositeOutput) -> list[Input[Any]]:
        """The composite's inputs that are upstream of an output."""

        def before(channel: Channel) -> list[Channel]:
            return channel.source.task.channels_in()

        link = output.inside.channel
        sources = {c.source for c in graph.reachable([] if link is None else [link], before)}
        return [port for port in self.level.inputs if port.inside in sources]

    def feedthrough(self, output: Output[Any]) -> Iterable[Input[Any]]:
        return self._feeders.get(cast("CompositeOutput", output), self.level.inputs)

    async def fire(self) -> None:
        if self.strict:
            await super().fire()
            return
        if self.timeline.trial:
            return
        if self._opened != (now := (self.timeline.ticks, self.timeline.microstep)):
            self._opened, self._seen, self._sent = now, set(), {}
            self._due += self.timeline.take_due()
        news = [port for port in self.border.inputs if port.present and port not in self._seen]
        if news:
            self._seen.update(news)
            self._admit(news)
            await self._iterate()
        for output, feeders in self._feeders.items():
            if all(port.known for port in feeders):
                if output not in self._sent:
                    self._sent[output] = self._collect(output) if self._fed else []
                output.clear()
                output.tokens += [token for port, token in self.border.leaving() if port is output]
                output.tokens += self._sent[output]

    # Ends.

    def _is_over_after(self, irregular: Iterable[Node]) -> bool:
        feeds = [] if self.level.owner is None else self.level.entry.channels_out()
        return self._stuck and not any(map(is_short, feeds))

    def _update_status(self, irregular: bool = False) -> None:
        level, streams, agenda = self.level, self.streams, self._finite
        agenda.touched.update(node.task for node in streams.closing)
        if len(streams.alive) != self._alive:
            self._alive = len(streams.alive)
            agenda.touched.update(self.nodes)
        moving = bool(agenda.next_round())
        if level.owner is None:
            self.eager = moving
        else:
            owes = any(channel.buffer for channel in level.exit.channels_in())
            self.eager = owes or (moving and agenda.has_driven_work())
        idle = not self.eager and self.timeline.earliest() is None
        if self.border.inputs:
            feeds = level.entry.channels_out()
            unused = not streams.alive and all(c.ended or c.abandoned for c in feeds)
            self.finished = idle and (self.border.closed or unused)
        elif idle and streams.alive and self._iterated and not moving:
            raise self._deadlock(list(streams.alive.values()))
        else:
            self.finished = idle and not streams.alive

    def _deadlock(self, nodes: list[Node]) -> DeadlockError:
        stuck = {node.task for node in nodes}
        waits = sorted(
            f"{node.task.name!r} waits for {c.target.rate} at {c.name}, which has {len(c.buffer)}"
            for node in nodes
            for c in node.short_inputs()
            if c.source.task in stuck
        )
        return DeadlockError(
            f"deadlock in {self.level.name!r}: {listing(waits, '; ') or 'no actor can fire'}. "
            "Give the loop initial tokens, or have an actor in it ask for fewer."
        )

    def next_instant(self) -> Tag | None:
        return (self.timeline.ticks, 0) if self.eager and self.streaming else super().next_instant()

    # What the inspector, outside events, checkpoints and changes ask.

    def _deferred_by(self, task: Task) -> list[Channel]:
        node = self.nodes[task]
        deferred = node.is_enabled() and node.is_deferrable(self._satisfies)
        return self._agenda.met(node) if deferred else []

    def state(self, task: Task) -> TaskState:
        state = super().state(task)
        return "writing" if state == "ready" and self._deferred_by(task) else state

    def blocked_on(self, task: Task) -> list[Channel]:
        return self._deferred_by(task) or super().blocked_on(task)

    def has_leftovers(self) -> bool:
        return self.eager and self.level.owner is not None

    def dismiss(self, task: Task) -> None:
        super().dismiss(task)
        self.streams.review([task])
        self._update_status()

    def save(self) -> Saved:
        return super().save() | {"timed": sorted(task.name for task in self._timed)}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        tasks = self.level.by_key()
        self._timed = {tasks[name] for name in saved["timed"]}
        self.replan()

    def refit(self) -> Refit:
        return _Refit(self)


def _next_phase(node: Node) -> Phase:
    if node.task.due or not node.late:
        return "whole"
    return "postfire" if node.halfway else "fire"


class _Refit(SDFRefit):
    scheduler: DDFScheduler

    def _repetitions(self) -> dict[Party, int]:
        return self.scheduler.no_schedule(self.level).firings

    def _schedule_for(self, tokens: dict[Channel, int]) -> Schedule:
        return self.scheduler.no_schedule(self.level)

    def commit(self) -> None:
        super().commit()
        self.scheduler.replan()
