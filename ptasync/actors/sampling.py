"""The border between continuous signals and events."""

from __future__ import annotations

import math
from dataclasses import field
from numbers import Real
from typing import Any, Generic, Literal

from ptasync.actors._parameters import INITIAL, require_real
from ptasync.directors.continuous import Watcher
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_time
from ptasync.kernel.port import Input, Output, T
from ptasync.kernel.time import Cadence, Seconds
from ptasync.lowlevel import traits


class Sampler(Actor, Generic[T]):
    """output = input, whenever `trigger` is present."""

    input = Input[T]()
    trigger = Input[Any]()
    output = Output[T]()

    def fire(self) -> None:
        if self.trigger.present and self.input.present:
            self.output.set(self.input.value)


@traits(saved=("_ticks",), timed=True)
class PeriodicSampler(Actor, Generic[T]):
    """output = input, as an event, at offset + k period after its start."""

    input = Input[T]()
    output = Output[T]()
    period: Seconds = field(metadata=INITIAL)
    offset: Seconds = field(default=0, kw_only=True, metadata=INITIAL)
    count: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_time("PeriodicSampler", "period", self.period, positive=True)
        require_time("PeriodicSampler", "offset", self.offset)
        if self.offset < 0:
            raise ValueError(f"offset cannot be negative, and is {self.offset!r}.")
        Cadence(self.lowlevel.task.timeline.resolution, 0, self.period)

    def initialize(self) -> None:
        timeline = self.lowlevel.task.timeline
        self._ticks = Cadence(timeline.resolution, timeline.ticks, self.period, self.offset)
        timeline.request(self.lowlevel.task, self._ticks[0])

    def fire(self) -> None:
        if self.lowlevel.task.due and self.input.present:
            self.output.set(self.input.value)

    def postfire(self) -> None:
        if self.lowlevel.task.due:
            self.count += 1
            self.lowlevel.task.timeline.request(self.lowlevel.task, self._ticks[self.count])


@traits(timed=True)
class LevelCrossing(Actor, Watcher):
    """output = `level`, as an event, at the first tick at which the input has reached it.

    Only CT can look between samples. Under any other director the event follows the first token
    that is at the level or past it, at that token's time.
    """

    input = Input[float](feedthrough=False)
    output = Output[float]()
    level: float = 0.0
    direction: Literal["rising", "falling", "both"] = field(default="both", kw_only=True)
    side: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        if self.direction not in ("rising", "falling", "both"):
            raise ValueError(f"direction is 'rising', 'falling' or 'both', not {self.direction!r}.")
        require_real("level", self.level)

    def fire(self) -> None:
        if self.lowlevel.task.due:
            self.output.set(self.level)

    def postfire(self) -> None:
        if self.input.present and not isinstance(self.input.token, Real):
            raise TypeError(f"it watches one real number, and got {self.input.token!r:.60}")
        if (gap := self.crossing_gap()) is not None:
            was, self.side = self.side, (gap > 0) - (gap < 0)
            if was and self.side != was and self.locates_crossing(rising=was < 0):
                self.lowlevel.task.timeline.request(
                    self.lowlevel.task, self.lowlevel.task.timeline.ticks
                )

    def crossing_gap(self) -> float | None:
        if not self.input.present or not isinstance(self.input.token, Real):
            return None
        gap = float(self.input.token) - float(self.level)
        if math.isnan(gap):
            return None
        # Rounding error must not move a crossing to the tick after the one it falls on.
        return 0.0 if abs(gap) <= 1e-14 * abs(self.level) else gap

    def locates_crossing(self, rising: bool) -> bool:
        return self.direction != ("falling" if rising else "rising")

    def crossing_label(self) -> str:
        return self.lowlevel.task.name


class ZeroOrderHold(Actor, Generic[T]):
    """output = the latest event at the input, from that very instant on; at first, `initial`."""

    input = Input[T]()
    output = Output[T]()
    initial: Any = field(default=0.0, metadata=INITIAL)
    held: Any = field(default=None, init=False)

    def initialize(self) -> None:
        self.held = self.initial

    def fire(self) -> None:
        self.output.set(self.input.value if self.input.present else self.held)

    def postfire(self) -> None:
        if self.input.present:
            self.held = self.input.value
