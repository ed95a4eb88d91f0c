"""Sources for which model time stands still, such as files: what they did, step by step."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from typing import Any, cast

from ptasync.actors import Iterate
from ptasync.directors.csp.offers import Branch
from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.csp.waiting import wait
from ptasync.kernel.errors import EndOfStream, describe
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Interceptor, Request, Task
from ptasync.runtime import codec
from ptasync.runtime.replay import waits


class RecordedFailure(Exception):
    """What a source raised in the recorded run."""


def reads_the_outside(task: Task) -> bool:
    """Whether a source may have other things to say in another run."""
    actor = task.actor
    if actor is None or not task.is_process or not task.outputs or task.channels_in():
        return False
    return not actor.inline or (isinstance(actor, Iterate) and isinstance(actor.items, Iterator))


class SourceRecorder(Interceptor):
    def __init__(self, task: Task, note: Callable[..., None]) -> None:
        super().__init__(task)
        self._note = note
        self._alarms: list[Request] = []
        if isinstance(scheduler := task.level.scheduler, CSPScheduler):
            scheduler.witnesses[task] = self._met

    async def run(self) -> None:
        self._note("start")
        try:
            await self.inner.run()
        except Exception as error:
            rest = error.split(EndOfStream)[1] if isinstance(error, ExceptionGroup) else error
            if rest is None or isinstance(rest, EndOfStream):
                self._note("return")
            elif not self.task.engine.stopping:
                self._note("raise", describe(rest))
            raise
        self._note("return")

    def _met(self, branch: Branch) -> None:
        sends = [[port.name, _encoded(port, token)] for port, token in branch.sends]
        self._note("meet", branch.index, sends)

    async def send(self, port: Output[Any], token: Any) -> None:
        if any(channel.synchronous for channel in port.queues):
            return await self.inner.send(port, token)  # which `_met` will hear of
        data, fiber = _encoded(port, token), self.task.fiber
        try:
            await self.inner.send(port, token)
        except BaseException:
            if fiber is not None and fiber.cancelled:  # perhaps by this very token
                self._note("send", port.name, data)
            raise
        self._note("send", port.name, data)
        return None

    async def alarm(self, duration: Seconds, waits: bool = True) -> Request | None:
        if (request := await self.inner.alarm(duration, waits)) is not None:
            self._alarms.append(request)
        return request

    async def sleep(self, duration: Seconds) -> None:
        await self._waking(self.inner.sleep(duration))

    async def perform(self, what: str, act: Callable[[], Awaitable[Any]]) -> Any:
        return await self._waking(self.inner.perform(what, act))

    async def _waking(self, wait: Awaitable[Any]) -> Any:
        try:
            return await wait
        finally:
            for alarm in [alarm for alarm in self._alarms if alarm not in self.task.requests]:
                self._alarms.remove(alarm)
                if alarm[0] <= self.task.timeline.ticks:
                    self._note("wake", alarm[0])


def _encoded(port: Output[Any], token: Any) -> Any:
    return codec.encode(token, f"cannot record the token of {port.full_name}")


class SourcePlayer(Interceptor):
    """Repeats `steps` in place of the actor. Each run takes up those after the next "start"."""

    sees_waits = False

    def __init__(self, task: Task, steps: Iterator[list[Any]]) -> None:
        super().__init__(task)
        self._steps, self._started = steps, False

    def initialize(self) -> None:
        """The actor opens nothing, and so has nothing to close."""

    wrapup = initialize

    async def run(self) -> None:
        task, timeline = self.task, self.task.timeline
        if not self._started:
            any(step[0] == "start" for step in self._steps)
        self._started = False
        for verb, *parts in self._steps:
            if verb == "send":
                port, token = self._decoded(*parts)
                await port.send(token)
            elif verb == "meet":
                branch = Branch((), [self._decoded(*send) for send in parts[1]], parts[0])
                await wait(
                    cast("CSPScheduler", task.level.scheduler).broker, task, [branch], lossy=True
                )
            elif verb == "wake":
                await self.sleep(max(parts[0] - timeline.ticks, 0) * timeline.resolution.tick)
            elif verb == "return":
                return
            elif verb == "raise":
                raise RecordedFailure(parts[0])
            else:
                self._started = True
                break
        await waits.for_good(task)

    def _decoded(self, name: str, data: Any) -> tuple[Output[Any], Any]:
        port = next(port for port in self.task.outputs if port.name == name)
        return port, codec.decode(data, f"the recorded token of {port.full_name}")
