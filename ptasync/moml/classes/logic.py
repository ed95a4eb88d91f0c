"""Ptolemy II's gates and comparisons."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ptasync.actors.logic import Compare, Not, holds
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.classes.joining import Joining
from ptasync.moml.table import define, one_of, parameter, ptolemy

_GATES: dict[str, Callable[[list[bool]], bool]] = {
    "and": all,
    "or": any,
    "xor": lambda lanes: sum(lanes) % 2 == 1,
    "nand": lambda lanes: not all(lanes),
    "nor": lambda lanes: not any(lanes),
    "xnor": lambda lanes: sum(lanes) % 2 == 0,
}


class LogicGate(Actor):
    """Unlike the library's gates it is strict: it waits until every lane is known."""

    input = Input[bool](multi=True)
    output = Output[bool]()
    gate: Callable[[list[bool]], bool]

    def fire(self) -> None:
        if lanes := self.input.values:
            self.output.set(self.gate([token is True for token in lanes]))


for _name, _parameter in (("LogicFunction", "function"), ("LogicGate", "logic")):
    define(
        f"actor.lib.logic.{_name}",
        actor=LogicGate,
        parameters={_parameter: "and"},
        text=[_parameter],
        rename={_parameter: "gate"},
        convert={_parameter: one_of(_GATES)},
    )


@ptolemy("actor.lib.logic.LogicalNot")
class LogicalNot(Not):
    """Nil stays nil."""

    def fire(self) -> None:
        if self.input.present:
            token = self.input.value
            self.output.set(token if token is values.NIL else not token)


@ptolemy("actor.lib.logic.Comparator", declared={"left": "double", "right": "double"})
class Comparator(Joining, Compare):
    comparison: Any = parameter(">", text=True, convert=str.strip)
    tolerance: float = parameter("0.0", convert=float)

    def needs(self) -> list[Input[Any]]:
        return [self.left, self.right]

    def join(self, tokens: list[Any]) -> None:
        left, right = tokens
        known = left is not values.NIL and right is not values.NIL
        self.output.set(known and holds(self.comparison, left, right, self.tolerance))


@ptolemy("actor.lib.logic.Equals")
class Equals(Actor):
    input = Input[Any](multi=True)
    output = Output[bool]()

    def fire(self) -> None:
        if lanes := self.input.values:
            self.output.set(all(values.equal(other, lanes[0]) for other in lanes[1:]))


@ptolemy(
    "actor.lib.logic.IsPresent", declared={"input": "general"}, same_width=[("input", "output")]
)
class LanesPresent(Actor):
    input = Input[Any](multi=True)
    output = Output[bool](multi=True)

    def fire(self) -> None:
        for lane, answer in zip(self.input, self.output, strict=False):
            answer.set(lane.present)


@ptolemy("actor.lib.logic.TrueGate", same_width=[("input", "output")])
class TrueGate(Actor):
    """Nil is not true."""

    input = Input[bool](multi=True)
    output = Output[bool](multi=True)

    def fire(self) -> None:
        for lane, answer in zip(self.input, self.output, strict=False):
            if lane.present and lane.value is True:
                answer.set(True)
