"""Running totals over a stream. A true `reset` starts afresh, with the input of that firing."""

from __future__ import annotations

from dataclasses import field
from typing import Any

import numpy as np

from ptasync.actors.arithmetic import check_bounds, limited
from ptasync.actors.blocks import (
    Declined,
    is_whole,
    largest_magnitude,
    number,
    widened,
    without_overflow,
)
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output


class Accumulator(Actor):
    """output[n] = output[n-1] + input[n], from `initial`, and held between `lower` and `upper`."""

    input = Input[Any]()
    reset = Input[bool](optional=True)
    output = Output[Any]()
    initial: Any = 0
    lower: Any = field(default=None, kw_only=True)
    upper: Any = field(default=None, kw_only=True)
    total: Any = field(default=None, init=False)

    def preinitialize(self) -> None:
        if self.initial is None:
            raise TypeError("initial must be something to add to, such as 0, not None.")
        check_bounds(self.lower, self.upper)

    def initialize(self) -> None:
        self.total = self.initial

    def _next(self) -> Any:
        total = self.initial if any(self.reset.values) else self.total
        if self.input.present:
            return limited(total + widened(self.input.token), self.lower, self.upper)
        return total

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self._next())

    def postfire(self) -> None:
        self.total = self._next()

    def fire_block(self, count: int) -> None:
        if self.reset.present or self.lower is not None or self.upper is not None:
            raise Declined
        total, tokens = number(self.total), widened(self.input.value)
        if is_whole(total) and is_whole(tokens):
            tokens = without_overflow(
                tokens, largest_magnitude(total) + count * largest_magnitude(tokens)
            )
        terms = np.empty(count + 1, (total + tokens[:1]).dtype)
        terms[0], terms[1:] = total, tokens
        self.output.set(np.add.accumulate(terms, dtype=terms.dtype)[1:])

    def postfire_block(self, count: int) -> None:
        self.total = self.output.value[-1]


class Average(Actor):
    """output[n] = (input[1] + ... + input[n]) / n, counting only the inputs that are present."""

    input = Input[Any]()
    reset = Input[bool](optional=True)
    output = Output[Any]()
    total: Any = field(default=None, init=False)
    count: int = field(default=0, init=False)

    def fire(self) -> None:
        if self.input.present:
            total, count = total_and_count(self)
            self.output.set(total / count)

    def postfire(self) -> None:
        self.total, self.count = total_and_count(self)


def total_and_count(average: Average) -> tuple[Any, int]:
    """What they are once this firing's inputs have been taken in."""
    count = 0 if any(average.reset.values) else average.count
    if not average.input.present:
        return average.total, count
    token = widened(average.input.token, np.float64)
    return average.total + token if count else token, count + 1
