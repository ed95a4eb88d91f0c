"""The loop that the streaming actors share."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import field
from datetime import timedelta
from fractions import Fraction
from inspect import iscoroutinefunction
from typing import Any, TypeAlias

from ptasync.kernel.actor import Actor
from ptasync.kernel.context import first, sleep
from ptasync.kernel.errors import EndOfStream, require_time
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import traits

Span: TypeAlias = Seconds | timedelta

CAPACITY = 100_000
"""The tokens or keys that an actor holds at most, unless it is told otherwise."""


@traits(safe_anywhere=True)
class Streaming(Actor):
    """Reacts to a token, to a deadline and to the end of its stream. Times are in ticks.

    No reaction awaits, and results wait in `unsent`. So the fields hold all of the state wherever
    the process waits, and a checkpoint may be taken there.
    """

    unsent: deque[tuple[str, Any]] = field(default_factory=deque, init=False)
    ended: bool = field(default=False, init=False)
    inline = True
    resumable = True
    _warned = False

    def _take(self, port: Input[Any], token: Any) -> None:
        """Call the user's functions first: if one raises, the state must be as it was."""
        raise NotImplementedError

    def _deadline(self) -> int | None:
        return None

    def _expire(self) -> None:
        """The deadline has come."""

    def _flush(self) -> None:
        """No more tokens will come."""

    def _wanted(self) -> list[Input[Any]]:
        """The inputs to read now, the most urgent first. With none, there must be a deadline."""
        return self.lowlevel.task.inputs

    async def run(self) -> None:
        timeline, unsent = self.lowlevel.task.timeline, self.unsent
        ports: dict[str, Any] = self.lowlevel.ports
        while True:
            while unsent:
                await ports[unsent[0][0]].send(unsent[0][1])
                unsent.popleft()
            deadline = self._deadline()
            if deadline is not None and deadline <= timeline.ticks:
                self._expire()
                continue
            wanted = [] if self.ended else self._wanted()
            if len(wanted) == 1 and self.lowlevel.task.operations.has_token(wanted[0]):
                token = await wanted[0].receive()
                self._arrive(wanted[0], token)
                continue
            left = None if deadline is None else self._until(deadline)
            if not wanted:
                if left is None:
                    return
                await sleep(left)
                continue
            try:
                port = await first(*wanted, timeout=left)
            except EndOfStream:
                self._catch_up()
                self.ended = True
                self._flush()
                continue
            if port is not None:
                self._arrive(port, await port.receive())

    def _until(self, deadline: int) -> Seconds:
        ticks = deadline - self._now()
        # A float is quicker than a fraction, and names the tick unless that is far off.
        return (
            self._seconds(ticks)
            if ticks < 2**45
            else ticks * self.lowlevel.task.engine.resolution.tick
        )

    def _arrive(self, port: Input[Any], token: Any) -> None:
        self._catch_up()
        self._take(port, token)

    def _catch_up(self) -> None:
        """A token that comes at the very time of a deadline comes after it."""
        while (deadline := self._deadline()) is not None and deadline <= self._now():
            self._expire()

    def _emit(self, port: Output[Any], token: Any) -> None:
        self.unsent.append((port.name, token))

    def _now(self) -> int:
        return self.lowlevel.task.timeline.ticks

    def _seconds(self, ticks: int) -> float:
        return self.lowlevel.task.timeline.resolution.seconds(ticks)

    def _span(self, name: str, span: Span) -> int:
        """Check a parameter that is a length of time, and return it in ticks."""
        seconds = in_seconds(span) if isinstance(span, timedelta) else span
        require_time(type(self).__name__, name, seconds, positive=True)
        ticks = self.lowlevel.task.timeline.resolution.ticks(seconds)
        if not ticks:
            raise ValueError(f"{name} is {seconds!r}, which is less than the time resolution.")
        return ticks

    def _warn_once(self, message: str, *args: object) -> None:
        if not self._warned:
            self._warned = True
            logger().warning(message, *args)

    def initialize(self) -> None:
        self._warned = False


def in_seconds(span: timedelta) -> Fraction:
    return Fraction(span // timedelta(microseconds=1), 10**6)


def is_plain_function(f: object) -> bool:
    return callable(f) and not (iscoroutinefunction(f) or iscoroutinefunction(type(f).__call__))


def require_function(name: str, f: object, optional: bool = True) -> None:
    if not (f is None and optional) and not is_plain_function(f):
        raise TypeError(f"{name} must be a plain function of a token, and {f!r} is not one.")


def key_of(key: Callable[[Any], Hashable] | None, token: Any) -> Hashable:
    if key is None:
        return None
    found = key(token)
    hash(found)  # fail now, while nothing has changed
    return found
