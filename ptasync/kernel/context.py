"""What an actor can ask of the run that it is in."""

from __future__ import annotations

import random
from typing import Any, TypeVar, overload

from ptasync.kernel.outside_fiber import OutsideFiber
from ptasync.kernel.port import Input
from ptasync.kernel.task import CURSOR, Cursor, Task
from ptasync.kernel.time import Seconds

T = TypeVar("T")

_NOBODY = Cursor()
_cursor = CURSOR.get  # a method of an imported name is bound anew at each call


def _current(what: str) -> Task:
    task = _cursor(_NOBODY).task
    if task is None:
        raise RuntimeError(f"{what} can only be called from inside a running actor")
    return task


def current_process(what: str, otherwise: str = "calls self.fire_at()") -> Task:
    """The task of the calling process. `what` names the call, for the error if there is none."""
    task = _current(what)
    if task.fiber is None or not task.is_process:
        raise TypeError(f"only a process can await {what}. A reactive actor {otherwise}.")
    return task


def now() -> float:
    """The model time, in seconds. Inside a mode it is the mode's local time."""
    timeline = (_cursor(_NOBODY).task or _current("now()")).timeline
    if timeline.fraction:
        return timeline.seconds
    resolution = timeline.resolution  # spelled out: the property would double the cost
    return timeline.ticks * resolution._numerator / resolution._denominator


def microstep() -> int:
    """How many instants have gone before this one at the same model time."""
    return max(_current("microstep()").timeline.microstep, 0)


def due() -> bool:
    """Whether this firing is one that the actor asked for with `fire_at`."""
    return _current("due()").due


def rng() -> random.Random:
    """The actor's own random stream, which follows from the run's seed and the actor's name."""
    return _current("rng()").random


def stop() -> None:
    """End the run once the present instant is complete. Call it in `postfire` or in a process."""
    task = _current("stop()")
    if isinstance(task.fiber, OutsideFiber):
        conclude = task.fiber.keeper.conclude
    elif task.timeline.trial:
        return
    else:
        conclude = task.engine.conclude
    if task.engine.runner is None or task.engine.backend.is_current:
        conclude()
    else:  # in a thread that the actor waits for, whose answer comes after this
        task.engine.backend.call_from_thread(conclude)


async def sleep(duration: Seconds) -> None:
    """Wait in model time. Zero waits for the next microstep, and more for a tick at least."""
    task = _cursor(_NOBODY).task or _current("sleep()")
    fiber = task.fiber
    if fiber is None or task.intercepted or fiber.outside or not task.is_process:
        return await current_process("sleep()").operations.sleep(duration)
    request = task.timeline.alarm(task, duration)  # the same, less two calls
    try:
        await fiber.park(())
        while request is None or (task.requests and request in task.requests):
            await fiber.park(())
    except BaseException:
        if request is not None:
            task.timeline.withdraw(request)
        raise
    return None


@overload
async def first(*ports: Input[T]) -> Input[T]: ...
@overload
async def first(*ports: Input[T], timeout: Seconds | None) -> Input[T] | None: ...
async def first(*ports: Input[Any], timeout: Seconds | None = None) -> Input[Any] | None:
    """Wait until one of the ports has a token, and return that port, ready for `receive`.

    Of several, the earliest argument wins. A multiport stands for its lanes. After `timeout`
    seconds of model time the result is None. Raises `EndOfStream` once all have ended.
    """
    task = current_process("first()")
    if not ports:
        raise TypeError("first() needs an input port. To wait for time alone, use pt.sleep().")
    for port in ports:
        if not isinstance(port, Input) or port.task is not task:
            raise TypeError(f"first() takes this actor's own input ports, and {port!r} is not one.")
    task.chooses = True
    return await task.operations.first(ports, timeout)


async def safe_point() -> None:
    """Say that all of this process's state is in its fields: `run` could start again from here."""
    await current_process("safe_point()", "needs none").operations.safe_point()
