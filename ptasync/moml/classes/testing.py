"""The test actors, and the sink that keeps nothing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ptasync.actors import sinks
from ptasync.actors.checking import CustomChecker
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.binding import Loaded
from ptasync.moml.table import define, parameter, ptolemy, require_array


class _Comparing(CustomChecker, Loaded):
    correct_values: Any = parameter("{true}")
    tolerance: float = parameter("1.0E-9")
    require_all_correct_values: bool = parameter("true")
    training_mode: bool = parameter("false")
    seen: int = 0
    fired: bool = False

    def preinitialize(self) -> None:
        super().preinitialize()
        require_array("correctValues", self.correct_values)

    def _compare(self, token: Any, expected: Any, where: str = "") -> None:
        self.count_comparison()
        if not _matches(token, expected, self.tolerance):
            got, wanted = values.to_text(token), values.to_text(expected)
            raise AssertionError(f"token {self.seen}{where} is {got}, and should be {wanted}")

    def wrapup(self) -> None:
        # Whoever stops the run, or gives it another limit, knows that tokens will be missing.
        level = self.lowlevel.task.level
        while level.owner is not None:
            level = level.owner.level
        if level.engine.interrupted or level.director is not level.composite.director:
            return
        if (why := self._shortfall()) is not None:
            raise AssertionError(why)

    def _shortfall(self) -> str | None:
        if self.training_mode:
            return None
        if not self.fired and self.correct_values:
            return "it was never fired"
        if self.require_all_correct_values and self.seen < len(self.correct_values):
            return f"it got only {self.seen} of {len(self.correct_values)} tokens"
        return None

    def objection(self) -> str | None:
        return "it is in training mode" if self.training_mode else self._shortfall()


@ptolemy("actor.lib.Test")
class Test(_Comparing):
    """Wants a token on every channel at each firing. The output says whether all have come."""

    input = Input[Any](multi=True)
    output = Output[bool]()

    def fire(self) -> None:
        if self.output.channels or self.output.probe:
            self.output.set(not self.training_mode and self.seen + 1 >= len(self.correct_values))

    def postfire(self) -> None:
        self.fired = True
        if self.training_mode or self.seen >= len(self.correct_values):
            return
        width, expected = len(self.input), self.correct_values[self.seen]
        entries = expected if isinstance(expected, values.Array) else [expected]
        if len(entries) != width:
            raise AssertionError(
                f"it has {width} channels, and element {self.seen} of correctValues has "
                f"{len(entries)} entries. An array token needs braces of its own"
            )
        for channel, lane in enumerate(self.input):
            if not lane.present:
                raise AssertionError(f"token {self.seen} is missing on channel {channel}")
            where = f" on channel {channel}" if width > 1 else ""
            self._compare(lane.value, entries[channel], where)
        self.seen += 1


@ptolemy("actor.lib.NonStrictTest", "domains.sr.lib.NonStrictTest")
class NonStrictTest(_Comparing):
    """Passes over absent inputs. A nil among the correct values matches anything."""

    input = Input[Any]()

    def postfire(self) -> None:
        self.fired = True
        for token in self.input.values:
            if not self.training_mode and self.seen < len(self.correct_values):
                if (expected := self.correct_values[self.seen]) is not values.NIL:
                    self._compare(token, expected)
                self.seen += 1


def _matches(token: Any, expected: Any, tolerance: float) -> bool:
    """Closeness, except that nil matches nil, however deep."""
    if token is values.NIL or expected is values.NIL:
        return token is expected
    if isinstance(token, values.Array) and isinstance(expected, values.Array):
        pairs = zip(token, expected, strict=False)
        return len(token) == len(expected) and all(_matches(*pair, tolerance) for pair in pairs)
    if isinstance(token, Mapping) and isinstance(expected, Mapping):
        same_labels = set(token) == set(expected)
        return same_labels and all(_matches(token[k], expected[k], tolerance) for k in token)
    return bool(values.close(token, expected, tolerance))


define("actor.lib.Discard", actor=sinks.Discard, multiports=["input"])
