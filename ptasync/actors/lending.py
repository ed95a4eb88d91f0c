"""Lets the optimiser take the items of an `Iterate` that waits, without waking it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

from numpy import ndarray

from ptasync.actors.sources import Iterate
from ptasync.kernel.channel import read_only
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Task


def lends_items(task: Task) -> bool:
    """Whether a task is a process that only sends a sequence, and lets others take from it."""
    source = task.actor
    if type(source) is not Iterate or task.outcome is not None:
        return False
    port = source.output
    return source._lends and port.rate == 1 and not any(c.copies for c in port.channels)


class Items:
    """What an `Iterate` has still to send. The last is left to it, so that it ends by itself."""

    def __init__(self, task: Task) -> None:
        self.source = cast("Any", task.actor)
        self.port: Input[Any] | Output[Any] = self.source.output

    def available(self) -> int:
        source = self.source
        if not source._idle or source.lowlevel.task.fiber.cancelled:
            return 0
        return int(len(source._sequence) - source._position - 1)

    def peek(self, count: int) -> Iterable[Any]:
        start = self.source._position
        items: Iterable[Any] = self.source._sequence[start : start + count]
        if type(items) is range or (type(items) is ndarray and items.dtype != object):
            return read_only(items)  # type: ignore[no-any-return]
        return map(read_only, items) if ndarray in set(map(type, items)) else items

    def pieces(self, count: int) -> list[Iterable[Any]]:
        return [self.peek(count)]

    def consume(self, count: int) -> None:
        self.source._position += count
