"""What an actor can ask of the run that it is in."""

from __future__ import annotations

import math
import random
from typing import Any, TypeVar, overload

from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fiber import Fiber
from ptasync.kernel.port import Input
from ptasync.kernel.task import CURSOR, Task
from ptasync.kernel.time import Seconds

T = TypeVar("T")


def _current(what: str) -> Task:
    cursor = CURSOR.get(None)
    if cursor is None or cursor.task is None:
        raise RuntimeError(f"{what} can only be called from inside a running actor")
    return cursor.task


def now() -> float:
    """The model time, in seconds. Inside a mode it is the mode's local time."""
    timeline = _current("now()").timeline
    return timeline.resolution.seconds(timeline.ticks)


def microstep() -> int:
    """How many instants have gone before this one at the same model time."""
    return max(_current("microstep()").timeline.microstep, 0)


def due() -> bool:
    """Whether this firing is one that the actor asked for with `fire_at`."""
    return _current("due()").due


def rng() -> random.Random:
    """The actor's own random stream, which follows from the run's seed and the actor's name."""
    return _current("rng()").random


def _waiter(task: Task, what: str) -> Fiber:
    if not task.is_process or task.fiber is None:
        raise TypeError(f"only a process can await {what}. A reactive actor calls self.fire_at().")
    return task.fiber


def _ticks_after(task: Task, duration: Seconds) -> int:
    if not duration >= 0:
        raise ValueError(f"a duration must be zero or more seconds, not {duration!r}")
    return task.timeline.ticks + task.timeline.resolution.ticks(duration)


async def sleep(duration: Seconds) -> None:
    """Wait in model time. Zero waits for the next microstep."""
    task = _current("sleep()")
    fiber, timeline = _waiter(task, "sleep()"), task.timeline
    while duration == math.inf:
        await fiber.park(())
    request = timeline.alarm(task, _ticks_after(task, duration))
    try:
        while request in task.requests:
            await fiber.park(())
    except BaseException:
        timeline.withdraw(request)
        raise


@overload
async def first(*ports: Input[T]) -> Input[T]: ...
@overload
async def first(*ports: Input[T], timeout: Seconds | None) -> Input[T] | None: ...
async def first(*ports: Input[Any], timeout: Seconds | None = None) -> Input[Any] | None:
    """Wait until one of the ports has a token, and return that port, ready for `receive`.

    Of several, the earliest argument wins. A multiport stands for its lanes. After `timeout`
    seconds of model time the result is None. Raises `EndOfStream` once all have ended.
    """
    task = _current("first()")
    fiber, timeline, engine = _waiter(task, "first()"), task.timeline, task.engine
    for port in ports:
        if not isinstance(port, Input) or port._task is not task:
            raise TypeError(f"first() takes this actor's own input ports, and {port!r} is not one.")
    lanes = [lane for port in ports for lane in port if lane.connected]
    request = None
    if timeout is not None and timeout != math.inf:
        request = timeline.alarm(task, _ticks_after(task, timeout))
    try:
        engine.credit -= 1
        if engine.credit < 0:
            await fiber.breathe(fiber)
        while True:
            for lane in lanes:
                if lane._queue.buffer:
                    return lane
                lane._queue.exhausted = lane._queue.ended
            queues = tuple(lane._queue for lane in lanes if not lane._queue.ended)
            if not queues:
                raise EndOfStream("all the ports have ended")
            if request is not None and request not in task.requests:
                return None
            for queue in queues:
                queue.starved = fiber
            await fiber.park(queues)
    finally:
        if request is not None:
            timeline.withdraw(request)
