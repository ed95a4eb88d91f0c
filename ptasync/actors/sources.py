"""Actors that produce tokens of their own."""

from __future__ import annotations

import operator
import sys
from collections import abc
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Generator,
    Iterable,
    Iterator,
)
from contextlib import suppress
from dataclasses import field
from io import IOBase
from itertools import islice
from typing import Any, Generic, NamedTuple

import anyio
import numpy as np
from numpy import ndarray

from ptasync.actors.blocks import Declined, as_block, exactly, number
from ptasync.actors.threads import ActorThread
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.lowlevel import traits

_END: Any = object()
_CLOSING_SECONDS = 5.0
_STUCK_SECONDS = 0.25


def _close(iterator: Iterator[Any]) -> None:
    if isinstance(iterator, Generator):
        iterator.close()


def _place(items: Any) -> object:
    """Where a file stands: one that has been wound back can be read again."""
    with suppress(AttributeError, OSError, ValueError):
        return items.tell() if isinstance(items, IOBase) else None
    return None


def _is_endless(items: object) -> bool:
    return isinstance(items, range) and bool(items[sys.maxsize :])


@traits(
    safe_anywhere=True,
    saved=("_position",),
    not_resumable="its items are no sequence, so it cannot find its place again. Give it a list",
)
class Iterate(Actor, Generic[T]):
    """Sends the items of an iterable or an async iterable, and then finishes.

    With `thread`, each item is fetched in a worker thread: use it if fetching blocks. A generator
    is closed when the actor stops, and so can serve only one run. Nor can any other iterator, such
    as a `map` or a file, serve again once a run has taken its last item.
    """

    output = Output[T]()
    items: Iterable[T] | AsyncIterable[T] = field(metadata={"shared": True})
    thread: bool = field(default=False, kw_only=True)

    _used_up = _used_up_at = _END  # not fields, as they must outlast a run
    _idle = False

    def preinitialize(self) -> None:
        if not isinstance(self.items, AsyncIterable | Iterable) and not hasattr(
            self.items, "__getitem__"
        ):
            call = " Call it first." if callable(self.items) else ""
            raise TypeError(f"{self.items!r} is not iterable.{call}")
        if self._used_up is self.items and self._used_up_at == _place(self.items):
            kind = "generator" if isinstance(self.items, Generator | AsyncGenerator) else "iterator"
            raise ValueError(
                f"its {kind} was used up by an earlier run. Give it a list, or a new {kind}."
            )
        self.inline = not (self.thread or isinstance(self.items, AsyncIterable))
        self.resumable = isinstance(self.items, abc.Sequence | ndarray | dict)

    @property
    def _lends(self) -> bool:
        """Whether the optimiser may take items, and move `_position` on, while it is `_idle`."""
        plain = type(self.items) in (list, tuple, range, ndarray) and not self.thread
        # len() fails on a range as long as for ever, and on an array with no axis.
        plain = plain and getattr(self.items, "ndim", 1) > 0 and not _is_endless(self.items)
        return plain and not self.lowlevel.task.interceptors

    def initialize(self) -> None:
        self._position = 0

    async def run(self) -> None:
        if self._lends:
            await self._from_sequence(self.items)
            return
        if isinstance(self.items, Generator | AsyncGenerator):
            self._used_up, self._used_up_at = self.items, None
        if isinstance(self.items, AsyncIterable):
            await self._from_async(self.items)
        else:  # a sequence goes on from where a checkpoint found it
            rest = islice(self.items, self._position, None) if self.resumable else self.items
            await (self._from_thread if self.thread else self._from_iterable)(rest)
        # Another model's Outlet fills again with that model's next run.
        if isinstance(self.items, Iterator | AsyncIterator) and not isinstance(self.items, Actor):
            self._used_up, self._used_up_at = self.items, _place(self.items)

    async def _from_iterable(self, items: Iterable[T]) -> None:
        iterator = iter(items)
        send = self.output.send
        try:
            for item in iterator:
                await send(item)
                self._position += 1
        finally:
            _close(iterator)

    async def _from_sequence(self, items: Any) -> None:
        """It waits for room before it takes an item, so that it waits with empty hands."""
        self._sequence, self._position, output = items, 0, self.output
        fiber: Any = self.lowlevel.task.fiber
        while self._position < len(items):
            queue = output.sole_queue
            if queue is not None and len(queue.buffer) >= queue.capacity:
                self._idle, queue.waiting_writer = True, fiber
                try:
                    await fiber.park(queue)
                finally:
                    self._idle = False
            else:
                await output.send(items[self._position])
                self._position += 1

    async def _from_thread(self, items: Iterable[T]) -> None:
        thread = ActorThread(self.lowlevel.task.name)
        iterator: Iterator[T] = iter(())
        try:
            iterator = await thread.call(iter, items)
            while (item := await thread.call(next, iterator, _END)) is not _END:
                await self.output.send(item)
                self._position += 1
        finally:
            try:
                # A quick fetch is waited for. A stuck one closes the generator when it returns.
                patience = _STUCK_SECONDS if thread.busy else _CLOSING_SECONDS
                with anyio.move_on_after(patience, shield=True):
                    await thread.call(_close, iterator)
            finally:
                thread.retire()

    async def _from_async(self, items: AsyncIterable[T]) -> None:
        iterator = aiter(items)
        # The scope is entered first, since a generator may hold scopes of its own across a yield.
        with anyio.CancelScope() as closing:
            try:
                while (item := await anext(iterator, _END)) is not _END:
                    await self.output.send(item)
            finally:
                if isinstance(iterator, AsyncGenerator):
                    closing.shield, closing.deadline = True, anyio.current_time() + _CLOSING_SECONDS
                    await iterator.aclose()
        if closing.cancelled_caught:
            raise TimeoutError(f"closing its generator took more than {_CLOSING_SECONDS:g} s")


