"""One pass through the schedule, which a nested level may have to take back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Awaitable
from functools import partial
from typing import Any

from ptasync.directors.sdf.node import Node
from ptasync.directors.sdf.schedule import Phase
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.port import Output
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Channel, Level, Task


class Iteration:
    """If `revocable`, postfires and probes wait for `commit`, and `take_back` undoes a run."""

    def __init__(self, level: Level, steps: list[tuple[Node, int, Phase]], revocable: bool):
        self.revocable = revocable
        self.irregular: dict[Node, None] = {}  # those that finished, or had a step left out
        self.awaiting: Task | None = None
        self.produced: Counter[Output[Any]] = Counter()  # by nodes that are ahead
        self.level = level
        self.steps = steps
        self._before: list[tuple[Channel, list[Any], int, int]] = []
        self._fired: list[Node] = []
        self.completed: list[Node] = []
        self._tapped: list[tuple[Output[Any], Any]] = []

    def run(self) -> Awaitable[None]:
        return self.perform(self.steps, committing=False)

    def commit(self) -> Awaitable[None]:
        return self._commit()

    async def _commit(self) -> None:
        for port, token in self._tapped:
            port.probe(token)
        await self.perform([(node, 1, "postfire") for node in self.completed], committing=True)
        self.forget()

    async def perform(self, steps: list[tuple[Node, int, Phase]], committing: bool) -> None:
        engine, cursor = self.level.engine, CURSOR.get()
        defer, before = self.revocable and not committing, cursor.task
        try:
            for node, count, phase in steps:
                cursor.task = task = node.task
                while count:
                    count -= 1
                    if not (committing or node.begin(phase)):
                        self.irregular[node] = None
                        break
                    firing = phase != "postfire"
                    try:
                        if firing:
                            node.halfway = True
                            if defer:
                                self._fired.append(node)
                            if (waiting := node.fire()) is not None:
                                await self._wait(task, waiting)
                            firing = False
                            self._emit(node)
                        if phase == "fire":
                            continue
                        if defer:
                            self.completed.append(node)
                            continue
                        task.firings += 1
                        if task.outcome is None and (waiting := node.postfire()) is not None:
                            await self._wait(task, waiting)
                        node.complete()
                        if task.outcome is not None:
                            self.irregular[node] = None
                    except (Exception, Abort) as error:
                        if firing and isinstance(error, EndOfStream):  # it may have last words
                            await task.call(partial(self._emit, node))
                        self._raised(node, error)
                    if count:  # the top level rests between iterations, but one may be long
                        engine.credit -= 1
                        if engine.credit < 0 and engine.needs_turn():
                            await engine.give_turn()
        finally:
            cursor.task = before

    def _emit(self, node: Node) -> None:
        node.emit()
        for port in node.task.outputs:
            if node.ahead:
                self.produced[port] += len(port.tokens)
            for token in port.tokens if port.probe else ():
                if self.revocable:
                    self._tapped.append((port, token))
                else:
                    port.probe(token)

    async def _wait(self, task: Task, waiting: Awaitable[None]) -> None:
        self.awaiting = task
        try:
            await waiting
        finally:
            self.awaiting = None

    def _raised(self, node: Node, error: BaseException) -> None:
        only_tried = isinstance(error, EndOfStream) and self.level.timeline.trial
        if not (only_tried or node.task.raised(error)):
            raise Abort from None
        self.irregular[node] = None
        node.clear()

    def mark(self) -> None:
        """Remember the channels as they are, for `take_back`."""
        self._before = [(c, list(c.buffer), c.sent, c.high_water) for c in self.level.channels]

    def take_back(self) -> None:
        for channel, tokens, sent, high_water in self._before:
            channel.buffer.clear()
            channel.buffer.extend(tokens)
            channel.sent, channel.high_water = sent, high_water
        for node in self.completed:  # it may have been halfway before this run, and stays so
            for channel in node.late:
                channel.target.present = False
        for node in self._fired:
            node.clear()
        self.irregular.clear()
        self.produced.clear()
        self.forget()

    def forget(self) -> None:
        self._before, self._fired, self.completed, self._tapped = [], [], [], []
