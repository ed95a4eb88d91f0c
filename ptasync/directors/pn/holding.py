"""Brings just the actors that a change concerns to rest, in a process network that runs on."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING

import anyio

from ptasync.directors.pn.live import Barrier
from ptasync.directors.pn.reactor import Reactor
from ptasync.kernel.rest import PartialRest
from ptasync.lowlevel import Busy, Channel, Refit, Task

if TYPE_CHECKING:
    from ptasync.directors.pn.scheduler import PNScheduler

PATIENCE_SECONDS = 5.0
"""How long a change waits for an actor to be done with its token."""
_EAGER_TURNS = 20


class Hold(PartialRest):
    """Until `release`, model time stands still, and the reactors that it has braked do too."""

    def __init__(self, top: PNScheduler) -> None:
        self._top = top
        self._braked: dict[Reactor, Task] = {}
        self._withheld: list[Task] = []
        top.pool.awake += 1

    def brake(self, task: Task) -> None:
        if (reactor := Reactor.of(task)) is not None and reactor not in self._braked:
            reactor.brakes += 1
            self._braked[reactor] = task

    def release(self) -> None:
        for reactor in self._braked:
            reactor.brakes -= 1
        self._top.streams.withheld.difference_update(self._withheld)
        for task in (*self._braked.values(), *self._withheld):
            if task.fiber is not None:
                task.fiber.wake()
        self._top.pool.awake -= 1
        self._top.pool.waker.wake()

    async def settle(self, refit: Refit, doomed: set[Task]) -> None:
        delta = refit.delta
        tasks = [task for task in delta.tuned | delta.reshaped if not task.is_process]
        # A source has no token of anyone else's in hand, so it can be stopped anywhere.
        tasks += (t for t in delta.removed if not t.is_process or t.channels_in())
        for task in tasks:
            self.brake(task)
        tasks = [task for task in tasks if task not in doomed]
        if not any(map(refit.at_work, tasks)):
            return
        with ExitStack() as stack:
            for task in tasks:
                stack.enter_context(self._over_capacity(task))
            await self._wait(refit, tasks)

    async def wait(self, task: Task, over: Callable[[], bool]) -> None:
        assert task.fiber is not None
        self._top.streams.asking.add(task)
        try:
            while not over():
                await task.fiber.park(None)
        finally:
            self._top.streams.asking.discard(task)

    async def _wait(self, refit: Refit, tasks: list[Task]) -> None:
        engine, turns = self._top.engine, 0
        deadline = anyio.current_time() + PATIENCE_SECONDS
        while busy := [task for task in tasks if refit.at_work(task)]:
            for task in busy:
                assert task.fiber is not None
                barred = any(isinstance(c, Barrier) for c in task.fiber.blocked_on())
                # Those two wait for model time to pass, which this hold forbids.
                if barred or task.fiber.state() == "delayed" or anyio.current_time() > deadline:
                    raise Busy(
                        f"{task.name!r} is at work on a token. Try again later or, to remove it "
                        "all the same, give discard=True."
                    )
                for channel in task.fiber.blocked_on():
                    if channel.full and channel.source.task is task:
                        channel.grow(len(channel.buffer) + 1 + min(turns, _EAGER_TURNS) ** 2)
            stepping = engine.rest.held and engine.rest.moved is None
            movers = (m for t in busy for m in (*t.inputs, *t.outputs, t.fiber))
            turns += 1
            with engine.rest.step(only=movers) if stepping else nullcontext():
                await anyio.sleep(0 if turns < _EAGER_TURNS else 0.002)

    @contextmanager
    def _over_capacity(self, task: Task) -> Iterator[None]:
        """It may send over capacity. A process gets no more tokens, which stops it at a read."""
        streams = self._top.streams
        marks = [(c, c.capacity) for c in task.channels_out()]
        withheld = task.channels_in() if task.is_process else []
        stand_ins = [(channel, _divert(channel)) for channel in withheld]
        # Until `release`, since it is left waiting at a queue with tokens.
        streams.withheld.add(task)
        self._withheld.append(task)
        try:
            yield
        finally:
            for channel, stand_in in stand_ins:
                _restore(channel, stand_in)
            for channel, capacity in marks:
                channel.capacity = capacity
                channel.high_water = min(channel.high_water, capacity)


def _divert(channel: Channel) -> Channel:
    """The reader holds on to its channel, so it is the writer that is given another."""
    stand_in = copy.copy(channel)
    stand_in.waiting_reader = stand_in.waiting_writer = None
    channel.buffer, channel.ended = deque(), False
    _exchange(channel, stand_in)
    return stand_in


def _restore(channel: Channel, stand_in: Channel) -> None:
    for name in ("buffer", "ended", "sent", "dropped", "high_water", "capacity"):
        setattr(channel, name, getattr(stand_in, name))
    stand_in.buffer = deque()
    _exchange(stand_in, channel)


def _exchange(old: Channel, new: Channel) -> None:
    port = old.source
    port.channels[port.channels.index(old)] = new
    port.send_into(port.queues)
    old.wake_writer()
