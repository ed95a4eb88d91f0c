"""Ptolemy II's functions of doubles. Outside its domain a function gives NaN, and never fails."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml.table import one_of, parameter, ptolemy
from ptasync.moml.values import NIL, Matrix

_Function = Callable[..., float]

_MATH: dict[str, _Function] = {
    "exp": math.exp,
    "log": lambda x: math.log(x) if x else -math.inf,
    "modulo": math.fmod,
    "remainder": math.fmod,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "square": lambda x: x * x,
    "sqrt": math.sqrt,
}
_TRIGONOMETRY: dict[str, _Function] = {
    f.__name__: f for f in (math.acos, math.asin, math.atan, math.cos, math.sin, math.tan)
}


def _apply(function: _Function, *operands: Any) -> float:
    try:
        return function(*[math.nan if x is NIL else x for x in operands])
    except ValueError:
        return math.nan
    except OverflowError:
        return math.inf


@ptolemy(
    "actor.lib.MathFunction",
    declared={"firstOperand": "double", "secondOperand": "double"},
)
class MathFunction(Actor):
    """Only "modulo" reads the second operand, which is 1.0 when absent."""

    first_operand = Input[Any]()
    second_operand = Input[Any]()
    output = Output[float]()
    function: _Function = parameter("exp", text=True, convert=one_of(_MATH))

    def fire(self) -> None:
        if self.first_operand.present:
            second = (self.second_operand.values or [1.0]) if self.function is math.fmod else []
            self.output.set(_apply(self.function, self.first_operand.value, *second))


@ptolemy("actor.lib.TrigFunction", declared={"input": "double"})
class TrigFunction(Actor):
    input = Input[Any]()
    output = Output[float]()
    function: _Function = parameter("sin", text=True, convert=one_of(_TRIGONOMETRY))

    def fire(self) -> None:
        if self.input.present:
            self.output.set(_apply(self.function, self.input.value))


def _levels(given: Any) -> tuple[float, ...]:
    """The oldest files give them as a matrix with one row."""
    if given is None:
        return ()
    levels = tuple(map(float, given.rows[0] if isinstance(given, Matrix) else given))
    if any(a > b for a, b in pairwise(levels)):
        raise ValueError(f"`levels` must not fall, but they are {list(levels)}. Sort them.")
    return levels


@ptolemy("actor.lib.Quantizer")
class Quantizer(Actor):
    """The nearest of the levels or, without any, the input rounded down to a multiple of delta."""

    input = Input[float]()
    output = Output[float]()
    levels: tuple[float, ...] = parameter("{-1.0, 1.0}", convert=_levels)
    delta: float = parameter("1.0")

    def preinitialize(self) -> None:
        if not self.levels and not self.delta:
            raise ValueError("it needs `levels`, or a `delta` that is not zero.")

    def fire(self) -> None:
        if self.input.present:
            self.output.set(_apply(self._quantized, self.input.value))

    def _quantized(self, x: float) -> float:
        levels = self.levels
        if not levels:
            return float(self.delta) * math.floor(x / self.delta) if math.isfinite(x) else x
        gaps = range(len(levels) - 1)
        return levels[bisect_left(gaps, True, key=lambda i: x <= (levels[i] + levels[i + 1]) / 2)]
