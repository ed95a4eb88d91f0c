"""A channel whose tokens carry their times."""

from __future__ import annotations

from collections import deque
from copy import deepcopy
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import ModelError
from ptasync.kernel.time import FOREVER
from ptasync.lowlevel import Channel, Saved

if TYPE_CHECKING:
    from ptasync.directors.dde import DDE
    from ptasync.directors.dde.process import LogicalProcess

Stamp: TypeAlias = tuple[int, int]
"""(ticks, phase). Microstep m has phase 2m for its tokens, and 2m + 1 for the ends after them."""

NEVER: Stamp = FOREVER, 0


def capacities(channel: Channel) -> tuple[int, int]:
    """What a channel starts at, and what it may grow to."""
    director = cast("DDE", channel.target.task.director)
    first = channel.requested_capacity or min(director.capacity, director.max_capacity)
    if first > director.max_capacity:
        raise ModelError(
            f"{channel.name} needs room for {first} tokens, but max_capacity is "
            f"{director.max_capacity}. Raise max_capacity."
        )
    return first, director.max_capacity


class TimedQueue:
    """Tokens in order of time. Behind them is the writer's promise: its latest null message.

    One token over the capacity is the one that a blocked writer has in its hand.
    """

    def __init__(
        self,
        channel: Channel,
        writer: LogicalProcess,
        reader: LogicalProcess,
        early: bool,
        lookahead: int,
    ) -> None:
        self.channel = channel
        self.writer = writer
        self.reader = reader
        self.early = early  # the reader's fire() needs it, and not only its postfire()
        self.lookahead = lookahead
        self.tokens: deque[tuple[Stamp, Any]] = deque()
        self.end = NEVER
        self.stalled = 0  # rounds for which the writer has been waiting for room
        channel.capacity, self._most = capacities(channel)

    @property
    def head(self) -> Stamp:
        """When the next thing that has been sent is for."""
        return self.tokens[0][0] if self.tokens else self.end

    @property
    def silent(self) -> bool:
        return not self.tokens and self.end is NEVER

    @property
    def time(self) -> Stamp:
        """Nothing earlier than this is still to be read."""
        if self.tokens:
            return self.tokens[0][0]
        return self.writer.promise if self.end is NEVER else self.end

    @property
    def overfull(self) -> bool:
        return len(self.tokens) > self.channel.capacity

    def effect(self, stamp: Stamp) -> Stamp:
        """The soonest that what comes at `stamp` can show in the reader's outputs."""
        if stamp >= NEVER:
            return NEVER
        if self.lookahead:
            return stamp[0] + self.lookahead, 0
        return stamp if self.early else (stamp[0], stamp[1] | 1)

    def put(self, stamp: Stamp, token: Any) -> None:
        channel = self.channel
        if not channel.abandoned:
            self.tokens.append((stamp, deepcopy(token) if channel.copies else token))
            channel.sent += 1
            self.stalled = 0
            channel.high_water = max(channel.high_water, min(len(self.tokens), channel.capacity))

    def save(self) -> Saved:
        end = None if self.end is NEVER else self.end
        return {
            "tokens": list(self.tokens),
            "end": end,
            "stalled": self.stalled,
            "capacity": self.channel.capacity,
        }

    def load(self, saved: Saved) -> None:
        self.tokens = deque((stamp, read_only(token)) for stamp, token in saved["tokens"])
        self.end, self.stalled = saved["end"] or NEVER, saved["stalled"]
        self.channel.capacity = saved["capacity"]

    def grow(self) -> None:
        """Double the capacity, as far as its limit allows."""
        channel = self.channel
        if channel.capacity >= self._most:
            return
        channel.grow(min(2 * channel.capacity, self._most))
        channel.high_water = max(channel.high_water, len(self.tokens))
        self.reader.task.engine.probes.growth(channel)
