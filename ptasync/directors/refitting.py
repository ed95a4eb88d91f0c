"""What clocked directors share when a model changes: the queues that steppers keep."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ptasync.directors.outside.outpost import Outbox
from ptasync.directors.stepping import FinalStepper, Gatherer, ProcessStepper, Stepper, _inbox
from ptasync.kernel.channel import Channel
from ptasync.kernel.port import Input
from ptasync.kernel.world import FAR, FOREVER, is_source


def inbox_of(stepper: Stepper, port: Input[Any]) -> Channel | None:
    return stepper._inboxes.get(port) if isinstance(stepper, ProcessStepper | Gatherer) else None


def waiting_at(stepper: Stepper, port: Input[Any]) -> list[Any]:
    inbox = inbox_of(stepper, port)
    return [] if inbox is None else list(inbox.buffer)


def has_unsent(stepper: Stepper) -> bool:
    return isinstance(stepper, ProcessStepper) and any(box.buffer for _, box in stepper._outboxes)


def is_at_work(stepper: Stepper) -> bool:
    """Whether a process has begun, and waits for something other than a token."""
    fiber = stepper.task.fiber
    if fiber is None or not fiber.alive:
        return False
    reading = any(queue.target._task is stepper.task for queue in fiber.blocked_on())
    return has_unsent(stepper) or not reading


def reconnect(stepper: ProcessStepper, late: Collection[Input[Any]]) -> None:
    """Bring a running process's queues in line with its ports. Those that stay keep tokens."""
    task, inboxes = stepper.task, stepper._inboxes
    differs = False
    for port in [port for port in inboxes if port._link is None]:
        inbox, differs = inboxes.pop(port), True
        inbox.buffer.clear()
        inbox.ended = True
    for port in task.inputs:
        if (link := port._link) is not None:
            if port not in inboxes:
                port._queue = inboxes[port] = _inbox(port)
                differs = True
            inbox = inboxes[port]
            inbox.source, inbox.capacity = link.source, _inbox(port).capacity
            inbox.ended = inbox.ended and link.ended
    stepper._early = [(port, box) for port, box in inboxes.items() if port not in late]
    stepper._late = [(port, box) for port, box in inboxes.items() if port in late]
    if isinstance(stepper, FinalStepper):
        stepper.commits = bool(stepper._late)
    outboxes, outpost = dict(stepper._outboxes), stepper.outpost
    for output in task.outputs:
        if output not in outboxes and outpost is not None:
            outboxes[output] = outpost.outboxes[output] = Outbox(output, outpost)
            output._send_into([outboxes[output]], taps=False)
            output._bypass_shortcut()
        elif output not in outboxes:
            nobody: Any = Input[Any]()._copy(None, "the next instant", False)
            outboxes[output] = Channel(output, nobody, max(output.rate, 1))
            output._send_into([outboxes[output]], taps=False)
    for output in outboxes.keys() - set(task.outputs):
        output._send_into(())
        if outpost is not None:
            del outpost.outboxes[output]
    stepper._outboxes[:] = [(output, outboxes[output]) for output in task.outputs]
    if outpost is not None and task.outcome is None:
        outpost.inboxes = inboxes
        if is_source(task) and not any(request[0] > FAR for request in task.requests):
            task.timeline.request(task, FOREVER)
        if task.fiber is not None:
            task.fiber.wake()
    elif differs and task.outcome is None:
        stepper._rouse()
