"""Actors whose state a solver integrates."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import field
from typing import Any

import numpy as np

from ptasync.actors._parameters import INITIAL
from ptasync.directors.continuous import Dynamic
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import traits


def as_state(value: Any, name: str = "a state") -> Any:
    """A float, or an array of floats."""
    try:
        array = np.array(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {value!r:.60}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value!r:.60}")
    return array if array.ndim else float(array)


def signal(port: Input[Any]) -> Any:
    """The value of an input that must be there at all times."""
    if port.present:
        return port.token
    raise ValueError(
        f"{port.full_name} is absent between instants, and an integrator needs a continuous "
        "signal. Put a ZeroOrderHold after whatever sends it events."
    )


@traits(timed=True)
class Jumping(Dynamic):
    """Adds an event at `impulse` to the state, and replaces the state by one at `reset`."""

    impulse = Input[Any](optional=True, feedthrough=False)
    reset = Input[Any](optional=True, feedthrough=False)

    def postfire(self) -> None:
        if self.reset.present or self.impulse.present:
            timeline, shape = self.lowlevel.task.timeline, np.shape(self.state)
            if timeline.microstep == 0:
                raise ValueError(
                    "`impulse` and `reset` take events, and got a continuous signal. "
                    "Put a Sampler before the port."
                )
            state = as_state(self.reset.value, "a reset") if self.reset.present else self.state
            if self.impulse.present:
                state = state + as_state(self.impulse.value, "an impulse")
            if np.shape(state) not in (shape, ()):
                raise ValueError(f"its state has the shape {shape}, not {np.shape(state)}.")
            self.state = np.full(shape, state) if shape else state
            timeline.request(self.lowlevel.task, timeline.ticks)


class Integrator(Jumping):
    """d output / dt = input, from `initial`: a number or an array.

    An event at `impulse` is added to the state, and one at `reset` replaces it. The output shows
    the jump one microstep later.
    """

    input = Input[Any](feedthrough=False)
    output = Output[Any]()
    initial: Any = field(default=0.0, metadata=INITIAL)

    def preinitialize(self) -> None:
        super().preinitialize()
        as_state(self.initial, "initial")

    def initialize(self) -> None:
        self.state = as_state(self.initial)

    def fire(self) -> None:
        self.output.set(self.state)

    def state_slope(self) -> Any:
        return self.input.token if self.input.present else signal(self.input)


class ODE(Jumping):
    """d output / dt = f(t, output), or f(t, output, input) if `input` is connected.

    `initial`, `impulse` and `reset` are as for `Integrator`.
    """

    input = Input[Any](optional=True, feedthrough=False)
    output = Output[Any]()
    f: Callable[..., Any] = field(metadata={"shared": True})
    initial: Any = field(default=0.0, metadata=INITIAL)

    def preinitialize(self) -> None:
        super().preinitialize()
        as_state(self.initial, "initial")
        if not callable(self.f) or inspect.iscoroutinefunction(self.f):
            raise TypeError(f"f must be a plain function, not {self.f!r}.")
        names = ["t", "state", "input"][: 2 + self.input.connected]
        try:
            inspect.signature(self.f).bind(*names)
        except TypeError:
            raise TypeError(f"f must take the arguments ({', '.join(names)}).") from None
        except ValueError:
            pass  # a compiled function need not have a signature

    def initialize(self) -> None:
        self.state = as_state(self.initial)

    def fire(self) -> None:
        self.output.set(self.state)

    def state_slope(self) -> Any:
        if self.input.channel is None:
            return self.f(self.lowlevel.task.timeline.seconds, self.state)
        return self.f(self.lowlevel.task.timeline.seconds, self.state, signal(self.input))
