"""Tokens made of other tokens, and the type of any token."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from ptasync.moml.values import lattice
from ptasync.moml.values.lattice import GENERAL, UNKNOWN, Type, lub
from ptasync.moml.values.limits import ExpressionError, check_nesting, check_size, metered, spend
from ptasync.moml.values.scalars import (
    NIL,
    OPERATORS,
    UNDECIDED,
    Fixed,
    Float,
    Int,
    Long,
    Operand,
    Short,
    UnsignedByte,
    whole,
)

SCALAR_TYPES: dict[type, Type] = {
    bool: lattice.BOOLEAN,
    UnsignedByte: lattice.UNSIGNED_BYTE,
    Short: lattice.SHORT,
    Int: lattice.INT,
    Long: lattice.LONG,
    Float: lattice.FLOAT,
    float: lattice.DOUBLE,
    complex: lattice.COMPLEX,
    Fixed: lattice.FIXED,
    str: lattice.STRING,
    type(NIL): lattice.NIL_TYPE,
}
_SMALL = frozenset(SCALAR_TYPES) - {str}


class Structure:
    """`weight` counts shared parts each time, as printing or adding the value would."""

    type: Type
    weight = 1
    depth = 0
    __array_priority__ = 100  # so that a numpy scalar on the left defers to us

    def _measure(self, parts: Iterable[Any]) -> None:
        weight = depth = 0
        for part in parts:
            if isinstance(part, Structure):
                weight, depth = weight + part.weight, max(depth, part.depth)
            else:
                weight += 1 + (len(part) >> 4 if type(part) is str else 0)
        self.weight, self.depth = check_size(max(weight, 1)), check_nesting(depth + 1)
        spend(weight + 8)

    def __repr__(self) -> str:
        return str(OPERATORS["text"](self))


class Array(Operand, Structure, tuple[Any, ...]):
    """Elements of one type, the least that holds them all and is at least `element`."""

    def __new__(cls, elements: Iterable[Any] = (), element: Type = UNKNOWN) -> Self:
        items = list(elements)
        classes = set(map(type, items))
        if not classes <= CLASSES:
            items = [token(item) for item in items]
            classes = set(map(type, items))
        flat = classes <= _SMALL
        types = {SCALAR_TYPES[c] for c in classes} if flat else set(map(type_of, items))
        element = lub(element, *types)
        if types != {element}:
            items = [OPERATORS["convert"](item, element) for item in items]
        self = tuple.__new__(cls, items)
        self.type = lattice.array_of(element)
        if flat and element in SCALAR_TYPES.values():
            self.weight, self.depth = check_size(len(items) or 1), 1
            spend(self.weight + 8)
        else:
            self._measure(items)
        return self

    def __getitem__(self, index: Any) -> Any:
        found = tuple.__getitem__(self, index)
        return Array(found, self.type.parts[0]) if type(index) is slice else found


class Matrix(Operand, Structure):
    """Rows of equal length, of numbers or booleans of one type."""

    def __init__(self, rows: Iterable[Iterable[Any]], element: Type = UNKNOWN) -> None:
        listed = [list(row) for row in rows]
        spend(4 * len(listed))
        width = len(listed[0]) if listed else 0
        if any(len(row) != width for row in listed):
            raise ExpressionError("the rows of a matrix must have the same length.")
        flat = Array([item for row in listed for item in row], element)
        self.type = lattice.matrix_of(flat.type.parts[0])
        if not flat and not self.type.parts:
            self.type = lattice.matrix_of(lattice.INT)
        if not self.type.parts or any(item is NIL for item in flat):
            raise ExpressionError(
                "a matrix holds numbers or booleans of one type, and no nil; "
                f"these are {flat.type.parts[0]}. Use an array, {{...}}."
            )
        items = tuple(flat if flat.type.parts == self.type.parts else Array(flat, *self.type.parts))
        self.rows = tuple(items[n * width : (n + 1) * width] for n in range(len(listed)))
        self.shape = (len(listed), width)
        self.weight, self.depth = max(flat.weight, len(listed)), 1

    def elements(self) -> Array:
        """Row by row."""
        return Array([item for row in self.rows for item in row], self.type.parts[0])

    def map(self, function: Callable[[Any], Any]) -> Matrix:
        return Matrix(map(function, row) for row in self.rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and self.rows == other.rows

    def __hash__(self) -> int:
        return hash(self.rows)


class Record(Operand, Structure, Mapping[str, Any]):
    """Labelled fields, sorted by label unless the record is `ordered`."""

    def __init__(
        self, fields: Mapping[str, Any] | Iterable[tuple[str, Any]] = (), ordered: bool = False
    ) -> None:
        given = dict(fields)
        self.ordered = ordered
        self._fields = {
            label: token(given[label]) for label in (given if ordered else sorted(given))
        }
        self._measure([*self._fields.values(), *(label for label in given if len(label) > 15)])
        self.type = lattice.record_of({k: type_of(v) for k, v in self._fields.items()})

    def __getitem__(self, label: str) -> Any:
        return self._fields[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __hash__(self) -> int:
        return hash(frozenset(self._fields.items()))


@dataclass(unsafe_hash=True, repr=False)
class Union(Operand, Structure):
    """One labelled value out of several that its type allows."""

    label: str
    value: Any

    def __post_init__(self) -> None:
        self.value = token(self.value)
        self._measure([self.value])
        self.type = lattice.union_of({self.label: type_of(self.value)})


class Function(Structure):
    """A function as a token. This class wraps a Python callable that a scope supplies."""

    def __init__(self, call: Callable[..., Any], kind: Type = GENERAL) -> None:
        self._call = call
        self.type = kind

    def __call__(self, *arguments: Any) -> Any:
        return metered(self.apply, [token(argument) for argument in arguments])

    def apply(self, arguments: list[Any]) -> Any:
        try:
            return token(self._call(*arguments))
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:
                raise  # a fault inside the callable, not in the call
            raise ExpressionError(
                f"the function does not take {len(arguments)} arguments."
            ) from None

    def text(self, canonical: bool = False) -> str:
        """Its definition. Two functions are equal when their canonical texts are."""
        return f"(function {id(self._call)})" if canonical else "(function)"


class Handle(Structure):
    """An object of the model. An expression reaches only what `member(name)` hands out.

    That is a token, or a callable for a method; KeyError says that there is no such member.
    """

    type = lattice.OBJECT

    def __init__(self, description: str, member: Callable[[str], Any] | None = None) -> None:
        nothing: dict[str, Any] = {}
        self.description = description
        self.member = member or nothing.__getitem__


class Placeholder(Structure):
    """The value of a type name, such as `general`, that has no values of its own."""

    def __init__(self, kind: Type) -> None:
        self.type = kind


CLASSES: set[type] = {*SCALAR_TYPES, Array, Matrix, Record, Union, Function, Handle, Placeholder}


def token(value: Any) -> Any:
    """The token for a Python or numpy value. Other objects pass through, opaque."""
    if type(value) in CLASSES or isinstance(value, Structure) or value is UNDECIDED:
        return value
    if value is None:
        return NIL
    if isinstance(value, int | numbers.Integral):
        return whole(int(value))
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, numbers.Complex):
        return complex(value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes | bytearray):
        return Array(map(UnsignedByte, value), lattice.UNSIGNED_BYTE)
    if isinstance(value, list | tuple | range):
        return Array(value)
    if isinstance(value, Mapping):
        return Record(value)
    if type(value).__module__ == "numpy" and hasattr(value, "ndim"):
        return Matrix(value.tolist()) if value.ndim == 2 else token(value.tolist())
    return Function(value) if callable(value) else value


def type_of(value: Any) -> Type:
    if (kind := SCALAR_TYPES.get(type(value))) is not None:
        return kind
    if isinstance(value := token(value), Structure):
        return value.type
    return UNKNOWN if value is UNDECIDED else SCALAR_TYPES.get(type(value), GENERAL)
