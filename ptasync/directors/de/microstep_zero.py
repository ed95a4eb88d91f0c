"""Microstep 0, in a level whose events begin at microstep 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node, Wire
from ptasync.kernel.port import Output
from ptasync.lowlevel import Step, Tag, Task


class MicrostepZero:
    """Only the `tasks` that hold a solver are fired in it.

    What they say there, and what the composite's inputs bring, is heard at microstep 1.
    """

    def __init__(self, scheduler: FixedPoint, on_signal: Callable[[Output[Any]], None]) -> None:
        self._scheduler, self._timeline, self._on_signal = scheduler, scheduler.timeline, on_signal
        self._said: dict[Wire, list[Any]] = {}
        self.tasks = [task for task in scheduler.level.tasks if _holds_a_solver(task)]
        for task in self.tasks:
            node = scheduler.signals.nodes[task]
            node.fire = partial(self._fire_unheard, node, node.fire)

    def postpone(self, tag: Tag) -> Tag:
        """Where the earliest request is served."""
        if self.tasks and any(_asks_for_zero(task, tag[0]) for task in self.tasks):
            return tag
        return tag[0], max(tag[1], self._timeline.floor)

    async def fire(self) -> None:
        scheduler, timeline, instant = self._scheduler, self._timeline, self._scheduler.instant
        scheduler.open_instant()
        for task in () if timeline.trial else self.tasks:
            if not task.due and _asks_for_zero(task, timeline.ticks):
                timeline.withdraw_all(task)
                task.due = True
                instant.due.append(task)
        self._said.clear()
        waiting, instant.backlogged = instant.backlogged, []
        await instant.evaluate(inputs=False)
        instant.backlogged = waiting
        scheduler.let_out()

    async def _fire_unheard(self, node: Node, fire: Step) -> None:
        if (waiting := fire()) is not None:
            await waiting
        for wire in node.wires if self._timeline.microstep < self._timeline.floor else ():
            self._said[wire] = wire.tokens[:]
            wire.port.clear()

    def hand_on(self) -> None:
        """Once it is committed."""
        scheduler, said, self._said = self._scheduler, self._said, {}
        said |= {scheduler.signals.wires[p.inside]: p.values for p in scheduler.level.inputs}
        for wire, tokens in said.items():
            if tokens and wire.links:
                self._on_signal(wire.port)
                scheduler.instant.hold_back(wire, tokens)


def _asks_for_zero(task: Task, ticks: int) -> bool:
    return any(request[:2] <= (ticks, 0) for request in task.requests)


def _holds_a_solver(task: Task) -> bool:
    inner = task.inner
    return inner is not None and (inner.continuous or any(map(_holds_a_solver, inner.level.tasks)))
