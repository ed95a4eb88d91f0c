"""Decides when an SDF level iterates, and when it is over."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from ptasync.directors import saving
from ptasync.directors.metronome import Metronome, react_alone
from ptasync.directors.outside.route import EventRules
from ptasync.directors.sdf.border import Border
from ptasync.directors.sdf.changing import SDFRefit
from ptasync.directors.sdf.iteration import Iteration
from ptasync.directors.sdf.node import Node, put
from ptasync.directors.sdf.schedule import schedule
from ptasync.directors.sdf.streams import Streams
from ptasync.directors.stepping import ProcessStepper
from ptasync.directors.zeno import ZenoGuard
from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Output
from ptasync.kernel.refit import Refit
from ptasync.kernel.scheduler import Level, Saved, Scheduler
from ptasync.kernel.task import Task, TaskState
from ptasync.kernel.time import Seconds, Tag

_SAVED = ("_behind", "_fed", "_iterated", "_opened", "_results")


class SDFScheduler(Scheduler, EventRules):
    """An actor may produce fewer tokens than its rate. A firing that then lacks tokens or room
    is left out, so the streams are always those that PN would give."""

    streaming = is_dataflow = True
    saved = ()
    node = Node
    iteration_type: Callable[..., Iteration] = Iteration

    follows_a_schedule = True
    """Whether every iteration takes the steps of `plan`."""

    def __init__(self, level: Level, period: Seconds | None) -> None:
        super().__init__(level)
        for channel in level.channels:
            if channel.drop is not None:
                raise ModelError(
                    f"{channel.name} may drop tokens, but SDF's schedule counts on every one. "
                    "Leave out drop=, or use PN."
                )
        self.metronome = Metronome(level, period)
        self._zeno = ZenoGuard(self)
        self.nodes = {task: self.node(task) for task in level.tasks}
        self.plan()
        self._reset()

    def plan(self) -> None:
        """Make the schedule, and give the composite's ports the rates of one iteration."""
        self.schedule = schedule(self.level)
        for output in self.level.outputs:
            output.rate = self.schedule.firings[output.inside]
        for port in self.level.inputs:
            port.rate = self.schedule.firings[port.inside]

    def ticks_plainly(self) -> bool:
        """Whether nothing happens between two iterations in which every step is taken."""
        return type(self) is SDFScheduler

    def _follow_plan(self) -> None:
        level, plan = self.level, self.schedule
        # These may have more to say about a token than one firing lets out.
        nodes = self.nodes.items()
        self._verbose = [n for t, n in nodes if n.early and (t.is_process or t.inner is not None)]
        for task, node in nodes:
            if isinstance(node.stepper, ProcessStepper):
                once = (
                    type(self) is SDFScheduler and level.owner is None and plan.firings[task] == 1
                )
                node.stepper.on_caught_up = self._caught_up if once else None
        steps = [(self.nodes[task], count, phase) for task, count, phase in plan.steps]
        # If each actor fires once, postfires can wait, and an iteration can be taken back.
        single = all(plan.firings[task] == 1 and not task.is_process for task in level.tasks)
        self.iteration = self.iteration_type(level, steps, single and level.owner is not None)

    def _reset(self) -> None:
        level, plan = self.level, self.schedule
        for channel, capacity in plan.capacities.items():
            channel.reset(max(capacity, channel.requested_capacity or 1))
        self._follow_plan()
        self.border = Border(level)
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
            for port in task.outputs:
                if port.tokens:
                    raise ModelError(
                        f"{port.full_name} was set in initialize(), too late for the schedule. "
                        "Set the port's `initial` in preinitialize()."
                    )
        self.streams.review(task for task in self.nodes if task.outcome is not None)
        self._take_stock()

    async def fire(self) -> None:
        timeline, revocable = self.timeline, self.iteration.revocable
        if not timeline.trial and self._opened != (timeline.ticks, timeline.microstep):
            self._opened = timeline.ticks, timeline.microstep
            self._due += timeline.take_due()
        if revocable:
            self._take_back()
        if not self.metronome.ticking or (timeline.trial and not revocable):
            return
        if self._results is None:
            self._results = await self._tick()
        if self.level.owner is not None:
            for output, tokens in zip(self.level.outputs, self._results, strict=False):
                output.tokens.extend(tokens)

    async def _tick(self) -> list[list[Any]]:
        """Take the inputs in, and iterate if there is cause. Return each output's tokens."""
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
        for port in border.inputs:
            for token in port.values:
                border.admit(port.inside, token)
        self._fed = border.fed
        self._iterated = self._fed or self._behind or bool(self._due or self.early)
        if not self._iterated:
            return []
        if self._fed:
            border.spend()
        await iteration.run()
        return border.results()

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
        if irregular or self.streams.closing:
            self.streams.review(node.task for node in irregular)
        if irregular and self._iterated:
            self.streams.refuse_stalls(irregular)
        self._take_stock(bool(irregular))
        if self.streams.to_close:
            await self.streams.unwind()
        self._results = self._opened = self._unspent = None
        self._fed = self._iterated = False

    async def _caught_up(self, task: Task) -> None:
        """A source was still fetching a token. If it has ended, act as the iteration would."""
        if task.outcome is not None:
            self.streams.review([task])
            self._take_stock(irregular=True)
            await self.streams.unwind()

    def _close_tick(self) -> None:
        for port, count in self.early.items():
            self._check_quota(port, count + self.iteration.produced[port])
            self.nodes[port.task].ahead = False
        self.early.clear()
        self.iteration.produced.clear()

    async def _between_ticks(self, due: list[Task]) -> None:
        """Serve the tasks that are due. Events, theirs and the outside's, wait for the tick."""
        for port, token in self.metronome.early_arrivals():
            self.border.admit(port, token)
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

    def _take_stock(self, irregular: bool = False) -> None:
        """Work out whether the level has work left over, and whether it has finished."""
        border, streams = self.border, self.streams
        alive = streams.alive
        behind = self.level.owner is not None and border.owes
        if not border.inputs:
            moving = alive and (not irregular or any(n.can_move() for n in alive.values()))
            spent = not (behind or moving)
        elif border.closed:
            behind = behind or any(node.can_move() for node in streams.feeding_on_inputs())
            spent = not (behind or border.fed)
        else:
            if self._iterated or self._behind:
                behind = behind or any(n.busy and n.can_move() for n in self._verbose)
            feeds = self.level.entry.channels_out()
            spent = not (behind or alive) and all(c.ended or c.abandoned for c in feeds)
        self.finished = spent and not any(task.requests for task in alive)
        if self.finished and not border.inputs and any(n.jammed() for n in alive.values()):
            raise streams.stall(list(alive.values()))
        self._behind = behind
        wanted = behind or (bool(border.inputs) and border.fed)
        self.eager = wanted and self.metronome.period is None

    def end_input(self, port: Any) -> None:
        self._take_back()
        self.border.end(port.inside)
        self.streams.review(self.level.entry.readers())
        self._take_stock()

    def next_instant(self) -> Tag | None:
        return self.deadline() or (self.timeline.ticks, 0)

    def state(self, task: Task) -> TaskState:
        node = self.nodes[task]
        if task.fiber is not None:
            return task.fiber.state()
        if task is self.iteration.awaiting:
            return "external" if task.inner is None else "running"
        if task.requests:
            return "delayed"
        if node.starved():
            return "reading"
        return "writing" if node.jammed() and not node.halfway else "ready"

    def blocked_on(self, task: Task) -> list[Channel]:
        node = self.nodes[task]
        return node.starved() or node.jammed() or super().blocked_on(task)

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
