"""Continuous signals drawn through samples with straight lines."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import field
from itertools import pairwise
from typing import Any

import numpy as np

from ptasync.actors._parameters import require_list
from ptasync.actors.blocks import widened
from ptasync.actors.continuous import as_state
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_time
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Cadence, Seconds
from ptasync.lowlevel import traits


@traits(timed=True)
class PiecewiseLinear(Actor):
    """output = values[k] at model time times[k], and a straight line in between.

    A time given twice makes a jump. The ends are held, unless it repeats with `period`.
    No solver steps over a corner.
    """

    output = Output[Any]()
    times: Any
    values: Any
    period: Seconds | None = field(default=None, kw_only=True)
    ahead: int = field(default=0, init=False)  # the next corner, counted through the repeats

    def preinitialize(self) -> None:
        require_list("times", self.times)
        require_list("values", self.values)
        resolution, times = self.lowlevel.task.timeline.resolution, list(self.times)
        for time in times:
            require_time("PiecewiseLinear", "each of times", time)
        self._ticks = [resolution.ticks(time) for time in times]
        self._values = [as_state(value, "each of values") for value in self.values]
        if not times or len(times) != len(self._values):
            raise ValueError("times and values must have the same length, one or more.")
        if len({np.shape(value) for value in self._values} - {()}) > 1:
            raise ValueError("the arrays among values must all have the same shape.")
        if any(before > after for before, after in pairwise(times)):
            raise ValueError("times must be in order. Give a time twice for a jump.")
        if self.period is not None:
            require_time("PiecewiseLinear", "period", self.period, positive=True)
            if times[0] < 0 or times[-1] > self.period:
                raise ValueError(f"times must lie between 0 and the period, {self.period!r}.")
            self._cycles = Cadence(resolution, 0, self.period)

    def initialize(self) -> None:
        self.lowlevel.task.always = self.output.continuous = True
        self._head_for(self._after(self.lowlevel.task.timeline.ticks - 1))

    def _corner(self, index: int) -> tuple[int, Any]:
        if self.period is None:
            index = min(max(index, 0), len(self._ticks) - 1)
            return self._ticks[index], self._values[index]
        cycle, index = divmod(index, len(self._ticks))
        ticks = min(self._cycles[cycle] + self._ticks[index], self._cycles[cycle + 1])
        return ticks, self._values[index]

    def _after(self, ticks: int) -> int:
        """The first corner that is later than `ticks`."""
        if self.period is None:
            return bisect_right(self._ticks, ticks)
        count = len(self._ticks)
        cycle = int(self.lowlevel.task.timeline.resolution.seconds(ticks) // self.period) - 1
        near = range(cycle * count, (cycle + 4) * count)
        return near.start + bisect_right(near, ticks, key=lambda index: self._corner(index)[0])

    def _head_for(self, index: int) -> None:
        self.ahead = index
        if self.period is not None or index < len(self._ticks):
            self.lowlevel.task.timeline.request(self.lowlevel.task, self._corner(index)[0])

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        ahead = self._after(timeline.ticks) if self.lowlevel.task.due else self.ahead
        (start, first), (end, last) = self._corner(ahead - 1), self._corner(ahead)
        if not start <= timeline.ticks <= end:  # beyond its ends, or `times` has been changed
            ahead = self._after(timeline.ticks)
            (start, first), (end, last) = self._corner(ahead - 1), self._corner(ahead)
        x = (timeline.ticks - start + timeline.fraction) / (end - start) if end > start else 1.0
        self.output.set(last if x == 1 else first + x * (last - first))

    def postfire(self) -> None:
        if self.lowlevel.task.due:
            self._head_for(self._after(self.lowlevel.task.timeline.ticks))


class FirstOrderHold(Actor):
    """output = u + s (t - T), where u came to the input at time T; before that, `initial`.

    s is the event at `slope` that came with u, or else the slope from the input before u.
    """

    input = Input[Any]()
    slope = Input[Any](optional=True)
    output = Output[Any]()
    initial: Any = 0.0
    line: tuple[float, Any, Any] | None = field(default=None, init=False)  # T, u and s

    def initialize(self) -> None:
        self.lowlevel.task.always = self.output.continuous = True

    def _line(self) -> tuple[float, Any, Any] | None:
        if not self.input.present:
            return self.line
        now, value = self.lowlevel.task.timeline.seconds, widened(self.input.value)
        if self.slope.present or self.line is None:
            return now, value, self.slope.value if self.slope.present else 0.0
        then, before, slope = self.line
        return now, value, (value - before) / (now - then) if now > then else slope

    def fire(self) -> None:
        then, value, slope = self._line() or (0.0, self.initial, 0.0)
        self.output.set(value + slope * (self.lowlevel.task.timeline.seconds - then))

    def postfire(self) -> None:
        self.line = self._line()
