"""Arithmetic on anything that has Python's operators: numbers, arrays, fractions.

A plain function of one token needs no actor of its own: use `Map(abs)` or `Map(np.sin)`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import field
from decimal import Decimal
from functools import partial, reduce
from itertools import pairwise
from numbers import Real
from typing import Any, Generic

import numpy as np

from ptasync.actors._streaming import require_function
from ptasync.actors.blocks import Array, Declined, exactly, is_whole, number
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output, T

_NO_TERM: Any = object()  # not None, which may be a token


class Scale(Actor):
    """output = factor * input."""

    input = Input[Any]()
    output = Output[Any]()
    factor: Any

    def preinitialize(self) -> None:
        if self.factor is None:
            raise TypeError(f"factor must be a number or an array, not {self.factor!r}.")

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.factor * self.input.value)

    def fire_formula(self) -> str:
        return "{self}.factor * {0}"

    def fire_block(self, count: int) -> None:
        self.output.set(_times(number(self.factor), self.input.value))


class Add(Actor):
    """output = the sum of the present lanes of `input`, less those of `minus`."""

    input = Input[Any](multi=True, optional=True)
    minus = Input[Any](multi=True, optional=True)
    output = Output[Any]()

    def preinitialize(self) -> None:
        if not (self.input.connected or self.minus.connected):
            raise ValueError("neither `input` nor `minus` is connected. Connect an output to one.")

    def fire(self) -> None:
        total = _NO_TERM
        for lane in self.input.lanes:
            if lane.present:
                total = lane.token if total is _NO_TERM else total + lane.token
        for lane in self.minus.lanes:
            if lane.present:
                total = -lane.token if total is _NO_TERM else total - lane.token
        if total is not _NO_TERM:
            self.output.set(total)

    def fire_formula(self) -> str:
        added, taken = formula_operands(self.input, self.minus)
        return " - ".join([" + ".join(added), *taken]).strip()

    def fire_block(self, count: int) -> None:
        added, taken = _blocks_at(self.input), _blocks_at(self.minus)
        total = reduce(partial(exactly, operator.add), added or [_negated(taken.pop(0))])
        self.output.set(reduce(partial(exactly, operator.sub), taken, total))


class Multiply(Actor):
    """output = the product of the present lanes of `input`, over that of those of `divide`."""

    input = Input[Any](multi=True, optional=True)
    divide = Input[Any](multi=True, optional=True)
    output = Output[Any]()

    def preinitialize(self) -> None:
        if not (self.input.connected or self.divide.connected):
            raise ValueError("neither `input` nor `divide` is connected. Connect an output to one.")

    def fire(self) -> None:
        above, below = self.input.values, self.divide.values
        if above or below:
            product = reduce(operator.mul, above) if above else 1
            self.output.set(product / reduce(operator.mul, below) if below else product)

    def fire_formula(self) -> str:
        above, below = formula_operands(self.input, self.divide)
        product = " * ".join(above) or "1"
        return f"{product} / ({' * '.join(below)})" if below else product

    def fire_block(self, count: int) -> None:
        above, below = _blocks_at(self.input), _blocks_at(self.divide)
        product = reduce(_times, above) if above else 1
        self.output.set(
            exactly(operator.truediv, product, reduce(_times, below)) if below else product
        )


def _times(a: Any, b: Any) -> Array:
    return exactly(operator.mul, a, b)


def _negated(block: Array) -> Array:
    return _times(-1, block) if is_whole(block) else -block


def _blocks_at(port: Input[Any]) -> list[Array]:
    return [lane.value for lane in port if lane.present]


def formula_operands(first: Input[Any], second: Input[Any]) -> tuple[list[str], list[str]]:
    """How a formula names the connected lanes of two multiports."""
    lanes = [lane for lane in first.task.inputs if lane.connected]
    slots = {lane: f"{{{number}}}" for number, lane in enumerate(lanes)}
    return [slots[p] for p in first if p in slots], [slots[p] for p in second if p in slots]


class _Extreme(Actor, Generic[T]):
    input = Input[T](multi=True)
    output = Output[T]()
    lane = Output[int]()
    key: Callable[[T], Any] | None = field(default=None, kw_only=True, metadata={"shared": True})

    def preinitialize(self) -> None:
        require_function("key", self.key)

    def _choose(self, best: Callable[..., int]) -> None:
        tokens = {index: lane.value for index, lane in enumerate(self.input) if lane.present}
        if tokens:
            key = self.key or (lambda token: token)
            chosen = best(tokens, key=lambda index: key(tokens[index]))
            self.output.set(tokens[chosen])
            self.lane.set(chosen)


class Maximum(_Extreme[T]):
    """output = the greatest present token, by `key` if given; `lane` = the first that holds it.

    As with Python's `max`, a NaN wins if it comes first, and is passed over otherwise.
    """

    def fire(self) -> None:
        self._choose(max)


class Minimum(_Extreme[T]):
    """output = the least present token, by `key` if given; `lane` = the first that holds it.

    As with Python's `min`, a NaN wins if it comes first, and is passed over otherwise.
    """

    def fire(self) -> None:
        self._choose(min)


class Limiter(Actor):
    """output = min(max(input, lower), upper), element by element for an array."""

    input = Input[Any]()
    output = Output[Any]()
    lower: Any = None
    upper: Any = None

    def preinitialize(self) -> None:
        check_bounds(self.lower, self.upper)

    def fire(self) -> None:
        if self.input.present:
            self.output.set(limited(self.input.value, self.lower, self.upper))

    def fire_block(self, count: int) -> None:
        block, kind = self.input.value, type(self.input.value[:1].tolist()[0])
        tokens: Any = self.input.batch
        for bound, passes in ((self.lower, operator.lt), (self.upper, operator.gt)):
            if bound is None:
                continue
            if not tokens.plain or block.dtype == object or abs(number(bound)) >= 2**52:
                raise Declined
            if (beyond := passes(block, bound)).any():
                if type(bound) is not kind:  # the bound itself is the token
                    raise Declined
                block = np.where(beyond, bound, block)
        self.output.set(block)


def check_bounds(lower: Any, upper: Any) -> None:
    lower, upper = (np.array(each) if isinstance(each, list) else each for each in (lower, upper))
    for name, bound in (("lower", lower), ("upper", upper)):
        if np.any(bound != bound):
            raise ValueError(f"`{name}` cannot be NaN. For no bound, give None.")
    if lower is not None and upper is not None and np.any(lower > upper):
        raise ValueError(f"`lower` ({lower}) is above `upper` ({upper}). Swap them.")


def limited(token: Any, lower: Any, upper: Any) -> Any:
    if lower is not None:
        token = np.maximum(token, lower) if isinstance(token, np.ndarray) else max(token, lower)
    if upper is not None:
        token = np.minimum(token, upper) if isinstance(token, np.ndarray) else min(token, upper)
    return token


class Quantizer(Actor):
    """output = the one of `levels` that is nearest to the input; of two as near, the lower.

    NaN is near to none, and stays NaN.
    """

    input = Input[Any]()
    output = Output[Any]()
    levels: Sequence[float]

    def preinitialize(self) -> None:
        self._levels = np.array(self.levels)
        levels = self._levels.tolist() if self._levels.ndim == 1 else []
        numbers = all(isinstance(level, Real | Decimal) and level == level for level in levels)
        if not (levels and numbers) or any(a > b for a, b in pairwise(levels)):
            raise ValueError(f"`levels` must be one or more rising numbers, not {self.levels!r}.")
        self._borders = np.array([(a + b) / 2 for a, b in pairwise(levels)])

    def fire(self) -> None:
        if self.input.present:
            token = np.asarray(self.input.value)
            if token.dtype.kind not in "biufO":
                raise TypeError("its input must be a real number, or an array of them.")
            places = self._borders.searchsorted(token)
            if token.ndim:
                nearest, missing = self._levels[places], token != token
                self.output.set(np.where(missing, token, nearest) if missing.any() else nearest)
            else:
                value = self.input.value
                self.output.set(self._levels.item(places) if value == value else value)
