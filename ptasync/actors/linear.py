"""Linear, time-invariant systems in continuous time."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ptasync.actors.continuous import Jumping, as_state, signal
from ptasync.kernel.port import Input, Output


@dataclass(frozen=True)
class Realization:
    """dx/dt = a x + b u and y = c x + d u, from x = `initial`. All are arrays of floats."""

    a: Any
    b: Any
    c: Any
    d: Any
    initial: Any

    def slope(self, state: Any, inputs: Any) -> Any:
        return self.a @ state + self.b @ inputs

    def outputs(self, state: Any, inputs: Any | None) -> Any:
        """With d zero, `inputs` may be None."""
        return self.c @ state if inputs is None else self.c @ state + self.d @ inputs


class _Linear(Jumping):
    """The input and the output are each a number, or a vector if there are several."""

    input = Input[Any]()
    output = Output[Any]()

    def _realize(self, system: Realization) -> None:
        self._system, self.input.feedthrough = system, bool(system.d.any())

    def initialize(self) -> None:
        self.state = self._system.initial.copy()

    def _inputs(self) -> Any:
        inputs, count = np.ravel(signal(self.input)), self._system.b.shape[1]
        if len(inputs) != count:
            raise ValueError(f"it has {count} input(s), and got {len(inputs)} number(s).")
        return inputs

    def fire(self) -> None:
        result = self._system.outputs(
            self.state, self._inputs() if self.input.feedthrough else None
        )
        self.output.set(float(result[0]) if len(result) == 1 else result)

    def state_slope(self) -> Any:
        return self._system.slope(self.state, self._inputs())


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
        self._realize(from_matrices(self.A, self.B, self.C, self.D, self.initial))


class TransferFunction(_Linear):
    """output = numerator(s) / denominator(s) input, from rest. Highest powers of s come first.

    If the numerator has the lower degree, it can close a feedback loop.
    """

    numerator: Any
    denominator: Any

    def preinitialize(self) -> None:
        super().preinitialize()
        self._realize(from_polynomials(self.numerator, self.denominator))


def from_matrices(a: Any, b: Any, c: Any, d: Any, initial: Any) -> Realization:
    named = {"A": a, "B": b, "C": c, "D": d, "initial": initial}
    a, b, c, d, initial = (np.asarray(as_state(value, name)) for name, value in named.items())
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
    return Realization(a, b, c, d, initial)


def from_polynomials(numerator: Any, denominator: Any) -> Realization:
    top = _polynomial(numerator, "numerator")
    bottom = _polynomial(denominator, "denominator")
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
    return Realization(a, np.eye(order, 1), c[None], top[None, :1], np.zeros(order))


def _polynomial(coefficients: Any, name: str) -> Any:
    array = np.atleast_1d(as_state(coefficients, name))
    if array.ndim > 1:
        raise ValueError(f"{name} must be a flat list of coefficients, not {coefficients!r:.60}")
    return np.trim_zeros(array, "f")
