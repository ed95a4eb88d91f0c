"""Many ordinary instants in one call, for the top of a discrete-event model."""

from __future__ import annotations

from heapq import heappop, heappush
from typing import Any

from ptasync.directors.fixed_point.instant import Instant
from ptasync.kernel.errors import Abort
from ptasync.kernel.task import CURSOR, SET_IN_POSTFIRE


class Sprinter(Instant):
    """Does what `take_due`, `evaluate`, `commit` and `retract` do, without the calls between them.

    An event is so little work that those calls would double its cost. Whatever is unusual is
    left to the methods of `Instant`, and the tests hold both ways to the same traces.
    """

    async def sprint(self, until: float, instants: float, microsteps: int) -> int:
        """Run instants within these limits while the credit lasts, and return how many.

        It stops early when a node is to retire or a token has to wait.
        """
        if self._standing or self.backlogged or self.retiring:
            return 0
        engine, timeline, cursor = self.level.engine, self.level.timeline, CURSOR.get()
        heap, nodes, used, touched = timeline._heap, self.signals.nodes, self._used, self.touched
        agenda, retiring, backlogged = self._agenda, self.retiring, self.backlogged
        units: list[Any] = self.signals.units
        node: Any
        deferred = engine.deferred
        before, now, count = cursor.task, timeline.ticks, 0
        most = int(min(instants, engine.credit))
        while count < most and heap:
            ticks, microstep, _, task = request = heap[0]
            if ticks <= now:
                ticks, microstep = now, max(microstep, timeline.microstep + 1)
                if microstep > microsteps:
                    break
            elif ticks > until:
                break
            heappop(heap)
            try:
                task.requests.remove(request)
            except KeyError:  # it was withdrawn
                continue
            timeline.ticks = now = ticks
            timeline.microstep = microstep
            count += 1
            task.due = True
            node = nodes[task]
            if node.touched or node.unit is not node or (heap and heap[0][0] <= now):
                self.due = [task, *timeline.take_due()]
                for task in self.due:
                    self._activate(nodes[task])
                node = units[heappop(agenda)] if agenda else None
            else:
                node.touched = True
                touched.append(node)

            while node is not None:
                if node.members is not None:
                    await self._settle_loop(node)
                else:
                    cursor.task = node.task
                    try:
                        if (waiting := node.fire()) is not None:
                            await self._wait(node, waiting)
                    except (Exception, Abort) as error:
                        self._raised(node, error)
                    for wire in node.wires:
                        if not (tokens := wire.tokens):
                            wire.port._cleared = False
                        elif len(tokens) > 1 or not wire.plain:
                            self._publish(wire)
                        else:
                            used.append(wire)
                            wire.value = value = tokens[0]
                            wire.count = 1
                            for port, reader, unit in wire.readers:
                                port._value, port.present = value, True
                                if not reader.touched:
                                    reader.touched = True
                                    touched.append(reader)
                                if unit is not None and not unit.queued:
                                    unit.queued = True
                                    heappush(agenda, unit.rank)
                node = units[heappop(agenda)] if agenda else None
            if self._failed:
                break

            for node in touched:
                task = node.task
                task.firings += 1
                if node.postfire is not None and task.outcome is None:
                    cursor.task = task
                    try:
                        if (waiting := node.postfire()) is not None:
                            await self._wait(node, waiting)
                        for wire in node.wires:
                            if len(wire.tokens) != wire.count:
                                raise RuntimeError(SET_IN_POSTFIRE)
                    except (Exception, Abort) as error:
                        self._raised(node, error)
                if task.outcome is not None or (node.closing and not task.requests):
                    retiring.append(node)
                node.touched = node.queued = task.due = False
            if self._failed:
                break
            touched.clear()
            if used:
                for wire in used:
                    for channel in wire.links:
                        channel.sent += 1
                        channel.target.present = False
                    if wire.port._taps or wire.live:
                        cursor.task = before
                        self._deliver(wire)
                        wire.live = False
                    wire.tokens.clear()
                    wire.count = 0
                used.clear()
            if retiring or backlogged or deferred or engine.credit < 0 or engine.concluding:
                break
        cursor.task = before
        if self._failed:
            raise Abort
        self.due = []
        engine.credit -= count
        return count
