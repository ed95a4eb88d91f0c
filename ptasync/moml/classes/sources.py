"""Constants, ramps, lists of values, sine waves and readings of the clock."""

from __future__ import annotations

import math
from dataclasses import field
from itertools import pairwise
from typing import Any, cast

import numpy as np

from ptasync import actors
from ptasync.actors.blocks import Declined
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Task, Timeline, traits
from ptasync.moml import values
from ptasync.moml.binding import Loaded
from ptasync.moml.classes.arithmetic import double
from ptasync.moml.inference import like, like_elements
from ptasync.moml.table import define, parameter, ptolemy, require_array


def _top_timeline(task: Task) -> Timeline:
    while task.level.owner is not None:
        task = task.level.owner
    return task.timeline


class _Limited(Loaded):
    """Finishes after `firingCountLimit` firings, if that is positive."""

    no_limit: int = parameter("0", name="NONE")
    firing_count_limit: int = parameter("NONE")
    fired: int = field(default=0, init=False)

    def postfire(self) -> None:
        if self.firing_count_limit:
            self.fired += 1
            if self.fired == self.firing_count_limit:
                raise EndOfStream

    def _keep_within_limit(self, count: int) -> None:
        if self.fired < self.firing_count_limit <= self.fired + count:
            raise Declined

    def _count_block(self, count: int) -> None:
        if self.firing_count_limit:
            self.fired += count


@ptolemy("actor.lib.Const", triggered=True, infer=like("value"))
class Const(_Limited, actors.Const[Any]):
    value: Any = parameter("1")

    def preinitialize(self) -> None:
        if self.value is None:
            raise ValueError("its value is empty. Give it an expression.")

    def fire_block(self, count: int) -> None:
        self._keep_within_limit(count)
        super().fire_block(count)

    def postfire_block(self, count: int) -> None:
        self._count_block(count)


define(
    "actor.lib.StringConst",
    actor=Const,
    parameters={"value": ""},
    text={"value"},
    triggered=True,
    declared={"output": "string"},
)


@ptolemy("actor.lib.Ramp", triggered=True, infer=like("init", "step"))
class Ramp(_Limited):
    """Adds `step` each time, so rounding builds up. Each new `init` starts it again."""

    output = Output[Any]()
    init: Any = parameter("0", port=True)
    step: Any = parameter("1", port=True)
    level: Any = field(default=0, init=False)

    def initialize(self) -> None:
        self.level, self._restart = self.init, cast("Input[Any]", self.origin.ports["init"])

    def changed(self, name: str) -> None:
        if name == "init":
            self.level = self.init

    def fire(self) -> None:
        self.output.set(self.init if self._restart.present else self.level)

    def postfire(self) -> None:
        level = self.init if self._restart.present else self.level
        self.level = values.add(level, self.step)
        super().postfire()

    def fire_block(self, count: int) -> None:
        self._keep_within_limit(count)
        if type(self.level) is not float:
            raise Declined
        terms = np.full(count, double(self.step))
        terms[0] = self.level
        self.output.set(np.add.accumulate(terms))

    def postfire_block(self, count: int) -> None:
        self.level = float(self.output.value[-1]) + double(self.step)
        self._count_block(count)


@ptolemy("actor.lib.Pulse", triggered=True, infer=like_elements("values"))
class Pulse(_Limited):
    """output = values[k] at firing number indexes[k], and zero at the others."""

    output = Output[Any]()
    indexes: Any = parameter("{0, 1}")
    values: Any = parameter("{1, 0}")
    repeat: bool = parameter("false")
    count: int = field(default=0, init=False)
    matched: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_array("indexes", self.indexes)
        require_array("values", self.values)
        if not len(self.values) or len(self.values) != len(self.indexes):
            raise ValueError(
                f"it has {len(self.indexes)} indexes and {len(self.values)} values. "
                "Give it one value for each index, and at least one."
            )
        if any(later < earlier for earlier, later in pairwise([0, *self.indexes])):
            raise ValueError("indexes must start at zero or more, and never decrease.")

    def _position(self) -> tuple[int, int, bool]:
        """The count and the next entry, as this firing sees them, and whether they meet."""
        count, entry = self.count, self.matched
        if self.repeat and entry >= len(self.indexes):
            count = entry = 0
        return count, entry, entry < len(self.indexes) and self.indexes[entry] == count

    def fire(self) -> None:
        _, entry, meet = self._position()
        self.output.set(self.values[entry] if meet else values.zero(self.values[0]))

    def postfire(self) -> None:
        count, entry, meet = self._position()
        self.count, self.matched = count + 1, entry + meet
        super().postfire()


