"""Decides when an SDF level iterates, and when it is over."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ptasync.directors import saving
from ptasync.directors.metronome import Metronome, react_alone
from ptasync.directors.outside.route import EventRules
from ptasync.directors.queues import QUEUE_LIMIT, overflow
from ptasync.directors.sdf.border import Border
from ptasync.directors.sdf.changing import SDFRefit, refuse_drops, refuse_early_tokens
from ptasync.directors.sdf.iteration import Iteration
from ptasync.directors.sdf.node import Node, put
from ptasync.directors.sdf.policy import SDFPolicy
from ptasync.directors.sdf.streams import Streams
from ptasync.directors.stepping import ProcessStepper
from ptasync.directors.zeno import ZenoGuard
from ptasync.kernel.errors import DeadlockError, listing
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Channel, Level, Refit, Saved, Scheduler, Tag, Task, TaskState

_SAVED = ("_behind", "_fed", "_iterated", "_opened", "_results")
_USUAL = SDFPolicy()


class SDFScheduler(Scheduler, EventRules):
    """An actor may produce fewer tokens than its rate. A firing that then lacks tokens or room
    is left out, so the streams are always those that PN would give."""

    runs_processes = runs_outside_actors = True
    streaming = is_dataflow = True
    saved = ()
    node = Node
    iteration_type: Callable[..., Iteration] = Iteration

    follows_a_schedule = True
    """Whether every iteration takes the steps of `plan`."""

    def __init__(self, level: Level, period: Seconds | None, policy: SDFPolicy = _USUAL) -> None:
        super().__init__(level)
        self.policy, self.clock, self.streaming = policy, policy.clock, policy.streams_end
        self.follows_a_schedule &= policy.time_of is None
        refuse_drops(level.channels)
        self.metronome = Metronome(level, period)
        self._zeno = ZenoGuard(self)
        self.nodes = {task: self.node(task, policy.checks_rates) for task in level.tasks}
        self.plan()
        self._reset()

    def plan(self) -> None:
        """Make the schedule, and give the composite's ports the rates of one iteration."""
        self.schedule = self.policy.plan(self.level)
        for output in self.level.outputs:
            output.rate = self.schedule.firings[output.inside]
        for port in self.level.inputs:
            port.rate = self.schedule.firings[port.inside]

    def refresh(self) -> None:
        """Between iterations: schedule again, if the policy says that rates have changed."""
        if self.policy.rates_changed is not None and self.policy.rates_changed():
            self.plan()
            self._follow_plan()
            for channel, capacity in self.schedule.capacities.items():
                channel.capacity = max(channel.capacity, capacity)

    def can_fast_forward(self) -> bool:
        """Whether nothing happens between two iterations in which every step is taken."""
        return self.follows_a_schedule and self.policy.steady

    def make_room(self, channel: Channel) -> None:
        """Enlarge a full channel, for a token that the schedule did not foresee."""
        if channel.capacity >= QUEUE_LIMIT:
            raise overflow(channel.source.task, channel.name, channel.capacity)
        channel.capacity = min(2 * channel.capacity, QUEUE_LIMIT)

    def _follow_plan(self) -> None:
        level, plan = self.level, self.schedule
        # These may have more to say about a token than one firing lets out.
        nodes = self.nodes.items()
        self._buffering = [n for t, n in nodes if n.early and (t.is_process or t.inner is not None)]
        fetches_ahead = self.follows_a_schedule and self.streaming and level.owner is None
        for task, node in nodes:
            if isinstance(node.stepper, ProcessStepper):
                once = fetches_ahead and plan.firings[task] == 1
                node.stepper.on_caught_up = self._caught_up if once else None
        steps = [(self.nodes[task], count, phase) for task, count, phase in plan.steps]
        # If each actor fires once, postfires can wait, and an iteration can be taken back.
        single = all(plan.firings[task] == 1 and not task.is_process for task in level.tasks)
        revocable = single and self.follows_a_schedule and level.owner is not None
        self.iteration = self.iteration_type(level, steps, revocable)

    def _reset(self) -> None:
        level, plan = self.level, self.schedule
        for channel, capacity in plan.capacities.items():
            channel.reset(max(capacity, channel.requested_capacity or 1))
        self._follow_plan()
        self.border = Border(level, self.policy.awaits)
        self.streams = Streams(level, self.nodes)
        self._due: list[Task] = []
        self._opened: Tag | None = None
        self.early: Counter[Output[Any]] = Counter()  # events since the last tick
        self._behind = False  # an iteration is called for, whether or not tokens come
        self._unspent: dict[Output[Any], int] | None = None  # as it was before this instant
        self._results: list[list[Any]] | None = None  # of this instant, once it has been run
        self._fed = self._iterated = False

    async def start(self) -> None:
        self.metronome.start()
        self._reset()
        for node in self.nodes.values():
            node.clear()
            node.ahead = False
        await super().start()
        for task, node in self.nodes.items():
            node.stepper.start()
            if self.policy.checks_rates:
                refuse_early_tokens(task)
            else:
                node.emit()
                node.clear()
        self.eager = False
        if self.streaming:
            self.streams.review(task for task in self.nodes if task.outcome is not None)
            self._update_status()
        self.refresh()
        self.policy.on_start(self)

    async def fire(self) -> None:
        timeline = self.timeline
        if not timeline.trial and self._opened != (timeline.ticks, timeline.microstep):
            self._opened = timeline.ticks, timeline.microstep
            self._due += timeline.take_due()
        if revocable := self.iteration.revocable:
            self._take_back()
        ticking = self.metronome.ticking and (revocable or not timeline.trial)
        if ticking and self._results is None:
            self._results = await (
                self._tick() if self.policy.time_of is None else self._tick_in_local_times()
            )
        if self.level.owner is not None:
            for port, token in self.border.leaving() if self.border.later else ():
                port.tokens.append(token)
            if ticking:
                for output, tokens in zip(self.level.outputs, self._results or (), strict=False):
                    output.tokens.extend(tokens)

    async def _tick(self) -> list[list[Any]]:
        """Take the inputs in, and iterate if there is cause. Return each output's tokens."""
        policy = self.policy
        if policy.rates_changed is not None:
            self.refresh()
        border, iteration = self.border, self.iteration
        if self.level.owner is None:  # there is no border to mind
            self._fed = self._iterated = True
            await iteration.run()
            if self.level.outputs:
                border.results()  # nothing reads them
            return []
        if iteration.revocable:
            self._unspent = dict(border.unspent)
            iteration.mark()
        if not policy.keeps_inputs and border.is_incomplete:
            return []
        for port in border.inputs:
            for token in port.values:
                border.admit(port.inside, token)
        self._iterated = self._fed = border.fed
        if self._fed:
            border.spend()
        elif self.streaming and (self._behind or self._due or self.early):
            self._iterated = True
        else:
            return []
        await iteration.run()
        return border.results()

    async def _tick_in_local_times(self) -> list[list[Any]]:
        """A tick in which each firing, and each token that leaves, has a time of its own."""
        timeline, time_of, now = self.timeline, self.policy.time_of, self.timeline.ticks
        before = {task: task.firings for task in self.nodes}

        def show_time(task: Task) -> None:
            assert time_of is not None
            timeline.ticks = time_of(task, now, task.firings - before[task])

        for node in self.nodes.values():
            node.on_begin = show_time
        try:
            results = await self._tick()
        finally:
            timeline.ticks = now
        if self.policy.spread is None:
            return results
        self.border.spread(results, self.policy.spread)
        return []

    def _take_back(self) -> None:
        if self._unspent is not None:
            self.iteration.take_back()
            self.border.unspent, self._unspent = self._unspent, None
            self._results, self._fed, self._iterated = None, False, False

    async def postfire(self) -> None:
        iteration, ticked = self.iteration, self.metronome.ticking
        self.metronome.commit()
        if iteration.revocable:
            await iteration.commit()
        self.iterations += self._fed
        due, self._due = self._due, []
        if not ticked:
            await self._between_ticks(due)
        elif self.early:
            self._close_tick()
        irregular, iteration.irregular = iteration.irregular, {}
        if self.streaming:
            if irregular or self.streams.closing:
                self.streams.review(node.task for node in irregular)
            if irregular and self._iterated:
                self.streams.refuse_stalls(irregular, self._deadlock)
            self._update_status(bool(irregular))
            if self.streams.to_close:
                await self.streams.unwind()
        else:
            self.finished = self._fed and self._is_over_after(irregular)
            if self.level.owner is not None:
                self.refresh()
                self.border.commit()
                self.eager = self.metronome.period is None and self.border.has_spare
        self._results = self._opened = self._unspent = None
        self._fed = self._iterated = False

    def _is_over_after(self, irregular: Iterable[Node]) -> bool:
        """Where streams do not end: whether the level is over after this iteration."""
        return any(node.task.outcome is not None for node in irregular)

    def _deadlock(self, nodes: list[Node]) -> DeadlockError:
        full = sorted(c.name for node in nodes for c in node.full_outputs())
        short = sorted(c.name for node in nodes for c in node.short_inputs())
        return DeadlockError(
            f"{self.level.name!r} cannot go on, because an actor did not keep to its rates. "
            f"Short of tokens: {listing(short) or 'none'}. Full: {listing(full) or 'none'}. "
            "Declare the rates, give connect() a capacity, or use PN."
        )

    async def _caught_up(self, task: Task) -> None:
        """A source was still fetching a token. If it has ended, act as the iteration would."""
        if task.outcome is not None:
            self.streams.review([task])
            self._update_status(irregular=True)
            await self.streams.unwind()

    def _close_tick(self) -> None:
        for port, count in self.early.items():
            self._check_quota(port, count + self.iteration.produced[port])
            self.nodes[port.task].ahead = False
        self.early.clear()
        self.iteration.produced.clear()

    async def _between_ticks(self, due: list[Task]) -> None:
        """Serve the tasks that are due. Events, theirs and the outside's, wait for the tick."""
        for port, token in self.metronome.early_arrivals() if self.policy.keeps_inputs else ():
            self.border.admit(port, token)
        if self.policy.only_ticks:
            return
        for node in (self.nodes[task] for task in due if task in self.nodes):
            node.clear()
            self.iteration.irregular[node] = None
            for port, token in await react_alone(node.stepper):
                node.ahead = True
                self.early[port] += 1
                self._check_quota(port, self.early[port])
                for channel in port.channels:
                    put(channel, token)
                port.probe(token)
        if self.timeline.microstep > self._zeno.alert:
            self._zeno.check(due)

    def _check_quota(self, port: Output[Any], count: int) -> None:
        if port.channels and count > port.rate * self.schedule.firings[port.task]:
            raise self.metronome.collision(port)

    def _update_status(self, irregular: bool = False) -> None:
        """Work out whether the level has work left over, and whether it has finished."""
        border, streams = self.border, self.streams
        alive = streams.alive
        behind = self.level.owner is not None and border.owes
        if not border.inputs:
            moving = alive and (not irregular or any(n.can_move() for n in alive.values()))
            spent = not (behind or moving)
        elif border.closed:
            behind = behind or any(node.can_move() for node in streams.reached_by_inputs())
            spent = not (behind or border.fed)
        else:
            if self._iterated or self._behind:
                behind = behind or any(n.busy and n.can_move() for n in self._buffering)
            feeds = self.level.entry.channels_out()
            spent = not (behind or alive) and all(c.ended or c.abandoned for c in feeds)
        self.finished = spent and not any(task.requests for task in alive)
        if self.finished and not border.inputs and any(n.full_outputs() for n in alive.values()):
            raise self._deadlock(list(alive.values()))
        self._behind = behind
        wanted = behind or (bool(border.inputs) and border.fed)
        self.eager = wanted and self.metronome.period is None

    def end_input(self, port: Any) -> None:
        if self.streaming:
            self._take_back()
            self.border.end(port.inside)
            self.streams.review(channel.target.task for channel in port.inside.channels)
            self._update_status()

    def deadline(self) -> Tag | None:
        tag = self.metronome.next_tick() if self.policy.only_ticks else None
        tag = tag or self.timeline.earliest()
        for ticks, _, _ in self.border.later:
            tag = min(tag or (ticks, 0), (ticks, 0))
        return tag

    def next_instant(self) -> Tag | None:
        if not self.policy.only_ticks:
            return self.deadline() or (self.timeline.ticks, 0)
        tick = self.metronome.next_tick()
        return self.timeline.ticks if tick is None else tick[0], self.policy.first_microstep

    def report_upward(self) -> None:
        if self.border.later:  # its last iteration is over only when these have left
            self.request_deadline()
        else:
            super().report_upward()

    def state(self, task: Task) -> TaskState:
        node = self.nodes[task]
        if task.fiber is not None:
            return task.fiber.state()
        if task is self.iteration.awaiting:
            return "external" if task.inner is None else "running"
        if task.requests:
            return "delayed"
        if node.short_inputs():
            return "reading"
        return "writing" if node.full_outputs() and not node.halfway else "ready"

    def blocked_on(self, task: Task) -> list[Channel]:
        node = self.nodes[task]
        return node.short_inputs() or node.full_outputs() or super().blocked_on(task)

    def firings_in_an_instant(self, task: Task) -> int:
        return self.schedule.firings[task]

    def has_leftovers(self) -> bool:
        return any((n.early or n.late) and n.can_move() for n in self.streams.alive.values())

    def save(self) -> Saved:
        self._take_back()  # a solver's trial, as the next firing would

        def by_port(counts: Mapping[Output[Any], int]) -> dict[tuple[str, str], int]:
            return {saving.port_key(port): count for port, count in counts.items()}

        saved = super().save() | saving.pick(self, _SAVED) | self.streams.save()
        return saved | {
            "nodes": {task.name: node.save() for task, node in self.nodes.items()},
            "metronome": self.metronome.save(),
            "due_tasks": [self.level.key(task) for task in self._due],
            "early": by_port(self.early),
            "produced": by_port(self.iteration.produced),
            "irregular": [node.task.name for node in self.iteration.irregular],
            "unspent": by_port(self.border.unspent),
            "ended": sorted(map(saving.port_key, self.border.ended)),
        }

    def load(self, saved: Saved) -> None:
        tasks, ports = self.level.by_key(), saving.writers(self.level)

        def by_port(name: str) -> dict[Output[Any], int]:
            return {ports[key]: count for key, count in saved[name].items()}

        super().load(saved)
        saving.put(self, _SAVED, saved)
        self.metronome.load(saved["metronome"])
        self.streams.load(saved)
        for task, node in self.nodes.items():
            node.load(saved["nodes"][task.name])
        self._due = [tasks[key] for key in saved["due_tasks"]]
        self.early = Counter(by_port("early"))
        self.iteration.produced = Counter(by_port("produced"))
        self.iteration.irregular = {self.nodes[tasks[name]]: None for name in saved["irregular"]}
        self.border.unspent = by_port("unspent")
        self.border.ended = {ports[key] for key in saved["ended"]}

    async def revive(self, saved: Saved) -> bool:
        nodes = self.nodes.items()
        return any([await node.stepper.revive(saved["nodes"][task.name]) for task, node in nodes])

    def refit(self) -> Refit:
        return SDFRefit(self)
