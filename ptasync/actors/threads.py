"""An actor's own thread, for calls that may block for ever.

anyio's threads will not do: on asyncio a stuck one holds up the program's exit, there are only
40 of them, and objects such as SQLite cursors need every call to come from the same one.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Generic, TypeVar

import anyio

from ptasync.kernel.backend import Backend

T = TypeVar("T")


class Job(Generic[T]):
    """One call. It is made whether or not anybody still waits for it."""

    _value: T

    def __init__(self, function: Callable[[], T]) -> None:
        self._function, self._context = function, contextvars.copy_context()
        self._error: BaseException | None = None
        self._done = anyio.Event()

    async def result(self) -> T:
        await self._done.wait()
        if self._error is not None:
            raise self._error
        return self._value


class ActorThread:
    """Makes calls one after another, until it is retired."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[Job[object] | None] = SimpleQueue()
        self._in_loop = Backend().call_from_thread
        self.busy = False  # with a call, whose caller may have been cancelled
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, function: Callable[[], T]) -> Job[T]:
        job, self.busy = Job(function), True
        self._jobs.put(job)  # type: ignore[arg-type]
        return job

    async def call(self, function: Callable[..., T], *args: object) -> T:
        return await self.submit(partial(function, *args)).result()

    def retire(self) -> None:
        """End the thread once the calls already submitted have been made."""
        self._jobs.put(None)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                job._value = job._context.run(job._function)
            except BaseException as error:
                job._error = error
            self.busy = not self._jobs.empty()
            with suppress(RuntimeError):  # the loop has closed
                self._in_loop(job._done.set)
