"""Checks of parameters, for `preinitialize`, so that a bad one is refused before the run."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection
from numbers import Real
from typing import Any

from ptasync.kernel.errors import excerpt, require_count

INITIAL = {"initial": True}
"""The metadata of a field that only `initialize` reads, so that a change must not set it."""


def as_count(owner: str, name: str, value: Any, least: int = 1) -> int:
    """Check a whole number, and return it as an `int`: products of numpy's can wrap round."""
    require_count(owner, name, value, least)
    return operator.index(value)


def require_real(name: str, value: object) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {excerpt(value)}.")


def require_list(name: str, value: object) -> None:
    """Anything will do that has a length and an order, and can be read more than once."""
    ordered = isinstance(value, Collection) and not isinstance(value, set | frozenset)
    if not ordered or getattr(value, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list, not {excerpt(value)}.")
