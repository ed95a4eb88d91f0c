"""Sources that have a value at every time."""

from __future__ import annotations

import math
from dataclasses import field
from typing import Any

from ptasync.directors.continuous import StepLimit, solving_level
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Output
from ptasync.moml.classes.clocks import DiscreteClock
from ptasync.moml.inference import Types, like_elements
from ptasync.moml.table import parameter, ptolemy
from ptasync.moml.values import element_of


def _clock_type(types: Types) -> None:
    types.at_least("output", element_of(types.parameter("values")), types.parameter("defaultValue"))


@ptolemy("domains.continuous.lib.ContinuousClock", infer=_clock_type)
class ContinuousClock(DiscreteClock):
    """Holds each value until the next, which takes over at microstep 1, and the last for ever."""

    period: float = parameter("2.0")  # with no port
    initial: Any = parameter("0.0", name="defaultValue")
    held: Any = field(default=None, init=False)

    def initialize(self) -> None:
        super().initialize()
        self.lowlevel.task.always = self.output.continuous = True
        self.held = self.initial

    def _level(self) -> Any:
        ticking = self.enabled and self.lowlevel.task.due and self._is_time()
        return self._value(self.phase) if ticking else self.held

    def fire(self) -> None:
        if (value := self._level()) is not None:
            self.output.set(value)

    def postfire(self) -> None:
        self.held = self._level()
        if self.enabled and self._is_time():
            self._step()
            self._ask(self._next())
        self.enabled = self._time_left() > 0


@ptolemy(
    "domains.continuous.lib.Waveform",
    declared={"period": "double", "output": "double"},
    infer=like_elements("values"),
)
class Waveform(DiscreteClock):
    """A periodic curve through the values: straight, or cubic with the mean slope at each."""

    values: Any = parameter("{1.0, -1.0}")
    interpolation: str = parameter("linear", text=True)
    expired: bool = field(default=False, init=False)

    def _check(self) -> None:
        super()._check()
        if self.period == math.inf:
            raise ValueError("the period must be finite.")
        if self.interpolation not in ("linear", "hermite"):
            raise ValueError(f"interpolation is linear or hermite, not {self.interpolation!r}.")

    def initialize(self) -> None:
        super().initialize()
        self.lowlevel.task.always = self.output.continuous = True

    def _running_now(self) -> bool:
        return (self.enabled or self.start.present) and not (self.stop.present or self.expired)

    def fire(self) -> None:
        if self._running_now():
            now = self.lowlevel.task.timeline.ticks
            began, phase = (now, 0) if self.start.present else (self.began, self.phase)
            if now >= began + self._ticks(self.offsets[phase]):
                self.output.set(float(self._value(phase)))
            else:
                seconds = self.lowlevel.task.timeline.resolution.seconds(int(now - began))
                self.output.set(self._between(phase, seconds))

    def postfire(self) -> None:
        self._take_events()
        if self._running_now() and self.lowlevel.task.timeline.ticks >= self._next():
            self._step()
            self._ask(self._next())
        self.expired = self._time_left() <= 0

    def _point(self, index: int) -> tuple[float, float]:
        cycles, phase = divmod(index, len(self.offsets))
        return self.offsets[phase] + cycles * self.period, float(self._value(phase))

    def _chord(self, index: int) -> float:
        (before, was), (after, now) = self._point(index - 1), self._point(index)
        return (now - was) / (after - before) if after > before else math.nan

    def _between(self, phase: int, time: float) -> float:
        (before, was), (after, _) = self._point(phase - 1), self._point(phase)
        chord = self._chord(phase)
        line = was + (time - before) * chord
        if self.interpolation == "linear":
            return line
        x = (time - before) / (after - before)
        leaves, arrives = ((self._chord(phase + side) - chord) / 2 for side in (-1, 1))
        return line + (time - before) * (1 - x) * ((1 - x) * leaves - x * arrives)


@ptolemy("domains.continuous.lib.ContinuousSinewave")
class ContinuousSinewave(Actor, StepLimit):
    """magnitude sin(2 pi frequency t + phase), with at least ten steps to a cycle."""

    output = Output[float]()
    magnitude: float = parameter("1.0")
    frequency: float = parameter("1.0", port=True)
    phase: float = parameter("0.0", port=True)

    def preinitialize(self) -> None:
        if solving_level(self.lowlevel.task.level) is None:
            raise TypeError("it needs a ContinuousDirector.")

    def fire(self) -> None:
        angle = self.lowlevel.task.timeline.seconds * (self.frequency * 2.0 * math.pi) + self.phase
        self.output.set(self.magnitude * math.sin(angle))

    def longest_step(self, chosen: bool) -> float:
        return 1.0 / (10.0 * abs(self.frequency)) if self.frequency else math.inf
