"""A process network in real time, or with processes that wait on the world."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from ptasync.directors.outside.gateway import Gateway
from ptasync.directors.pn.deadlock import grow
from ptasync.directors.queues import new_inboxes, nominal_reader
from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fiber import HostFiber
from ptasync.kernel.outside_fiber import OutsideFiber
from ptasync.kernel.port import Output
from ptasync.kernel.time import FOREVER
from ptasync.lowlevel import Channel, Fiber, Mark, Pool, Reason, Task

if TYPE_CHECKING:
    from ptasync.directors.pn.scheduler import PNScheduler

_STALEST = 0.05  # seconds by which a network that is never at rest may put an arrival's time back


class _Apart(Pool):
    """Fibers that share a network's channels and its search for deadlock, but not its quiet."""

    def __init__(self, main: Pool) -> None:
        super().__init__(main.engine, gated=True)
        self._main = main
        self.on_end = self._ended

    def suspect(self, fiber: Fiber) -> None:
        self._main.suspect(fiber)

    def _ended(self, fiber: Fiber) -> None:
        self._main.on_end(fiber)
        self._main.waker.wake()


class Barrier(Channel):
    """Stands in for a port's channels, and is always full."""

    __slots__ = ()

    def __init__(self, port: Output[Any]) -> None:
        super().__init__(port, nominal_reader("the model", port.task.level.exit))
        self.buffer.append(None)
        port.send_into([self])

    def lift(self) -> None:
        port = self.source
        if self in port.queues:
            port.send_into(port.channels)
        self.wake_writer()


class OpenNetwork:
    """At the top, outside processes use the channels themselves, and an arrival moves time on."""

    def __init__(self, scheduler: PNScheduler, pool: Pool) -> None:
        self._scheduler = scheduler
        self._engine = scheduler.engine
        self._outside = scheduler.engine.outside
        self._timeline = scheduler.timeline
        self._pool = pool
        self._apart = _Apart(pool)
        self._barriers: list[Barrier] = []
        self._woken: list[OutsideFiber] = []
        self._outside.waker = pool.waker

    def launch(self, task: Task) -> None:
        outside = self._outside
        self._engine.outside.live = True
        fiber = OutsideFiber(task, self._apart, self)
        fiber.in_step = True
        self._woken.append(fiber)
        if outside.pacer is not None or (outside.log is not None and not outside.log.dictates):
            for port in task.outputs:
                # First, so that listeners see the time of arrival.
                port.probe.add(partial(self._arrived, fiber, port), first=True)

    def _arrived(self, fiber: OutsideFiber, port: Output[Any], value: object) -> None:
        outside = self._outside
        late = outside.pacer is not None and not fiber.in_step and not self.move_on(port)
        if late and port.task not in outside.muted:
            # Time cannot pass until the network is quiet, which a flood would never let it be.
            self._barriers.append(Barrier(port))
            outside.wake()
        outside.record(port, value)

    def move_on(self, port: Output[Any] | None = None) -> bool:
        """Bring time up to the clock, short of the next request. False if that one is overdue."""
        timeline, until = self._timeline, self._scheduler.until
        ticks = present = self._outside.stamp()
        if (tag := self._outside.plan(timeline.earliest())) is not None:
            ticks = min(ticks, tag[0] - 1)
        if until is not None:
            ticks = min(ticks, until)
        if ticks > timeline.ticks:
            stale = timeline.resolution.seconds(ticks - timeline.ticks) > _STALEST
            if stale or not self._is_acting(port):
                timeline.advance(ticks)
        return ticks == present

    def _is_acting(self, port: Output[Any] | None) -> bool:
        """Whether an actor is about to act at the present instant, other than on this token."""
        pool = self._pool
        readers = () if port is None else [c.target.task for c in port.channels]
        if any(fiber.task not in readers for fiber in pool.ready):
            return True
        if any(fiber.in_step for fiber in self._woken):
            return True
        fibers = (task.fiber for task in self._scheduler.level.tasks) if pool.awake else ()
        return any(
            type(fiber) is HostFiber
            and fiber.alive
            and fiber.task not in readers
            and (fiber.runnable or not (fiber.task.is_process or fiber.waits()))
            for fiber in fibers
        )

    async def rejoin(self, fiber: OutsideFiber) -> bool:
        self.move_on()
        return True

    def conclude(self) -> None:
        self._engine.conclude()

    def takes_end(self, fiber: OutsideFiber, error: BaseException | None) -> bool:
        if (error is None or isinstance(error, EndOfStream)) and not self._engine.stopping:
            for port in fiber.task.outputs:
                self._outside.record(port, Mark.END)
        return False

    def wake(self) -> None:
        self._outside.wake()

    async def give_turns(self) -> None:
        """Processes that have just been started, or woken by time, act at that very instant."""
        while self._woken:
            await self._woken[-1].take_turn()
            self._woken.pop()

    async def proceed(self) -> Reason | None:
        """With the network quiet, wait for more to do, and move time on if that is it."""
        engine, outside, pool, timeline = self._engine, self._outside, self._pool, self._timeline
        searched = True
        while True:
            if self._follow_script():
                return None
            tag = outside.plan(timeline.earliest())
            held = bool(engine.rest.waiting) or self._is_pressed()
            if not held and outside.ends_before is not None and outside.ends_before(tag):
                return "stopped"
            if outside.ends_before is not None and self._scheduler.remote.owes_an_answer():
                return None
            deadline = math.inf if held else outside.deadline(tag)
            if deadline is None:
                break
            self._lift_barriers()
            await outside.wait(deadline)
            await self.give_turns()
            # The search for deadlock is too slow to make for every token. Its watch sees to it.
            await pool.drain()
            searched = False
            if engine.errors or self._scheduler.wants_attention():
                return None
        if not searched and tag is not None:
            return None
        before = engine.rest.held
        await engine.rest.between_instants()
        if pool.ready or pool.awake or self._woken or (before and not engine.rest.held):
            return None
        tag = outside.plan(timeline.earliest())
        if outside.deadline(tag) is not None:
            return None
        if self._scheduler.past_the_end(FOREVER if tag is None else tag[0]) or tag is None:
            for fiber in outside.sources():
                for port in fiber.task.outputs if fiber.pool is self._apart else ():
                    Barrier(port)
            return "limit"
        outside.enter(tag)
        for task in self._scheduler.wake_due():
            if isinstance(task.fiber, OutsideFiber):
                task.fiber.in_step = True
                self._woken.append(task.fiber)
        self._lift_barriers()
        await self.give_turns()
        return None

    def _lift_barriers(self) -> None:
        while self._barriers:
            self._barriers.pop().lift()

    def _is_pressed(self) -> bool:
        """With no clock to keep up with, time waits for a writer that the world holds back."""
        if self._outside.pacer is not None:
            return False
        if self._scheduler.remote.is_pressed():
            return True
        for fiber in self._outside.fibers:
            task = fiber.task
            if fiber.pool is self._apart and not task.requests:
                writers = (port.queue.waiting_writer for port in task.inputs)
                if any(w is not None and not w.outside and w.waits() for w in writers):
                    return not any(c.waiting_writer is fiber for c in task.channels_out())
        return False

    def send_away(self, fiber: Fiber) -> None:
        """Cancel a fiber, and have it gone before the network is next taken for quiet."""
        fiber.cancel()
        if isinstance(fiber, OutsideFiber) and fiber.alive:
            fiber.runnable = True
            self._woken.append(fiber)

    def _follow_script(self) -> bool:
        """One event for each time that the network goes quiet: that keeps their order."""
        outside, timeline = self._outside, self._timeline
        if (event := outside.upcoming) is None or event[0] > (timeline.ticks, timeline.microstep):
            return False
        _, port, value = event
        task = port.task
        if task in outside.gateways or self._engine.rest.held:
            return False
        outside.next_event()
        if task.fiber is None or task.outcome is not None or value is Mark.NOTHING:
            return True
        if value is Mark.END:
            self.send_away(task.fiber)
            for channel in task.channels_out():
                channel.end()
            return True
        token = read_only(value)
        for channel in port.queues:
            if not channel.abandoned:
                channel.put(token)
        port.probe(token)
        self._engine.credit -= 1
        return True


