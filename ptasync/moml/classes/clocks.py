"""Ptolemy II's clocks: a cycle of values at offsets into a period."""

from __future__ import annotations

import math
from dataclasses import field
from itertools import pairwise
from typing import Any

from ptasync.actors.events import SingleEvent
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.port import Input, Output
from ptasync.moml.classes.sources import Timed
from ptasync.moml.inference import like, like_elements
from ptasync.moml.table import define, parameter, ptolemy, require_array


class _Cycle(Timed):
    output = Output[Any]()
    trigger = Input[Any](multi=True)
    period: float = parameter("2.0", port=True)
    offsets: Any = parameter("{0.0, 1.0}")
    values: Any = parameter("{1, 0}")
    began: float = field(default=0, init=False)  # the present cycle
    phase: int = field(default=0, init=False)
    enabled: bool = field(default=True, init=False)
    triggered: bool = field(default=True, init=False)
    running: bool = field(default=False, init=False)  # a reset assigns parameters before that

    def preinitialize(self) -> None:
        self._check()
        self._starter: Any = self.origin.ports.get("start", Input[Any]())
        self._stopper: Any = self.origin.ports.get("stop", Input[Any]())

    def _check(self) -> None:
        require_array("offsets", self.offsets)
        require_array("values", self.values)
        if not self.period > 0 or not self._ticks(self.period):
            raise ValueError(f"the period must be at least one tick of time, not {self.period}.")
        if not len(self.offsets) or any(a > b for a, b in pairwise([0, *self.offsets])):
            raise ValueError("the offsets must start at zero or more, and never decrease.")

    def _ask(self, ticks: float) -> None:
        if self.lowlevel.task.timeline.ticks <= ticks < math.inf:
            self.lowlevel.task.timeline.request(self.lowlevel.task, int(ticks))

    def _next(self) -> float:
        return self.began + self._ticks(self.offsets[self.phase])

    def _value(self, phase: int) -> Any:
        if len(self.values) != len(self.offsets):
            raise ValueError(
                f"it has {len(self.values)} values and {len(self.offsets)} offsets. "
                "Give one offset for each value."
            )
        return self.values[phase]

    def _ask_for_stop(self) -> None:
        if self._time_left() > 0:
            self._ask(self._ticks(self.stop_time))

    def _restart(self) -> None:
        self.began, self.phase = self.lowlevel.task.timeline.ticks, 0
        self.enabled = self.triggered = self.running = True

    def initialize(self) -> None:
        self._restart()
        self._ask(self._next())
        self._ask_for_stop()

    def changed(self, name: str) -> None:
        if self.running:
            self._check()
            super().changed(name)

    def _starts_now(self) -> bool:
        """Whether a start event brings the first value at once."""
        return not (self._stopper.present or self._ticks(self.offsets[0]))

    def _take_events(self) -> None:
        if self._starter.present:
            self._restart()
            for port, given in self.origin.updates:
                if not port.present:
                    given.reset()
            if self._next() > self.lowlevel.task.timeline.ticks:
                self._ask(self._next())
        self.enabled = self.enabled and not self._stopper.present
        self.triggered = self.triggered or self.trigger.present

    def _step(self) -> None:
        self.phase += 1
        if self.phase >= len(self.offsets):
            self.began, self.phase = self.began + self._ticks(self.period), 0


_TYPES: dict[str, Any] = {"declared": {"period": "double"}, "infer": like_elements("values")}


