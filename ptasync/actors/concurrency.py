"""An actor that has several calls of an async function under way at once."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import field
from inspect import isawaitable
from typing import Any, Generic

import anyio
from typing_extensions import TypeVar

from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.lowlevel import traits

U = TypeVar("U", default=Any)


@traits(safe_anywhere=True)
class ConcurrentMap(Actor, Generic[T, U]):
    """output = await f(input), in the order of the inputs, with up to `concurrency` under way.

    A failure takes its turn too. Model time stands still during a call, unless `hold_time` is
    false: results are then events from outside. After a restore, unfinished calls are made again.
    """

    input = Input[T]()
    output = Output[U]()
    f: Callable[[T], Awaitable[U]] = field(metadata={"shared": True})
    concurrency: int = field(default=8, kw_only=True)
    hold_time: bool = field(default=True, kw_only=True)
    pending: deque[Any] = field(default_factory=deque, init=False)  # inputs not yet answered
    resumable = True

    def preinitialize(self) -> None:
        if not callable(self.f):
            raise TypeError(f"it needs an async function, and {self.f!r} is not one.")
        require_count("ConcurrentMap", "concurrency", self.concurrency)
        self.outside = not self.hold_time

    async def run(self) -> None:
        # No subtask ever waits for another. Each ends instead, and is started again when there is
        # work for it, so that a director can tell a blocked map from a busy one.
        self._answers: deque[list[Any]] = deque()
        self._reading = self._sending = self._ended = False
        self._failure: tuple[Exception, T] | None = None
        async with anyio.create_task_group() as self._group:
            for token in self.pending:
                self._call(token)
            self._read_on()
        if self._failure is not None:
            error, self.input.last_received = self._failure
            self.pending.popleft()
            raise error

    def _read_on(self) -> None:
        if not (self._reading or self._ended) and len(self.pending) < self.concurrency:
            self._reading = True
            self._group.start_soon(self._read)

    async def _read(self) -> None:
        try:
            while len(self.pending) < self.concurrency:
                self.pending.append(token := await self.input.receive())
                self._call(token)
        except EndOfStream:
            self._ended = True
        self._reading = False

    def _call(self, token: T) -> None:
        self._answers.append(answer := list[Any]())
        self._group.start_soon(self._work, token, answer)

    async def _work(self, token: T, answer: list[Any]) -> None:
        try:
            if not isawaitable(call := self.f(token)):
                raise TypeError("its function is not async. For a plain function, use Map.")
            answer += (await call, None)
        except Exception as error:
            answer += (None, error)
        if not self._sending:
            self._sending = True
            await self._send_ready()

    async def _send_ready(self) -> None:
        while self._answers and self._answers[0]:
            result, error = self._answers.popleft()
            if error is None:
                await self.output.send(result)
                self.pending.popleft()
            elif not await self._skip(error):
                self._group.cancel_scope.cancel()
                return
            self._read_on()
        self._sending = False

    async def _skip(self, error: Exception) -> bool:
        """Skipping here, rather than by raising, spares the calls that are under way."""
        self.input.last_received = token = self.pending.popleft()
        if await self.lowlevel.task.operations.set_aside(error):
            return True
        self.pending.appendleft(token)
        self._failure = error, token
        return False