@ptolemy(
    "actor.lib.Sequence",
    rename={"enable": "trigger"},
    declared={"enable": "boolean"},
    infer=like_elements("values"),
)
class Sequence(actors.Sequence[Any]):
    """Its trigger must be true, not just present. With no values it is silent but goes on."""

    values: Any = parameter("{1}")
    repeat: bool = parameter("false")
    hold: bool = parameter("false", name="holdLastOutput")

    def preinitialize(self) -> None:
        require_array("values", self.values)

    def initialize(self) -> None:
        pass

    def _enabled(self) -> bool:
        enabled = self.trigger.token if self.trigger.present else not self.trigger.connected
        return bool(enabled) and self.index < len(self.values)

    def fire(self) -> None:
        if self._enabled():
            super().fire()

    def postfire(self) -> None:
        if self._enabled():
            super().postfire()

    def fire_block(self, count: int) -> None:
        if self.trigger.present:
            raise Declined
        super().fire_block(count)

    def postfire_block(self, count: int) -> None:
        super().postfire_block(count)  # named here, so that it is known to suit this postfire


@ptolemy("actor.lib.Sinewave")
class Sinewave(Loaded):
    """output = sin(angle + phase). Each firing adds 2 pi frequency / samplingFrequency to angle."""

    output = Output[float]()
    sampling_frequency: float = parameter("8000.0")
    frequency: float = parameter("440.0", port=True)
    phase: float = parameter("0.0", port=True)
    angle: float = field(default=0.0, init=False)

    def preinitialize(self) -> None:
        if not self.sampling_frequency:
            raise ValueError("samplingFrequency must not be zero.")

    def fire(self) -> None:
        self.output.set(math.sin(self.angle + float(self.phase)))

    def postfire(self) -> None:
        self.angle += float(self.frequency) * 2 * math.pi / float(self.sampling_frequency)


@ptolemy("actor.lib.TriggeredSinewave")
class TriggeredSinewave(Loaded):
    """output = magnitude sin(2 pi frequency t + phase), at model time t."""

    trigger = Input[Any](multi=True)
    output = Output[float]()
    magnitude: float = parameter("1.0")
    frequency: float = parameter("1.0", port=True)
    phase: float = parameter("0.0", port=True)

    def fire(self) -> None:
        if self.trigger.present or not self.trigger.connected:
            angle = float(self.frequency) * 2.0 * math.pi * self.lowlevel.task.timeline.seconds
            self.output.set(float(self.magnitude) * math.sin(angle + float(self.phase)))


@traits(timed=True)
class Timed(Loaded):
    """Finishes with its first firing at or after `stopTime`. "Never" is infinitely many ticks."""

    stop_time: float = parameter("Infinity")
    stop_time_is_local: bool = parameter("false")

    def _ticks(self, seconds: float) -> float:
        resolution = self.lowlevel.task.timeline.resolution
        return seconds if math.isinf(seconds) else resolution.ticks(seconds)

    def _time_left(self) -> float:
        if self.stop_time == math.inf:
            return math.inf
        task = self.lowlevel.task
        timeline = task.timeline if self.stop_time_is_local else _top_timeline(task)
        return self._ticks(self.stop_time) - timeline.ticks

    def _ask_for_stop(self) -> None:
        task = self.lowlevel.task
        if 0 < (left := self._time_left()) < math.inf:
            task.timeline.request(task, task.timeline.ticks + int(left))

    def initialize(self) -> None:
        self._ask_for_stop()

    def changed(self, name: str) -> None:
        if name == "stopTime":
            self._ask_for_stop()

    def postfire(self) -> None:
        if self._time_left() <= 0:
            raise EndOfStream


@ptolemy("actor.lib.CurrentTime", triggered=True)
class CurrentTime(Timed):
    output = Output[float]()
    use_local_time: bool = parameter("true")

    def fire(self) -> None:
        if self._time_left() >= 0:
            task = self.lowlevel.task
            timeline = task.timeline if self.use_local_time else _top_timeline(task)
            self.output.set(timeline.seconds)


@ptolemy("actor.lib.CurrentMicrostep", "actor.lib.GetCurrentMicrostep", triggered=True)
class CurrentMicrostep(Timed):
    output = Output[int]()

    def fire(self) -> None:
        if self._time_left() >= 0:
            self.output.set(values.Int(max(self.lowlevel.task.timeline.microstep, 0)))
