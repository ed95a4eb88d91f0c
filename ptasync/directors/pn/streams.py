"""The end of a stream, in both directions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from ptasync.kernel import graph
from ptasync.kernel.channel import Channel
from ptasync.kernel.director import Level
from ptasync.kernel.port import Input, Output
from ptasync.kernel.task import Task


class Streams:
    """A finished writer ends its streams. A writer whose readers have all finished is stopped.

    So is a whole cycle once nobody outside it is left to read it: its members would otherwise
    keep each other going for ever.
    """

    def __init__(self, level: Level) -> None:
        self.stuck: set[Task] = set()  # waiting for good, and to be left so
        self.limited = False
        self._unread: set[Channel] = set()
        self._group: dict[Task, int] = {}
        self._members = graph.components([level.entry, *level.tasks], _readers)
        for number, members in enumerate(self._members):
            self._group.update(dict.fromkeys(members, number))
        crossing = [channel for channel in level.channels if self._crosses(channel)]
        self._fed = {self._group[channel.target._task] for channel in crossing}
        self._open = Counter(channel.source._task for channel in level.channels)
        self._open_from_group = Counter(self._group[channel.source._task] for channel in crossing)

    def is_source(self, task: Task) -> bool:
        """Whether nothing feeds the task but a cycle that it is part of."""
        return self._group[task] not in self._fed

    def height(self, task: Task) -> tuple[int, int]:
        """A key that is greater for a task than for those downstream of it."""
        return self._group[task], -task.index

    def finished(self, task: Task) -> None:
        for channel in task.channels_out():
            channel.end()
        self.stop_reading(task)

    def stop_reading(self, task: Task) -> None:
        for channel in task.channels_in():
            if channel in self._unread:
                continue
            self._unread.add(channel)
            channel.abandon()
            writer = channel.source._task
            self._open[writer] -= 1
            if not self._open[writer]:
                self._stop(writer)
            if self._crosses(channel):
                group = self._group[writer]
                self._open_from_group[group] -= 1
                if not self._open_from_group[group]:
                    for member in self._members[group]:
                        self._stop(member)

    def limit(self, task: Task, most: int) -> None:
        """End a process once each port has sent `most` tokens, or one tries to send more."""
        left = {port: most for port in task.outputs if port.connected or port._taps}

        def finish() -> None:
            self.limited = True
            for port in left:
                port._send_into(())
            self._stop(task)

        def count(port: Output[Any], tokens: int) -> None:
            left[port] -= tokens
            if not left[port]:
                self.limited = True
                port._send_into([_Tripwire(port, finish)])
                port._bypass_shortcut()
                for channel in port._links:
                    channel.end()
                if not any(left.values()):
                    finish()

        for port in left:
            port._taps.append(lambda _, port=port: count(port, 1))  # type: ignore[misc]
            port._send_into(port._links)
            count(port, 0)

    def _crosses(self, channel: Channel) -> bool:
        return self._group[channel.source._task] != self._group[channel.target._task]

    def _stop(self, task: Task) -> None:
        if task.fiber is not None and task not in self.stuck:
            task.fiber.cancel()


class _Tripwire(Channel):
    """Stands in for the channels of a port that has sent all that it may."""

    __slots__ = ("_tripped",)

    def __init__(self, port: Output[Any], tripped: Callable[[], None]) -> None:
        super().__init__(port, Input())
        self._tripped = tripped

    def put(self, token: Any) -> None:
        self._tripped()


def _readers(task: Task) -> Iterator[Task]:
    return (channel.target._task for channel in task.channels_out())
