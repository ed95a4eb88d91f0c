"""Instants under SR, DE and CT, at any depth, that use a written-out reaction where they can."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Hashable
from typing import Any

from ptasync.directors.fixed_point.instant import Instant
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node, Signals
from ptasync.fusion import fitness
from ptasync.fusion.handover import answering
from ptasync.fusion.reaction import Reaction, cone
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Level, Task

_MOST_KINDS = 4096  # of instants that are kept count of, besides one for each actor
_MOST_STANDINGS = 8


class FusedInstant(Instant):
    """An instant's kind is who stands and who is due. A kind that keeps coming is compiled."""

    def __init__(
        self, scheduler: FixedPoint, level: Level, signals: Signals, one_token: bool
    ) -> None:
        super().__init__(level, signals, one_token)
        self.handed_over = False  # the next instant has been begun by other fused code
        self._scheduler = scheduler
        self._by_standing: dict[tuple[Node, ...], tuple[Any, Any]] = {}
        self._kinds: dict[Hashable, Reaction | float] = {}  # or how many more it takes
        self._open: Reaction | None = None  # evaluated, and neither committed nor retracted
        for task in level.tasks:
            task.fused = False

    def stand(self, nodes: list[Node]) -> None:
        super().stand(nodes)
        if len(self._by_standing) >= _MOST_STANDINGS:
            self._by_standing.clear()
        self._kinds, self.quick_steps = self._by_standing.setdefault(tuple(nodes), ({}, {}))

    def retract(self) -> None:
        if self._open is not None:
            self._open.retract()
            self._open = None
        super().retract()

    def evaluate(self, inputs: bool = True, ranks: list[int] | None = None) -> Awaitable[None]:
        if self.dirty:
            self.retract()
        scheduler = self._scheduler
        watched = self.level.timeline.microstep > scheduler.zeno.alert and not self.one_token
        begun, self.handed_over = self.handed_over, False
        if ranks is None and not (self.backlogged or watched or begun):
            due = self.due if scheduler.lazy else ()
            reaction = self._reaction(due[0] if len(due) == 1 else tuple(due))
            if reaction is not None:
                return self._react(reaction, inputs)
        return super().evaluate(inputs, ranks)

    def commit(self) -> Awaitable[None]:
        return super().commit() if self._open is None else self._conclude(self._open)

    def _reaction(self, kind: Hashable) -> Reaction | None:
        found = self._kinds.get(kind)
        if isinstance(found, Reaction):
            found.runs += 1
            if isinstance(kind, Task) and self._scheduler.goes_by_requests():
                self.quick_steps[kind] = found.step
            return found
        if found is None and len(self._kinds) >= _MOST_KINDS + len(self.level.tasks):
            return None
        left = self._kinds[kind] = (fitness.WARM_UP if found is None else found) - 1
        if left >= 0:
            return None
        nodes = self.signals.nodes
        due = self.due if self._scheduler.lazy else ()
        roots = [*self.standing, *(nodes[task] for task in due if task in nodes)]
        fired = cone(self, roots)
        reaction = None if fired is None else Reaction(self, roots, fired)
        self._kinds[kind] = reaction or math.inf
        return reaction

    async def _react(self, reaction: Reaction, inputs: bool) -> None:
        self._open, self.dirty, self.failed = reaction, True, False
        if (error := await reaction.evaluate(CURSOR.get(), inputs)) is not None:
            await self.take_over(reaction, reaction.evaluate, error, inputs)

    async def finish(self, task: Task, result: Any) -> None:
        reaction = self._kinds[task]
        assert isinstance(reaction, Reaction)
        if (error := await reaction.finish(result)) is not None:
            self.due = [task]
            await self.take_over(reaction, reaction.step, error, inputs=False)
            await self.commit()

    async def take_over(
        self, reaction: Reaction, function: Callable[..., Any], error: BaseException, inputs: bool
    ) -> None:
        self._open = None
        record = reaction.record(function, error)
        if not reaction.pays():
            for kind, found in self._kinds.items():
                if found is reaction:
                    self._kinds[kind] = math.inf
                    self.quick_steps.pop(kind, None)
        with answering(record, self.signals.nodes.__getitem__):
            await super().evaluate(inputs)

    async def _conclude(self, reaction: Reaction) -> None:
        await reaction.commit(CURSOR.get())
        for task in self.due:
            task.due = False
        self.due, self._open, self.dirty = [], None, False
