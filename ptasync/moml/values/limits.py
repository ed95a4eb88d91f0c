"""What one expression may cost, and the error that every faulty expression ends in."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from ptasync.kernel.errors import Error

MOST_TEXT = 1_000_000  # characters in an expression, or in a string
MOST_NESTING = 64  # levels of an expression, or of a value
MOST_ELEMENTS = 1_000_000  # in one value, at all its levels
MOST_TYPE_PARTS = 10_000  # fields and elements in one type, at all its levels
MOST_STEPS = 2_000_000  # operations and elements in one evaluation


class ExpressionError(Error):
    """An expression cannot be parsed or evaluated."""


class _Meter(threading.local):
    left: int | None = None  # None outside an evaluation: an actor's own work is not limited


_meter = _Meter()


def metered(run: Callable[[Any], Any], argument: Any) -> Any:
    """Call `run` on a fresh allowance of steps, or on that of the evaluation under way."""
    if _meter.left is not None:
        return run(argument)
    _meter.left = MOST_STEPS
    try:
        return run(argument)
    except RecursionError:
        raise ExpressionError(
            "the evaluation nests too deeply. Check that each recursion ends, "
            "or use iterate() or fold()."
        ) from None
    finally:
        _meter.left = None


def spend(steps: int) -> None:
    if (left := _meter.left) is not None:
        _meter.left = left - steps
        if left < steps:
            raise ExpressionError(
                f"the evaluation takes more than {MOST_STEPS:,} steps. Compute it with actors."
            )


def check_size(elements: int) -> int:
    if elements > MOST_ELEMENTS:
        raise ExpressionError(f"the value would have more than {MOST_ELEMENTS:,} elements.")
    if elements < 0:
        raise ExpressionError(f"a size cannot be negative, and this one is {elements}.")
    return elements


def check_text(length: int) -> None:
    if length > MOST_TEXT:
        raise ExpressionError(f"the text is longer than {MOST_TEXT:,} characters.")
    if length > 256:
        spend(length >> 8)


def check_nesting(depth: int) -> int:
    if depth > MOST_NESTING:
        raise ExpressionError(f"it nests more than {MOST_NESTING} levels deep.")
    return depth
