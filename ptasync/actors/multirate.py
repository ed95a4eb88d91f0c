"""Actors that change the number of tokens in a stream.

Where a signal holds one token at a time, those of one firing leave at successive instants.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Generic

import numpy as np

from ptasync.actors._parameters import as_count
from ptasync.actors.blocks import Declined
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output, T


class Repeat(Actor, Generic[T]):
    """a, b, ... becomes a, a, a, b, b, b, ...: each token `count` times."""

    input = Input[T]()
    output = Output[T]()
    count: int

    def preinitialize(self) -> None:
        self.output.rate = as_count("Repeat", "count", self.count)

    def fire(self) -> None:
        if self.input.present:
            for _ in range(self.count):
                self.output.set(self.input.value)

    def fire_block(self, count: int) -> None:
        block: Any = self.input.value
        self.output.set(block.repeat(self.count))


class UpSample(Actor, Generic[T]):
    """a, b, ... becomes a, 0, 0, b, 0, 0, ...: after each token, `factor` - 1 zeros of its type."""

    input = Input[T]()
    output = Output[T]()
    factor: int

    def preinitialize(self) -> None:
        self.output.rate = as_count("UpSample", "factor", self.factor)

    def fire(self) -> None:
        if self.input.present:
            token = self.input.value
            self.output.set(token)
            for _ in range(self.factor - 1):
                self.output.set(_zero_like(token))

    def fire_block(self, count: int) -> None:
        block: Any = self.input.value
        if block.dtype == object:
            raise Declined
        spread: Any = np.zeros(count * self.factor, block.dtype)
        spread[:: self.factor] = block
        self.output.set(spread)


def _zero_like(token: Any) -> Any:
    return np.zeros_like(token) if isinstance(token, np.ndarray) else type(token)()


class DownSample(Actor, Generic[T]):
    """a, b, c, d, e, f, ... becomes a, d, ...: the first of every `factor` tokens.

    It comes out once its group is complete, so an incomplete last group gives nothing.
    """

    input = Input[T]()
    output = Output[T]()
    factor: int

    def preinitialize(self) -> None:
        self.input.rate = as_count("DownSample", "factor", self.factor)

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.input.value)

    def fire_block(self, count: int) -> None:
        block: Any = self.input.value
        self.output.set(block[:: self.factor])


class Batch(Actor, Generic[T]):
    """a, b, c, d, ... becomes (a, b), (c, d), ...: a tuple of every `size` tokens.

    It has a fixed rate, so a last, short group gives nothing. `Chunk` sends that too, and can
    time out.
    """

    input = Input[T]()
    output = Output[tuple[T, ...]]()
    size: int

    def preinitialize(self) -> None:
        self.input.rate = as_count("Batch", "size", self.size)

    def fire(self) -> None:
        if self.input.present:
            self.output.set(tuple(self.input.values))


class Unbatch(Actor, Generic[T]):
    """(a, b), (c, d), ... becomes a, b, c, d, ... SDF needs the `size` that each one has."""

    input = Input[Any]()
    output = Output[T]()
    size: int | None = None

    def preinitialize(self) -> None:
        self.output.rate = 1 if self.size is None else as_count("Unbatch", "size", self.size)

    def fire(self) -> None:
        if self.input.present:
            items: Collection[T] = self.input.value
            if self.size is not None and len(items) != self.size:
                raise ValueError(f"size is {self.size}, but the input has {len(items)} items.")
            for item in items:
                self.output.set(item)
