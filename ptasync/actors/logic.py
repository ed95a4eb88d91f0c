"""Gates and comparisons. And and Or answer as soon as the known inputs decide, even in loops."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import field
from typing import Any, ClassVar, Literal

from ptasync.actors.blocks import widened
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output


class _Gate(Actor):
    input = Input[bool](multi=True)
    output = Output[bool]()
    strict = False
    _decisive: ClassVar[bool]  # one lane with this value settles the output

    def fire(self) -> None:
        if self._decisive in map(bool, self.input.values):
            self.output.set(self._decisive)
        elif self.input.known and self.input.present:
            self.output.set(not self._decisive)


class And(_Gate):
    """output = whether all the present lanes are true. One false lane decides, whatever the rest.

    It is absent when every lane is.
    """

    _decisive: ClassVar[bool] = False


class Or(_Gate):
    """output = whether any present lane is true. One true lane decides, whatever the rest.

    It is absent when every lane is.
    """

    _decisive: ClassVar[bool] = True


class Not(Actor):
    """output = not input. It is absent, or unknown, as long as the input is."""

    input = Input[bool]()
    output = Output[bool]()

    def fire(self) -> None:
        if self.input.present:
            self.output.set(not self.input.value)


class Xor(Actor):
    """output = whether an odd number of the present lanes are true. Absent when every lane is."""

    input = Input[bool](multi=True)
    output = Output[bool]()

    def fire(self) -> None:
        if lanes := self.input.values:
            self.output.set(sum(map(bool, lanes)) % 2 == 1)


_COMPARISONS: dict[str, Callable[[Any, Any, Any], Any]] = {
    ">": lambda left, right, slack: (left + slack if slack else left) > right,
    ">=": lambda left, right, slack: (left + slack if slack else left) >= right,
    "<": lambda left, right, slack: left < (right + slack if slack else right),
    "<=": lambda left, right, slack: left <= (right + slack if slack else right),
    "==": lambda left, right, slack: (
        right - slack <= left <= right + slack if slack else left == right
    ),
    "!=": lambda left, right, slack: not _COMPARISONS["=="](left, right, slack),
}


class Compare(Actor):
    """output = `left` compared with `right`, such as left > right, when both are present.

    A comparison that misses by no more than `tolerance` holds too. "!=" is the opposite of "==".
    """

    left = Input[Any]()
    right = Input[Any]()
    output = Output[bool]()
    comparison: Literal[">", ">=", "<", "<=", "==", "!="] = ">"
    tolerance: Any = field(default=0, kw_only=True)

    def preinitialize(self) -> None:
        if not isinstance(self.comparison, str) or self.comparison not in _COMPARISONS:
            raise ValueError(
                f"{self.comparison!r} is not a comparison. Use one of {', '.join(_COMPARISONS)}."
            )
        tolerance = self.tolerance
        if isinstance(tolerance, Collection | complex) or tolerance != tolerance:
            raise ValueError(f"tolerance must be one real number, not {tolerance!r}.")

    def fire(self) -> None:
        if self.left.present and self.right.present:
            self.output.set(
                holds(self.comparison, self.left.value, self.right.value, self.tolerance)
            )


def holds(comparison: str, left: Any, right: Any, slack: Any) -> bool:
    if slack:
        left, right, slack = widened(left), widened(right), widened(slack)
    return bool(_COMPARISONS[comparison](left, right, slack))


class IsPresent(Actor):
    """output = whether `input` has a token. Under DE only a `trigger` event can make it False."""

    input = Input[Any]()
    trigger = Input[Any](optional=True)
    output = Output[bool]()

    def fire(self) -> None:
        if self.trigger.present or not self.trigger.connected:
            self.output.set(self.input.present)
