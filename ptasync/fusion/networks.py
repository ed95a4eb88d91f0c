"""Regions in a process network, where the task at a region's head runs all of it.

The other members wait at their empty inputs meanwhile. Kahn's streams do not depend on the
schedule, so the tasks themselves can take over after any pass.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Awaitable
from functools import partial

from ptasync.directors.pn.reactor import Reactor
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.fusion import fitness
from ptasync.fusion.fitness import MOST_MEMBERS, Irregularities
from ptasync.fusion.handover import Call, Hook
from ptasync.fusion.region import Region
from ptasync.kernel import graph
from ptasync.kernel.errors import SET_IN_POSTFIRE
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Channel, Fiber, Task

_WORTH_A_BURST = 12  # firings
_PATIENCE = 8  # vain looks for a burst, after which a head makes none for a while
_LONGEST_BACKOFF = 1024  # firings
_LONGEST_FILL = 2**14  # firings


class Network:
    """Plans a level's regions once it has been busy for a while, and again after a change."""

    def __init__(self, scheduler: PNScheduler) -> None:
        self.scheduler = scheduler
        self.irregular = Irregularities()
        self.held: set[Head] = set()
        self._heads: dict[Task, Head] = {}  # of each member
        self._cold = 0
        self.forget()

    def forget(self) -> None:
        self.let_go(quiet=True)
        for task, head in self._heads.items():
            head.engage(task)
            task.fused &= task.outcome is not None
        self._heads = {}
        self._cold = 1 + fitness.WARM_UP * (1 + len(self.scheduler.level.tasks) // 25)

    def attach(self, reactor: Reactor, task: Task) -> None:
        if self._heads:
            self.forget()
        if not task.suspends and task.engine.outside.log is None:  # a replay has its own schedule
            reactor.shortcut = partial(self._step, task)

    def let_go(self, quiet: bool) -> bool:
        """Have held heads fill their regions' channels, as they would have done unfused.

        In a network that is still busy, only those whose outlets have stood still do so.
        """
        released = [head for head in self.held if quiet or head.is_stalled()]
        for head in released:
            head.fill()
        return bool(released)

    def objection(self, task: Task) -> str | None:
        if task.stand_in is not None:
            return "it runs in another process"
        if (objection := self.irregular.objection(task)) is not None:
            return objection
        if any(not channel.target.feedthrough for channel in task.channels_in()):
            return "it reads an input only after it has fired"
        if any(channel.drop for channel in (*task.channels_in(), *task.channels_out())):
            return "one of its connections drops tokens"
        reactor = Reactor.of(task)
        return "it asks for times" if task.requests or (reactor and reactor.timed) else None

    def regions(self) -> list[Region]:
        """Each has one head. Every other member is fed by members alone."""
        groups = graph.components(reversed(self.scheduler.level.tasks), Task.readers)
        order = [task for group in reversed(groups) for task in reversed(group)]
        free = {task for task in order if task.index >= 0 and self._is_a_candidate(task)}
        return [self._grow(task, free) for task in order if task in free]

    def _is_a_candidate(self, task: Task) -> bool:
        if self.scheduler.launched and Reactor.of(task) is None:
            return False
        return task is not self.scheduler.level.exit and self.objection(task) is None

    def _grow(self, head: Task, free: set[Task]) -> Region:
        members, inner, waiting = {head: None}, [], deque(head.readers())
        free.remove(head)
        limited = self.scheduler.level.director.iterations is not None
        while waiting and len(members) < MOST_MEMBERS:
            task = waiting.popleft()
            if task not in free or (limited and self.scheduler.streams.is_source(task)):
                continue
            if all(c.source.task in members and self._is_steady(c) for c in task.channels_in()):
                free.remove(task)
                members[task] = None
                inner += task.channels_in()
                waiting += task.readers()
        # Firing changes no state, so a pass that is cut short before its postfires has no effect.
        hooks: tuple[Hook, ...] = ("fire", "postfire")
        steps = [(task, hook) for hook in hooks for task in members]
        return Region(steps, inner, self.irregular, deep=True)

    def _is_steady(self, channel: Channel) -> bool:
        primed = channel.initial or channel.source.initial
        return not (primed or channel.source in self.irregular.intermittent)

    def _step(self, task: Task) -> Awaitable[None] | None:
        """Called between two firings. None lets the task fire as usual."""
        if self._cold:
            self._cold -= 1
            if self._cold:
                return None
            heads = [Head(self, region) for region in self.regions()]
            self._heads = {member: head for head in heads for member in head.region.tasks}
        head = self._heads.get(task)
        return None if head is None else head.step(task)


class Head:
    """Runs a region when it is empty, and holds tokens back from it so that it becomes so."""

    def __init__(self, network: Network, region: Region) -> None:
        self.region = region
        self._network = network
        self._task = task = region.tasks[0]
        self._engine = task.engine
        self._reactors = {member: _reactor(member) for member in region.tasks}
        self._first = {m: next(iter(m.channels_in()), None) for m in region.tasks}
        self._others = [(_fiber(m), self._reactors[m], self._first[m]) for m in region.tasks[1:]]
        self._shortcuts = {m: reactor.shortcut for m, reactor in self._reactors.items()}
        self._cold, self._backoff, self._misses = fitness.WARM_UP, 0, 0
        self._to_fill = 0  # firings for which it must not hold back
        self._next_fill = 0  # the next `fill`'s length, which grows while holding back is in vain
        self._seen: int | None = None
        self._awaited: Task | None = None  # the member whose outlet it is held for

    def step(self, task: Task) -> Awaitable[None] | None:
        first, fiber = self._first[task], task.fiber
        assert fiber is not None
        if task is self._awaited:
            self._wake()
        if first is not None and not first.buffer:
            if first.ended:
                return None
            first.waiting_reader = fiber
            return fiber.park(first)
        if task is not self._task:
            return None
        taking_over = self._reactors[task].fire is not task.fire
        if self._cold or taking_over:
            self._cold = max(self._cold - 1, 0)
            for member in self._shortcuts if self._backoff and not self._cold else ():
                self.engage(member)
            return None
        engine = self._engine
        if engine.rest.held or engine.stopping or fiber.cancelled:
            return None
        if engine.credit <= 0 and engine.needs_turn():
            return fiber.give_turn()
        if (waiting := self._advance(fiber)) is None and fitness.WARM_UP:
            self._misses += 1
            if self._misses == _PATIENCE:
                self._back_off()
        return waiting

    def _advance(self, fiber: Fiber) -> Awaitable[None] | None:
        region, most = self.region, self._reactors[self._task].most
        count = region.supply(sys.maxsize if most is None else most - self._task.firings)
        if not count:
            return None
        if not (self._is_idle() and region.is_clear()):
            return self._wait_for_members(fiber)
        count, outlet = region.tightest(count)
        if not count and outlet is not None and self._others and self._may_wait_for(outlet):
            outlet.waiting_writer = fiber
            return self._hold(outlet)
        # Behind a slow reader the room comes token by token, and the members would all wake.
        pressed = outlet is not None and outlet.capacity >= _WORTH_A_BURST // 2
        if count * len(region.tasks) * (3 if pressed else 1) < _WORTH_A_BURST and fitness.WARM_UP:
            return None
        self._backoff = self._misses = 0
        return self._burst(count) if count else None

    def _back_off(self) -> None:
        """Looking for bursts has a price, at every firing of every member."""
        self._cold = self._backoff = min(2 * self._backoff + _PATIENCE, _LONGEST_BACKOFF)
        self._misses = 0
        for _, reactor, _ in self._others:
            reactor.shortcut = None

    def engage(self, member: Task) -> None:
        self._reactors[member].shortcut = self._shortcuts[member]

    def _is_idle(self) -> bool:
        for fiber, reactor, first in self._others:
            occupied = reactor.blocked is not None or reactor.brakes or reactor.timed
            if occupied or fiber.waits() != [first]:
                return False
        return True

    def _wait_for_members(self, fiber: Fiber) -> Awaitable[None] | None:
        """Tokens that it sent on now would only keep the region from ever being empty."""
        if any(not other.alive or reactor.timed for other, reactor, _ in self._others):
            self._network.forget()
            return None
        for outlet in self.region.outlets:
            if outlet.waiting_writer not in (None, fiber) and outlet.full:
                return self._hold(outlet) if self._may_wait_for(outlet) else None
        if all(other.waits() for other, _, _ in self._others):
            return None
        self._engine.credit -= 1
        behind_them = fiber.park(None)
        fiber.wake()
        return behind_them

    def _may_wait_for(self, outlet: Channel) -> bool:
        self._to_fill = max(self._to_fill - 1, 0)
        return not self._to_fill and outlet.target.task is not self._task

    async def _hold(self, outlet: Channel) -> None:
        fiber, network = _fiber(self._task), self._network
        held_back, self._seen = network.scheduler.streams.held_back, None
        network.held.add(self)
        held_back.add(self._task)
        self._awaited = outlet.source.task
        try:
            await fiber.park(outlet)
        finally:
            self._awaited = None
            network.held.discard(self)
            held_back.discard(self._task)
            if outlet.waiting_writer is fiber:
                outlet.waiting_writer = None

    def _wake(self) -> None:
        _fiber(self._task).wake()

    def is_stalled(self) -> bool:
        """Whether nothing has left the region since it was last asked."""
        seen, self._seen = self._seen, sum(task.firings for task in self.region.tasks)
        if not (fiber := _fiber(self._task)).suspected:
            fiber.pool.suspect(fiber)  # so that it is asked again
        return seen == self._seen

    def fill(self) -> None:
        room = sum(channel.capacity + 1 for channel in self.region.inner)
        self._to_fill = self._next_fill = min(2 * self._next_fill, _LONGEST_FILL) + room + 2
        self._wake()

    async def _burst(self, count: int) -> None:
        region = self.region
        try:
            self._next_fill = max(self._next_fill - region.run(count), 0)
        except Abort:  # a block could not be committed
            for task in region.tasks:
                if task.outcome is not None:
                    _fiber(task).cancel()
        if (record := region.record) is not None:
            if record and record[-1].hook == "postfire":
                await self._complete(record)
            else:
                self._cold = 0 if record else 1  # its own firing is the one to be made again
                for made in record:
                    if made.error is None and made.waiting is None:
                        self._reactors[made.task].take_over(made.tokens)  # a checkpoint saves it
                    else:
                        made.stand_in(self._reactors[made.task])
        if region.stale or (self._engine.unsettled and any(t.requests for t in region.tasks)):
            for fiber, _, _ in self._others:
                fiber.wake()  # one may have a time to wait for, besides its input
            self._network.forget()

    async def _complete(self, record: list[Call]) -> None:
        """Some have postfired, so no checkpoint may come before the rest have."""
        region, cursor, last = self.region, CURSOR.get(), record[-1]
        fired = {port: tokens for made in record for port, tokens in made.tokens.items()}
        for feed in region.feeds:
            feed.port.show(list(feed.peek(1)))  # type: ignore[union-attr]
        for channel in region.inner:
            channel.target.show(fired[channel.source])
        region.complete_pass()
        for task in region.tasks[region.tasks.index(last.task) :]:
            cursor.task = task
            for port in task.outputs:
                port.tokens[:] = fired.get(port, ())
            try:
                if task is last.task and last.error is not None:
                    raise last.error
                if task is last.task or task.overrides("postfire"):
                    waiting = last.waiting if task is last.task else task.postfire()
                    if waiting is not None:
                        await waiting
                    if any(len(p.tokens) != len(fired.get(p, ())) for p in task.outputs):
                        raise RuntimeError(SET_IN_POSTFIRE)
            except BaseException as error:
                task.raised(error)
                _fiber(task).cancel()
            for port in task.outputs:
                port.tokens.clear()
        cursor.task = self._task
        if _fiber(self._task).cancelled:
            await _fiber(self._task).give_turn()


def _fiber(task: Task) -> Fiber:
    assert task.fiber is not None
    return task.fiber


def _reactor(task: Task) -> Reactor:
    reactor = Reactor.of(task)
    assert reactor is not None
    return reactor
