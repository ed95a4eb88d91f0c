"""Signals that have a value at every model time."""

from __future__ import annotations

import math
from dataclasses import field
from numbers import Number
from typing import Any

import numpy as np

from ptasync.actors._parameters import INITIAL, require_real
from ptasync.directors.continuous import StepLimit
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_time
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import traits

_STEPS_PER_CYCLE = 16


class Sinusoid(Actor, StepLimit):
    """output = amplitude sin(2 pi frequency t + phase), at model time t. `frequency` is in Hz."""

    output = Output[float]()
    amplitude: float = 1.0
    frequency: float = 1.0
    phase: float = field(default=0.0, kw_only=True)

    def preinitialize(self) -> None:
        for name in ("amplitude", "frequency", "phase"):
            require_real(name, getattr(self, name))

    def fire(self) -> None:
        cycles = float(self.frequency) * self.lowlevel.task.timeline.seconds
        # Taking whole cycles off first makes each zero exact, so none is seen a tick late.
        half, rest = divmod(2 * cycles + float(self.phase) / math.pi, 1)
        sine = math.sin(math.pi * rest)
        self.output.set(self.amplitude * (0.0 - sine if half % 2 else sine))

    def longest_step(self, chosen: bool) -> float:
        if chosen or not self.frequency:
            return math.inf
        return 1 / (_STEPS_PER_CYCLE * abs(self.frequency))


@traits(timed=True)
class Pulse(Actor):
    """output = height from model time `start` for `width` seconds, and zero otherwise.

    No solver steps over it. Under CT each edge has the old value at microstep 0, then the new.
    """

    output = Output[Any]()
    start: Seconds = field(metadata=INITIAL)
    width: Seconds = field(metadata=INITIAL)
    height: Any = field(default=1.0, kw_only=True)
    high: bool = field(default=False, init=False)

    def preinitialize(self) -> None:
        require_time("Pulse", "start", self.start)
        require_time("Pulse", "width", self.width, positive=True)
        if not self.lowlevel.task.timeline.resolution.ticks(self.width):
            raise ValueError(f"width, {self.width!r}, is less than the time resolution.")
        numeric = isinstance(self.height, Number | np.bool_ | np.ndarray)
        if not (numeric and np.all(abs(self.height) < math.inf)):
            raise ValueError(f"height must be a finite number or array, not {self.height!r}.")

    def initialize(self) -> None:
        task, timeline = self.lowlevel.task, self.lowlevel.task.timeline
        task.always = self.output.continuous = True
        rise = timeline.resolution.ticks(self.start)
        fall = rise + timeline.resolution.ticks(self.width)
        self.high = rise < timeline.ticks <= fall
        for edge in (rise, fall):
            if edge >= timeline.ticks:
                timeline.request(task, edge)

    def fire(self) -> None:
        self.output.set(self.height if self.high != self.lowlevel.task.due else 0 * self.height)

    def postfire(self) -> None:
        self.high = self.high != self.lowlevel.task.due
