"""Actors that make events at times of their own."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import field
from numbers import Real
from typing import Any, Generic

from ptasync.actors._parameters import INITIAL
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.kernel.time import Cadence, Seconds
from ptasync.lowlevel import traits


def require_duration(name: str, value: Any, positive: bool = False) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf or (positive and not value):
        least = "more than zero" if positive else "zero or more"
        raise ValueError(f"{name} must be a finite number of seconds, {least}, not {value!r}.")


@traits(saved=("_ticks", "_period", "_counted"), timed=True)
class Clock(Actor):
    """output = value at offset + k period after its start, exactly, for `limit` ticks.

    A period that is changed during a run counts from the next tick.
    """

    output = Output[Any]()
    period: Seconds
    value: Any = 1
    offset: Seconds = field(default=0, metadata=INITIAL)
    limit: int | None = field(default=None, kw_only=True)
    count: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_duration("period", self.period, positive=True)
        require_duration("offset", self.offset)
        Cadence(self.lowlevel.task.timeline.resolution, 0, self.period)
        if self.limit is not None:
            require_count("Clock", "limit", self.limit, least=0)

    def initialize(self) -> None:
        self._keep_time(self.offset)
        self._ask()

    def _keep_time(self, offset: Seconds) -> None:
        timeline = self.lowlevel.task.timeline
        self._ticks = Cadence(timeline.resolution, timeline.ticks, self.period, offset)
        self._period, self._counted = self.period, self.count

    def _ask(self) -> None:
        if self.count == self.limit:
            raise EndOfStream
        self.lowlevel.task.timeline.request(
            self.lowlevel.task, self._ticks[self.count - self._counted]
        )

    def fire(self) -> None:
        if self.lowlevel.task.due:
            if self.limit is not None and self.count >= self.limit:  # it has been lowered
                raise EndOfStream
            self.output.set(self.value)

    def postfire(self) -> None:
        if self.lowlevel.task.due:
            if self.period != self._period:
                self._keep_time(0)
            self.count += 1
            self._ask()


@traits(timed=True)
class PoissonClock(Actor):
    """output = value at its start, and then after random gaps that average `mean` seconds.

    With `at_start=False`, the first comes after a gap too.
    """

    output = Output[Any]()
    mean: float = 1.0
    value: Any = 1
    at_start: bool = field(default=True, kw_only=True, metadata=INITIAL)

    def preinitialize(self) -> None:
        require_duration("mean", self.mean, positive=True)

    def initialize(self) -> None:
        task = self.lowlevel.task
        task.timeline.alarm(task, 0.0 if self.at_start else task.random.expovariate(1 / self.mean))

    def fire(self) -> None:
        if self.lowlevel.task.due:
            self.output.set(self.value)

    def postfire(self) -> None:
        task = self.lowlevel.task
        if task.due:
            task.timeline.alarm(task, task.random.expovariate(1 / self.mean))


@traits(timed=True)
class TimeDelay(Actor, Generic[T]):
    """Passes each token on `delay` seconds later. With zero, that is the next microstep.

    If `delay` is shortened during a run, tokens still keep their order.
    """

    input = Input[T](feedthrough=False)
    output = Output[T]()
    delay: Seconds
    pending: deque[tuple[int, T]] = field(default_factory=deque, init=False)

    def preinitialize(self) -> None:
        self._measure()

    def _measure(self) -> None:
        require_duration("delay", self.delay)
        self._seconds, self._ticks = (
            self.delay,
            self.lowlevel.task.timeline.resolution.ticks(self.delay),
        )

    @property
    def lookahead(self) -> Seconds:
        """The least time that a token spends in it."""
        return self._seconds

    def fire(self) -> None:
        if self.lowlevel.task.due:
            self.output.set(self.pending[0][1])

    def postfire(self) -> None:
        task, pending = self.lowlevel.task, self.pending
        if task.due:
            pending.popleft()
        if self.input.present:
            if self.delay is not self._seconds:
                self._measure()
            leaves = task.timeline.ticks + self._ticks
            if pending and pending[-1][0] > leaves:
                leaves = pending[-1][0]
            pending.append((leaves, self.input.token))
        if pending and not task.requests:
            task.timeline.request(task, pending[0][0])
