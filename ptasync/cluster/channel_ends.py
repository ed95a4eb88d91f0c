"""The two ends of a channel whose writer and reader are in different processes.

The writer's end keeps a place for each token until the reader has taken it and sent credit. So
the channel as a whole has its one capacity, and blocks its writer as it would in one process.

A channel that drops is credited on arrival instead. Both ends shed what is over the capacity, which
leaves the reader the tokens that one queue would have.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any, TypeAlias

from ptasync.kernel.channel import read_only
from ptasync.lowlevel import Channel

_OLDEST = 0.2  # seconds
_CREDIT_PATIENCE = 0.005

Counts: TypeAlias = tuple[int, int, bool]
"""Tokens sent, tokens taken, and whether it has ended. Both ends agree if nothing is in flight."""


class _Placeholder:
    def __repr__(self) -> str:
        return "<in another process>"


PLACEHOLDER = _Placeholder()
"""Holds a token's place."""


class Batch:
    """Tokens or credit that are yet to be sent. A message is dear, so a growing batch is kept."""

    def __init__(self, patience: float) -> None:
        self._patience = patience  # seconds without growth
        self._size, self._since, self._grown = 0, 0.0, 0.0

    def wait(self, size: int, capacity: int, now: float) -> float | None:
        """The seconds until it should be looked at again, or None if it is to be sent now."""
        if not self._size:
            self._since = now
        growing = size > self._size
        if growing:
            self._size, self._grown = size, now
        left = self._grown + self._patience - now
        if 2 * size < capacity and now < self._since + _OLDEST and (growing or left > 0):
            return max(left, 0.0)
        return None

    def clear(self) -> None:
        self._size = 0


class Outgoing:
    """It waits on its channel in the reader's place, to be woken by a token or the end."""

    def __init__(self, channel: Channel, peer: int, notify: Callable[[], None]) -> None:
        self.channel, self.peer, self.wake = channel, peer, notify
        self._shipped = len(channel.buffer)  # both ends begin with the same tokens
        if channel.drop is not None:
            channel.buffer.clear()
        self._credited = 0
        self._told_end = channel.ended
        self.batch = Batch(0.0)  # it waits only while each turn of the loop brings more
        self.listen()

    def listen(self) -> None:
        self.channel.waiting_reader = self  # type: ignore[assignment]

    @property
    def pending(self) -> int:
        flying = 0 if self.channel.drop else self._shipped - self._credited
        return len(self.channel.buffer) - flying

    def take(self) -> list[Any]:
        """The tokens that may leave now."""
        channel, flying = self.channel, self._shipped - self._credited
        buffer = channel.buffer
        if channel.drop is None:
            tokens = list(islice(buffer, flying, None)) if len(buffer) > flying else []
        else:  # the writer never waits, so tokens that cannot leave yet stay to be dropped
            room = len(buffer) if channel.ended else channel.capacity - flying
            tokens = [buffer.popleft() for _ in range(min(room, len(buffer)))]
        self._shipped += len(tokens)
        return tokens

    def has_just_ended(self) -> bool:
        told, self._told_end = self._told_end, self.channel.ended
        return self._told_end and not told

    def credit(self, count: int, dropped: int = 0) -> None:
        self._credited += count
        self.channel.dropped += dropped
        if self.channel.drop is None:
            for _ in range(count):
                self.channel.buffer.popleft()
            self.channel.wake_writer()

    def counts(self) -> Counts:
        channel = self.channel
        if channel.drop is None:
            return self._credited + len(channel.buffer), self._credited, channel.ended
        return self._shipped + len(channel.buffer), self._credited, channel.ended


class Incoming:
    """It waits on its channel in the writer's place, to be woken when a token is taken."""

    outside = True  # as a writer, it is none for which time waits: the driver sees to the real one

    def __init__(self, channel: Channel, peer: int, notify: Callable[[], None]) -> None:
        self.channel, self.peer, self.wake = channel, peer, notify
        self._received = len(channel.buffer)
        self._dropped = 0  # and not yet told to the writer's end, which keeps the count
        self._credited = 0
        self.batch = Batch(_CREDIT_PATIENCE)
        self.listen()

    def listen(self) -> None:
        self.channel.waiting_writer = self  # type: ignore[assignment]

    def deliver(self, tokens: list[Any]) -> None:
        channel = self.channel
        self._received += len(tokens)
        if channel.ended:  # it has run dry, and its writer has not heard so yet
            return
        before = channel.dropped
        if channel.copies:
            for token in tokens:
                channel.put(token)
        else:
            channel.extend(list(map(read_only, tokens)))
        self._dropped += channel.dropped - before
        channel.sent -= channel.dropped - before
        channel.dropped = before

    @property
    def pending(self) -> int:
        """A reader may give tokens back, and those have been credited already."""
        untaken = 0 if self.channel.drop else len(self.channel.buffer)
        return max(self._received - untaken - self._credited, 0)

    def take_credit(self) -> tuple[int, int]:
        """The arguments of `Outgoing.credit`."""
        pending, dropped, self._dropped = self.pending, self._dropped, 0
        self._credited += pending
        return pending, dropped

    def counts(self) -> Counts:
        return self._received, self._credited + self.pending, self.channel.ended
