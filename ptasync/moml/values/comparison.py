"""Equality, closeness and order of tokens."""

from __future__ import annotations

import math
from typing import Any

from ptasync.moml.values.arithmetic import unsupported
from ptasync.moml.values.conversion import convert
from ptasync.moml.values.lattice import lub
from ptasync.moml.values.limits import spend
from ptasync.moml.values.scalars import NIL, Fixed, Float, Int, Long, Short, UnsignedByte
from ptasync.moml.values.structures import (
    Array,
    Function,
    Handle,
    Matrix,
    Record,
    Union,
    token,
    type_of,
)

REALS = frozenset({float, Int, Long, Short, UnsignedByte, Float, int})


def equal(a: Any, b: Any) -> bool:
    """The operator `==`. Nil equals nothing, and nor does NaN."""
    if type(a) in REALS and type(b) in REALS:
        return bool(a == b)
    return _alike(token(a), token(b), None)


def close(a: Any, b: Any, tolerance: float = 1e-9) -> bool:
    """Whether each number is within `tolerance` of its partner. Nil matches nil, and NaN NaN."""
    return _alike(token(a), token(b), float(tolerance))


def _alike(a: Any, b: Any, tolerance: float | None) -> bool:
    if a is NIL or b is NIL:
        return a is b and tolerance is not None
    if type(a) is not type(b):
        common = lub(type_of(a), type_of(b))
        a, b = convert(a, common), convert(b, common)
    if type(a) in REALS and type(b) in REALS:
        if tolerance is None or a == b:
            return bool(a == b)
        if isinstance(a, int) and isinstance(b, int):
            return abs(int(a) - int(b)) <= tolerance
        x, y = float(a), float(b)
        return x - tolerance <= y <= x + tolerance or (x != x and y != y)
    match a, b:
        case complex(), complex() if tolerance is not None and a != b:
            apart = math.hypot(a.real - b.real, a.imag - b.imag)
            return apart <= tolerance or (a != a and b != b)
        case Fixed(), Fixed():
            return bool(abs(a.value - b.value) <= (tolerance or 0))
        case str(), str():
            spend(len(a) >> 12)
        case Array(), Array():
            spend(len(a))
            return len(a) == len(b) and all(map(_alike, a, b, [tolerance] * len(a)))
        case Matrix(), Matrix():
            return a.shape == b.shape and _alike(a.elements(), b.elements(), tolerance)
        case Record(), Record():
            spend(len(a))
            if a.ordered and b.ordered and list(a) != list(b):
                return False
            return set(a) == set(b) and all(_alike(a[k], b[k], tolerance) for k in a)
        case Union(), Union():
            return a.label == b.label and _alike(a.value, b.value, tolerance)
        case Function(), Function():
            return a.text(canonical=True) == b.text(canonical=True)
        case Handle(), Handle():
            return a.description == b.description
    return type(a) is type(b) and bool(a == b)


def ordered(symbol: str, a: Any, b: Any) -> tuple[Any, Any]:
    """The operands as Python values that compare as the tokens do."""
    a, b = token(a), token(b)
    if (type(a) in REALS and type(b) in REALS) or (type(a) is type(b) and type(a) in (str, bool)):
        spend(len(a) >> 12 if type(a) is str else 0)
        return a, b
    if isinstance(a, Fixed) and isinstance(b, Fixed):
        return a.value, b.value
    raise unsupported(symbol, a, b)


def less(a: Any, b: Any) -> bool:
    if type(a) not in REALS or type(b) not in REALS:
        a, b = ordered("<", a, b)
    return bool(a < b)
