"""How a task waits for a meeting, and the ports and channels that make it do so."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import anyio

from ptasync.directors.csp.offers import Offer
from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fiber import Fiber, _Cancelled
from ptasync.kernel.meetings import Branch
from ptasync.kernel.port import Input, Output, Port
from ptasync.kernel.task import Task
from ptasync.kernel.time import Request

if TYPE_CHECKING:
    from ptasync.directors.csp.broker import Broker


def broker_of(task: Task | None) -> Broker | None:
    """Who arranges a running task's meetings. An outside process has only queues."""
    if task is None or task.fiber is None or task.fiber.outside:
        return None
    owner = task.level.owner
    return getattr(task.engine.world.top if owner is None else owner.inner, "broker", None)


async def wait(
    task: Task, branches: Sequence[Branch], alarm: Request | None = None, lossy: bool = False
) -> Offer | None:
    """Take exactly one branch, or none if `alarm` rings first.

    A `lossy` send goes through even when all its readers have finished.
    """
    fiber, engine, broker = task.fiber, task.engine, broker_of(task)
    assert fiber is not None and broker is not None
    engine.credit -= 1
    if engine.credit < 0 or fiber.cancelled:
        await fiber.breathe(fiber)
    while True:
        if not lossy and not (branches := [b for b in branches if _is_open(b)]):
            raise EndOfStream("the other end has finished")
        if alarm is not None and alarm not in task.requests:
            return None
        reads = [channel for branch in branches for channel in branch.reads()]
        writes = [channel for branch in branches for channel in branch.writes()]
        for channel in reads:
            channel.starved = fiber
        for channel in writes:
            channel.jammed = fiber
        offer = Offer(dict.fromkeys(reads + writes))
        offer.branches = branches
        broker.notice(task)
        try:
            await fiber.park(offer)
        except (_Cancelled, engine.backend.cancelled) as error:
            # The partners have gone on, so the meeting stands and the next wait is cancelled.
            if offer.taken is None:
                raise
            if isinstance(error, asyncio.CancelledError):
                _cancel_later()
        if (taken := offer.taken) is not None:
            if fiber.cancelled and any(p._queues is not p._links for p, _ in taken.sends):
                await fiber.breathe(fiber)  # `iterations` is used up: it must not fetch another
            return offer


def _is_open(branch: Branch) -> bool:
    for channel in branch.reads():
        if channel.ended and not channel.buffer:
            channel.exhausted = channel.target is not None
            return False
    return all(_is_read(port) for port, _ in branch.sends)


def _is_read(port: Output[Any]) -> bool:
    if not port._links:
        return bool(port._taps)
    return not all(channel.abandoned for channel in port._queues)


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


_STARVED: Any = vars(Channel)["starved"]


class Direct(Channel):
    """Tells the broker of a reader that waits in the ordinary way, for a token to show."""

    __slots__ = ()

    @property
    def starved(self) -> Fiber | None:
        fiber: Fiber | None = _STARVED.__get__(self)
        return fiber

    @starved.setter
    def starved(self, fiber: Fiber | None) -> None:
        _STARVED.__set__(self, fiber)
        if fiber is not None and (broker := broker_of(fiber.task)) is not None:
            broker.notice(fiber.task)


def convert(port: Port) -> None:
    """Make a port's `send` or `receive` a rendezvous, until it is unbound from this run."""
    if not (port.multi and isinstance(port, Input)) and not hasattr(port, "_meets"):
        base: Any = type(port)
        port.__class__ = _meeting_kind(base)


@cache
def _meeting_kind(base: Any) -> Any:
    def unbind(port: Port) -> None:
        port.__class__ = base
        port._unbind()

    async def receive(port: Input[Any]) -> Any:
        channel = port._queue
        if not isinstance(channel, Direct) or broker_of(port._task) is None:
            return await base.receive(port)
        if channel.buffer:
            # `pt.first` may have held this meeting already, so no cancellation may come between.
            port._last = channel.take()
            return port._last
        try:
            offer = await wait(port._task, (Branch((port,)),))
        except EndOfStream:
            raise EndOfStream(f"{port.full_name} has ended") from None
        assert offer is not None
        return offer.values[0]

    async def anext(port: Input[Any]) -> Any:
        try:
            return await receive(port)
        except EndOfStream:
            raise StopAsyncIteration from None

    async def send(port: Output[Any], value: Any) -> None:
        direct = any(isinstance(channel, Direct) for lane in port for channel in lane._queues)
        if not direct or broker_of(port[0]._task) is None:
            await base.send(port, value)
        elif isinstance(value, Input):
            raise TypeError(f"{port.full_name}: to pass {value.name} through, use pt.meet().")
        else:
            await wait(port[0]._task, (Branch((), [(lane, value) for lane in port]),), lossy=True)

    reading = issubclass(base, Input)
    methods: dict[str, Any] = (
        {"receive": receive, "__anext__": anext} if reading else {"send": send}
    )
    return type(
        base.__name__, (base,), {"__slots__": (), "_meets": True, "_unbind": unbind, **methods}
    )
