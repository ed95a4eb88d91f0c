"""Actors that make events at times of their own."""

from __future__ import annotations

from collections import deque
from dataclasses import field
from typing import Any, Generic

from ptasync.kernel.actor import Actor
from ptasync.kernel.director import require_time
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.kernel.time import Cadence, Seconds


def require_duration(name: str, value: Any) -> None:
    require_time("it", name, value)
    if value < 0:
        raise ValueError(f"{name} cannot be negative, and is {value!r}.")


class Clock(Actor):
    """output = value at offset + k period after its start, exactly, for `limit` ticks."""

    output = Output[Any]()
    period: Seconds
    value: Any = 1
    offset: Seconds = 0
    limit: int | None = None
    count: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_time("Clock", "period", self.period, positive=True)
        require_duration("offset", self.offset)
        Cadence(self._task.timeline.resolution, 0, self.period)
        if self.limit is not None:
            require_count("Clock", "limit", self.limit, least=0)

    def initialize(self) -> None:
        timeline = self._task.timeline
        self._ticks = Cadence(timeline.resolution, timeline.ticks, self.period, self.offset)
        self._ask()

    def _ask(self) -> None:
        if self.count == self.limit:
            raise EndOfStream
        self._task.timeline.request(self._task, self._ticks[self.count])

    def fire(self) -> None:
        if self._task.due:
            self.output.set(self.value)

    def postfire(self) -> None:
        if self._task.due:
            self.count += 1
            self._ask()


class PoissonClock(Actor):
    """output = value at its start, and then after random gaps that average `mean` seconds."""

    output = Output[Any]()
    mean: float = 1.0
    value: Any = 1
    at_start: bool = True

    def preinitialize(self) -> None:
        require_time("PoissonClock", "mean", self.mean, positive=True)

    def initialize(self) -> None:
        self._ask(0.0 if self.at_start else self._task.random.expovariate(1 / self.mean))

    def _ask(self, gap: float) -> None:
        timeline = self._task.timeline
        timeline.request(self._task, timeline.ticks + timeline.resolution.ticks(gap))

    def fire(self) -> None:
        if self._task.due:
            self.output.set(self.value)

    def postfire(self) -> None:
        if self._task.due:
            self._ask(self._task.random.expovariate(1 / self.mean))


class _Holding(Actor, Generic[T]):
    """Holds tokens, each until its tick. Those of one tick leave at successive microsteps."""

    input = Input[T](feedthrough=False)
    output = Output[T]()
    pending: deque[tuple[int, T]] = field(default_factory=deque, init=False)

    def _leaves_at(self, now: int) -> int:
        raise NotImplementedError

    def fire(self) -> None:
        if self._task.due:
            self.output.set(self.pending[0][1])

    def postfire(self) -> None:
        task, pending = self._task, self.pending
        if task.due:
            pending.popleft()
        if self.input.present:
            pending.append((self._leaves_at(task.timeline.ticks), self.input._value))
        if pending and not task.requests:
            task.timeline.request(task, pending[0][0])


class TimeDelay(_Holding[T]):
    """Passes each token on `delay` seconds later. With zero, that is the next microstep."""

    delay: Seconds

    def preinitialize(self) -> None:
        require_duration("delay", self.delay)
        self._delay = self._task.timeline.resolution.ticks(self.delay)

    def _leaves_at(self, now: int) -> int:
        return now + self._delay


class Server(_Holding[T]):
    """Serves tokens one at a time, in order. Each takes `service_time` seconds."""

    service_time: Seconds

    def preinitialize(self) -> None:
        require_duration("service_time", self.service_time)
        self._service = self._task.timeline.resolution.ticks(self.service_time)

    def _leaves_at(self, now: int) -> int:
        return (max(self.pending[-1][0], now) if self.pending else now) + self._service
