"""Actors that make a model check itself. `ptasync test` looks for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import field
from decimal import Decimal
from numbers import Number, Real
from typing import Any, Generic

import numpy

from ptasync.actors._parameters import require_list
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, T
from ptasync.lowlevel import traits


@traits(saved=("_compared",))
class Checker(Actor):
    """A test actor. It counts its comparisons over a whole run, through any reset of a mode."""

    _compared = 0

    def preinitialize(self) -> None:
        self._compared = 0


class CustomChecker(Checker):
    """A base for a test actor with rules of its own."""

    def count_comparison(self) -> None:
        self._compared += 1

    def objection(self) -> str | None:
        """After a run that did not fail: why it still proves nothing, if so."""
        raise NotImplementedError


def why_unproven(checkers: Sequence[Checker]) -> str | None:
    """After a run that did not fail: why these test actors have still shown nothing, if so."""
    for checker in checkers:
        if isinstance(checker, CustomChecker):
            why = checker.objection()
        else:
            why = None if checker.lowlevel.task.initialized else "it never ran"
        if why is not None:
            return f"{checker.lowlevel.label!r} proves nothing: {why}."
    if not any(checker._compared for checker in checkers):
        return "its test actors compared nothing."
    return None


class Expect(Checker, Generic[T]):
    """Fails the run unless its first tokens are `values`, and at `times` if those are given.

    Numbers match when |token - value| <= `tolerance`, inside lists, dicts and arrays too.
    `exact` also fails on a token past the last of `values`.
    """

    input = Input[T]()
    values: Sequence[T]
    tolerance: float = field(default=1e-9, kw_only=True)
    times: Sequence[float] | None = field(default=None, kw_only=True)
    exact: bool = field(default=False, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        if not (isinstance(self.tolerance, Real | Decimal) and self.tolerance >= 0):
            raise ValueError(f"tolerance must be 0 or more, not {self.tolerance!r}.")
        require_list("values", self.values)
        if self.times is not None:
            require_list("times", self.times)
        if len(self.values) != len(self.values if self.times is None else self.times):
            raise ValueError("give as many times as values.")

    def postfire(self) -> None:
        for token in self.input.values:
            index = self._compared
            if index >= len(self.values):
                if self.exact:
                    raise AssertionError(f"got {token!r} after the {index} expected tokens")
                return
            if not _close(token, self.values[index], self.tolerance):
                raise AssertionError(f"token {index} is {token!r}, not {self.values[index]!r}")
            now = self.lowlevel.task.timeline.seconds
            if self.times is not None and not _close(now, self.times[index], self.tolerance):
                raise AssertionError(f"token {index} came at {now}, not at {self.times[index]}")
            self._compared += 1

    def wrapup(self) -> None:
        if self._compared < len(self.values) and not self.lowlevel.task.engine.interrupted:
            raise AssertionError(f"got only {self._compared} of {len(self.values)} tokens")


def _close(token: Any, value: Any, tolerance: float) -> bool:
    token, value = (
        each.tolist() if isinstance(each, numpy.ndarray | numpy.generic) else each
        for each in (token, value)
    )
    if isinstance(token, Mapping) and isinstance(value, Mapping):
        same_keys = token.keys() == value.keys()
        return same_keys and all(_close(token[key], value[key], tolerance) for key in token)
    if isinstance(token, list | tuple) and isinstance(value, list | tuple):
        pairs = zip(token, value, strict=False)
        return len(token) == len(value) and all(_close(*pair, tolerance) for pair in pairs)
    if token == value or (token != token and value != value):  # NaN matches NaN
        return True
    if not all(isinstance(each, Number) for each in (token, value)):
        return False
    try:
        return bool(abs(token - value) <= tolerance)
    except TypeError:  # a Decimal cannot be taken from a float
        return abs(complex(token) - complex(value)) <= tolerance
