"""Actors that hold, time and filter events."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import field
from heapq import heappop, heappush
from typing import Any, Generic, Literal, SupportsFloat

from ptasync.actors._parameters import INITIAL
from ptasync.actors.timed import require_duration
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import traits


@traits(timed=True)
class SingleEvent(Actor):
    """output = value, once, at the model time `time`. If it starts later, it sends nothing."""

    output = Output[Any]()
    time: Seconds = field(default=0, metadata=INITIAL)
    value: Any = True

    def preinitialize(self) -> None:
        if not isinstance(self.time, SupportsFloat) or math.isnan(self.time):
            raise ValueError(f"time must be a number of seconds, not {self.time!r}.")

    def initialize(self) -> None:
        timeline = self.lowlevel.task.timeline
        if math.isinf(self.time) or timeline.resolution.ticks(self.time) < timeline.ticks:
            raise EndOfStream
        self.fire_at(self.time)

    def fire(self) -> None:
        if self.lowlevel.task.due:
            self.output.set(self.value)


@traits(timed=True)
class _Scheduling(Actor):
    """Holds tokens in order of time. Those of one time leave at successive microsteps."""

    output = Output[Any]()
    pending: list[tuple[int, int, int, Any]] = field(default_factory=list, init=False)
    count: int = field(default=0, init=False)

    def _hold(self, token: Any, seconds: Seconds, microstep: int = 0) -> None:
        if seconds != math.inf:
            require_duration("a delay", seconds)
            timeline = self.lowlevel.task.timeline
            ticks = timeline.ticks + timeline.resolution.ticks(seconds)
            self.count += 1
            heappush(self.pending, (ticks, microstep, self.count, token))

    def _take_input(self) -> None:
        raise NotImplementedError

    def fire(self) -> None:
        if self.lowlevel.task.due:
            self.output.set(self.pending[0][3])

    def postfire(self) -> None:
        task, pending = self.lowlevel.task, self.pending
        if task.due:
            heappop(pending)
        first = pending[0] if pending else None
        self._take_input()
        if not pending or pending[0] is not first:
            task.timeline.withdraw_all(task)
        if pending and not task.requests:
            task.timeline.request(task, *pending[0][:2])


class CustomDelay(_Scheduling):
    """A base for a delay with a rule of its own for when each token leaves."""

    input = Input[Any](feedthrough=False)

    def departure(self) -> tuple[Seconds, int]:
        """For the token that has come: after how long it leaves, and at which microstep."""
        raise NotImplementedError

    def _take_input(self) -> None:
        if self.input.present:
            self._hold(self.input.value, *self.departure())


class VariableDelay(_Scheduling, Generic[T]):
    """Delays each token by the latest time at `duration`, at first `delay`.

    Unlike those of a `TimeDelay`, tokens may overtake each other.
    """

    input = Input[T](feedthrough=False)
    duration = Input[float](feedthrough=False)
    output = Output[T]()
    delay: Seconds = 0

    def preinitialize(self) -> None:
        require_duration("delay", self.delay)

    def _take_input(self) -> None:
        if self.duration.present:
            self.delay = self.duration.value
        if self.input.present:
            self._hold(self.input.value, self.delay)


class Timer(_Scheduling):
    """output = value, as many seconds after each input as that input says.

    `when_busy` is what an input does to a timer that is running: "restart" it, "wait" for it to
    expire, or "overlap" it. A negative input cancels the latest request that is still open.
    """

    input = Input[float](feedthrough=False)
    value: Any = True
    when_busy: Literal["restart", "wait", "overlap"] = field(default="restart", kw_only=True)
    waiting: deque[float] = field(default_factory=deque, init=False)

    def preinitialize(self) -> None:
        if self.when_busy not in ("restart", "wait", "overlap"):
            raise ValueError(
                f"when_busy is 'restart', 'wait' or 'overlap', not {self.when_busy!r}."
            )

    def fire(self) -> None:
        if self.lowlevel.task.due:
            self.output.set(self.value)

    def _take_input(self) -> None:
        pending, waiting = self.pending, self.waiting
        if self.input.present and not self.input.value < 0:
            if self.when_busy == "restart":
                pending.clear()
            waiting.append(self.input.value)
        elif self.input.present and waiting:
            waiting.pop()
        elif self.input.present and pending:
            pending.remove(max(pending, key=lambda entry: entry[2]))
            pending.sort()
        while waiting and not (pending and self.when_busy == "wait"):
            self._hold(None, waiting.popleft())


class Queue(Actor, Generic[T]):
    """Keeps up to `capacity` tokens, and lets the oldest out at each `trigger`.

    If `persistent`, a trigger that finds it empty lets the next token straight through.
    `size` is the number kept, after each input or trigger. A token with no room goes to `refused`.
    """

    input = Input[T]()
    trigger = Input[Any](multi=True)
    output = Output[T]()
    refused = Output[T]()
    size = Output[int]()
    capacity: int | None = None
    persistent: bool = field(default=False, kw_only=True)
    items: deque[T] = field(default_factory=deque, init=False)
    armed: bool = field(default=False, init=False)
    strict = False

    def preinitialize(self) -> None:
        if self.capacity is not None:
            require_count("Queue", "capacity", self.capacity)

    def _changes(self) -> tuple[bool, bool]:
        """Whether a token comes in, and whether one goes out."""
        leaves = (self.armed or self.trigger.present) and (bool(self.items) or self.input.present)
        room = leaves or self.capacity is None or len(self.items) < self.capacity
        return self.input.present and room, leaves

    def fire(self) -> None:
        enters, leaves = self._changes()
        if leaves:
            self.output.set(self.items[0] if self.items else self.input.value)
        elif self.trigger.known and not (self.armed or self.trigger.present):
            self.output.clear()
        if self.input.known and self.trigger.known and (self.input.present or self.trigger.present):
            self.size.set(len(self.items) + enters - leaves)
            if self.input.present and not enters:
                self.refused.set(self.input.value)

    def postfire(self) -> None:
        enters, leaves = self._changes()
        if enters:
            self.items.append(self.input.value)
        if leaves:
            self.items.popleft()
        self.armed = not leaves and (self.armed or (self.persistent and self.trigger.present))


class Register(Actor, Generic[T]):
    """At each `trigger`, output = the latest input from before that instant. It breaks loops.

    With `immediate`, an input of that very instant counts too. Until the first input the output
    is `initial`, or absent if that is None.
    """

    input = Input[T]()
    trigger = Input[Any](multi=True)
    output = Output[T]()
    initial: T | None = None
    immediate: bool = field(default=False, kw_only=True)
    held: list[T] = field(default_factory=list, init=False)

    def preinitialize(self) -> None:
        self.input.feedthrough = self.immediate

    def fire(self) -> None:
        if self.trigger.present:
            if latest := (self.input.values if self.immediate else []) or self.held:
                self.output.set(latest[0])
            elif self.initial is not None:
                self.output.set(self.initial)

    def postfire(self) -> None:
        self.held = self.input.values or self.held


class Inhibit(Actor, Generic[T]):
    """output = input, except at the instants when `inhibit` is present."""

    input = Input[T]()
    inhibit = Input[Any](multi=True)
    output = Output[T]()

    def fire(self) -> None:
        if self.input.present and not self.inhibit.present:
            self.output.set(self.input.value)


class TimeGap(Actor):
    """At each input but the first, output = the seconds since the one before."""

    input = Input[Any]()
    output = Output[float]()
    last: int | None = field(default=None, init=False)

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        if self.input.present and self.last is not None:
            self.output.set(timeline.resolution.seconds(timeline.ticks - self.last))

    def postfire(self) -> None:
        if self.input.present:
            self.last = self.lowlevel.task.timeline.ticks


class WaitingTime(Actor):
    """At each `release`, one output for every `input` event since the last: how long it waited."""

    input = Input[Any]()
    release = Input[Any]()
    output = Output[float]()
    arrivals: list[int] = field(default_factory=list, init=False)

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        if self.release.present:
            for ticks in self.arrivals + [timeline.ticks] * self.input.present:
                self.output.set(timeline.resolution.seconds(timeline.ticks - ticks))

    def postfire(self) -> None:
        if self.release.present:
            self.arrivals.clear()
        elif self.input.present:
            self.arrivals.append(self.lowlevel.task.timeline.ticks)
