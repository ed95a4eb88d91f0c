"""How a task waits for a meeting, and the channel that makes it do so."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import anyio

from ptasync.directors.csp.offers import Branch, Offer
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Channel, Fiber, Request, Task

if TYPE_CHECKING:
    from ptasync.directors.csp.broker import Broker


async def wait(
    broker: Broker,
    task: Task,
    branches: Sequence[Branch],
    alarm: Request | None = None,
    lossy: bool = False,
) -> Offer | None:
    """Take exactly one branch, or none if `alarm` rings first.

    A `lossy` send goes through even when all its readers have finished.
    """
    fiber, engine = task.fiber, task.engine
    assert fiber is not None
    engine.credit -= 1
    if engine.credit < 0 or fiber.cancelled:
        await fiber.give_way(fiber)
    while True:
        if not lossy and not (branches := [b for b in branches if _is_open(b)]):
            raise EndOfStream("the other end has finished")
        if alarm is not None and alarm not in task.requests:
            return None
        reads = [channel for branch in branches for channel in branch.reads()]
        writes = [channel for branch in branches for channel in branch.writes()]
        for channel in reads:
            channel.waiting_reader = fiber
        for channel in writes:
            channel.waiting_writer = fiber
        offer = Offer(dict.fromkeys(reads + writes))
        offer.branches = branches
        broker.notice(task)
        try:
            await fiber.park(offer)
        except BaseException as error:
            # The partners have gone on, so the meeting stands and the next wait is cancelled.
            if offer.taken is None or not fiber.is_cancellation(error):
                raise
            if isinstance(error, asyncio.CancelledError):
                _cancel_later()
        if (taken := offer.taken) is not None:
            if fiber.cancelled and any(p.queues is not p.channels for p, _ in taken.sends):
                await fiber.give_way(fiber)  # `iterations` is used up: it must not fetch another
            return offer


def _is_open(branch: Branch) -> bool:
    for channel in branch.reads():
        if channel.ended and not channel.buffer:
            channel.exhausted = channel.target is not None
            return False
    return all(_is_read(port) for port, _ in branch.sends)


def _is_read(port: Output[Any]) -> bool:
    if not port.channels:
        return bool(port.probe)
    return not all(channel.abandoned for channel in port.queues)


def _cancel_later() -> None:
    """A cancel scope cancels again by itself, but asyncio's own calls do so only once."""
    task = asyncio.current_task()
    if task is None or anyio.current_effective_deadline() == -math.inf:
        return
    pending = task.cancelling()

    def again() -> None:
        if not task.done() and task.cancelling() >= pending > 0:
            task.uncancel()
            task.cancel()

    task.get_loop().call_soon(again)


class Rendezvous(Channel):
    """A connection under CSP. It holds nothing once it has a `broker`, and else is a queue."""

    __slots__ = ("_reader", "broker")

    def __init__(self, *connection: Any) -> None:
        self.broker: Broker | None = None
        super().__init__(*connection)

    @property
    def synchronous(self) -> bool:  # type: ignore[override]
        return self.broker is not None

    @property
    def waiting_reader(self) -> Fiber | None:
        return self._reader

    @waiting_reader.setter
    def waiting_reader(self, fiber: Fiber | None) -> None:
        """The broker must hear of a reader that waits in the ordinary way, for a token to show."""
        self._reader = fiber
        if fiber is not None and self.broker is not None:
            self.broker.notice(fiber.task)

    async def receive(self, port: Input[Any]) -> Any:
        if self.broker is None:
            return await super().receive(port)
        if self.buffer:
            # `pt.first` may have held this meeting already, so no cancellation may come between.
            port.last_received = self.take()
            return port.last_received
        try:
            offer = await wait(self.broker, port.task, (Branch((port,)),))
        except EndOfStream:
            raise EndOfStream(f"{port.full_name} has ended") from None
        assert offer is not None
        return offer.values[0]

    async def send(self, port: Output[Any], token: Any) -> None:
        if self.broker is None:
            await super().send(port, token)
        elif isinstance(token, Input):
            raise TypeError(f"{port.full_name}: to pass {token.name} through, use pt.meet().")
        else:
            sends = [(lane, token) for lane in port]
            await wait(self.broker, port.task, (Branch((), sends),), lossy=True)
