"""Runs of numeric tokens as arrays, for block forms, with arithmetic that loses nothing."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_PLAIN = frozenset({int, float, bool})
_NUMPY = (np.generic, np.ndarray)


class Declined(Exception):
    """A block form cannot give just what single firings would."""


@dataclass(slots=True)
class Block:
    """The tokens are Python's own numbers if `plain`, and else the array's numpy scalars.

    Their instants are `ticks` and `microsteps`, one each for every so many tokens.
    """

    array: Array
    plain: bool
    ticks: Sequence[int] = ()
    microsteps: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tokens(slice(None)))

    def tokens(self, part: slice) -> list[Any]:
        return list(self.array[part].tolist() if self.plain else self.array[part])

    def entries(self, start: int = 0) -> Iterator[tuple[int, int, Any]]:
        """(ticks, microstep, token) for each token from `start` on."""
        ticks, steps = self.ticks, self.microsteps
        each_tick, each_step = len(self) // len(ticks), len(self) // len(steps)
        for index, token in enumerate(self.tokens(slice(start, None)), start):
            yield ticks[index // each_tick], steps[index // each_step], token


def as_block(tokens: Iterable[Any]) -> Block:
    """Whole numbers that 64 bits cannot hold, truth values, and mixed types stay objects."""
    if isinstance(tokens, np.ndarray) and tokens.dtype != object:
        if tokens.ndim != 1 or tokens.dtype.kind not in "biuf":
            raise Declined
        return Block(tokens, plain=False)
    if isinstance(tokens, range) and max(abs(tokens.start), abs(tokens.stop)) < 2**52:
        return Block(tokens.start + tokens.step * np.arange(len(tokens), dtype=np.int64), True)
    listed = list(tokens)
    kinds = set(map(type, listed))
    if kinds == {float} or (kinds == {int} and max(max(listed), -min(listed)) < 2**63):
        return Block(np.array(listed, np.float64 if kinds == {float} else np.int64), plain=True)
    if kinds <= _PLAIN:
        return Block(np.array(listed, object), plain=True)
    if len(kinds) == 1 and isinstance(listed[0], np.generic):
        return as_block(np.array(listed))
    raise Declined


def joined(pieces: list[Block]) -> Block:
    if len(pieces) == 1:
        return pieces[0]
    if len({(piece.plain, piece.array.dtype) for piece in pieces}) > 1:
        raise Declined
    return Block(np.concatenate([piece.array for piece in pieces]), pieces[0].plain)


def number(value: Any) -> Any:
    """Decline a parameter, such as an array, that would not combine with each token in turn."""
    if type(value) not in (int, float) and not isinstance(value, np.integer | np.floating):
        raise Declined
    return value


def is_whole(operand: Any) -> bool:
    return type(operand) is int or (type(operand) is not float and operand.dtype.kind in "iu")


def widened(token: Any, kind: type = np.int64) -> Any:
    """numpy's truth values and short integers as `kind`, so that sums of them do not wrap round."""
    if type(token) in _PLAIN or not isinstance(token, _NUMPY):
        return token
    if token.dtype.kind in "biu" and np.can_cast(token.dtype, kind):
        return token.astype(kind)
    return token


def largest_magnitude(operand: Any) -> int:
    if isinstance(operand, np.ndarray):
        return max(int(operand.max()), -int(operand.min()))
    return abs(int(operand))


def without_overflow(array: Array, bound: int) -> Array:
    """The same whole numbers, as objects if their own type cannot reach `bound` either way."""
    return (
        array
        if array.dtype.kind == "i" and bound <= np.iinfo(array.dtype).max
        else array.astype(object)
    )


def exactly(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Array:
    """Add, subtract, multiply or divide two blocks, or a block and a number."""
    if operation is operator.truediv and not np.all(b):
        raise Declined  # numpy does not mind dividing an infinity by zero
    if any(type(x) is np.ndarray and x.dtype.kind == "b" for x in (a, b)):
        raise Declined
    if is_whole(a) and is_whole(b):
        if operation is operator.truediv:
            bound = 2**10 * max(
                largest_magnitude(a), largest_magnitude(b)
            )  # a float holds 53 bits of 63
        else:
            sizes = largest_magnitude(a), largest_magnitude(b)
            bound = max(sizes[0] * sizes[1], *sizes) if operation is operator.mul else sum(sizes)
        a, b = (without_overflow(x, bound) if isinstance(x, np.ndarray) else x for x in (a, b))
    result: Array = operation(a, b)
    return result
