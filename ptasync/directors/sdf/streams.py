"""What happens off the schedule: streams end, and actors that break their rates stall."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from heapq import heappop, heappush

from ptasync.directors.sdf.node import Node, is_short
from ptasync.kernel import graph
from ptasync.lowlevel import Channel, Level, Saved, Task


class Streams:
    """As in PN, an actor finishes when an input has run dry or when nobody reads it any more.

    A loop is unread once nobody outside it reads it.
    """

    def __init__(self, level: Level, nodes: dict[Task, Node]) -> None:
        self._level = level
        self._nodes = nodes
        self.alive = dict(nodes)
        self.to_close: list[Task] = []  # processes that were stopped, and have yet to unwind
        self.closing: dict[Node, None] = {}  # those with an input that has ended
        self._groups = graph.components(level.tasks, Task.readers)
        self._group = {task: n for n, group in enumerate(self._groups) for task in group}
        self._read = Counter(
            self._group[c.source.task] for c in level.channels if self._leaves_group(c)
        )
        self._open = Counter(channel.source.task for channel in level.channels)
        self.looped = {c.target.task for c in level.channels if self._is_in_a_loop(c)}

    def _is_in_a_loop(self, channel: Channel) -> bool:
        return self._group.get(channel.source.task, -1) == self._group.get(channel.target.task)

    def _leaves_group(self, channel: Channel) -> bool:
        return channel.source.task in self._nodes and not self._is_in_a_loop(channel)

    def save(self) -> Saved:
        return {
            "alive": [task.name for task in self.alive],
            "closing": [node.task.name for node in self.closing],
            "read": {self._groups[number][0].name: count for number, count in self._read.items()},
        }

    def load(self, saved: Saved) -> None:
        tasks = self._level.by_key()
        self.alive = {tasks[name]: self._nodes[tasks[name]] for name in saved["alive"]}
        self.closing = dict.fromkeys(self._nodes[tasks[name]] for name in saved["closing"])
        for name, count in saved["read"].items():
            self._read[self._group[tasks[name]]] = count
        self._open = Counter(c.source.task for c in self._level.channels if not c.abandoned)

    async def unwind(self) -> None:
        """Close the processes that have been stopped."""
        while self.to_close:
            if (fiber := self.to_close.pop().fiber) is not None:
                await fiber.close()

    def review(self, suspects: Iterable[Task]) -> None:
        """Pass the ends of streams on, both ways, from `suspects` and from earlier ends."""
        # Upstream first, so that an actor is looked at once however many of its writers finish.
        work: list[tuple[int, int, Node]] = []
        queued: set[Task] = set()

        def add(tasks: Iterable[Task]) -> None:
            for task in tasks:
                if task not in queued and task in self.alive:
                    queued.add(task)
                    heappush(work, (-self._group[task], task.index, self.alive[task]))

        add([*(node.task for node in self.closing), *suspects])
        while work:
            node = heappop(work)[2]
            queued.remove(task := node.task)
            if task.outcome is None and (self._is_unread(node) or self._is_exhausted(node)):
                task.finish()
            if task.outcome is not None:
                add(self._retire(node))

    def _is_unread(self, node: Node) -> bool:
        if self._read.get(self._group[node.task]) == 0:
            return True
        return bool(node.links) and not self._open[node.task]

    def _is_exhausted(self, node: Node) -> bool:
        task = node.task
        for channel in task.channels_in():
            if channel.ended and not channel.exhausted:
                self.closing[node] = None
                if not channel.buffer if node.streaming else is_short(channel):
                    channel.exhausted = True
                    node.stepper.end_input(channel.target)
        if task.is_process:
            return False
        needed = [channel.exhausted for channel in (node.late if node.halfway else node.early)]
        if not any(needed) or (node.streaming and not all(needed)):
            return False
        # A solver asks for time for ever, but without inputs its signals are never sampled.
        only_signals = bool(node.links) and all(c.source.continuous for c in node.links)
        return only_signals or not node.stepper.has_work

    def _retire(self, node: Node) -> list[Task]:
        """End a finished node's streams, and return the tasks that this concerns."""
        task = node.task
        del self.alive[task]
        self.closing.pop(node, None)
        if task.fiber is not None:
            self.to_close.append(task)
        concerned = list(task.readers())
        for channel in node.links:
            channel.ended = True
        for channel in task.channels_in():
            channel.abandoned = True
            self._open[channel.source.task] -= 1
            if not self._open[channel.source.task]:
                concerned.append(channel.source.task)
            if self._leaves_group(channel):
                group = self._group[channel.source.task]
                self._read[group] -= 1
                concerned += () if self._read[group] else self._groups[group]
        return concerned

    def reached_by_inputs(self) -> list[Node]:
        """The live nodes that the composite's inputs reach, and those that these depend on."""

        def writers(task: Task) -> Iterator[Task]:
            return (c.source.task for c in task.channels_in() if c.source.task in self.alive)

        reached = graph.reachable([self._level.entry], Task.readers) & self.alive.keys()
        return [self.alive[task] for task in graph.reachable(reached, writers)]

    def refuse_stalls(
        self, left_out: Iterable[Node], error: Callable[[list[Node]], Exception]
    ) -> None:
        """Look for a cycle of nodes that wait for each other, while others may still run."""
        roots = [node.task for node in left_out if node.task in self.looped or node.full_outputs()]
        for cycle in graph.components(roots, self._awaited) if roots else ():
            if len(cycle) == 1 and cycle[0] not in self._awaited(cycle[0]):
                continue
            nodes = [self._nodes[task] for task in sorted(cycle, key=lambda task: task.index)]
            unfed = [n for n in nodes if n.short_inputs() and any(c.exhausted for c in n.early)]
            if not unfed:
                raise error(nodes)
            for channel in unfed[0].short_inputs():  # a loop whose feed has ended has run dry
                channel.ended = True
            self.review([unfed[0].task])

    def _awaited(self, task: Task) -> list[Task]:
        node = self.alive.get(task)
        if node is None or task.requests:
            return []
        starved = [channel.source.task for channel in node.short_inputs()]
        if task.is_process and len(starved) > 1:  # any one of them would do
            starved = []
        return starved + [c.target.task for c in (() if node.halfway else node.full_outputs())]
