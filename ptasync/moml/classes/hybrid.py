"""The border between continuous signals and events."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import field
from typing import Any

from ptasync.actors import sampling
from ptasync.directors.continuous import solving_level
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import traits
from ptasync.moml.directors.step_controllers import StepController
from ptasync.moml.inference import like, like_input
from ptasync.moml.table import parameter, ptolemy


@ptolemy(
    "domains.continuous.lib.LevelCrossingDetector",
    infer=like("value"),
    old_names={"defaultEventValue": "value"},
)
@traits(timed=True)
class LevelCrossingDetector(Actor, StepController):
    """Has a step end within the tolerance past the level, and speaks one microstep later.

    As in Ptolemy II, any trial that lands there counts, even one of a step that is rejected.
    """

    trigger = Input[float](feedthrough=False)
    output = Output[Any]()
    level: float = parameter("0.0", convert=float)
    value: Any = parameter("level")
    direction: str = parameter("both", text=True, convert=str.lower)
    error_tolerance: float = parameter("1.0E-4")
    last: float | None = field(default=None, init=False)
    owed: bool = field(default=False, init=False)
    near: bool = field(default=False, init=False)
    _missed = False

    def preinitialize(self) -> None:
        if solving_level(self.lowlevel.task.level) is None:
            raise TypeError("it needs a ContinuousDirector.")
        if self.direction not in ("both", "falling", "rising"):
            raise ValueError(f"direction is both, falling or rising, not {self.direction!r}.")
        if not self.error_tolerance > 0:
            raise ValueError("errorTolerance must be more than zero.")

    def fire(self) -> None:
        timeline = self.lowlevel.task.timeline
        if (self.owed and self.lowlevel.task.due) or (
            self.near and timeline.trial and timeline.microstep
        ):
            self.output.set(self.value)

    def postfire(self) -> None:
        spoke, crossed = self.owed and self.lowlevel.task.due, self._crossed() or self.near
        self.near = False
        self.owed = crossed or (self.owed and not spoke)
        if crossed or spoke:  # an event is followed by a microstep in which it is absent
            self.lowlevel.task.timeline.request(
                self.lowlevel.task, self.lowlevel.task.timeline.ticks
            )
        if self.trigger.present:
            self.last = self.trigger.value

    def _crossed(self) -> bool:
        if self.last is None or not self.trigger.present:
            return False
        now, level = self.trigger.value, self.level
        if now == self.last or self.direction == ("falling" if now > self.last else "rising"):
            return False
        return (self.last - level) * (now - level) < 0 or now == level

    def watch_trial(self, first: bool) -> None:
        if self._crossed():
            if abs(self.trigger.value - self.level) < self.error_tolerance:
                self.near = True
            else:
                self._missed = True

    def shorter_step(self, step: float) -> float | None:
        missed, self._missed = self._missed, False
        if not missed or self.last is None:
            return None
        rise = abs(self.trigger.value - self.last) if self.trigger.present else 0.0
        aim = abs(self.last - self.level) + self.error_tolerance / 2
        return aim * step / rise if rise else math.inf


@ptolemy("domains.continuous.lib.PeriodicSampler", same_width=[("input", "output")])
@traits(timed=True)
class PeriodicSampler(Actor):
    """Reads each channel at the given microstep. What is read at 0 leaves one microstep later."""

    input = Input[Any](multi=True)
    output = Output[Any](multi=True)
    sample_period: float = parameter("0.1")
    microstep: int = parameter("0")
    next: int = field(default=0, init=False)
    samples: list[list[Any]] | None = field(default=None, init=False)

    def preinitialize(self) -> None:
        self._period()
        for port in (self.input, *self.input):
            port.feedthrough = self.microstep > 0

    def _period(self) -> int:
        if (ticks := self.lowlevel.task.timeline.resolution.ticks(self.sample_period)) < 1:
            raise ValueError(f"samplePeriod must be more than zero, not {self.sample_period}.")
        return ticks

    def initialize(self) -> None:
        self._wait_until(self.lowlevel.task.timeline.ticks)

    def _wait_until(self, ticks: int) -> None:
        self.next, self.samples = ticks, None
        self.lowlevel.task.timeline.request(self.lowlevel.task, ticks, int(self.microstep))

    def _read(self) -> list[list[Any]]:
        return [[lane.value] if lane.present else [] for lane in self.input]

    def fire(self) -> None:
        if self.lowlevel.task.due:
            samples = self._read() if self.microstep else self.samples or []
            for lane, tokens in zip(self.output, samples, strict=False):
                for token in tokens:
                    lane.set(token)

    def postfire(self) -> None:
        task, timeline = self.lowlevel.task, self.lowlevel.task.timeline
        if task.due and (self.microstep or self.samples is not None):
            self._wait_until(self.next + self._period())
        elif timeline.ticks >= self.next and not self.microstep and self.samples is None:
            self.samples = self._read()
            timeline.request(task, timeline.ticks)


@ptolemy("domains.continuous.lib.ZeroOrderHold", infer=like_input("defaultValue"))
class ZeroOrderHold(sampling.ZeroOrderHold[Any]):
    """With no default value, it is absent until the first event."""

    initial: Any = parameter("", name="defaultValue")

    def fire(self) -> None:
        if self.input.present or self.held is not None:
            super().fire()


@ptolemy("domains.continuous.lib.ContinuousMerge")
class ContinuousMerge(Actor):
    """The first channel that is present. Unless discarded, the others follow, a microstep each."""

    input = Input[Any](multi=True)
    output = Output[Any]()
    discard: bool = parameter("true")
    waiting: deque[Any] = field(default_factory=deque, init=False)

    def fire(self) -> None:
        if self.waiting:
            self.output.set(self.waiting[0])
        elif present := [lane for lane in self.input if lane.present]:
            self.output.set(present[0].value)

    def postfire(self) -> None:
        if not self.discard:
            self.waiting.extend(lane.value for lane in self.input if lane.present)
        if self.waiting:
            self.waiting.popleft()
        if self.waiting:
            self.lowlevel.task.again()
