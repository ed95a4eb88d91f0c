"""The one seam to asyncio and trio: parking a task with the backend's own primitive.

Parking through `anyio.Event` doubles the cost of a blocking hop, hence this module.
"""

from __future__ import annotations

import gc
import threading
import types
from collections import deque
from collections.abc import Awaitable, Callable, Generator, Iterator
from contextlib import AsyncExitStack, ExitStack
from contextvars import Context
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import anyio
import sniffio


class Future(Protocol):
    """A one-shot wake-up. It is done once it has been released or its waiter was cancelled."""

    def done(self) -> bool: ...
    def set_result(self, result: None, /) -> None: ...
    def __await__(self) -> Generator[Any, None, Any]: ...


class Backend:
    """The running event loop's primitives."""

    def __init__(self) -> None:
        import asyncio  # it takes longer to import than the kernel, and building needs no loop

        self.future: Callable[[], Future]
        self.current_task: Callable[[], object]
        self.clock: Callable[[], float]  # monotonic
        self.cancelled = anyio.get_cancelled_exc_class()
        self.loop: asyncio.AbstractEventLoop | None = None
        self.thread = threading.get_ident()
        self.name = "asyncio" if self.cancelled is asyncio.CancelledError else "trio"
        if self.name == "asyncio":
            self.loop = loop = asyncio.get_running_loop()
            self.future = partial(asyncio.Future, loop=loop)
            self.current_task = partial(asyncio.current_task, loop)
            self.clock = loop.time
        else:
            from trio import lowlevel

            self.future = partial(_TrioFuture, lowlevel)
            self.current_task = lowlevel.current_task
            self._trio = lowlevel.current_trio_token()
            self.clock = lowlevel.current_clock().current_time

    @property
    def is_current(self) -> bool:
        """Whether the caller is in this event loop's thread."""
        return threading.get_ident() == self.thread

    def call_from_thread(self, call: Callable[[], object]) -> None:
        """Have the event loop make a call soon. Raises `RuntimeError` if it has closed."""
        if self.loop is None:
            self._trio.run_sync_soon(call)
        else:
            # Outside a task, only the context tells anyio its backend. The caller's may mislead it.
            context = Context()
            context.run(sniffio.current_async_library_cvar.set, "asyncio")
            self.loop.call_soon_threadsafe(call, context=context)

    def require_current(self, what: str) -> None:
        if not self.is_current:
            way = (
                "trio.from_thread.run"
                if self.name == "trio"
                else "asyncio.run_coroutine_threadsafe"
            )
            raise RuntimeError(
                f"{what} was awaited in another thread than that of its run, and has done nothing. "
                f"Await it in the run's event loop, or hand it to that loop with {way}()."
            )


def cancel_scopes(coroutine: Any) -> Iterator[Any]:
    """The timeouts and cancel scopes whose `with` blocks a suspended coroutine is in.

    Neither backend says who entered a scope, but the frame that did holds its exit method.
    """
    import asyncio

    pending = [coroutine]
    while pending:
        frame = pending.pop()
        frame = getattr(frame, "__wrapped__", frame)
        if isinstance(frame, types.CoroutineType):
            pending.append(frame.cr_await)
        elif not isinstance(frame, types.GeneratorType | types.AsyncGeneratorType):
            continue
        managers = list(_managers(gc.get_referents(frame)))
        for manager in managers:  # grows as exit stacks are opened
            if isinstance(manager, asyncio.Timeout) or hasattr(type(manager), "shield"):
                yield manager
            elif isinstance(manager, ExitStack | AsyncExitStack):
                stacks = (held for held in vars(manager).values() if isinstance(held, deque))
                managers += _managers([part for s in stacks for entry in s for part in entry])
            else:
                pending.append(getattr(manager, "gen", None))  # made by @contextmanager


def _managers(stack: list[Any]) -> Iterator[Any]:
    """A frame holds a bound exit method, or from Python 3.14 its function and then its `self`."""
    exits = "__exit__", "__aexit__"
    for held, after in pairwise([*stack, None]):
        if type(held) is types.MethodType and held.__name__ in exits:
            yield held.__self__
        elif type(held) is types.FunctionType and any(
            getattr(type(after), name, None) is held for name in exits
        ):
            yield after


def call_off(signal: object) -> None:
    """Undo a wait that a coroutine has yielded, so that its end wakes nobody."""
    import asyncio

    if (abort := getattr(signal, "abort_func", None)) is not None:
        abort(lambda: None)
    elif asyncio.isfuture(signal):
        signal.cancel()  # as the cancellation of a task that awaited it would


class _TrioFuture:
    __slots__ = ("_done", "_lowlevel", "_task")

    def __init__(self, lowlevel: Any) -> None:
        self._lowlevel = lowlevel
        self._task = lowlevel.current_task()
        self._done = False

    def done(self) -> bool:
        return self._done

    def set_result(self, result: None, /) -> None:
        self._done = True
        self._lowlevel.reschedule(self._task)

    def _abort(self, raise_cancel: object) -> Any:
        self._done = True
        return self._lowlevel.Abort.SUCCEEDED

    def __await__(self) -> Generator[Any, None, Any]:
        waiting: Awaitable[Any] = self._lowlevel.wait_task_rescheduled(self._abort)
        return waiting.__await__()


class Waker:
    """Wakes the one task that waits on it. A wake-up that nobody waits for is lost."""

    __slots__ = ("_future",)

    def __init__(self) -> None:
        self._future: Future | None = None

    @property
    def waiting(self) -> bool:
        return self._future is not None and not self._future.done()

    def wait(self, backend: Backend) -> Future:
        self._future = backend.future()
        return self._future

    def wake(self) -> None:
        future = self._future
        if future is not None:
            self._future = None
            if not future.done():
                future.set_result(None)
