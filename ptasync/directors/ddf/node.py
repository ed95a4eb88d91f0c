"""One task under DDF: whether it can fire, and whether its readers have need of that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ptasync.directors.sdf.node import Node, is_short
from ptasync.kernel.channel import Channel
from ptasync.kernel.port import Output


class DynamicNode(Node):
    """It may produce any number of tokens, and never waits for room."""

    __slots__ = ("_last_met", "_last_short")

    def find_channels(self) -> None:
        super().find_channels()
        if not self.checked:  # a firing is then one step
            self.early, self.late = self.task.channels_in(), []
        self._last_short = self._last_met = 0

    def jammed(self) -> list[Channel]:
        return []

    def overproduced(self, port: Output[Any]) -> None:
        return None

    def is_enabled(self) -> bool:
        """Whether it has what its next step takes."""
        task = self.task
        if task.outcome is not None:
            return False
        if not self.checked:
            return not any(map(is_short, self.early))
        if task.due:
            return True
        needs = () if self.streaming or self.halfway or self.busy else self.early
        if (place := _find(needs, is_short, self._last_short)) is not None:
            self._last_short = place
            return False
        return self.can_move()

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
        return self.busy or not any(c.target.rate for c in (*self.early, *self.late))


def _find(channels: Sequence[Channel], test: Callable[[Channel], bool], start: int) -> int | None:
    """Look where the last search ended first, or many channels would each cost a whole search."""
    for step in range(len(channels)):
        if test(channels[place := (start + step) % len(channels)]):
            return place
    return None
