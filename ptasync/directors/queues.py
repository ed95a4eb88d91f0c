"""The queues that a clocked director keeps in front of an actor that cannot keep step."""

from __future__ import annotations

from typing import Any

from ptasync.kernel.errors import CapacityError
from ptasync.kernel.port import Input
from ptasync.lowlevel import Abort, Channel, Task

QUEUE_LIMIT = 2**16
"""Tokens that may wait for one port under a clocked director, unless the connection says more."""


def overflow(task: Task, where: str, size: int) -> Abort:
    task.report(
        CapacityError(
            f"{size} tokens are waiting at {where} at time {task.timeline.seconds}: they come "
            "faster than they are taken. Slow the writer, or give connect() a larger capacity."
        )
    )
    return Abort()


def new_inbox(port: Input[Any]) -> Channel:
    assert port.channel is not None
    return Channel(port.channel.source, port, port.channel.requested_capacity or QUEUE_LIMIT)


def new_inboxes(task: Task) -> dict[Input[Any], Channel]:
    return {port: new_inbox(port) for port in task.inputs if port.connected}


def nominal_reader(name: str, task: Task | None = None) -> Input[Any]:
    """The far end of a queue that a director itself empties."""
    port = Input[Any]().copy_for(None, name)
    if task is not None:
        port.task = task
    return port


def admit(task: Task, inbox: Channel, tokens: list[Any]) -> None:
    buffer, link = inbox.buffer, inbox.target.channel
    assert link is not None
    if len(buffer) + len(tokens) <= inbox.capacity:
        buffer.extend(tokens)
    elif link.drop and task.is_process:
        buffer.extend(tokens)
        link.shed(link, buffer, inbox.capacity)
    else:
        raise overflow(task, inbox.target.full_name, len(buffer))
    if len(buffer) > inbox.high_water:
        inbox.high_water = len(buffer)
        link.high_water = max(link.high_water, len(buffer))
