"""A thread for calls that may block for ever."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Generic, TypeVar

import anyio

from ptasync.kernel.backend import Backend

T = TypeVar("T")


class Job(Generic[T]):
    """One call. It is made whether or not anybody still waits for it."""

    _value: T

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._error: Exception | None = None
        self._done = anyio.Event()

    async def result(self) -> T:
        await self._done.wait()
        if self._error is not None:
            raise self._error
        return self._value


class Worker:
    """Makes calls in order. Unlike anyio's threads, a stuck one never holds up the exit."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[Job[object] | None] = SimpleQueue()
        self._in_loop = Backend().call_from_thread
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, function: Callable[[], T]) -> Job[T]:
        job = Job(function)
        self._jobs.put(job)  # type: ignore[arg-type]
        return job

    def retire(self) -> None:
        """End the thread once the calls already submitted have been made."""
        self._jobs.put(None)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                job._value = job._function()
            except Exception as error:
                job._error = error
            with suppress(RuntimeError):  # the loop has closed
                self._in_loop(job._done.set)