@ptolemy("domains.continuous.lib.DiscreteClock", **_TYPES)
class DiscreteClock(_Cycle):
    """Its events come from microstep 1 on. A new period counts from the next cycle."""

    start = Input[Any]()
    stop = Input[Any]()

    def initialize(self) -> None:
        super().initialize()
        self.enabled = not self.start.connected

    def _is_time(self) -> bool:
        timeline = self.lowlevel.task.timeline
        return timeline.microstep >= timeline.floor and timeline.ticks >= self._next()

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        if timeline.trial or self.stop.present or self._time_left() < 0:
            return
        if self.start.present:
            if self._starts_now() and timeline.microstep >= timeline.floor:
                self.output.set(self._value(0))
        elif self.enabled and (self.triggered or self.trigger.present) and self._is_time():
            self.output.set(self._value(self.phase))

    def postfire(self) -> None:
        if self._time_left() < 0:
            return
        self._take_events()
        if self.enabled and self._is_time():
            self._step()
            if self.offsets[self.phase] > self.period:
                raise ValueError(
                    f"the offset {self.offsets[self.phase]} is past the period, {self.period}."
                )
            self.triggered = not self.trigger.connected
            self._ask(self._next())
        elif self.enabled and self.start.present:
            self._ask(self._next())
        if self._time_left() <= 0:
            raise EndOfStream


define(
    "actor.lib.DiscreteClock",
    actor=DiscreteClock,
    parameters={"period": "1.0", "offsets": "{0.0}", "values": "{1}"},
    **_TYPES,
)


@ptolemy("actor.lib.Clock", "actor.lib.VariableClock", **_TYPES)
class Clock(_Cycle):
    """The older clock. It heeds no microsteps, and a new period may cut the present cycle short."""

    unbounded: int = parameter("-1", name="UNBOUNDED")
    number_of_cycles: int = parameter("UNBOUNDED")
    cycles: int = field(default=0, init=False)
    last_period: float = field(default=0, init=False)

    def _restart(self) -> None:
        super()._restart()
        self.cycles, self.last_period = 0, self._ticks(self.period)

    def _caught_up(self) -> tuple[float, int]:
        """The cycle and phase of the first beat that is not in the past."""
        began, phase, now = self.began, self.phase, self.lowlevel.task.timeline.ticks
        period = self._ticks(self.period)
        while began + self._ticks(self.offsets[phase]) < now:
            phase += 1
            if phase == len(self.offsets):
                missed = (now - began - self._ticks(self.offsets[-1])) // period
                began, phase = began + max(missed, 1) * period, 0
        return began, phase

    def changed(self, name: str) -> None:
        super().changed(name)
        if self.running and name == "offsets":
            self.initialize()
        elif self.running and name == "period":
            self.began, self.phase = self._caught_up()
            period = self._ticks(self.period)
            sooner = self.began - self.last_period + period
            if self.cycles and not self.phase and sooner >= self.lowlevel.task.timeline.ticks:
                self.began = sooner
            self.last_period = period
            self._ask(self._next())

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        if timeline.trial or self._stopper.present:
            return
        if self._starter.present:
            if self._starts_now():
                self.output.set(self._value(0))
        elif self.enabled and (self.triggered or self.trigger.present):
            began, phase = self._caught_up()
            if began + self._ticks(self.offsets[phase]) == timeline.ticks:
                self.output.set(self._value(phase))

    def postfire(self) -> None:
        self._take_events()
        if self.enabled:
            self.began, self.phase = self._caught_up()
            if self._next() == self.lowlevel.task.timeline.ticks:
                self._step()
                self.cycles += not self.phase
                self.triggered = not self.trigger.connected
            if self.triggered:
                self._ask(self._next())
            self.enabled = not 0 < self.number_of_cycles < self.cycles
        if self._time_left() <= 0:
            raise EndOfStream


@ptolemy("actor.lib.TriggeredClock", **_TYPES)
class TriggeredClock(Clock):
    """It runs from each `start` event to the next `stop` event."""

    start = Input[Any]()
    stop = Input[Any]()

    def initialize(self) -> None:
        super().initialize()
        self.enabled = False


@ptolemy("actor.lib.SingleEvent", parameters={"time": "0.0", "value": "true"}, infer=like("value"))
class _SingleEvent(SingleEvent):
    def initialize(self) -> None:
        if max(self.lowlevel.task.timeline.seconds, 0) <= self.time < math.inf:
            self.fire_at(self.time)

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        if self.lowlevel.task.due and timeline.resolution.ticks(self.time) == timeline.ticks:
            self.output.set(self.value)
