"""Tokens to and from the program that runs the model, in any of its threads."""

from __future__ import annotations

import threading
from collections import deque
from typing import Any, Generic, Self

import anyio.lowlevel

from ptasync.io._waiters import Waiters
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import EndOfStream, describe, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.lowlevel import traits

_ENDING = threading.RLock()  # reentrant, for a signal handler that closes an inlet
"""A token is handed over before its inlet ends, and is then delivered, or else it is refused."""


@traits(safe_anywhere=True, saved=("_waiting",))
class _HostQueue(Actor, Generic[T]):
    """A bounded queue with the model on one side and the host on the other."""

    outside = resumable = True
    capacity: int = 1024

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._make_empty()
        return self

    def _make_empty(self) -> None:
        self._tokens: deque[T] = deque()
        self._waiters = Waiters()
        self._over = False  # the model's side has finished
        self._failed = False  # and that was because the run had failed
        self._closed = False  # the host's side has finished
        self._bound = False
        self.lowlevel.declare(on_leave=self._leave)

    @property
    def _waiting(self) -> list[T]:
        return list(self._tokens)

    @_waiting.setter
    def _waiting(self, tokens: list[T]) -> None:
        """Restored tokens go before any that the host has handed over meanwhile."""
        self._tokens.extendleft(reversed(tokens))
        self._waiters.notify()

    def preinitialize(self) -> None:
        # Not in initialize: the host may use it before the run's tasks have had a turn.
        require_count(type(self).__name__, "capacity", self.capacity)
        with _ENDING:
            if self._over:
                self._tokens.clear()
                self._over = self._closed = False
        self._bound = True

    def initialize(self) -> None:
        self._over, self._waiters.home = False, self.lowlevel.task.engine.backend

    def _leave(self) -> None:
        # Not in wrapup, which is skipped if the run ends before this actor is initialized.
        if self._bound and self.lowlevel.task.engine.runner is not None:  # a run, and not a check
            self._end()
        self._bound, self._waiters.home = False, None

    def _end(self) -> None:
        with _ENDING:
            if not self._over:
                self._failed = bool(self.lowlevel.task.engine.errors)
                self._over = True
        self._waiters.notify()

    def _end_of_stream(self, what: str, why: str = "") -> EndOfStream:
        cause = next(iter(self.lowlevel.task.engine.errors), None) if self._failed else None
        why = why if cause is None else f"its run has failed with {describe(cause)}"
        end = EndOfStream(f"{self.lowlevel.label!r} {what}{why and ': '}{why}")
        end.__cause__ = cause
        return end


class Inlet(_HostQueue[T]):
    """A source that the host program feeds, from any thread. Up to `capacity` tokens wait in it.

    Its stream ends at `close`, or on leaving `async with inlet`.
    """

    output = Output[T]()

    def _make_empty(self) -> None:
        super()._make_empty()
        self.lowlevel.declare(on_drain=self._stop_taking)

    async def send(self, value: T) -> None:
        """Wait for room, and hand over a token. A cancelled send hands over nothing.

        Raises `EndOfStream` once the model takes no more. If the run has failed, that is its cause.
        """
        await anyio.lowlevel.checkpoint_if_cancelled()
        while True:
            with _ENDING:
                if self._closed:
                    label = self.lowlevel.label
                    raise RuntimeError(f"{label!r} has been closed, so nothing more can be sent.")
                if self._over:
                    raise self._end_of_stream("takes no more", "its readers or its run have ended")
                if len(self._tokens) < self.capacity:
                    self._tokens.append(value)
                    break
            await self._waiters.until(
                lambda: len(self._tokens) < self.capacity or self._closed or self._over
            )
        if self._waiters:
            self._waiters.notify()

    def close(self) -> None:
        """End the stream after the tokens already sent."""
        with _ENDING:
            self._closed = True
        self._waiters.notify()

    def _stop_taking(self) -> bool:
        """A drain: the tokens already accepted are the last."""
        self._end()
        return True

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    async def run(self) -> None:
        tokens, waiters = self._tokens, self._waiters
        try:
            while True:
                if not tokens:
                    await waiters.until(lambda: tokens or self._closed or self._over)
                    if not tokens:
                        return
                await self.output.send(tokens[0])
                tokens.popleft()
                if waiters:
                    waiters.notify()
        finally:
            self._end()


@traits(serves_host=True)
class Outlet(_HostQueue[T]):
    """A sink that the host program reads, from any thread. It holds the model back at `capacity`.

    Unread tokens outlast the run, until the next one starts.
    """

    input = Input[T]()

    async def receive(self) -> T:
        """Wait for the next token. Raises `EndOfStream` after the last of the stream or run.

        If the run has failed, that is its cause.
        """
        await anyio.lowlevel.checkpoint_if_cancelled()
        while True:
            if not self._tokens:
                await self._waiters.until(lambda: self._tokens or self._over)
            over = self._over  # read first: once it is set, no more tokens come
            try:
                token = self._tokens.popleft()
            except IndexError:  # another thread may have been quicker
                pass
            else:
                if self._waiters:
                    self._waiters.notify()
                return token
            if over:
                raise self._end_of_stream("has ended")

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.receive()
        except EndOfStream:
            raise StopAsyncIteration from None

    async def run(self) -> None:
        tokens, waiters = self._tokens, self._waiters
        async for token in self.input:
            tokens.append(token)
            if waiters:
                waiters.notify()
            if len(tokens) > self.capacity:
                await waiters.until(lambda: len(tokens) <= self.capacity)
        self._end()

    def wrapup(self) -> None:
        waiting = self.input.queue.buffer
        self._tokens.extend(waiting)
        waiting.clear()
