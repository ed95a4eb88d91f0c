"""Ptolemy II's classes for text, and for turning one kind of token into another."""

from __future__ import annotations

from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import expression, values
from ptasync.moml.binding import Loaded
from ptasync.moml.inference import like
from ptasync.moml.table import parameter, ptolemy


@ptolemy("actor.lib.conversions.BooleanToAnything", infer=like("falseValue", "trueValue"))
class BooleanToAnything(Actor):
    input = Input[bool]()
    output = Output[Any]()
    false_value: Any = parameter("0")
    true_value: Any = parameter("1")

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.true_value if self.input.value is True else self.false_value)


@ptolemy("actor.lib.conversions.ExpressionToToken")
class ExpressionToToken(Loaded):
    """The expression may name any parameter that is in scope."""

    input = Input[str]()
    output = Output[Any]()

    def fire(self) -> None:
        if self.input.present:
            compiled = expression.compile_expression(self.input.value)
            self.output.set(compiled.evaluate(self.origin.scope.lookup))


@ptolemy("actor.lib.conversions.TokenToExpression")
class TokenToExpression(Actor):
    input = Input[Any]()
    output = Output[str]()

    def fire(self) -> None:
        self.output.set(values.to_text(self.input.value) if self.input.present else "absent")


@ptolemy("actor.lib.string.StringSubstring")
class StringSubstring(Actor):
    """A `stop` of -1 means the end."""

    input = Input[str]()
    output = Output[str]()
    start: int = parameter("0", port=True)
    stop: int = parameter("0", port=True)

    def fire(self) -> None:
        if self.input.present:
            text = self.input.value
            stop = len(text) if self.stop == -1 else self.stop
            if not 0 <= self.start <= stop <= len(text):
                raise IndexError(
                    f"a string of length {len(text)} has no part from {self.start} to {stop}."
                )
            self.output.set(text[self.start : stop])
