"""From the server's thread into the model's event loop, at a bounded cost to the model."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from time import monotonic, thread_time
from typing import Any

import anyio

from ptasync.kernel.backend import Backend
from ptasync.runtime.runner import Runner

SHARE = 0.04
"""The part of one processor that answering may take while the model runs."""
_BURST_SECONDS = 0.25  # of processor time, so that a page loads at once
_LOOK_SECONDS = 0.1
_QUICK_SECONDS = 1.0
_PATIENCE_SECONDS = 10.0


class Blocked(Exception):
    """The model's event loop has not had a turn for a while."""


class Bridge:
    """Made in the model's thread, and used in the server's."""

    def __init__(self, run: Runner) -> None:
        self._run = run
        self.thread = threading.get_ident()
        self._in_model = 0.0  # processor seconds, spent for us by the model's thread
        self._charged = 0.0
        self._credit, self._credited = _BURST_SECONDS, monotonic()
        self._unheard: float | None = None  # since when a call has waited in the loop's queue

    @property
    def blocked_for(self) -> float:
        return monotonic() - (self._unheard or monotonic())

    async def throttle(self) -> None:
        """Wait until the work done for all clients so far is within `SHARE`."""
        while True:
            now, spent = monotonic(), thread_time() + self._in_model
            earned = min(self._credit + (now - self._credited) * SHARE, _BURST_SECONDS)
            self._credit = earned - (spent - self._charged)
            self._credited, self._charged = now, spent
            if self._run.done or self._run.paused:  # there is no model to slow down
                self._credit = _BURST_SECONDS
            if self._credit >= 0:
                return
            await anyio.sleep(min(max(-self._credit / SHARE, _LOOK_SECONDS), 1.0))

    async def call(self, work: Callable[[], Any], *, quick: bool = False) -> Any:
        """Do `work` between two turns of the model's loop. After `Blocked`, it is never done.

        A `quick` call gives up sooner, and is still done when the loop does turn.
        """
        if self._run.done:
            return work()
        patience = (_QUICK_SECONDS if quick else _PATIENCE_SECONDS) - self.blocked_for
        if patience <= 0:  # and so a loop that is blocked for good gets no queue of calls
            raise Blocked
        future: Future[Any] = Future()
        self._unheard = self._unheard or monotonic()
        with suppress(RuntimeError):  # the loop has just closed
            self._run.engine.backend.call_from_thread(partial(self._do, work, future))
        if not await self._settled(future, patience):
            if self._run.done and future.cancel():
                return work()
            if not (future.running() or future.done()) and (quick or future.cancel()):
                raise Blocked
            if not await self._settled(future, _PATIENCE_SECONDS):  # a user's __repr__, say
                raise Blocked
        return future.result()

    def _do(self, work: Callable[[], Any], future: Future[Any]) -> None:
        began, self._unheard = thread_time(), None
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)
        self._in_model += thread_time() - began

    async def command(self, work: Callable[[], Awaitable[object]]) -> bool:
        """Do `work` in a task of the run, and say whether it was over in time."""
        future: Future[None] = Future()

        async def task() -> None:
            try:
                await work()
            except Exception as error:  # the client's mistake must not end the run
                future.set_exception(error)
            else:
                future.set_result(None)

        def begin() -> None:
            if not self._run.done:
                self._run.group.start_soon(task, name="inspector")

        await self.call(begin)
        if not await self._settled(future, _PATIENCE_SECONDS):
            return False
        future.result()
        return True

    async def _settled(self, future: Future[Any], seconds: float) -> bool:
        done, here = anyio.Event(), Backend()

        def tell(_: object) -> None:
            with suppress(RuntimeError):  # the server has closed
                here.call_from_thread(done.set)

        future.add_done_callback(tell)
        deadline = monotonic() + seconds
        while not (future.done() or self._run.done) and monotonic() < deadline:
            with anyio.move_on_after(_LOOK_SECONDS):
                await done.wait()
        return future.done()
