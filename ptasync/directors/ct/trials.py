"""Fires, at a trial time, just the actors that the solver depends on."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ptasync.directors.continuous import Dynamic, HasParts, solving_level
from ptasync.directors.ct.shortcuts import Shortcuts
from ptasync.directors.ct.solver import Overshoot
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node
from ptasync.kernel import graph
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Task


class Trials:
    """The cone of a level: what feeds a derivative or a watched value."""

    microstep = 0
    """The one that actors see in a trial."""

    tentative = False
    """Whether an actor's failure is to be an `Overshoot`, and not yet the run's."""

    window: tuple[int, float, float] = (0, 0.0, 0.0)
    """The start of the step being tried, and how soon and how late in it a trial may be."""

    def __init__(self, scheduler: FixedPoint, wants: Callable[[Task], bool]) -> None:
        self.timeline, self._instant = scheduler.timeline, scheduler.instant
        self.shortcuts: Shortcuts | None = None
        self.fired = False  # the director has made a trial that is not yet retracted
        signals = scheduler.signals

        def writers(node: Node) -> Iterable[Node]:
            return (signals.wires[channel.source].node for channel in node.task.channels_in())

        wanted = [node for node in signals.ordered if wants(node.task)]
        if scheduler.level.owner is not None:  # a modal model's guards may read the outputs
            wanted.append(signals.exit)
        cone = set(graph.reachable(wanted, writers))
        self.cone = [node for node in signals.ordered if node in cone]
        for node in self.cone if solving_level(scheduler.level) is scheduler.level else ():
            if isinstance(inner := node.task.inner, HasParts):
                heard = (w.port for w in node.wires if any(r in cone for _, r, _ in w.readers))
                inner.hear_only(set(heard))
        self.alive: list[Node] = []
        self._ranks: list[int] = []
        self._straight = all(map(_is_simple, self.cone))
        self.waits = any(_may_wait(node.task) for node in self.cone)
        self.remembers = any(
            node.postfire is not None and not isinstance(node.task.actor, Dynamic)
            for node in self.cone
        )

    def refresh(self) -> bool:
        """Leave out the actors that have finished. True if that changed anything."""
        alive = [node for node in self.cone if not node.retired]
        if changed := alive != self.alive:
            self.alive, self._ranks = alive, sorted({node.unit.rank for node in alive})
        if self.shortcuts is not None:
            self.shortcuts.refresh(changed)
        return changed

    async def fire(self, ticks: int, fraction: float) -> None:
        timeline, shortcuts = self.timeline, self.shortcuts
        if shortcuts is not None and shortcuts.trial(ticks, fraction):
            return
        timeline.ticks, timeline.fraction = ticks, fraction
        timeline.microstep, timeline.trial = self.microstep, True
        self.fired = True
        await (self._in_order() if self._straight else self._instant.evaluate(False, self._ranks))
        if shortcuts is not None:
            shortcuts.learn()

    async def _in_order(self) -> None:
        """Without loops or composites a trial needs no agenda, and most of the time goes there."""
        cursor = CURSOR.get()
        before = cursor.task
        try:
            for node in self.alive:
                cursor.task = node.task
                if (waiting := node.fire()) is not None:
                    await waiting
                for wire in node.wires:
                    if tokens := wire.tokens:
                        for port in wire.targets:
                            port.token, port.present = tokens[0], True
                        tokens.clear()
                    else:
                        for port in wire.targets:
                            port.present = False
        except Exception as error:
            # Firing changes nothing, so the general way can find the failure again and report it.
            cursor.task = before
            self._clear()
            if self.tentative and not isinstance(error, EndOfStream):
                raise Overshoot from None
            self._straight = False
            await self._instant.evaluate(False, self._ranks)
        cursor.task = before

    def retract(self) -> None:
        """Make every signal absent again."""
        if self.shortcuts is not None:
            self.shortcuts.retract()
        if self.fired:
            self.fired = False
            self._clear()

    def _clear(self) -> None:
        self._instant.retract()
        for node in self.alive if self._straight else ():
            for wire in node.wires:
                wire.tokens.clear()
                wire.port.cleared = False
                for port in wire.targets:
                    port.present = False


def _is_simple(node: Node) -> bool:
    task = node.task
    plain = node.unit is node and all(wire.plain for wire in node.wires)
    return plain and task.inner is None and not task.suspends


def _may_wait(task: Task) -> bool:
    """Whether firing the task in a trial may have to wait for the event loop."""
    return task.suspends if task.inner is None else any(map(_may_wait, task.inner.level.tasks))
