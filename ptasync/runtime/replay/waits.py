"""How a replayed process waits: for a recorded time, for good, or past a timeout on the clock."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Iterator
from typing import Any, NoReturn

import anyio

from ptasync.kernel.backend import cancel_scopes
from ptasync.kernel.time import FOREVER
from ptasync.lowlevel import Task

NEVER = FOREVER
"""A tick that no replay reaches."""


async def until(task: Task, ticks: int, microstep: int) -> None:
    timeline, fiber = task.timeline, task.fiber
    assert fiber is not None
    if (ticks, microstep) > (timeline.ticks, max(timeline.microstep, 0)):
        request = timeline.request(task, ticks, microstep)
        try:
            while request in task.requests and not fiber.cancelled:
                await fiber.park(())
        finally:
            timeline.withdraw(request)


async def for_good(task: Task) -> NoReturn:
    """Wait where the recorded process was when it was stopped. It is not taken for deadlock."""
    assert task.fiber is not None
    task.timeline.request(task, NEVER)
    while True:
        await task.fiber.park(())


async def expire(task: Task) -> None:
    """End the timeout that the caller is under, now. Returns only if it is under none."""
    coroutine = anyio.get_current_task().coro
    none, overdue, waiting = anyio.Event(), [], True

    def end_it() -> None:  # frames show what they hold only while they are suspended
        timeouts = list(_timeouts(coroutine)) if waiting else []
        if not timeouts:
            none.set()
            return
        timeout = min(timeouts, key=lambda pair: pair[0])[1]
        if not isinstance(timeout, asyncio.Timeout):
            timeout.deadline = -math.inf
        elif timeout.expired():  # too early, and it cancels only once
            overdue.append(timeout)
            none.set()
        else:
            timeout.reschedule(0.0)

    task.engine.backend.call_from_thread(end_it)
    try:
        await none.wait()
    finally:
        waiting = False  # the clock may have been first, and the next timeout is not ours to end
    if overdue:
        raise asyncio.CancelledError


def _timeouts(coroutine: Any) -> Iterator[tuple[float, Any]]:
    """The timeouts whose `with` blocks a suspended coroutine is in, with their deadlines."""
    for manager in cancel_scopes(coroutine):
        native = isinstance(manager, asyncio.Timeout)
        deadline = manager.when() if native else getattr(manager, "deadline", None)
        if deadline is not None and deadline != math.inf:
            yield deadline, manager
