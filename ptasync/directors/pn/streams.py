"""The end of a stream, in both directions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

from ptasync.kernel import graph
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Channel, Level, Task


class Streams:
    """A finished writer ends its streams. A writer whose readers have all finished is stopped.

    So is a whole cycle once nobody outside it is left to read it: its members would otherwise
    keep each other going for ever.
    """

    def __init__(self, level: Level) -> None:
        self.stuck: set[Task] = set()  # waiting for good, and to be left so
        self.limited = False
        self.withheld: set[Task] = set()  # kept waiting by a change, which will let them go
        self.held_back: set[Task] = set()  # kept waiting by the optimiser, likewise
        self.asking: set[Task] = set()  # processes that wait for a change of their own
        self.instead_of_abandoning: Callable[[Task], None] | None = None  # a reader's channels
        self._level = level
        self._unread: set[Channel] = set()
        self._open = Counter(channel.source.task for channel in level.channels)
        self._group: dict[Task, int] = {}
        self._find_groups()

    def _find_groups(self) -> None:
        """After a change they are found again only when needed, as that takes the whole level."""
        if self._group:
            return
        level = self._level
        self._members = graph.components([level.entry, *level.tasks], Task.readers)
        for number, members in enumerate(self._members):
            self._group.update(dict.fromkeys(members, number))
        crossing = [channel for channel in level.channels if self._crosses(channel)]
        self._fed = {self._group[channel.target.task] for channel in crossing}
        read = (channel for channel in crossing if channel not in self._unread)
        self._open_from_group = Counter(self._group[channel.source.task] for channel in read)

    def unlink(self, channel: Channel, writer: Task) -> None:
        """A change has taken the channel from `writer`."""
        if channel in self._unread:
            self._unread.remove(channel)
        else:
            self._open[writer] -= 1

    def link(self, channel: Channel) -> None:
        """A change has given the channel to its writer."""
        if channel.abandoned:
            self._unread.add(channel)
        else:
            self._open[channel.source.task] += 1

    def changed(self, removed: list[Task]) -> None:
        self._group, self._members = {}, []
        for task in removed:
            self.stuck.discard(task)
            del self._open[task]

    def stop_if_unread(self, task: Task) -> None:
        if not self._open[task] and any(port.channels for port in task.outputs):
            self._stop(task)

    def is_source(self, task: Task) -> bool:
        """Whether nothing feeds the task but a cycle that it is part of."""
        self._find_groups()
        return task in self._group and self._group[task] not in self._fed

    def height(self, task: Task) -> tuple[int, int]:
        """A key that is greater for a task than for those downstream of it."""
        self._find_groups()
        return self._group.get(task, -1), -task.index

    def finished(self, task: Task) -> None:
        for channel in task.channels_out():
            channel.end()
        self.stop_reading(task)

    def stop_reading(self, task: Task) -> None:
        if self.instead_of_abandoning is not None:
            self.instead_of_abandoning(task)
            return
        for channel in task.channels_in():
            if channel in self._unread:
                continue
            writer = channel.source.task
            if writer.inputs and writer.outcome is None:  # it may be part of a cycle
                self._find_groups()
            self._unread.add(channel)
            channel.abandon()
            self._open[writer] -= 1
            if not self._open[writer]:
                self._stop(writer)
            if self._group and self._crosses(channel):
                group = self._group[writer]
                self._open_from_group[group] -= 1
                if not self._open_from_group[group]:
                    for member in self._members[group]:
                        self._stop(member)

    def limit(self, task: Task, most: int, resumed: bool = False) -> None:
        """End a process once each port has sent `most` tokens, or one tries to send more."""
        left = {port: most for port in task.outputs if port.connected or port.probe}

        def sent_before(port: Output[Any]) -> int:
            return max((channel.sent for channel in port.channels if resumed), default=0)

        def finish() -> None:
            self.limited = True
            for port in left:
                port.send_into(())
            self._stop(task)

        def count(port: Output[Any], tokens: int) -> None:
            left[port] -= tokens
            if not left[port]:
                self.limited = True
                port.send_into([_Overdraft(port, finish)])
                for channel in port.channels:
                    channel.end()
                if not any(left.values()):
                    finish()

        for port in left:
            port.probe.add(lambda _, port=port: count(port, 1))  # type: ignore[misc]
            count(port, min(sent_before(port), most))

    def _crosses(self, channel: Channel) -> bool:
        return self._group[channel.source.task] != self._group[channel.target.task]

    def _stop(self, task: Task) -> None:
        if task.fiber is not None and task not in self.stuck:
            task.fiber.cancel()


class _Overdraft(Channel):
    """Stands in for the channels of a port that has sent all that it may."""

    __slots__ = ("_on_token",)

    def __init__(self, port: Output[Any], on_token: Callable[[], None]) -> None:
        super().__init__(port, Input())
        self._on_token = on_token

    def put(self, token: Any) -> None:
        self._on_token()
