"""Tokens as Ptolemy II prints them, which is in a form that parses back."""

from __future__ import annotations

import math
import re
from decimal import ROUND_HALF_EVEN, Context, Decimal
from typing import Any

from ptasync.moml.values.limits import check_text, spend
from ptasync.moml.values.scalars import NIL, OPERATORS, Fixed, Float, Long, Short, UnsignedByte
from ptasync.moml.values.structures import (
    Array,
    Function,
    Handle,
    Matrix,
    Placeholder,
    Record,
    Union,
    token,
)

_ESCAPES = str.maketrans(
    {"\\": r"\\", '"': r"\"", "\n": r"\n", "\t": r"\t", "\b": r"\b", "\r": r"\r", "\f": r"\f"}
)
_SUFFIXES: dict[type, str] = {Long: "L", Short: "s", UnsignedByte: "ub"}
_FOURTEEN_DIGITS = Context(prec=14, rounding=ROUND_HALF_EVEN)


def to_text(value: Any) -> str:
    """Ptolemy's `toString`: a string comes back in quotes."""
    match value := token(value):
        case bool():
            return "true" if value else "false"
        case int():
            return f"{int(value)}{_SUFFIXES.get(type(value), '')}"
        case Float():
            return _rounded(float(value)) + "f" * math.isfinite(value)
        case float():
            return _rounded(value)
        case complex():
            sign = "-" if value.imag < 0 else "+"
            return f"{java_double(value.real)} {sign} {java_double(abs(value.imag))}i"
        case str():
            return f'"{value.translate(_ESCAPES)}"'
        case Fixed():
            return f"fix({java_double(float(value))},{value.bits},{value.integer_bits})"
        case Array():
            spend(4 * len(value))
            return "{" + ", ".join(map(to_text, value)) + "}"
        case Matrix():
            spend(4 * value.weight)
            return "[" + "; ".join(", ".join(map(to_text, row)) for row in value.rows) + "]"
        case Record():
            fields = ", ".join(f"{label_text(k)} = {to_text(v)}" for k, v in value.items())
            return f"[{fields}]" if value.ordered else f"{{{fields}}}"
        case Union():
            return f"{{|{label_text(value.label)} = {to_text(value.value)}|}}"
        case Function():
            return value.text()
        case Handle():
            return f"object({value.description})"
        case Placeholder():
            return str(value.type)
    return "nil" if value is NIL else "object"


def plain_text(value: Any) -> str:
    """As `to_text`, but a string stays as it is."""
    text = value if isinstance(value, str) else to_text(value)
    check_text(len(text))
    return text


def label_text(label: str) -> str:
    return label if re.fullmatch(r"[A-Za-z_]\w*", label, re.ASCII) else to_text(label)


def java_double(value: float) -> str:
    """Java's `Double.toString`: every digit that is needed."""
    if not math.isfinite(value):
        return "NaN" if value != value else "Infinity" if value > 0 else "-Infinity"
    if value == 0 or 1e-3 <= abs(value) < 1e7:
        return repr(value)
    return _scientific(Decimal(repr(value)))


def _rounded(value: float) -> str:
    """At most thirteen digits after the point."""
    if value == 0 or not math.isfinite(value):
        return java_double(value)
    if not 1e-3 < abs(value) < 1e6:
        return _scientific(_FOURTEEN_DIGITS.create_decimal_from_float(value))
    text = repr(value)
    if len(text.partition(".")[2]) > 13:
        text = f"{value:.13f}".rstrip("0")
    return text + "0" * text.endswith(".")


def _scientific(number: Decimal) -> str:
    first, *rest = map(str, number.as_tuple().digits)
    return f"{'-' * (number < 0)}{first}.{''.join(rest).rstrip('0') or '0'}E{number.adjusted()}"


OPERATORS["text"] = to_text
