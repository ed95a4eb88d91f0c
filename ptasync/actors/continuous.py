"""Actors for continuous signals, and for the border between those and events."""

from __future__ import annotations

from dataclasses import field
from typing import Any, Generic, Literal

import numpy as np

from ptasync.kernel.actor import Actor
from ptasync.kernel.continuous import Dynamic, Watcher
from ptasync.kernel.port import Input, Output, T


def as_state(value: Any) -> Any:
    """A float, or an array of floats."""
    if type(value) is float:
        return value
    if np.iscomplexobj(value) or value is None or isinstance(value, str):
        raise TypeError(f"a state is real numbers, not {value!r}")
    array = np.array(value, float)
    return array if array.ndim else float(array)


def signal(port: Input[Any]) -> Any:
    """The value of an input that must be there at all times."""
    if port.present:
        return port._value
    raise ValueError(
        f"{port.full_name} is absent between instants, and an integrator needs a continuous "
        "signal. Put a ZeroOrderHold after whatever sends it events."
    )


class Integrator(Dynamic):
    """d output / dt = input, from `initial`: a number or an array.

    An event at `impulse` is added to the state, and one at `reset` replaces it. The output shows
    the jump one microstep later.
    """

    input = Input[Any](feedthrough=False)
    impulse = Input[Any](optional=True, feedthrough=False)
    reset = Input[Any](optional=True, feedthrough=False)
    output = Output[Any]()
    initial: Any = 0.0

    def preinitialize(self) -> None:
        super().preinitialize()
        as_state(self.initial)

    def initialize(self) -> None:
        self.state = as_state(self.initial)

    def fire(self) -> None:
        self.output.set(self.state)

    def postfire(self) -> None:
        if self.reset.present or self.impulse.present:
            timeline = self._task.timeline
            if timeline.microstep == 0:
                raise ValueError("`impulse` and `reset` take events, and got a continuous signal.")
            if self.reset.present:
                self.state = as_state(self.reset.value)
            if self.impulse.present:
                self.state = as_state(self.state + self.impulse.value)
            timeline.request(self._task, timeline.ticks)

    def _slope(self) -> Any:
        return self.input._value if self.input.present else signal(self.input)


class LevelCrossing(Actor, Watcher):
    """output = `level`, as an event, at the first tick at which the input has reached it."""

    input = Input[float](feedthrough=False)
    output = Output[float]()
    level: float = 0.0
    direction: Literal["rising", "falling", "both"] = "both"
    side: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        if self.direction not in ("rising", "falling", "both"):
            raise ValueError(f"direction is 'rising', 'falling' or 'both', not {self.direction!r}.")

    def fire(self) -> None:
        if self._task.due:
            self.output.set(self.level)

    def postfire(self) -> None:
        if (gap := self._gap()) is not None:
            was, self.side = self.side, (gap > 0) - (gap < 0)
            if was and self.side != was and self._locates(rising=was < 0):
                self._task.timeline.request(self._task, self._task.timeline.ticks)

    def _gap(self) -> float | None:
        if not self.input.present:
            return None
        gap = float(self.input._value) - self.level
        # Rounding error must not move a crossing to the tick after the one it falls on.
        return 0.0 if abs(gap) <= 1e-14 * abs(self.level) else gap

    def _locates(self, rising: bool) -> bool:
        return self.direction != ("falling" if rising else "rising")


class ZeroOrderHold(Actor, Generic[T]):
    """output = the latest event at the input, from that very instant on; at first, `initial`."""

    input = Input[T]()
    output = Output[T]()
    initial: Any = 0.0
    held: Any = field(default=None, init=False)

    def initialize(self) -> None:
        self.held = self.initial

    def fire(self) -> None:
        self.output.set(self.input.value if self.input.present else self.held)

    def postfire(self) -> None:
        if self.input.present:
            self.held = self.input.value
