"""An iteration that was completed while one of its sources was still fetching its next token."""

from __future__ import annotations

from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel.task import Task


def may_straggle(task: Task) -> bool:
    """Whether the task is at the top of an SDF model, and fires once in an iteration."""
    top = task.engine.world.top
    return (
        type(top) is SDFScheduler and task.level is top.level and top._schedule.firings[task] == 1
    )


async def caught_up(task: Task) -> None:
    """If the source has ended, do what the iteration would have done about that."""
    top = task.engine.world.top
    assert isinstance(top, SDFScheduler)
    if task.outcome is not None:
        top._streams.review([task])
        top._take_stock(irregular=True)
        while top._streams.to_close:
            if (fiber := top._streams.to_close.pop().fiber) is not None:
                await fiber.close()
