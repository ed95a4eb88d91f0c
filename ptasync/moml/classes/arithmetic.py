"""Ptolemy II's polymorphic arithmetic. Python's own operators differ, as in 1.0 / 0.0."""

from __future__ import annotations

from functools import reduce
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.inference import Types
from ptasync.moml.table import ptolemy
from ptasync.moml.values import UNKNOWN, Array, Type


def _scaled_type(given: Type, factor: Type) -> Type:
    if given == UNKNOWN:
        return UNKNOWN
    if given == values.array_of(element := values.element_of(given)):
        return values.array_of(_scaled_type(element, factor))
    return values.lub(given, factor)


def _scale_types(types: Types) -> None:
    types.at_least("output", _scaled_type(types["input"], types.parameter("factor")))


@ptolemy("actor.lib.Scale", parameters={"factor": "1", "scaleOnLeft": "true"}, infer=_scale_types)
class Scale(Actor):
    """The factor multiplies each innermost element of an array, even if it is an array itself."""

    input = Input[Any]()
    output = Output[Any]()
    factor: Any
    scale_on_left: bool

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self._scaled(self.input._value))

    def _scaled(self, token: Any) -> Any:
        if type(token) is float and type(self.factor) is float:
            return self.factor * token
        if isinstance(token, Array):
            return Array(map(self._scaled, token))
        if self.scale_on_left:
            return values.multiply(self.factor, token)
        return values.multiply(token, self.factor)


@ptolemy("actor.lib.AddSubtract")
class AddSubtract(Actor):
    plus = Input[Any](multi=True)
    minus = Input[Any](multi=True)
    output = Output[Any]()

    def fire(self) -> None:
        total = None
        for lane in self.plus._lanes:
            if lane.present:
                total = lane._value if total is None else values.add(total, lane._value)
        for lane in self.minus._lanes:
            if lane.present:
                token = lane._value
                total = values.subtract(values.zero(token) if total is None else total, token)
        if total is not None:
            self.output.set(total)


@ptolemy("actor.lib.MultiplyDivide")
class MultiplyDivide(Actor):
    multiply = Input[Any](multi=True)
    divide = Input[Any](multi=True)
    output = Output[Any]()

    def fire(self) -> None:
        above, below = self.multiply.values, self.divide.values
        if below:
            divisor = reduce(values.multiply, below)
            dividend = reduce(values.multiply, above) if above else values.one(divisor)
            self.output.set(values.divide(dividend, divisor))
        elif above:
            self.output.set(reduce(values.multiply, above))
