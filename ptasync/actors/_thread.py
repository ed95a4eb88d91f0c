"""An actor's own thread for blocking calls.

anyio's threads will not do: on asyncio a stuck one holds up the program's exit, there are only
40 of them, and objects such as SQLite cursors need every call to come from the same one.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from ptasync.kernel.backend import Backend, Bell


class ActorThread:
    """Makes calls one after another. It ends after `close`."""

    def __init__(self, name: str, backend: Backend) -> None:
        self._backend = backend
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.busy = False  # with a call, whose caller may have been cancelled
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def _work(self) -> None:
        while (call := self._calls.get()) is not None:
            call()

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Wait for the result. If the wait is cancelled the call is still made."""
        context, done = contextvars.copy_context(), Bell()
        result: Any = None
        failure: BaseException | None = None

        def call() -> None:
            nonlocal result, failure
            try:
                result = context.run(function, *args)
            except BaseException as error:
                failure = error
            self.busy = False
            with suppress(RuntimeError):  # the loop has closed
                self._backend.call_from_thread(done.ring)

        self.busy = True
        self._calls.put(call)
        await done.wait(self._backend)
        if failure is not None:
            raise failure
        return result

    def close(self) -> None:
        """Have the thread end once it is free. Does not wait."""
        self._calls.put(None)
