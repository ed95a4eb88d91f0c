"""Deadlock across workers, found in reports that were made at different moments.

Suppose that a task in a knot moves after its report, and take the first that does. A neighbour
has freed it, by something that it did before its own report. Then the two ends of their channel
disagree in the reports. So a knot in which all ends agree is real, whatever is in flight.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ptasync.cluster.channel_ends import Counts
from ptasync.cluster.part import Part
from ptasync.cluster.placement import DRIVER
from ptasync.directors.pn.deadlock import Search
from ptasync.lowlevel import Channel, Task

if TYPE_CHECKING:
    from ptasync.cluster.driver import Driver


class InnerSearch(Search):
    """A worker's search. It cannot see tokens in flight, even from a writer that is stuck."""

    def __init__(self, part: Part) -> None:
        super().__init__(part.top.pool, part.top.streams)
        self._part = part

    def waits(self, task: Task) -> list[Channel] | None:
        waits = super().waits(task)
        return None if waits is None or any(map(self._part.crosses, waits)) else waits


class SpanningSearch(Search):
    """The driver's search, which also sees the tasks that workers have reported as blocked."""

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver.top.pool, driver.top.streams)
        self._driver = driver

    def waits(self, task: Task) -> list[Channel] | None:
        driver = self._driver
        if task.stand_in is None:
            waits = super().waits(task)
        elif (status := driver.current(driver.owners[task])) is None or task.outcome is not None:
            return None
        else:
            numbers = None if task in self.streams.stuck else status.blocked.get(task.index)
            waits = None if numbers is None else [driver.channels[number] for number in numbers]
        return waits if waits is not None and all(map(self._is_settled, waits)) else None

    def _is_settled(self, channel: Channel) -> bool:
        number = self._driver.numbered.get(channel)
        if number is None:  # it only stands in for a channel
            return True
        writer, reader = self._driver.sides(channel)
        if writer == reader:
            return True
        counts = self._counts(writer, number)
        return counts is not None and counts == self._counts(reader, number)

    def _counts(self, part: int, number: int) -> Counts | None:
        if part == DRIVER:
            return self._driver.ends[number].counts()
        status = self._driver.current(part)
        return None if status is None else status.counts[number]

    def untie(self, knot: list[Task]) -> None:
        driver = self._driver
        waits = (channel for task in knot for channel in self.waits(task) or ())
        # A worker sees to those that are all its own.
        if knot[0].stand_in is None or any(map(driver.crosses, waits)):
            super().untie(knot)

    def may_free_itself(self, task: Task) -> bool:
        status = self._driver.statuses.get(self._driver.owners[task])
        return super().may_free_itself(task) or (
            status is not None and task.index in status.may_go_on
        )

    def run_dry(self, channel: Channel) -> None:
        super().run_dry(channel)
        self._driver.order_both_ends(channel, "dry")

    def leave(self, knot: list[Task]) -> None:
        super().leave(knot)
        self._driver.notify()
