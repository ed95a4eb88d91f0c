"""Tokens to and from the program that runs the model, in the same event loop."""

from __future__ import annotations

from collections import deque
from typing import Any, Generic, Self

import anyio
import anyio.lowlevel

from ptasync.kernel.actor import Actor
from ptasync.kernel.declaration import traits
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T


@traits(safe_anywhere=True, saved=("_waiting",))
class _Hatch(Actor, Generic[T]):
    """A bounded queue with the model on one side and the host on the other."""

    outside = resumable = True
    capacity: int = 1024

    @property
    def _waiting(self) -> list[T]:
        return list(self._tokens)

    @_waiting.setter
    def _waiting(self, tokens: list[T]) -> None:
        """Restored tokens go before any that the host has handed over meanwhile."""
        self._tokens.extendleft(reversed(tokens))
        self._notify()

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._make_empty()
        return self

    def _make_empty(self) -> None:
        self._tokens: deque[T] = deque()
        self._change: anyio.Event | None = None
        self._over = False  # the model's side has finished
        self._closed = False  # the host's side has
        self._bound = False

    def preinitialize(self) -> None:
        # Not in initialize: the host may use it before the run's tasks have had a turn.
        require_count(type(self).__name__, "capacity", self.capacity)
        if self._over:
            self._tokens.clear()
            self._over = self._closed = False
        self._bound = True
        self.lowlevel.declare(on_leave=self._leave)

    def initialize(self) -> None:
        self._over = False

    def _leave(self) -> None:
        # Not in wrapup, which is skipped if the run ends before this actor is initialized.
        if self._bound and self.lowlevel.task.engine.runner is not None:  # a run, and not a check
            self._end()
        self._bound = False

    def _end(self) -> None:
        self._over = True
        self._notify()

    async def _changed(self) -> None:
        if self._change is None:
            self._change = anyio.Event()
        await self._change.wait()

    def _notify(self) -> None:
        if self._change is not None:
            self._change.set()
            self._change = None


class Inlet(_Hatch[T]):
    """A source that the host program feeds. Up to `capacity` tokens wait in it.

    Its stream ends at `close`, or on leaving `async with inlet`.
    """

    output = Output[T]()

    async def send(self, value: T) -> None:
        """Wait for room, and hand over a token. A cancelled send hands over nothing.

        Raises `EndOfStream` once the model takes no more.
        """
        await anyio.lowlevel.checkpoint_if_cancelled()
        while len(self._tokens) >= self.capacity and not (self._over or self._closed):
            await self._changed()
        if self._closed:
            raise RuntimeError(
                f"{self.lowlevel.label!r} has been closed, so nothing more can be sent."
            )
        if self._over:
            raise EndOfStream(
                f"{self.lowlevel.label!r} takes no more: its readers or its run have ended"
            )
        self._tokens.append(value)
        self._notify()

    def close(self) -> None:
        """End the stream after the tokens already sent."""
        self._closed = True
        self._notify()

    def preinitialize(self) -> None:
        super().preinitialize()
        self.lowlevel.declare(on_drain=self._stop_taking)

    def _stop_taking(self) -> bool:
        """A drain: the tokens already accepted are the last."""
        self._end()
        return True

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    async def run(self) -> None:
        try:
            while self._tokens or not (self._closed or self._over):
                if self._tokens:
                    await self.output.send(self._tokens[0])
                    self._tokens.popleft()
                    self._notify()
                else:
                    await self._changed()
        finally:
            self._end()


@traits(serves_host=True)
class Outlet(_Hatch[T]):
    """A sink that the host program reads. With `capacity` tokens unread, the model waits.

    Unread tokens outlast the run, until the next one starts.
    """

    input = Input[T]()

    async def receive(self) -> T:
        """Wait for the next token. Raises `EndOfStream` after the last of the stream or run."""
        await anyio.lowlevel.checkpoint_if_cancelled()
        while not self._tokens:
            if self._over:
                raise EndOfStream(f"{self.lowlevel.label!r} has ended")
            await self._changed()
        self._notify()
        return self._tokens.popleft()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.receive()
        except EndOfStream:
            raise StopAsyncIteration from None

    async def run(self) -> None:
        async for token in self.input:
            self._tokens.append(token)
            self._notify()
            while len(self._tokens) > self.capacity:
                await self._changed()
        self._end()

    def wrapup(self) -> None:
        waiting = self.input.queue.buffer
        while waiting:
            self._tokens.append(waiting.popleft())
