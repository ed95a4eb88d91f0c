"""Where a region's tokens come from. They stay there until their pass is complete."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

from ptasync.actors.lending import Items, lends_items
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Channel


class ChannelFeed:
    """A channel into a region. Behind its tokens may stand the `items` of its writer."""

    def __init__(self, channel: Channel, deep: bool) -> None:
        self.channel = channel
        self.port: Input[Any] | Output[Any] = channel.target
        writer = channel.source.task
        self.items = Items(writer) if deep and lends_items(writer) else None

    def available(self) -> int:
        channel = self.channel
        if self.items is None or channel.source.sole_queue is not channel:  # others hear them too
            return len(channel.buffer)
        return len(channel.buffer) + self.items.available()

    def peek(self, count: int) -> Iterable[Any]:
        pieces = self.pieces(count)
        return pieces[0] if len(pieces) == 1 else chain(*pieces)

    def pieces(self, count: int) -> list[Iterable[Any]]:
        buffer = self.channel.buffer
        if self.items is None or count <= len(buffer):
            return [list(islice(buffer, count))]
        rest = self.items.peek(count - len(buffer))
        return [buffer, rest] if buffer else [rest]

    def consume(self, count: int) -> None:
        channel = self.channel
        buffer = channel.buffer
        if (beyond := count - len(buffer)) >= 0:
            buffer.clear()
        else:
            for _ in range(count):
                buffer.popleft()
        if self.items is not None and beyond > 0:
            self.items.consume(beyond)
            channel.sent += beyond
        if count and channel.waiting_writer is not None:
            channel.wake_writer()
