"""Sources for which model time stands still, such as files: what they did, step by step."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from ptasync.actors import Iterate
from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.csp.waiting import Direct, wait
from ptasync.kernel.errors import EndOfStream, describe
from ptasync.kernel.meetings import Branch
from ptasync.kernel.port import Output
from ptasync.kernel.task import Task
from ptasync.kernel.time import Request
from ptasync.runtime import codec
from ptasync.runtime.replay import waits
from ptasync.runtime.replay.patches import Patches


class RecordedFailure(Exception):
    """What a source raised in the recorded run."""


def reads_the_world(task: Task) -> bool:
    """Whether a source may have other things to say in another run."""
    actor = task.actor
    if actor is None or not task.is_process or not task.outputs or task.channels_in():
        return False
    return not actor.inline or (isinstance(actor, Iterate) and isinstance(actor.items, Iterator))


def record(task: Task, patches: Patches, note: Callable[..., None]) -> None:
    actor: Any = task.actor
    body, timeline = actor.run, task.timeline

    async def run() -> None:
        note("start")
        try:
            await body()
        except Exception as error:
            rest = error.split(EndOfStream)[1] if isinstance(error, ExceptionGroup) else error
            if rest is None or isinstance(rest, EndOfStream):
                note("return")
            elif not task.engine.stopping:
                note("raise", describe(rest))
            raise
        note("return")

    def met(branch: Branch) -> None:
        sends = [
            [port.name, codec.encode(value, f"cannot record the token of {port.full_name}")]
            for port, value in branch.sends
        ]
        note("meet", branch.index, sends)

    async def send(port: Output[Any], value: Any) -> None:
        if any(isinstance(channel, Direct) for channel in port._queues):
            return await own_sends[port](port, value)  # which `met` will hear of
        data = codec.encode(value, f"cannot record the token of {port.full_name}")
        try:
            await own_sends[port](port, value)
        except BaseException:
            if task.fiber is not None and task.fiber.cancelled:  # perhaps by this very token
                note("send", port.name, data)
            raise
        note("send", port.name, data)
        return None

    class Requests(set[Request]):
        def remove(self, request: Request) -> None:
            super().remove(request)
            is_alarm = request[2] < 0
            if is_alarm and request[0] <= timeline.ticks:
                note("wake", request[0])

    patches.shadow(actor, "run", run)
    task.requests = Requests(task.requests)
    scheduler = task.engine.world.top if task.level.owner is None else task.level.owner.inner
    if isinstance(scheduler, CSPScheduler):
        scheduler.witnesses[task] = met
    own_sends = {output: type(output).send for output in task.outputs}
    for output in task.outputs:
        patches.recast(output, send=send)


def stand_in(task: Task, steps: Iterator[list[Any]]) -> Callable[[], Awaitable[None]]:
    """The body that repeats `steps`. Each call takes up those after the next "start"."""
    ports, timeline = {port.name: port for port in task.outputs}, task.timeline
    started = False

    async def run() -> None:
        nonlocal started
        assert task.fiber is not None
        if not started:
            any(step[0] == "start" for step in steps)
        started = False
        for verb, *parts in steps:
            if verb == "send":
                port = ports[parts[0]]
                await port.send(codec.decode(parts[1], f"the recorded token of {port.full_name}"))
            elif verb == "meet":
                sends = [
                    (ports[name], codec.decode(data, f"the recorded token of {task.name}.{name}"))
                    for name, data in parts[1]
                ]
                await wait(task, [Branch((), sends, parts[0])], lossy=True)
            elif verb == "wake":
                ticks = max(parts[0] - timeline.ticks, 0)
                alarm = timeline.alarm(task, ticks * timeline.resolution.tick)
                while alarm in task.requests:
                    await task.fiber.park(())
            elif verb == "return":
                return
            elif verb == "raise":
                raise RecordedFailure(parts[0])
            else:
                started = True
                break
        await waits.for_good(task)

    return run
