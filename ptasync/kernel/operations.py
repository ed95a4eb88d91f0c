"""What a process awaits, carried out: and the one way to stand between it and the outcome."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any

from ptasync.kernel.errors import EndOfStream

if TYPE_CHECKING:
    from ptasync.kernel.port import Input, Output
    from ptasync.kernel.task import Task
    from ptasync.kernel.time import Request, Seconds


class Operations:
    """The real thing, at the inner end of a task's chain of interceptors."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def initialize(self) -> Awaitable[None] | None:
        return None if self.task.actor is None else self.task.actor.initialize()

    def wrapup(self) -> Awaitable[None] | None:
        return None if self.task.actor is None else self.task.actor.wrapup()

    def run(self) -> Awaitable[object]:
        """The body of the process."""
        actor: Any = self.task.actor
        body: Awaitable[object] = actor.run()
        return body

    def receive(self, port: Input[Any], looping: bool) -> Awaitable[Any]:
        """`looping` tells a round of `async for` from a call of `receive`."""
        return port.queue.receive(port)

    def send(self, port: Output[Any], token: Any) -> Awaitable[None]:
        return port._leader.send(port, token)

    def has_token(self, port: Input[Any]) -> bool:
        """Whether `receive` would now give a token without time passing."""
        return bool(port.queue.buffer)

    async def alarm(self, duration: Seconds, waits: bool = True) -> Request | None:
        """Set the alarm of a sleep or a timeout. Without `waits`, its end is already in sight."""
        task = self.task
        if waits and task.fiber is not None:
            return await task.fiber.alarm(duration)
        return task.timeline.alarm(task, duration)

    async def sleep(self, duration: Seconds) -> None:
        task, request = self.task, await self.task.operations.alarm(duration)
        assert task.fiber is not None
        try:
            while request is None or request in task.requests:
                await task.fiber.park(())
        finally:
            if request is not None:
                task.timeline.withdraw(request)

    async def first(
        self, ports: Sequence[Input[Any]], timeout: Seconds | None
    ) -> Input[Any] | None:
        task, lanes, request = self.task, connected_lanes(ports), None
        fiber, engine = task.fiber, task.engine
        assert fiber is not None
        if timeout is not None:
            waits = not any(lane.queue.buffer for lane in lanes)
            request = await task.operations.alarm(timeout, waits)
        try:
            engine.credit -= 1
            if engine.credit < 0:
                await fiber.give_way(fiber)
            while True:
                for lane in lanes:
                    if lane.queue.buffer:
                        return lane
                    lane.queue.exhausted = lane.queue.ended
                queues = tuple(lane.queue for lane in lanes if not lane.queue.ended)
                if not queues:
                    raise EndOfStream("all the ports have ended")
                if request is not None and request not in task.requests:
                    return None
                for queue in queues:
                    queue.waiting_reader = fiber
                await fiber.park(queues)
                if engine.revision:  # a change may have given them other lanes
                    lanes = connected_lanes(ports)
        finally:
            if request is not None:
                task.timeline.withdraw(request)

    async def perform(self, what: str, act: Callable[[], Awaitable[Any]]) -> Any:
        """Any other wait that a director offers. What `act` gives must be plain data."""
        return await act()

    async def safe_point(self) -> None:
        fiber = self.task.fiber
        if fiber is not None and self.task.engine.credit < 0:
            await fiber.give_way(fiber)

    async def set_aside(self, error: Exception) -> bool:
        """For a process that can go on after an error: whether its last token is to be skipped."""
        return False


class Interceptor(Operations):
    """Stands in front of a task's operations, once given to `Task.intercept`.

    Override those of interest. The others are handed on to `inner`.
    """

    inner: Operations

    sees_waits = True
    """False lets ports and sleeps take their quick way, so that it sees only some of them."""

    def start(self) -> None:
        """The task starts afresh."""

    def save(self, state: dict[str, Any]) -> None:
        """Add its own state, as plain data, to that of the task."""

    def load(self, state: dict[str, Any]) -> None:
        """Go on from what it saved. The task's fields and requests are back already."""

    def initialize(self) -> Awaitable[None] | None:
        return self.inner.initialize()

    def wrapup(self) -> Awaitable[None] | None:
        return self.inner.wrapup()

    def run(self) -> Awaitable[object]:
        return self.inner.run()

    async def set_aside(self, error: Exception) -> bool:
        return await self.inner.set_aside(error)

    def receive(self, port: Input[Any], looping: bool) -> Awaitable[Any]:
        return self.inner.receive(port, looping)

    def send(self, port: Output[Any], token: Any) -> Awaitable[None]:
        return self.inner.send(port, token)

    def has_token(self, port: Input[Any]) -> bool:
        return self.inner.has_token(port)

    async def alarm(self, duration: Seconds, waits: bool = True) -> Request | None:
        return await self.inner.alarm(duration, waits)

    async def sleep(self, duration: Seconds) -> None:
        await self.inner.sleep(duration)

    async def first(
        self, ports: Sequence[Input[Any]], timeout: Seconds | None
    ) -> Input[Any] | None:
        return await self.inner.first(ports, timeout)

    async def perform(self, what: str, act: Callable[[], Awaitable[Any]]) -> Any:
        return await self.inner.perform(what, act)

    async def safe_point(self) -> None:
        await self.inner.safe_point()


def connected_lanes(ports: Sequence[Input[Any]]) -> list[Input[Any]]:
    return [lane for port in ports for lane in port if lane.connected]
