"""One task under DDF: whether it can fire, and whether its readers have need of that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ptasync.directors.sdf.node import Node
from ptasync.kernel.port import Output
from ptasync.lowlevel import Channel


class DynamicNode(Node):
    """It may produce any number of tokens, and never waits for room."""

    __slots__ = ("_last_met", "_last_short", "neighbours")

    def find_channels(self) -> None:
        super().find_channels()
        if not self.checked:  # a firing is then one step
            self.early, self.late = self.task.channels_in(), []
        self._last_short = self._last_met = 0
        writers = (channel.source.task for channel in self.task.channels_in())
        self.neighbours = {self.task, *writers, *self.task.readers()}

    def full_outputs(self) -> list[Channel]:
        return []

    def overproduced(self, port: Output[Any]) -> None:
        return None

    def is_enabled(self) -> bool:
        """Whether it has what its next step takes."""
        task = self.task
        if task.outcome is not None:
            return False
        if task.due and self.checked:
            return True
        if task.is_process or (self.checked and (self.halfway or not self.early or self.busy)):
            return self.can_move()
        if (place := _find(self.early, self._lacks, self._last_short)) is not None:
            self._last_short = place
            return False
        return not (self.checked and self.streaming) or self.can_move()

    def _lacks(self, channel: Channel) -> bool:
        """A composite takes the last tokens of a stream however few."""
        return len(channel.buffer) < channel.target.rate and not (self.streaming and channel.ended)

    def is_deferrable(self, satisfies: Callable[[Channel], bool]) -> bool:
        """Whether one of its readers has enough of its tokens already."""
        if self.halfway or (self.checked and self.task.due):
            return False
        if (place := _find(self.onward, satisfies, self._last_met)) is not None:
            self._last_met = place
        return place is not None

    def needs_no_token(self) -> bool:
        if self.halfway:
            return False
        for channel in self.early:
            if channel.target.rate:
                return self.busy
        return self.busy or not any(channel.target.rate for channel in self.late)


def _find(channels: Sequence[Channel], test: Callable[[Channel], bool], start: int) -> int | None:
    """Look where the last search ended first, or many channels would each cost a whole search."""
    if len(channels) == 1:
        return 0 if test(channels[0]) else None
    for step in range(len(channels)):
        if test(channels[place := (start + step) % len(channels)]):
            return place
    return None