class Relay:
    """Nested, a network has firings: an outside process has a gateway, and this is its fiber."""

    def __init__(self, task: Task, most: int | None) -> None:
        self.task = task
        self._most = most
        entrance: Any = task.engine.outside.gateways.get(task)
        self.gateway = entrance or Gateway(task, new_inboxes(task))
        for port, inbox in self.gateway.inboxes.items():
            port.read_from(inbox)
        self.gateway.start()

    async def let_in(self) -> None:
        """Put what has been admitted for this firing in the channels."""
        task, gateway = self.task, self.gateway
        if (waiting := gateway.fire(task.timeline.microstep >= task.timeline.floor)) is not None:
            await waiting
        for port, outbox in gateway.outboxes.items():
            for token in port.tokens:
                outbox.take()
                for channel in port.channels:
                    if not channel.abandoned:
                        if channel.full:
                            grow(channel)
                        channel.put(token)
                port.probe(token)
            port.tokens.clear()

    async def let_out(self) -> bool:
        """Give the process what the network has sent it. True if the network may now go on."""
        task, gateway, moved = self.task, self.gateway, False
        for channel in task.channels_in():
            inbox = gateway.inboxes[channel.target]
            if tokens := [channel.take() for _ in range(len(channel.buffer))]:
                moved = True
                if gateway.hand_over(inbox, tokens):
                    await gateway.wait_for_room()
            if channel.ended and not inbox.ended:
                gateway.end_input(channel.target)
        await task.call(gateway.settle)
        links = task.channels_out()
        most = math.inf if self._most is None else self._most
        if links and all(channel.abandoned or channel.sent >= most for channel in links):
            task.finish()
        return moved or task.outcome is not None