class Const(Actor, Generic[T]):
    """output = value, at every firing, or whenever a connected `trigger` is present."""

    trigger = Input[Any](optional=True)
    output = Output[T]()
    value: T

    def fire(self) -> None:
        if self.trigger.present or self.trigger.channel is None:
            self.output.set(self.value)

    def fire_formula(self) -> str:
        return "{self}.value"

    def fire_block(self, count: int) -> None:
        block: Any = np.repeat(as_block([self.value]).array, count)
        self.output.set(block)


class Ramp(Actor):
    """output = init, init + step, init + 2 step, ..., and after `limit` tokens it finishes.

    It counts every firing, or those at which a connected `trigger` is present.
    """

    trigger = Input[Any](optional=True)
    output = Output[Any]()
    init: Any = 0
    step: Any = 1
    limit: int | None = None
    count: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        if self.limit is not None:
            require_count("Ramp", "limit", self.limit, least=0)
        try:
            self.init + 0 * self.step
        except (TypeError, ValueError):
            raise TypeError(
                f"step, {self.step!r}, cannot be added to init, {self.init!r}."
            ) from None

    def initialize(self) -> None:
        if self.limit == 0:
            raise EndOfStream

    def fire(self) -> None:
        if self.limit is not None and self.count >= self.limit:  # it has been lowered
            raise EndOfStream
        if self.trigger.present or self.trigger.channel is None:
            self.output.set(self.init + self.count * self.step)

    def postfire(self) -> None:
        if self.output.tokens:
            self.count += 1
            if self.count == self.limit:
                raise EndOfStream

    def fire_block(self, count: int) -> None:
        if self.limit is not None and self.limit <= self.count + count:
            raise Declined
        counts = as_block(range(self.count, self.count + count)).array
        steps = exactly(operator.mul, counts, number(self.step))
        self.output.set(exactly(operator.add, number(self.init), steps))

    def postfire_block(self, count: int) -> None:
        self.count += count


class Sequence(Actor, Generic[T]):
    """output = the next of `values`, at every firing, or whenever a connected `trigger` is present.

    After the last it finishes, unless it is to `repeat` them all or `hold` that one.
    """

    trigger = Input[Any](optional=True)
    output = Output[T]()
    values: abc.Sequence[T]
    repeat: bool = field(default=False, kw_only=True)
    hold: bool = field(default=False, kw_only=True)
    index: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        if isinstance(self.values, abc.Mapping) or not hasattr(self.values, "__getitem__"):
            raise TypeError(f"values must be a list, not {self.values!r}. Iterate takes the rest.")
        if self.repeat and self.hold:
            raise ValueError("it cannot both repeat its values and hold the last. Choose one.")

    def initialize(self) -> None:
        if not len(self.values):
            raise EndOfStream

    def _triggered(self) -> bool:
        return self.trigger.present or self.trigger.channel is None

    def fire(self) -> None:
        if not self._triggered():
            return
        if self.index < len(self.values):
            self.output.set(self.values[self.index])
        elif len(self.values) and (self.repeat or self.hold):  # it has been given fewer values
            self.output.set(self.values[-1])
        else:
            raise EndOfStream

    def postfire(self) -> None:
        if not self._triggered():
            return
        if self.index + 1 < len(self.values):
            self.index += 1
        elif self.repeat:
            self.index = 0
        elif not self.hold:
            raise EndOfStream

    def fire_block(self, count: int) -> None:
        start, end, length = self.index, self.index + count, len(self.values)
        if end < length:
            block: Any = as_block(self.values[start:end]).array
        elif self.repeat and start < length:
            turn = [*self.values[start:], *self.values[: min(start, end - length)]]
            block = np.tile(as_block(turn).array, count // len(turn) + 1)[:count]
        else:
            raise Declined
        self.output.set(block)

    def postfire_block(self, count: int) -> None:
        self.index = (self.index + count) % len(self.values)


class CurrentTime(Actor):
    """output = the model time, at every firing, or whenever a connected `trigger` is present."""

    trigger = Input[Any](optional=True)
    output = Output[float]()

    def fire(self) -> None:
        if self.trigger.present or self.trigger.channel is None:
            self.output.set(self.lowlevel.task.timeline.seconds)


class Stamped(NamedTuple, Generic[T]):
    """A token with its instant."""

    time: float
    microstep: int
    value: T


class Timestamp(Actor, Generic[T]):
    """output = `Stamped(time, microstep, value)`, a named tuple, so `WriteCSV` gives a header."""

    input = Input[T]()
    output = Output[Stamped[T]]()

    def fire(self) -> None:
        if self.input.present:
            timeline = self.lowlevel.task.timeline
            self.output.set(Stamped(timeline.seconds, max(timeline.microstep, 0), self.input.token))
