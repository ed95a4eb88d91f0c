"""One instant: evaluate it as often as needed, then commit it once."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from heapq import heapify, heappop, heappush
from operator import attrgetter
from typing import Any

import numpy as np

from ptasync.directors.fixed_point import causality
from ptasync.directors.fixed_point.signals import Node, Signals, Unit, Wire, members_of, readers
from ptasync.directors.queues import QUEUE_LIMIT, overflow
from ptasync.kernel import graph
from ptasync.kernel.errors import SET_IN_POSTFIRE, EndOfStream
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Level, Task

_PLACE = attrgetter("place")


class Instant:
    """Finds the least fixed point of a level's signals.

    Outside loops each node is fired once, in rank order, and nothing is ever unknown. The
    `standing` nodes are fired at every instant, the others only when due or given a token.
    """

    def __init__(self, level: Level, signals: Signals, one_token: bool) -> None:
        self.level = level
        self.signals = signals
        self.one_token = one_token  # whether setting an output twice is a mistake
        self.due: list[Task] = []
        self.touched: list[Node] = []
        self.backlogged: list[Wire] = []
        self.retiring: list[Node] = []
        self.awaiting: Task | None = None
        # The optimiser's. Each evaluates and commits an instant at which just that task is due.
        # Whatever it returns, other than None, is for `finish`.
        self.quick_steps: dict[object, Callable[[], Any]] = {}
        self.standing: list[Node] = []
        self._standing_ranks: list[int] = []
        self._agenda: list[int] = []
        self._used: list[Wire] = []
        self._unknown: list[Wire] = []
        self.dirty = False
        self.failed = False

    def stand(self, nodes: list[Node]) -> None:
        """Choose the nodes that are fired at every instant."""
        self.retract()
        for node in self.signals.ordered:
            node.standing = node.unit.standing = node.unit.queued = False
            node.touched = node.retired
        for node in nodes:
            node.standing = node.unit.standing = node.touched = node.unit.queued = True
        for node in self.signals.ordered:
            if node.retired and node.unit is node:
                node.queued = True
        self.signals.exit.touched = True
        self.standing = nodes
        self._standing_ranks = sorted({node.unit.rank for node in nodes})

    def retract(self) -> None:
        """Undo an evaluation: every signal is absent again."""
        for wire in self._used:
            wire.tokens.clear()
            wire.live, wire.count = False, 0
            for port in wire.targets:
                port.present = False
        self._used.clear()
        if self._unknown:
            self._clear_unknowns()
        for node in self.touched[len(self.standing) :]:
            node.touched = False
            node.unit.queued = node.unit.standing
        self.touched = []
        self.dirty = False

    def _clear_unknowns(self) -> None:
        for wire in self._unknown:
            self._set_known(wire, True)
            wire.port.cleared = False
        self._unknown.clear()

    def evaluate(self, inputs: bool = True, ranks: list[int] | None = None) -> Awaitable[None]:
        """Fire. Without `inputs` the composite's are absent; `ranks` picks part of the level."""
        return self._evaluate(inputs, ranks)

    def commit(self) -> Awaitable[None]:
        """Postfire every node that took part, in rank order, and count and clear the signals."""
        return self._commit()

    async def finish(self, task: Task, result: Any) -> None:
        """Complete the instant in which a quick step has had to stop."""
        raise NotImplementedError

    async def _evaluate(self, inputs: bool, ranks: list[int] | None) -> None:
        if self.dirty:
            self.retract()
        self.dirty, self.failed = True, False
        signals, cursor = self.signals, CURSOR.get()
        units: list[Any] = signals.units
        self._agenda = agenda = (self._standing_ranks if ranks is None else ranks)[:]
        self.touched = touched = self.standing[:]
        used, before = self._used, cursor.task
        for task in self.due:
            if (due := signals.nodes.get(task)) is not None:
                self._activate(due)
        if self.backlogged and not self.level.timeline.trial:
            for wire in self.backlogged:
                self._carry(wire, wire.backlog[0])
        if inputs and self.level.inputs and not self._let_in():
            await self._settle(signals.ordered)
            agenda.clear()
        while agenda:
            node = units[heappop(agenda)]
            if node.members is not None:
                await self._settle_loop(node)
                continue
            cursor.task = node.task
            try:
                if (waiting := node.fire()) is not None:
                    await self.wait(node, waiting)
            except (Exception, Abort) as error:
                if not self.raised(node, error):
                    continue
            for wire in node.wires:
                tokens = wire.tokens
                if not tokens:
                    wire.port.cleared = False
                elif len(tokens) > 1 or wire.live or not wire.plain:
                    self._publish(wire)
                else:  # what _publish and _carry do, in the usual case
                    used.append(wire)
                    wire.value = value = tokens[0]
                    wire.live, wire.count = True, 1
                    for port, reader, unit in wire.readers:
                        port.token, port.present = value, True
                        if not reader.touched:
                            reader.touched = True
                            touched.append(reader)
                        if unit is not None and not unit.queued:
                            unit.queued = True
                            heappush(agenda, unit.rank)
        cursor.task = before
        if self.failed:
            raise Abort

    async def _commit(self) -> None:
        cursor, touched = CURSOR.get(), self.touched
        before, in_order = cursor.task, len(touched) in (1, len(self.standing))
        for node in touched if in_order else sorted(touched, key=_PLACE):
            task = node.task
            task.firings += 1
            if (postfire := node.postfire) is not None and task.outcome is None:
                cursor.task = task
                try:
                    if (waiting := postfire()) is not None:
                        await self.wait(node, waiting)
                    for wire in node.wires:
                        if len(wire.tokens) != wire.count:
                            raise RuntimeError(SET_IN_POSTFIRE)
                    for port in node.rated:
                        if port.rate != 1:
                            node.check_rates()
                except (Exception, Abort) as error:
                    self.raised(node, error)
            if task.outcome is not None or (node.closing and not task.requests):
                self.retiring.append(node)
        cursor.task = before
        if self.failed:
            raise Abort
        for task in self.due:
            task.due = False
        self.due = []
        for wire in self._used:
            for channel in wire.links:
                channel.sent += 1
            if wire.port.probe or wire.count != 1 or wire.backlog:
                self._finish_wire(wire)
        if self.backlogged:
            self.backlogged[:] = [wire for wire in self.backlogged if wire.backlog]
        self.retract()

    async def wait(self, node: Node, waiting: Awaitable[None]) -> None:
        self.awaiting = node.task
        await waiting
        self.awaiting = None

    def _finish_wire(self, wire: Wire) -> None:
        """Tell the listeners of the token carried, and keep the others for later."""
        wire.port.probe(wire.value)
        if wire.count != 1 or wire.backlog:
            self._shift_backlog(wire)

    def hold_back(self, wire: Wire, tokens: list[Any]) -> None:
        """Keep tokens for the instants to come, one each."""
        if tokens and not wire.backlog:
            self.backlogged.append(wire)
        wire.backlog.extend(tokens)
        most = max((c.requested_capacity or 0 for c in wire.port.channels), default=0)
        if len(wire.backlog) > max(most, QUEUE_LIMIT):
            raise overflow(wire.node.task, wire.port.full_name, len(wire.backlog))

    def _shift_backlog(self, wire: Wire) -> None:
        if not wire.backlog:
            self.hold_back(wire, wire.tokens[1:])
            return
        self.hold_back(wire, wire.tokens)
        wire.backlog.popleft()
        if wire.closed and not wire.backlog:
            self.retiring.append(wire.node)

    def _activate(self, node: Node) -> None:
        self._touch(node)
        if not node.unit.queued:
            node.unit.queued = True
            heappush(self._agenda, node.unit.rank)

    def _touch(self, node: Node) -> None:
        if not node.touched:
            node.touched = True
            self.touched.append(node)

    def _let_in(self) -> bool:
        """Put the composite's inputs on the entry's wires. False if some are unknown."""
        all_known = True
        for port, wire in zip(self.level.inputs, self.signals.entry.wires, strict=True):
            if port.present:
                wire.tokens.extend(port.values)
                self._publish(wire)
            elif not port.known and not wire.live:
                all_known = False
                self._set_unknown(wire)
        return all_known

    def _publish(self, wire: Wire) -> None:
        """Carry the first token that a firing set, unless an older one has the wire."""
        tokens, task = wire.tokens, wire.node.task
        rate = max(wire.port.rate, 1)
        if len(tokens) > rate and self.one_token and task.actor is not None:
            if not all(_same(tokens[0], token, if_opaque=False) for token in tokens):
                self.raised(wire.node, _overfull(wire))
                return
            del tokens[rate:]
        wire.count = len(tokens)
        if not wire.live:
            self._carry(wire, tokens[0])

    def _carry(self, wire: Wire, value: Any) -> None:
        self._used.append(wire)
        wire.live, wire.value = True, value
        for channel in wire.port.channels:
            channel.put(value)
        for _, reader in wire.early:
            if not reader.retired:
                self._activate(reader)
        for _, reader in wire.late:
            self._touch(reader)

    def _set_unknown(self, wire: Wire) -> None:
        self._unknown.append(wire)
        self._set_known(wire, False)

    @staticmethod
    def _set_known(wire: Wire, known: bool) -> None:
        wire.known = known
        for port in wire.targets:
            port.known = known

    async def _settle_loop(self, loop: Unit) -> None:
        """Everything that feeds `loop` is known, so all of its own signals must become so."""
        nodes = members_of(loop)
        failed_before, self.failed = self.failed, False
        await self._settle(nodes)
        if not (self.failed or failed_before) and not all(w.known for n in nodes for w in n.wires):
            raise causality.stuck(self.level, self.signals, nodes)
        self.failed |= failed_before
        loop.queued = loop.standing
        self._clear_unknowns()

    async def _settle(self, nodes: list[Node]) -> None:
        """Start from unknown, and fire `nodes` again as their inputs become known."""
        for node in nodes:
            for wire in node.wires:
                if not wire.live:
                    self._set_unknown(wire)
        missing_at_last_firing = dict.fromkeys(nodes, -1)
        unknown = {node: [port.known for port in node.needs].count(False) for node in nodes}
        work = deque(nodes)
        while work and not self.failed:
            node = work.popleft()
            missing = 0 if node.retired else unknown[node]
            if missing == missing_at_last_firing[node] or (missing and node.task.strict):
                continue
            tried, missing_at_last_firing[node] = missing_at_last_firing[node] >= 0, missing
            if missing or self._has_reason(node, tried):
                if not missing:
                    self._touch(node)
                await self._refire(node)
            for wire in node.wires:
                if not self.failed and self._learn(wire, final=not missing):
                    for _, reader in wire.early:
                        if reader in unknown:
                            unknown[reader] -= 1
                            work.append(reader)

    @staticmethod
    def _has_reason(node: Node, tried: bool) -> bool:
        """Whether a node whose inputs are all known is to be fired."""
        task = node.task
        if node.retired:
            return False
        if node.standing or task.due or any(port.present for port in node.needs):
            return True
        # It was tried before its inputs proved absent. If that had an effect, see it through.
        moved_on = task.inner is not None and task.inner.continuous
        return tried and (moved_on or any(wire.count for wire in node.wires))

    async def _refire(self, node: Node) -> None:
        for wire in node.wires:
            wire.tokens.clear()
            wire.port.cleared = False
        cursor = CURSOR.get()
        cursor.task = self.awaiting = node.task
        try:
            if (waiting := node.fire()) is not None:
                await waiting
        except (Exception, Abort) as error:
            self.raised(node, error)
        self.awaiting = None

    def _learn(self, wire: Wire, final: bool) -> bool:
        """Take in what a firing said of a wire. True if that made it known."""
        tokens = wire.tokens
        if not tokens and not (final or wire.port.cleared):
            return False
        if wire.known and not wire.backlog:
            was = wire.value if wire.live else _ABSENT
            now = tokens[0] if tokens else _ABSENT
            if not _same(was, now):
                self.raised(wire.node, _not_monotonic(wire, was, now))
                tokens.clear()
        wire.count = len(tokens)
        if tokens:
            self._publish(wire)
        if wire.known:
            return False
        self._set_known(wire, True)
        return True

    def raised(self, node: Node, error: BaseException) -> bool:
        """True if the actor only finished. After a failure, the nodes beside it still fire, so
        that every failure of the instant is reported, but not those that depend on it."""
        self.awaiting = None
        if isinstance(error, EndOfStream) and self.level.timeline.trial:
            return True
        if node.task.raised(error):
            self._touch(node)
            return True
        self.failed = True
        for wire in node.wires:
            if not wire.live:
                wire.tokens.clear()
        downstream = {other.unit for other in graph.reachable([node], readers)}
        for unit in downstream:
            unit.queued = True
        self._agenda[:] = [r for r in self._agenda if self.signals.units[r] not in downstream]
        heapify(self._agenda)
        return False


class _Absent:
    def __repr__(self) -> str:
        return "absent"


_ABSENT = _Absent()


def _same(a: Any, b: Any, if_opaque: bool = True) -> bool:
    """Whether two tokens agree. Of objects that cannot be compared, the answer is `if_opaque`."""
    if a is b:
        return True
    if a is _ABSENT or b is _ABSENT:
        return False
    equality: object = type(a).__eq__
    if type(a) is type(b) and equality is object.__eq__:
        return if_opaque
    try:
        return bool(np.all((a == b) | ((a != a) & (b != b))))
    except (TypeError, ValueError):
        return if_opaque and type(a) is type(b)


def _overfull(wire: Wire) -> Exception:
    return RuntimeError(
        f"it set {wire.port.full_name} {len(wire.tokens)} times in one tick, to "
        f"{wire.tokens!r:.80}. A signal has one value a tick: set it once, or use DE."
    )


def _not_monotonic(wire: Wire, was: Any, now: Any) -> Exception:
    return RuntimeError(
        f"it is not monotonic: within one instant it changed {wire.port.full_name} from "
        f"{was!r:.60} to {now!r:.60}. Set an output only once the known inputs decide it."
    )
