"""Conversion without loss, up the type lattice."""

from __future__ import annotations

from typing import Any

from ptasync.moml.values.lattice import DOUBLE, GENERAL, STRING, UNKNOWN, Type, fields_of, lub
from ptasync.moml.values.scalars import NIL, OPERATORS, UNDECIDED, Int
from ptasync.moml.values.structures import (
    SCALAR_TYPES,
    Array,
    Matrix,
    Placeholder,
    Record,
    Union,
    token,
    type_of,
)
from ptasync.moml.values.text import to_text

CLASS_OF: dict[Type, Any] = {kind: cls for cls, kind in SCALAR_TYPES.items()}


def convert(value: Any, kind: Type) -> Any:
    """The value as a `kind` if that lies above its own type, or else as it is.

    A record type with fewer fields lies higher, so a record loses the others.
    """
    if SCALAR_TYPES.get(type(value)) is kind or kind is GENERAL or kind is UNKNOWN:
        return value
    if kind is DOUBLE and type(value) is Int:  # by far the most common
        return float(value)
    value = token(value)
    if value is NIL or value is UNDECIDED or (own := type_of(value)) == kind:
        return value
    if isinstance(value, Record) and kind.kind == "record":
        wanted = fields_of(kind)
        if not wanted.keys() <= value.keys():
            return value
        kept = {label: convert(v, wanted[label]) for label, v in value.items() if label in wanted}
        return Record(kept, value.ordered)
    if isinstance(value, Union) and kind.kind == "union":
        return Union(value.label, convert(value.value, fields_of(kind).get(value.label, UNKNOWN)))
    if isinstance(value, Placeholder) or lub(own, kind) != kind:
        return value
    if kind.kind == "array":
        return Array(value if isinstance(value, Array) else [value], kind.parts[0])
    if kind.kind == "matrix" and kind.parts:
        return Matrix(value.rows if isinstance(value, Matrix) else [[value]], kind.parts[0])
    if kind == STRING:
        return to_text(value)
    return CLASS_OF[kind](value) if kind in CLASS_OF else value


OPERATORS["convert"] = convert
