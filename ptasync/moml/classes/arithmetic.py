"""Ptolemy II's polymorphic arithmetic. Python's own operators differ, as in 1.0 / 0.0."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import field
from functools import reduce
from typing import Any

from ptasync.actors import accumulation, arithmetic
from ptasync.actors.blocks import Declined
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.converting import changes
from ptasync.moml.inference import Types, like_input
from ptasync.moml.table import define, parameter, ptolemy
from ptasync.moml.values import COMPLEX, DOUBLE, INT, UNKNOWN, Array, Int, Type, convert
from ptasync.moml.values.arithmetic import Binary


def double(parameter: Any) -> float:
    """Block forms are for doubles, on which numpy and Java agree."""
    if type(parameter) not in (float, Int):
        raise Declined
    return float(parameter)


def _doubles(port: Input[Any]) -> list[Any]:
    """The block at each connected lane."""
    lanes: list[Any] = [lane for lane in port if lane.present]
    if not all(lane.batch.plain and lane.value.dtype == float for lane in lanes):
        raise Declined
    return [lane.value for lane in lanes]


def _quick_on_doubles(expression: str, method: str, *groups: list[str]) -> str:
    """A formula that leaves other tokens to a method, which takes them in groups, unconverted."""
    classes = "".join(f"{slot}.__class__ is " for group in groups for slot in group)
    lists = ", ".join(f"[{', '.join(group)}]" for group in groups)
    return f"({expression} if {classes}float else {{self}}.{method}({lists}))"


def _fold(operation: Binary, port: Input[Any], tokens: Sequence[Any], result: Any = None) -> Any:
    """Combine tokens that a formula has taken past `port`, and so are not converted yet."""
    kind = port.lanes[0].token_type
    for token in tokens:
        if not (kind is INT and type(token) is Int):
            token = convert(token, kind)
        result = token if result is None else operation(result, token)
    return result


def _scaled_type(given: Type, factor: Type) -> Type:
    if given == UNKNOWN:
        return UNKNOWN
    if given == values.array_of(element := values.element_of(given)):
        return values.array_of(_scaled_type(element, factor))
    return values.lub(given, factor)


def _scale_types(types: Types) -> None:
    types.at_least("output", _scaled_type(types["input"], types.parameter("factor")))


@ptolemy("actor.lib.Scale", old_names={"gain": "factor"}, infer=_scale_types)
class Scale(Actor):
    """The factor multiplies each innermost element of an array, even if it is an array itself."""

    input = Input[Any]()
    output = Output[Any]()
    factor: Any = parameter("1")
    scale_on_left: bool = parameter("true")

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self._scaled(self.input.token))

    def fire_formula(self) -> str | None:
        if not self.input.connected or changes(self.input, 0.0):
            return None
        doubles = "{0}.__class__ is {self}.factor.__class__ is float"
        return f"({{self}}.factor * {{0}} if {doubles} else {{self}}._converted_and_scaled({{0}}))"

    def fire_block(self, count: int) -> None:
        (tokens,) = _doubles(self.input)
        self.output.set(double(self.factor) * tokens)

    def _converted_and_scaled(self, token: Any) -> Any:
        if self.input.token_type is INT and type(token) is type(self.factor) is Int:
            return values.multiply(self.factor, token)
        return self._scaled(convert(token, self.input.token_type))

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
        for lane in self.plus.lanes:
            if lane.present:
                total = lane.token if total is None else values.add(total, lane.token)
        for lane in self.minus.lanes:
            if lane.present:
                token = lane.token
                total = values.subtract(values.zero(token) if total is None else total, token)
        if total is not None:
            self.output.set(total)

    def fire_formula(self) -> str | None:
        added, taken = arithmetic.formula_operands(self.plus, self.minus)
        if not added or changes(self.plus, 0.0) or changes(self.minus, 0.0):
            return None
        return _quick_on_doubles(" - ".join([" + ".join(added), *taken]), "_total", added, taken)

    def _total(self, added: Sequence[Any], taken: Sequence[Any]) -> Any:
        total = _fold(values.add, self.plus, added)
        return _fold(values.subtract, self.minus, taken, total) if taken else total

    def fire_block(self, count: int) -> None:
        total = reduce(operator.add, _doubles(self.plus) or [0.0])
        self.output.set(reduce(operator.sub, _doubles(self.minus), total))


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

    def _product(self, factors: Sequence[Any]) -> Any:
        return _fold(values.multiply, self.multiply, factors)

    def fire_formula(self) -> str | None:
        above, below = arithmetic.formula_operands(self.multiply, self.divide)
        if below or not above or changes(self.multiply, 0.0):
            return None
        return _quick_on_doubles(" * ".join(above), "_product", above)

    def fire_block(self, count: int) -> None:
        product = reduce(operator.mul, _doubles(self.multiply) or [1.0])
        below = _doubles(self.divide)
        self.output.set(product / reduce(operator.mul, below) if below else product)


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

    def fire_block(self, count: int) -> None:
        (tokens,) = _doubles(self.input)
        self.output.set(abs(tokens))


@ptolemy("actor.lib.Accumulator", infer=like_input("init", "lowerBound", "upperBound"))
class Accumulator(Actor):
    """It has an output at every firing, input or none. Of crossed bounds, the upper one wins."""

    input = Input[Any](multi=True)
    reset = Input[bool](multi=True)
    output = Output[Any]()
    initial: Any = parameter("0", name="init")
    lower: Any = parameter("", name="lowerBound")
    upper: Any = parameter("", name="upperBound")
    total: Any = field(default=None, init=False)

    def initialize(self) -> None:
        self.total = self.initial

    def _next(self) -> Any:
        start = self.initial if True in self.reset.values else self.total
        return arithmetic.limited(
            reduce(values.add, self.input.values, start), self.lower, self.upper
        )

    def fire(self) -> None:
        self.output.set(self._next())

    def postfire(self) -> None:
        self.total = self._next()


@ptolemy("actor.lib.Average")
class Average(accumulation.Average):
    """The average of integers is an integer."""

    def fire(self) -> None:
        if self.input.present:
            self.output.set(values.divide(*accumulation.total_and_count(self)))


for _actor, _port in ((arithmetic.Maximum, "maximumValue"), (arithmetic.Minimum, "minimumValue")):
    define(
        f"actor.lib.{_actor.__name__}",
        actor=_actor,
        rename={_port: "output", "channelNumber": "lane"},
        multiports=[_port, "channelNumber"],
        fixed={"key": lambda token: abs(token) if isinstance(token, complex) else token},
        old_names={"output": _port},
    )
