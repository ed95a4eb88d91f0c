"""Linear, time-invariant systems in continuous time."""

from __future__ import annotations

from dataclasses import field
from typing import Any

import numpy as np

from ptasync.actors.continuous import Jumping, as_state, signal
from ptasync.kernel.port import Input, Output


class _Linear(Jumping):
    """The input and the output are each a number, or a vector if there are several."""

    input = Input[Any]()
    output = Output[Any]()

    def _realize(self, a: Any, b: Any, c: Any, d: Any, initial: Any) -> None:
        self._a, self._b, self._c, self._d, self._initial = a, b, c, d, initial
        self.input.feedthrough = bool(d.any())

    def initialize(self) -> None:
        self.state = np.full(len(self._a), self._initial)

    def _drive(self) -> Any:
        drive, count = np.ravel(signal(self.input)), self._b.shape[1]
        if len(drive) != count:
            raise ValueError(f"it has {count} input(s), and got {len(drive)} number(s).")
        return drive

    def fire(self) -> None:
        result = self._c @ self.state
        if self.input.feedthrough:
            result = result + self._d @ self._drive()
        self.output.set(float(result[0]) if len(result) == 1 else result)

    def state_slope(self) -> Any:
        return self._a @ self.state + self._b @ self._drive()


class StateSpace(_Linear):
    """dx/dt = A x + B input and output = C x + D input, from x = `initial`.

    With D zero, the output does not wait for the input, so it can close a feedback loop.
    """

    A: Any
    B: Any
    C: Any
    D: Any = 0.0
    initial: Any = field(default=0.0, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        a, b, c, d, initial = (
            np.asarray(as_state(getattr(self, name), name)) for name in [*"ABCD", "initial"]
        )
        a, b, c = np.atleast_2d(a), b if b.ndim > 1 else b.reshape(-1, 1), np.atleast_2d(c)
        states, inputs, outputs = len(a), b.shape[1], len(c)
        if d.ndim < 2 and (d.size == outputs * inputs or not d.any()):
            d = np.resize(d, (outputs, inputs))
        initial = initial if initial.ndim else np.full(states, initial)
        for name, given, shape in [
            ("A", a, (states, states)),
            ("B", b, (states, inputs)),
            ("C", c, (outputs, states)),
            ("D", d, (outputs, inputs)),
            ("initial", initial, (states,)),
        ]:
            if given.shape != shape:
                raise ValueError(f"{name} must have the shape {shape}, not {given.shape}.")
        self._realize(a, b, c, d, initial)


class TransferFunction(_Linear):
    """output = numerator(s) / denominator(s) input, from rest. Highest powers of s come first.

    If the numerator has the lower degree, it can close a feedback loop.
    """

    numerator: Any
    denominator: Any

    def preinitialize(self) -> None:
        super().preinitialize()
        top = _polynomial(self.numerator, "numerator")
        bottom = _polynomial(self.denominator, "denominator")
        if not len(bottom):
            raise ValueError("the denominator cannot be zero.")
        if len(top) > len(bottom):
            raise ValueError(
                "the numerator has a higher degree than the denominator, which would "
                "differentiate the input. Add a fast pole."
            )
        order = len(bottom) - 1
        top = np.concatenate([np.zeros(len(bottom) - len(top)), top]) / bottom[0]
        poles = bottom[1:] / bottom[0]
        a = np.eye(order, k=-1)  # the controllable canonical form
        a[:1] = -poles
        c = top[1:] - top[0] * poles
        self._realize(a, np.eye(order, 1), c[None], top[None, :1], 0.0)


def _polynomial(coefficients: Any, name: str) -> Any:
    array = np.atleast_1d(as_state(coefficients, name))
    if array.ndim > 1:
        raise ValueError(f"{name} must be a flat list of coefficients, not {coefficients!r:.60}")
    return np.trim_zeros(array, "f")
