"""How the host program and an actor wait for each other, in one thread or in several."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from threading import get_ident
from typing import Any, Self

from ptasync.kernel.backend import Backend, Waker


class Waiters(dict[Waker, Backend]):
    """The tasks, of any event loops, that wait for a change. Whoever makes one calls `notify`."""

    home: Backend | None = None
    """While a run is on, its backend, which saves making one for each wait in its thread."""

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        """Nobody waits for a copy of an actor."""
        return type(self), ()

    async def until(self, ready: Callable[[], object]) -> None:
        backend, waker = self.home, Waker()
        if backend is None or backend.thread != get_ident():
            backend = Backend()
        try:
            while True:
                self[waker] = backend  # first, or a change in another thread could go unheard
                if ready():
                    return
                await waker.wait(backend)
        finally:
            self.pop(waker, None)

    def notify(self) -> None:
        for waker in [*self]:
            if (backend := self.pop(waker, None)) is None:
                continue
            if backend.thread == get_ident():
                waker.wake()
            else:
                with suppress(RuntimeError):  # its loop has closed
                    backend.call_from_thread(waker.wake)
