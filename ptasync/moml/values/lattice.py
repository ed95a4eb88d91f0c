"""The type lattice: one type is below another when it converts to it without loss."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from ptasync.moml.values.limits import MOST_TYPE_PARTS, ExpressionError


@dataclass(frozen=True, slots=True)
class Type:
    """`parts` are the element type, the fields' types, or a function's result and parameters."""

    kind: str
    parts: tuple[Type, ...] = ()
    labels: tuple[str, ...] = ()
    _hash: int = field(init=False, compare=False)
    _size: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.kind, self.parts, self.labels)))
        object.__setattr__(self, "_size", 1 + sum(part._size for part in self.parts))
        if self._size > MOST_TYPE_PARTS:  # shared parts let a short text double it again and again
            raise ExpressionError(f"a type would have more than {MOST_TYPE_PARTS:,} parts.")

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type[Type], tuple[object, ...]]:
        return Type, (self.kind, self.parts, self.labels)  # hashes differ between processes

    def __repr__(self) -> str:
        fields = ", ".join(f"{label} = {part}" for label, part in fields_of(self).items())
        match self.kind, self.parts:
            case "array", [element]:
                return f"arrayType({element})"
            case "matrix", [element]:
                return f"[{element}]"
            case "record", _:
                return f"{{{fields}}}"
            case "union", _:
                return f"{{|{fields}|}}"
            case "function", [result, *parameters]:
                listed = ", ".join(f"a{n}:{part}" for n, part in enumerate(parameters))
                return f"(function({listed}) {result})"
        return self.kind


UNKNOWN = Type("unknown")
NIL_TYPE = Type("niltype")
BOOLEAN = Type("boolean")
UNSIGNED_BYTE = Type("unsignedByte")
SHORT = Type("short")
INT = Type("int")
LONG = Type("long")
FLOAT = Type("float")
DOUBLE = Type("double")
COMPLEX = Type("complex")
FIXED = Type("fixedpoint")
SCALAR = Type("scalar")
MATRIX = Type("matrix")
STRING = Type("string")
OBJECT = Type("object")
GENERAL = Type("general")


@lru_cache(maxsize=1024)
def array_of(element: Type) -> Type:
    return Type("array", (element,))


def matrix_of(element: Type) -> Type:
    """Matrices hold booleans, ints, longs, doubles, complex or fixed-point numbers."""
    element = {UNSIGNED_BYTE: INT, SHORT: INT, FLOAT: DOUBLE}.get(element, element)
    if element in (UNKNOWN, NIL_TYPE):
        return UNKNOWN
    return Type("matrix", (element,)) if element in _IN_MATRICES else MATRIX


def record_of(fields: Mapping[str, Type]) -> Type:
    labels = tuple(sorted(fields))
    return Type("record", tuple(fields[label] for label in labels), labels)


def union_of(fields: Mapping[str, Type]) -> Type:
    record = record_of(fields)
    return Type("union", record.parts, record.labels)


def function_of(parameters: Iterable[Type], result: Type) -> Type:
    return Type("function", (result, *parameters))


def element_of(kind: Type) -> Type:
    return kind.parts[0] if kind.kind in ("array", "matrix") and kind.parts else UNKNOWN


def fields_of(kind: Type) -> dict[str, Type]:
    return dict(zip(kind.labels, kind.parts, strict=False))


_IN_MATRICES = (BOOLEAN, INT, LONG, DOUBLE, COMPLEX, FIXED)
_COVERS: dict[Type, list[Type]] = {
    BOOLEAN: [SCALAR, matrix_of(BOOLEAN)],
    UNSIGNED_BYTE: [SHORT],
    SHORT: [INT, FLOAT],
    INT: [LONG, DOUBLE, matrix_of(INT)],
    LONG: [SCALAR, matrix_of(LONG)],
    FLOAT: [DOUBLE],
    DOUBLE: [COMPLEX, matrix_of(DOUBLE)],
    COMPLEX: [SCALAR, matrix_of(COMPLEX)],
    FIXED: [SCALAR, matrix_of(FIXED)],
    SCALAR: [MATRIX],
    **{matrix_of(element): [MATRIX] for element in (BOOLEAN, LONG, COMPLEX, FIXED)},
    matrix_of(INT): [matrix_of(LONG), matrix_of(DOUBLE)],
    matrix_of(DOUBLE): [matrix_of(COMPLEX)],
    MATRIX: [STRING],
    STRING: [GENERAL],
}


def _above(kind: Type) -> set[Type]:
    return {kind, GENERAL}.union(*map(_above, _COVERS.get(kind, ())))


def lub(*types: Type) -> Type:
    """The least type to which all of these convert."""
    least = UNKNOWN
    for kind in types:
        if kind is not least:
            least = _join(least, kind)
    return least


@lru_cache(maxsize=4096)
def _join(a: Type, b: Type) -> Type:
    for bottom in (UNKNOWN, NIL_TYPE):
        if bottom in (a, b):
            return b if a == bottom else a
    if a == b:
        return a
    if GENERAL in (a, b):
        return GENERAL
    if "array" in (a.kind, b.kind):
        return array_of(lub(*(t.parts[0] if t.kind == "array" else t for t in (a, b))))
    if a.kind == b.kind and a.kind in ("record", "union"):
        left, right = fields_of(a), fields_of(b)
        shared = {label: lub(left[label], right[label]) for label in left if label in right}
        return record_of(shared) if a.kind == "record" else union_of(left | right | shared)
    if a.kind == b.kind == "function" and a.parts[1:] == b.parts[1:]:
        return function_of(a.parts[1:], lub(a.parts[0], b.parts[0]))
    return max(_above(a) & _above(b), key=lambda bound: len(_above(bound)))
