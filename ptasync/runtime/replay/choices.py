"""What timing decides in a process network: the first port, a timeout, the tokens dropped."""

from __future__ import annotations

import asyncio
import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NoReturn, TypeAlias, TypeVar

import anyio

from ptasync.directors.pn import PN
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fiber import HostFiber
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Channel, Interceptor, Port, Task
from ptasync.runtime.replay import waits
from ptasync.runtime.replay.recording import Recording

T = TypeVar("T")
Write: TypeAlias = Callable[[str, str, Any], None]
Ports: TypeAlias = Sequence[Input[Any]]


def racing(elaboration: Elaboration, recorded: Collection[Task]) -> list[Task]:
    """The tasks of every network in a model, but for those that are recorded whole."""
    return [t for t in elaboration.tasks if isinstance(t.level.director, PN) and t not in recorded]


def lossy(tasks: list[Task]) -> list[Channel]:
    return [channel for task in tasks for channel in task.channels_in() if channel.drop]


def tag_of(task: Task) -> list[int]:
    return [task.timeline.ticks, max(task.timeline.microstep, 0)]


class _Races(Interceptor):
    """Only a process that is not inline can have a timeout on the clock end a wait at a port."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.sees_waits = task.is_process and task.actor is not None and not task.actor.inline
        self._calls: Counter[Port] = Counter()

    def receive(self, port: Input[Any], looping: bool) -> Awaitable[Any]:
        call = partial(self.inner.receive, port, looping)
        return self._timed(port, self._number(port), call) if self.sees_waits else call()

    def send(self, port: Output[Any], token: Any) -> Awaitable[None]:
        call = partial(self.inner.send, port, token)
        return self._timed(port, self._number(port), call) if self.sees_waits else call()

    def _number(self, port: Port) -> int:
        self._calls[port] += 1
        return self._calls[port] - 1

    async def _timed(self, port: Port, number: int, call: Callable[[], Awaitable[T]]) -> T:
        raise NotImplementedError

    @property
    def _unwinding(self) -> bool:
        fiber = self.task.fiber
        return self.task.engine.stopping or fiber is None or fiber.cancelled


class Noting(_Races):
    def __init__(self, task: Task, write: Write) -> None:
        super().__init__(task)
        self._write = write
        self._misses = 0

    def _note(self, choice: Any) -> None:
        misses, self._misses = self._misses, 0
        self._write("choice", self.task.name, [*tag_of(self.task), misses, choice])

    def has_token(self, port: Input[Any]) -> bool:
        if not self.inner.has_token(port):
            self._misses += 1  # nothing follows from it yet, so it can wait
            return False
        self._note(True)
        return True

    async def first(self, ports: Ports, timeout: Seconds | None) -> Input[Any] | None:
        try:
            lane = await self.inner.first(ports, timeout)
        except EndOfStream:
            self._note(None)
            raise
        except self.task.engine.backend.cancelled:
            if not self._unwinding:
                self._note(0)
            raise
        self._note("" if lane is None else lane.name)
        return lane

    async def _timed(self, port: Port, number: int, call: Callable[[], Awaitable[T]]) -> T:
        try:
            return await call()
        except self.task.engine.backend.cancelled:
            if not self._unwinding:
                self._write("timeout", port.full_name, [number, *tag_of(self.task)])
            raise


def note_drops(channel: Channel, write: Write) -> None:
    usual = channel.shed

    def shed(channel: Channel, buffer: deque[Any], capacity: int) -> None:
        if len(buffer) > capacity:
            behind = len(buffer) - 1 if channel.drop == "oldest" else 0
            write("drop", channel.name, channel.sent - behind)
        usual(channel, buffer, capacity)

    channel.shed = shed


def follow_drops(channel: Channel, recording: Recording) -> None:
    """Each token that was dropped, sooner or later, is now dropped as it comes."""
    dropped = partial(next, recording.records("drop", channel.name), math.inf)
    coming = dropped()

    def shed(channel: Channel, buffer: deque[Any], capacity: int) -> None:
        nonlocal coming
        while buffer and (coming <= 0 or coming == channel.sent):
            buffer.popleft() if coming <= 0 else buffer.pop()  # initial tokens count up to 0
            channel.dropped, coming = channel.dropped + 1, dropped()

    channel.shed = shed


class Shields(set[anyio.CancelScope]):
    """They keep timeouts from waits that came in time in the recorded run."""

    async def guard(self) -> None:
        """Lives as long as the run, and then lets its cancellation through."""
        try:
            await anyio.sleep_forever()
        finally:
            for scope in self:
                scope.shield = False


class Following(_Races):
    def __init__(
        self, task: Task, recording: Recording, shields: Shields, diverged: Callable[[str], None]
    ) -> None:
        super().__init__(task)
        self._recording, self._shields, self._diverged = recording, shields, diverged
        self._choices = self._read_choices()
        ports: list[Port] = [*task.inputs, *task.outputs]
        self._timeouts = {port: recording.records("timeout", port.full_name) for port in ports}
        self._coming = {port: next(records, None) for port, records in self._timeouts.items()}

    def _read_choices(self) -> Iterator[tuple[int, int, Any]]:
        """The tag and outcome of each. Ellipsis once it made no more."""
        for ticks, microstep, misses, choice in self._recording.records("choice", self.task.name):
            yield from repeat((ticks, microstep, False), misses)
            yield ticks, microstep, choice
        yield from repeat((0, 0, ...))

    async def _regardless(self, wait: Callable[..., Awaitable[T]], *given: Any) -> T:
        """What came in time then must be waited for now, however slow this machine is."""
        if not isinstance(self.task.fiber, HostFiber):  # an inline process has no timeouts
            return await wait(*given)
        while True:
            try:
                if self._unwinding or anyio.current_effective_deadline() == math.inf:
                    return await wait(*given)
                with anyio.CancelScope(shield=True) as scope:
                    self._shields.add(scope)
                    try:
                        return await wait(*given)
                    finally:
                        self._shields.discard(scope)
            except asyncio.CancelledError:  # asyncio's own timeouts heed no shield
                if self._unwinding or anyio.current_effective_deadline() == -math.inf:
                    raise

    async def _refuse(self, how: str) -> NoReturn:
        self._diverged(f"{self.task.name!r} {how}")
        await waits.for_good(self.task)

    def has_token(self, port: Input[Any]) -> bool:
        choice = next(self._choices)[2]
        if choice is not ... and type(choice) is not bool:
            self._diverged(f"{self.task.name!r} looks at {port.name} where it waited")
        return choice is True

    async def first(self, ports: Ports, timeout: Seconds | None) -> Input[Any] | None:
        task, fiber = self.task, self.task.fiber
        assert fiber is not None
        lanes = [lane for port in ports for lane in port if lane.connected]
        empty = not any(lane.queue.buffer for lane in lanes)
        alarm = None if timeout is None else await task.operations.alarm(timeout, empty)
        ticks, microstep, choice = next(self._choices)
        try:
            if choice is ...:
                await waits.for_good(task)
            await self._regardless(waits.until, task, ticks, microstep)
            if choice is None:
                await self._regardless(self.inner.first, ports, None)
                await self._refuse("found all its ports ended in the recording, but not now")
            if type(choice) is int:
                await waits.expire(task)
                return await self.inner.first(ports, timeout)
            task.engine.credit -= 1
            if task.engine.credit < 0:
                await self._regardless(fiber.give_way, fiber)
            if choice == "" and alarm is not None:
                while alarm in task.requests and not fiber.cancelled:
                    await self._regardless(fiber.park, ())
                return None
            for lane in lanes:
                if choice == lane.name:
                    await self._regardless(_arrival, task, lane.queue)
                    if lane.queue.buffer or fiber.cancelled:
                        return lane
            then = "timed out" if choice == "" else f"took a token from {choice}"
            await self._refuse(f"{then} in the recording, and cannot now")
        finally:
            if alarm is not None:
                task.timeline.withdraw(alarm)

    async def _timed(self, port: Port, number: int, call: Callable[[], Awaitable[T]]) -> T:
        if (coming := self._coming[port]) is not None and coming[0] <= number:
            self._coming[port] = next(self._timeouts[port], None)
            await self._regardless(waits.until, self.task, *coming[1:])
            await waits.expire(self.task)
            return await call()  # a sibling task cancelled it, and will again
        if isinstance(port, Input):
            await self._regardless(_arrival, self.task, port.queue)
        return await self._regardless(call)


async def _arrival(task: Task, queue: Channel) -> None:
    fiber = task.fiber
    assert fiber is not None
    while not (queue.buffer or queue.ended or fiber.cancelled):
        queue.waiting_reader = fiber
        await fiber.park(queue)
    queue.exhausted = queue.ended and not queue.buffer
