"""Who fires next under DDF.

An actor is *enabled* when its inputs hold their rates of tokens, and *deferrable* when one of its
readers has enough of its tokens already. A round fires the enabled actors that are not deferrable.
If there are none, it fires those of the others whose longest queue is the shortest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ptasync.directors.ddf.node import DynamicNode
from ptasync.kernel import graph
from ptasync.lowlevel import Channel, Level, Task


class Agenda:
    """Gives round after round, for as long as anybody is enabled.

    Only the tasks that have been `touched` are looked at again.
    """

    def __init__(self, nodes: Iterable[DynamicNode], satisfies: Callable[[Channel], bool]) -> None:
        self._nodes = {node.task: node for node in nodes}
        self._rank = {node: rank for rank, node in enumerate(self._nodes.values())}
        self._satisfies = satisfies
        self._ready: set[DynamicNode] = set()
        self._deferred: set[DynamicNode] = set()
        self.touched = set(self._nodes)

    def next_round(self) -> list[DynamicNode]:
        ready, deferred = self._ready, self._deferred
        for task in self.touched:
            if (node := self._nodes.get(task)) is not None:
                ready.discard(node)
                deferred.discard(node)
                if node.is_enabled():
                    self._place(node)
        self.touched.clear()
        return sorted(ready or self._shortest(self._candidates()), key=self._rank.__getitem__)

    def _place(self, node: DynamicNode) -> None:
        (self._deferred if node.is_deferrable(self._satisfies) else self._ready).add(node)

    def _candidates(self) -> Iterable[DynamicNode]:
        return self._deferred

    def _shortest(self, nodes: Iterable[DynamicNode]) -> list[DynamicNode]:
        backlogs = {n: max((len(c.buffer) for c in self.met(n)), default=0) for n in nodes}
        least = min(backlogs.values(), default=0)
        return [node for node, backlog in backlogs.items() if backlog == least]

    def met(self, node: DynamicNode) -> list[Channel]:
        """The node's output channels whose readers have enough."""
        return list(filter(self._satisfies, node.onward))

    def begin(self, node: DynamicNode) -> None:
        """The node is about to fire, which concerns all its neighbours."""
        self.touched |= node.neighbours

    def restart(self) -> None:
        """An iteration is over."""


class FiniteAgenda(Agenda):
    """Runs out of rounds, so that an iteration ends and time can pass.

    The composite's inputs and the tasks that ask for times have only so many tokens to give now.
    They *drive* what is downstream, which fires for as long as a reader has use for it. The rest
    is *free*. Whatever in it could go on by itself fires once an iteration, and beyond that only
    for a driven actor that lacks nothing else.
    """

    def __init__(
        self,
        level: Level,
        nodes: Iterable[DynamicNode],
        satisfies: Callable[[Channel], bool],
        looped: set[Task],
    ) -> None:
        super().__init__(nodes, satisfies)
        self._looped = looped
        self._used: set[DynamicNode] = set()  # free, and have had their firing of this iteration
        self._resting: set[DynamicNode] = set()  # those of them that are enabled again
        self._joins: set[DynamicNode] = set()  # the readers of driven tasks, if they have others
        self.driven: set[Task] = set()
        self.drive([level.entry])

    def drive(self, tasks: Iterable[Task]) -> None:
        driven = self.driven
        roots = [task for task in tasks if task not in driven]
        found = graph.reachable(roots, lambda task: (t for t in task.readers() if t not in driven))
        driven |= found
        self.touched |= found
        for reader in {reader for task in found for reader in task.readers()}:
            if reader in self._nodes and len(reader.inputs) > 1:
                self._joins.add(self._nodes[reader])

    def _is_limited(self, node: DynamicNode) -> bool:
        if node.task in self.driven:  # a composite may ask for a time, and then be a mere source
            return node.task.always and not (node.task.due or node.busy)
        return not node.halfway and (node.task in self._looped or node.needs_no_token())

    def _place(self, node: DynamicNode) -> None:
        if node in self._used and self._is_limited(node):
            self._resting.add(node)
        else:
            self._resting.discard(node)
            super()._place(node)

    def begin(self, node: DynamicNode) -> None:
        super().begin(node)
        if self._is_limited(node):
            self._used.add(node)
            self._resting.discard(node)

    def restart(self) -> None:
        self.touched.update(node.task for node in self._resting)
        self._used.clear()
        self._resting.clear()

    def _candidates(self) -> Iterable[DynamicNode]:
        """Those that would be put off for ever, and those that a driven actor waits for."""
        deferred, found = self._deferred, self._demanded()
        for node in deferred:
            if node.task in self.driven and len(self.met(node)) < self._open_links(node):
                found.add(node)
        if deferred and not found:
            for cycle in graph.components(deferred, self._awaited):
                found.update(deferred.intersection(cycle) if len(cycle) > 1 else ())
        return found

    @staticmethod
    def _open_links(node: DynamicNode) -> int:
        return sum(not channel.abandoned for channel in node.onward)

    def _demanded(self) -> set[DynamicNode]:
        if not (self._joins and (self._deferred or self._resting)):
            return set()
        waiting = []
        for node in self._joins:
            short = node.short_inputs() if node.task.outcome is None else []
            if short and not any(c.source.task in self.driven for c in short):
                waiting.append(node)
        wanted = graph.reachable(waiting, self._suppliers)
        return {n for n in wanted if (n in self._deferred or n in self._resting) and n.is_enabled()}

    def _suppliers(self, node: DynamicNode) -> list[DynamicNode]:
        writers = (channel.source.task for channel in node.short_inputs())
        return [self._nodes[task] for task in writers if task in self._nodes]

    def _awaited(self, node: DynamicNode) -> list[DynamicNode]:
        if node not in self._deferred:
            idle = node.task.requests or node.task.outcome is not None
            return [] if idle else self._suppliers(node)
        readers = (channel.target.task for channel in self.met(node))
        return [self._nodes[task] for task in readers if task in self._nodes]

    def has_driven_work(self) -> bool:
        """Whether the inputs, or the times that have come, call for another round."""
        return any(n.task in self.driven for n in self.next_round()) or bool(self._demanded())
