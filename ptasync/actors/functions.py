"""Actors that apply a Python function to each token."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import field
from typing import Any, Generic

import anyio.to_thread
from typing_extensions import TypeVar

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output, T

U = TypeVar("U", default=Any)


def _awaitable_form(actor: Actor, f: Any, thread: bool) -> Callable[[Any], Awaitable[Any]] | None:
    """How to call `f` if a firing must wait for it, or None if it is a plain call."""
    if not callable(f):
        raise TypeError(f"it needs a function, and {f!r} is not one.")
    is_async = inspect.iscoroutinefunction(f) or inspect.iscoroutinefunction(type(f).__call__)
    if is_async and thread:
        raise TypeError("an async function does not block, so leave out thread=True.")
    actor._task.suspends = is_async or thread
    if thread:
        return lambda token: anyio.to_thread.run_sync(f, token, abandon_on_cancel=True)
    return f if is_async else None


class Map(Actor, Generic[T, U]):
    """output = f(input). `f` may be async. With `thread`, a blocking `f` runs in a thread."""

    input = Input[T]()
    output = Output[U]()
    f: Callable[[T], Awaitable[U]] | Callable[[T], U] = field(metadata={"shared": True})
    thread: bool = False

    def preinitialize(self) -> None:
        self._waits = _awaitable_form(self, self.f, self.thread)

    def fire(self) -> Awaitable[None] | None:
        if self.input.present:
            if self._waits is not None:
                return self._fire_later(self._waits(self.input.value))
            self.output.set(self.f(self.input._value))  # type: ignore[arg-type]
        return None

    async def _fire_later(self, result: Awaitable[U]) -> None:
        self.output.set(await result)


class Filter(Actor, Generic[T]):
    """Passes the tokens for which `f` is true. `f` and `thread` are as for `Map`."""

    input = Input[T]()
    output = Output[T]()
    f: Callable[[T], object] = field(metadata={"shared": True})
    thread: bool = False

    def preinitialize(self) -> None:
        self._waits = _awaitable_form(self, self.f, self.thread)

    def fire(self) -> Awaitable[None] | None:
        if self.input.present:
            if self._waits is not None:
                return self._fire_later(self._waits(self.input.value))
            if self.f(self.input._value):
                self.output.set(self.input._value)
        return None

    async def _fire_later(self, verdict: Awaitable[object]) -> None:
        if await verdict:
            self.output.set(self.input.value)
