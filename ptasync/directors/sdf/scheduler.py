"""Runs a static schedule, once for each iteration."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ptasync.directors.metronome import Metronome, react_alone
from ptasync.directors.sdf.schedule import Phase, reads_late, schedule
from ptasync.directors.stepping import QUEUE_LIMIT, ProcessStepper, Stepper, overflow
from ptasync.directors.zeno import ZenoGuard
from ptasync.kernel.channel import Channel
from ptasync.kernel.director import Level, Scheduler
from ptasync.kernel.errors import Abort, ModelError, listing
from ptasync.kernel.port import Input, Output
from ptasync.kernel.task import CURSOR, SET_IN_POSTFIRE, State, Task
from ptasync.kernel.time import Seconds, Tag


class _Node:
    __slots__ = ("early", "fire", "halfway", "late", "links", "postfire", "stepper", "task")

    def __init__(self, task: Task) -> None:
        self.task = task
        self.stepper = ProcessStepper(task) if task.is_process else Stepper(task)
        runner: Any = self.stepper if task.is_process else task
        self.fire, self.postfire = runner.fire, runner.postfire
        self.early = [c for c in task.channels_in() if not reads_late(c.target)]
        self.late = [c for c in task.channels_in() if reads_late(c.target)]
        self.links = task.channels_out()
        self.halfway = False  # fired, and not yet postfired


class SDFScheduler(Scheduler):
    """An actor may produce fewer tokens than its rate. A firing that then lacks tokens or room
    is left out, so the streams are always those that PN would give."""

    def __init__(self, level: Level, period: Seconds | None) -> None:
        super().__init__(level)
        self._metronome = Metronome(level, period)
        self._zeno = ZenoGuard(self)
        self._nodes = {task: _Node(task) for task in level.tasks}
        self._due: list[Task] = []
        self._opened: Tag | None = None
        self._irregular = False  # a firing was left out, or an actor finished
        self._awaiting: Task | None = None
        self._results: list[list[Any]] | None = None
        self._undo: list[tuple[Channel, list[Any], int]] = []
        self._deferred: list[_Node] = []
        self.plan()

    def plan(self) -> None:
        level = self.level
        plan = schedule(level)
        self._capacities = plan.capacities
        self._steps = [(self._nodes[task], count, phase) for task, count, phase in plan.steps]
        for port in [*level.inputs, *level.outputs]:
            port.rate = plan.firings[port._inner]
        # If each actor fires once, postfires can wait, and an iteration can be taken back.
        self._revocable = level.owner is not None and all(plan.firings[t] == 1 for t in level.tasks)

    async def start(self) -> None:
        self._metronome.start()
        self._due, self._opened, self._results = [], None, None
        self._undo, self._deferred = [], []
        for channel, capacity in self._capacities.items():
            channel.reset(max(capacity, channel.requested_capacity or 1))
        await super().start()
        for node in self._nodes.values():
            node.halfway = False
            node.stepper.start()
            for port in node.task.outputs:
                if port._tokens:
                    raise ModelError(
                        f"{port.full_name} was set in initialize(), too late for the schedule. "
                        "Set the port's `initial` in preinitialize()."
                    )
        self._irregular = True
        self._take_stock()

    async def fire(self) -> None:
        timeline = self.timeline
        if not timeline.trial and self._opened != (timeline.ticks, timeline.microstep):
            self._opened = timeline.ticks, timeline.microstep
            self._due += timeline.take_due()
        if not self._metronome.ticking or (timeline.trial and not self._revocable):
            return
        if self._revocable:
            self._take_back()
        if self._results is None:
            for port in self.level.inputs:
                for token in port.values:
                    self._admit(port._inner, token)
            if self._fed() or self._due or self._irregular:
                await self._iterate()
                self.iterations += not self._revocable
            self._results = [self._take(port._inner, port.rate) for port in self.level.outputs]
        for output, tokens in zip(self.level.outputs, self._results, strict=True):
            output._tokens.extend(tokens if self.level.owner is not None else ())

    def _fed(self) -> bool:
        """Whether the composite's inputs have brought the tokens for one iteration."""
        return all(
            len(channel.buffer) >= port.rate
            for port in self.level.inputs
            for channel in port._inner._links
        )

    def _take_back(self) -> None:
        for channel, tokens, sent in self._undo:
            channel.buffer.clear()
            channel.buffer.extend(tokens)
            channel.sent = sent
        for node in self._deferred:
            node.halfway = False
            self._clear(node)
        self._deferred, self._results = [], None
        self._undo = [(c, list(c.buffer), c.sent) for c in self.level.channels]

    def _admit(self, port: Output[Any], token: Any) -> None:
        for channel in port._links:
            if channel.full:
                if channel.capacity >= QUEUE_LIMIT:
                    raise overflow(self.level.entry, channel.name, channel.capacity)
                channel.capacity *= 2
            channel.put(token)

    @staticmethod
    def _take(port: Input[Any], most: int) -> list[Any]:
        buffer = [] if port._link is None else port._link.buffer
        return [buffer.popleft() for _ in range(min(most, len(buffer)))]  # type: ignore[union-attr]

    async def _iterate(self) -> None:
        engine, cursor, defer = self.engine, CURSOR.get(), self._revocable
        before = cursor.task
        for node, count, phase in self._steps:
            task = node.task
            for _ in range(count):
                if not self._begin(node, phase):
                    self._irregular = True
                    break
                cursor.task = task
                try:
                    if phase != "postfire":
                        node.halfway = True
                        if defer:
                            self._deferred.append(node)
                        try:
                            if (waiting := node.fire()) is not None:
                                self._awaiting = task
                                await waiting
                        finally:
                            self._awaiting = None
                            self._emit(node)
                    if phase != "fire" and not defer:
                        if (waiting := self._postfire(node)) is not None:
                            await waiting
                        self._committed(node)
                except (Exception, Abort) as error:
                    self._raised(node, error)
                if count > 1 and not self.timeline.trial:
                    engine.credit -= 1
                    if engine.credit < 0 and engine.tired():
                        cursor.task = before
                        await engine.rest()
        cursor.task = before

    def _begin(self, node: _Node, phase: Phase) -> bool:
        """Latch the tokens for a step of the schedule, if it can be taken."""
        task = node.task
        if task.outcome is not None:
            return False
        if phase == "postfire":
            return node.halfway and (self._latch(node.late) or task.due)
        if node.halfway and not task.due:
            return False
        for channel in node.links:
            if len(channel.buffer) + channel.source.rate > channel.capacity and not (
                channel.abandoned or self._only_loops_back(channel)
            ):
                return False
        if node.halfway:
            self._clear(node)
        if task.is_process:
            for channel in node.early:  # it takes what there is, and may leave it unread
                port = channel.target
                port._latch(self._take(port, port.rate - node.stepper.queued(port)))
            return True
        if self._latch(node.early):
            return True
        inner = task.inner
        return task.due or (inner is not None and inner.eager)

    @staticmethod
    def _only_loops_back(channel: Channel) -> bool:
        return channel.source._task is channel.target._task

    @staticmethod
    def _latch(channels: list[Channel]) -> bool:
        for channel in channels:
            if len(channel.buffer) < channel.target.rate:
                return False
        for channel in channels:
            port, buffer = channel.target, channel.buffer
            if port.rate == 1:
                port._value, port.present, port._batch = buffer.popleft(), True, None
            else:
                port._latch([buffer.popleft() for _ in range(port.rate)])
        return True

    def _emit(self, node: _Node) -> None:
        for port in node.task.outputs:
            tokens = port._tokens
            if len(tokens) > port.rate:
                raise ValueError(
                    f"{port.full_name} produced {len(tokens)} tokens in one firing, but its rate "
                    f"is {port.rate}. Declare the rate, or use PN."
                )
            for token in tokens:
                for channel in port._links:
                    if not channel.abandoned:
                        channel.put(token)
                if port._taps and not self._revocable:
                    for tap in port._taps:
                        tap(token)

    def _postfire(self, node: _Node) -> Any:
        task = node.task
        task.firings += 1
        if task.outcome is not None:
            self._irregular = True
            return None
        outputs = task.outputs
        before = sum([len(port._tokens) for port in outputs])
        waiting = node.postfire()
        if before != sum([len(port._tokens) for port in outputs]):
            raise RuntimeError(SET_IN_POSTFIRE)
        return waiting

    def _committed(self, node: _Node) -> None:
        node.halfway = node.task.due = False
        self._clear(node)

    @staticmethod
    def _clear(node: _Node) -> None:
        for output in node.task.outputs:
            output._tokens.clear()
        for port in node.task.inputs:
            port.present = False

    def _raised(self, node: _Node, error: BaseException) -> None:
        if not node.task.raised(error):
            raise Abort from None
        self._irregular = True
        self._committed(node)

    async def postfire(self) -> None:
        ticked = self._metronome.ticking
        self._metronome.commit()
        self.iterations += bool(self._deferred)
        for node in self._deferred:
            for port in node.task.outputs:
                for tap in port._taps:
                    for token in port._tokens:
                        tap(token)
            await node.task.call(lambda node=node: self._postfire(node))  # type: ignore[misc]
            self._irregular |= node.task.outcome is not None
            self._committed(node)
        self._undo, self._deferred, self._results, self._opened = [], [], None, None
        if not ticked:
            for port, token in self._metronome.early_arrivals():
                self._admit(port, token)
        due, self._due = self._due, []
        for task in due:
            if task.due and task.outcome is None:
                await self._serve(self._nodes[task])
        if not ticked and self.timeline.microstep > self._zeno.alert:
            self._zeno.check(due)
        self._take_stock()

    async def _serve(self, node: _Node) -> None:
        """Fire a task that is due outside the schedule. Its events wait in its channels."""
        self._clear(node)
        node.halfway, self._irregular = False, True
        for port, token in await react_alone(node.stepper):
            for channel in port._links:
                if channel.full and not channel.abandoned:
                    raise self._metronome.collision(port)
                if not channel.abandoned:
                    channel.put(token)
            for tap in port._taps:
                tap(token)

    def _take_stock(self) -> None:
        """After an iteration that went off plan: end streams, and see whether any work is left."""
        level = self.level
        exits = level.exit.channels_in()
        feeds = level.entry.channels_out()
        leftovers = any(channel.buffer for channel in exits)
        if self._irregular:
            while any([self._retire(node) for node, _, _ in self._steps]):
                pass
            movable = [node for node in self._nodes.values() if self._can_move(node)]
            timed = any(task.requests for task in level.tasks)
            stalled = not (movable or timed or leftovers)
            if stalled and not any(not (c.ended or c.abandoned or c.buffer) for c in feeds):
                if not any(task.outcome for task in level.tasks) and level.tasks and not feeds:
                    raise self._stall()
                self.finished = all(c.ended or c.abandoned for c in feeds)
            leftovers = leftovers or any(node.task.channels_in() for node in movable)
            self._irregular = leftovers or any(task.outcome for task in level.tasks)
        self.eager = self._metronome.period is None and (leftovers or (bool(feeds) and self._fed()))

    def _retire(self, node: _Node) -> bool:
        """Pass the end of a stream through a node, either way. True if anything changed."""
        task, changed = node.task, False
        if task.outcome is None:
            for channel in task.channels_in():
                short = len(channel.buffer) < (1 if task.is_process else channel.target.rate)
                if channel.ended and short and not channel.exhausted:
                    channel.exhausted = changed = True
                    node.stepper.end_input(channel.target)
            needed = node.late if node.halfway else node.early
            dry = not task.is_process and any(channel.exhausted for channel in needed)
            unread = bool(node.links) and all(channel.abandoned for channel in node.links)
            if unread or (dry and not node.stepper.has_work):
                task.finish()
        if task.outcome is not None:
            for channel in node.links:
                changed |= not channel.ended
                channel.ended = True
            for channel in task.channels_in():
                changed |= not channel.abandoned
                channel.abandoned = True
        return changed

    def _can_move(self, node: _Node) -> bool:
        task = node.task
        if task.outcome is not None:
            return False
        if node.halfway:
            return all(len(c.buffer) >= c.target.rate for c in node.late)
        for channel in node.links:
            lacks_room = len(channel.buffer) + channel.source.rate > channel.capacity
            if lacks_room and not (channel.abandoned or self._only_loops_back(channel)):
                return False
        if task.is_process:
            hungry = (c for c in node.early if node.stepper.queued(c.target) < c.target.rate)
            return node.stepper.busy or any(channel.buffer for channel in hungry)
        if task.inner is not None and task.inner.eager:
            return True
        return all(len(c.buffer) >= c.target.rate for c in node.early)

    def _stall(self) -> ModelError:
        full = [channel.name for channel in self.level.channels if channel.full]
        empty = [channel.name for channel in self.level.channels if not channel.buffer]
        return ModelError(
            f"{self.level.name!r} cannot go on, because an actor did not keep to its rates. Full: "
            f"{listing(full) or 'none'}. Empty: {listing(empty)}. Declare the rates, or use PN."
        )

    def end_input(self, port: Any) -> None:
        for channel in port._inner._links:
            channel.ended = True
        self._irregular = True
        self._take_stock()

    def next_instant(self) -> Tag | None:
        return self.deadline() or (self.timeline.ticks, 0)

    def feedthrough(self, output: Output[Any]) -> Iterable[Input[Any]]:
        return self.level.inputs

    def state(self, task: Task) -> State:
        if task is self._awaiting and task.fiber is None:
            return "external" if task.inner is None else "running"
        return super().state(task)
