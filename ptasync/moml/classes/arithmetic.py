"""Ptolemy II's polymorphic arithmetic. Python's own operators differ, as in 1.0 / 0.0."""

from __future__ import annotations

from dataclasses import field
from functools import reduce
from typing import Any

from ptasync.actors import accumulation, arithmetic
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.inference import Types
from ptasync.moml.table import define, ptolemy
from ptasync.moml.values import COMPLEX, DOUBLE, UNKNOWN, Array, Type


def _scaled_type(given: Type, factor: Type) -> Type:
    if given == UNKNOWN:
        return UNKNOWN
    if given == values.array_of(element := values.element_of(given)):
        return values.array_of(_scaled_type(element, factor))
    return values.lub(given, factor)


def _scale_types(types: Types) -> None:
    types.at_least("output", _scaled_type(types["input"], types.parameter("factor")))


@ptolemy(
    "actor.lib.Scale",
    parameters={"factor": "1", "scaleOnLeft": "true"},
    old_names={"gain": "factor"},
    infer=_scale_types,
)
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


def _magnitude_type(given: Type) -> Type:
    if given == COMPLEX:
        return DOUBLE
    if (element := values.element_of(given)) == UNKNOWN:
        return given
    holder = values.array_of if given == values.array_of(element) else values.matrix_of
    return holder(_magnitude_type(element))


@ptolemy(
    "actor.lib.AbsoluteValue",
    infer=lambda types: types.at_least("output", _magnitude_type(types["input"])),
)
class AbsoluteValue(Actor):
    input = Input[Any]()
    output = Output[Any]()

    def fire(self) -> None:
        if self.input.present:
            self.output.set(values.absolute(self.input.value))


def _accumulator_types(types: Types) -> None:
    given = map(types.parameter, ("init", "lowerBound", "upperBound"))
    types.at_least("output", types["input"], *given)


@ptolemy(
    "actor.lib.Accumulator",
    parameters={"init": "0", "lowerBound": "", "upperBound": ""},
    rename={"init": "initial", "lowerBound": "lower", "upperBound": "upper"},
    declared={"reset": "boolean"},
    infer=_accumulator_types,
)
class Accumulator(accumulation.Accumulator):
    """It has an output at every firing, with or without an input."""

    input = Input[Any](multi=True)
    reset = Input[bool](multi=True)

    def preinitialize(self) -> None:
        """Crossed bounds are allowed: the upper one wins."""

    def _next(self) -> Any:
        start = self.initial if True in self.reset.values else self.total
        return arithmetic.limited(
            reduce(values.add, self.input.values, start), self.lower, self.upper
        )

    def fire(self) -> None:
        self.output.set(self._next())

    def postfire(self) -> None:
        self.total = self._next()


@ptolemy("actor.lib.Average", declared={"reset": "boolean"})
class Average(accumulation.Average):
    """The average of integers is an integer."""

    def fire(self) -> None:
        if self.input.present:
            self.output.set(values.divide(*self._next()))


def _size(token: Any) -> Any:
    return abs(token) if isinstance(token, complex) else token


class _Broadcasting(Actor):
    output = Output[Any](multi=True)
    lane = Output[int](multi=True)
    key: Any = field(default=_size, metadata={"shared": True})


class Maximum(_Broadcasting, arithmetic.Maximum[Any]):
    """Complex numbers are compared by magnitude."""


class Minimum(_Broadcasting, arithmetic.Minimum[Any]):
    """Complex numbers are compared by magnitude."""


for _actor, _port in ((Maximum, "maximumValue"), (Minimum, "minimumValue")):
    define(
        f"actor.lib.{_actor.__name__}",
        actor=_actor,
        rename={_port: "output", "channelNumber": "lane"},
        old_names={"output": _port},
        declared={"channelNumber": "int"},
    )
