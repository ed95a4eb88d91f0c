"""Operators: both operands rise to their least common type, and Java's rules apply there."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from numbers import Complex
from typing import Any

from ptasync.moml.values.conversion import CLASS_OF
from ptasync.moml.values.lattice import element_of, lub
from ptasync.moml.values.limits import ExpressionError, check_size, spend
from ptasync.moml.values.scalars import (
    NIL,
    OPERATORS,
    UNDECIDED,
    Fixed,
    Float,
    Int,
    Integer,
    Long,
    Short,
    UnsignedByte,
)
from ptasync.moml.values.structures import (
    CLASSES,
    SCALAR_TYPES,
    Array,
    Matrix,
    Record,
    Structure,
    Union,
    token,
    type_of,
)
from ptasync.moml.values.text import plain_text

Binary = Callable[[Any, Any], Any]
_INTEGERS = (UnsignedByte, Short, Int, Long)


def _quotient(a: int, b: int) -> int:
    a, b = int(a), int(b)
    if not b:
        raise ExpressionError("division by zero. Use doubles to get Infinity.")
    return a // b if (a < 0) == (b < 0) else -(-a // b)


def _remainder(a: int, b: int) -> int:
    return int(a) - int(b) * _quotient(a, b)


def _divide_doubles(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


def _divide_complex(a: complex, b: complex) -> complex:
    return a / b if b else complex(math.nan, math.nan) if not a else complex(math.inf, math.inf)


def _divide_booleans(a: bool, b: bool) -> bool:
    return bool(_quotient(a, b))


def _modulo_doubles(a: float, b: float) -> float:
    return math.fmod(a, b) if b and not math.isinf(a) else math.nan


def _concatenate(a: Any, b: Any) -> str:
    return plain_text(plain_text(a) + plain_text(b))


def _fixed(symbol: str) -> Binary:
    """Precision grows so that a sum or product is exact. A quotient keeps the wider one."""

    def apply(a: Fixed, b: Fixed) -> Fixed:
        before = [a.integer_bits, b.integer_bits]
        after = [a.bits - a.integer_bits, b.bits - b.integer_bits]
        if symbol == "*":
            return Fixed.nearest(a.value * b.value, a.bits + b.bits, sum(before))
        if symbol == "/":
            _quotient(1, bool(b.value))
            return Fixed.nearest(a.value / b.value, max(before) + max(after), max(before))
        value = a.value + b.value if symbol == "+" else a.value - b.value
        return Fixed.nearest(value, max(before) + max(after) + 1, max(before) + 1)

    return apply


_ON_INTEGERS: dict[str, Binary] = {
    "+": int.__add__, "-": int.__sub__, "*": int.__mul__, "/": _quotient, "%": _remainder,
    "&": int.__and__, "|": int.__or__, "#": int.__xor__,
}  # fmt: skip
_SHARED: dict[str, Binary] = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ON: dict[type, dict[str, Binary]] = {
    float: {**_SHARED, "/": _divide_doubles, "%": _modulo_doubles},
    complex: {**_SHARED, "/": _divide_complex},
    bool: {
        "+": operator.or_, "*": operator.and_, "/": _divide_booleans,
        "&": operator.and_, "|": operator.or_, "#": operator.xor,
    },
    Fixed: {symbol: _fixed(symbol) for symbol in "+-*/"},
    str: {"+": _concatenate},
}  # fmt: skip


def _on_scalars(symbol: str, left: type, right: type) -> Binary | None:
    common: Any = CLASS_OF.get(lub(SCALAR_TYPES[left], SCALAR_TYPES[right]))
    if common is None or type(NIL) in (left, right):
        return None
    if issubclass(common, Integer):
        exact = _ON_INTEGERS[symbol]
        return lambda a, b: common(exact(a, b))
    apply = _ON[float if common is Float else common].get(symbol)
    if apply is None:
        return None
    if common is Float:
        return lambda a, b: Float(apply(float(a), float(b)))
    if left is right or common is str:
        return apply
    return lambda a, b: apply(common(a), common(b))


def _operator(symbol: str) -> Binary:
    known: dict[tuple[type, type], Binary] = {}

    def apply(a: Any, b: Any) -> Any:
        if (found := known.get((type(a), type(b)))) is not None:
            return found(a, b)
        a, b = token(a), token(b)
        classes = type(a), type(b)
        if classes[0] in SCALAR_TYPES and classes[1] in SCALAR_TYPES:
            found = known.get(classes) or _on_scalars(symbol, *classes)
        if found is None:
            return _on_structures(symbol, apply, a, b)
        known[classes] = found
        return found(a, b)

    return apply


def _on_structures(symbol: str, apply: Binary, a: Any, b: Any) -> Any:
    if a is UNDECIDED or b is UNDECIDED:
        return UNDECIDED
    if isinstance(a, Array) or isinstance(b, Array):
        left, right = (tuple(x) if isinstance(x, Array) else (x,) for x in (a, b))
        if len(left) != len(right) and 1 not in (len(left), len(right)):
            raise ExpressionError(
                f"'{symbol}' needs arrays of one length, not {len(left)} and {len(right)}."
            )
        if len(left) != len(right):
            single, count = (left[0], len(right)) if len(left) == 1 else (right[0], len(left))
            check_size(count * (single.weight if isinstance(single, Structure) else 1))
            left, right = (x * count if len(x) == 1 else x for x in (left, right))
        if not left:
            return Array((), element_of(lub(type_of(a), type_of(b))))
        spend(2 * len(left))  # ahead of the work, so that a refusal is quick
        return Array(map(apply, left, right))
    if symbol == "+" and str in (type(a), type(b)) and a is not NIL and b is not NIL:
        return _concatenate(a, b)
    if a is NIL or b is NIL:
        return NIL
    if isinstance(a, Matrix) or isinstance(b, Matrix):
        return _on_matrices(symbol, apply, a, b)
    if isinstance(a, Record) and isinstance(b, Record):
        return Record({k: apply(v, b[k]) for k, v in a.items() if k in b}, a.ordered)
    if isinstance(a, Union) and isinstance(b, Union) and a.label == b.label:
        return Union(a.label, apply(a.value, b.value))
    if symbol in "*/" and isinstance(a, Record) and type(b) in SCALAR_TYPES:
        return Record({k: apply(v, b) for k, v in a.items()}, a.ordered)
    if symbol == "*" and isinstance(b, Record) and type(a) in SCALAR_TYPES:
        return Record({k: apply(a, v) for k, v in b.items()}, b.ordered)
    raise unsupported(symbol, a, b)


def _on_matrices(symbol: str, apply: Binary, a: Any, b: Any) -> Matrix:
    spend(2 * max(m.weight for m in (a, b) if isinstance(m, Matrix)))
    if not isinstance(b, Matrix):
        return Matrix([apply(x, b) for x in row] for row in a.rows)
    if symbol in "/%":
        if b.shape != (1, 1):
            raise ExpressionError(f"the right of '{symbol}' must be a scalar or a 1x1 matrix.")
        dividend = a if isinstance(a, Matrix) else Matrix([[a]])
        return _on_matrices(symbol, apply, dividend, b.rows[0][0])
    if not isinstance(a, Matrix):
        return b.map(lambda x: apply(a, x))
    if symbol == "*" and a.shape[1] == b.shape[0] > 0:
        spend(check_size(a.shape[0] * b.shape[1]) * a.shape[1])
        columns = list(zip(*b.rows, strict=True))
        return Matrix([reduce(add, map(multiply, row, c)) for c in columns] for row in a.rows)
    if symbol != "*" and a.shape == b.shape:
        return Matrix(map(apply, x, y) for x, y in zip(a.rows, b.rows, strict=True))
    if b.shape == (1, 1):
        return _on_matrices(symbol, apply, a, b.rows[0][0])
    if a.shape == (1, 1):
        return _on_matrices(symbol, apply, a.rows[0][0], b)
    shapes = " and ".join(f"{m.shape[0]}x{m.shape[1]}" for m in (a, b))
    raise ExpressionError(f"'{symbol}' does not apply to matrices of {shapes}.")


def unsupported(symbol: str, *operands: Any) -> ExpressionError:
    types = " and ".join(str(type_of(operand)) for operand in operands)
    return ExpressionError(f"'{symbol}' does not apply to {types}.")


add, subtract, multiply, divide, modulo = map(_operator, "+-*/%")


def _shift(symbol: str) -> Binary:
    def apply(a: Any, b: Any) -> Any:
        a, b = token(a), token(b)
        if not (isinstance(a, Integer) and isinstance(b, Integer)):
            if any(x is NIL or x is UNDECIDED or isinstance(x, Array) for x in (a, b)):
                return _on_structures(symbol, apply, a, b)
            raise unsupported(symbol, a, b)
        width = 64 if type(a) is Long else 32  # Java shifts the narrower types as ints
        value, count = int(a), int(b) % width
        if symbol == ">>>":
            value &= (1 << width) - 1
        return type(a)(value << count if symbol == "<<" else value >> count)

    return apply


def power(base: Any, exponent: Any) -> Any:
    """Repeated multiplication, so an int to a negative power divides as ints do."""
    base, exponent = token(base), token(exponent)
    if base is UNDECIDED or exponent is UNDECIDED:
        return UNDECIDED
    if base is NIL or exponent is NIL:
        return NIL
    if isinstance(exponent, float) and type(base) in (*_INTEGERS, Float, float):
        return real_power(float(base), float(exponent))
    if not isinstance(exponent, Integer) or isinstance(base, str):
        raise unsupported("^", base, exponent)
    count = abs(int(exponent))
    if count == 0:
        return one(base)
    if count <= 16:  # in Ptolemy's order, which decides the last bit
        result = reduce(multiply, [base] * count)
    elif type(base) is float:
        result = real_power(base, float(count))
    else:
        result = base
        for bit in bin(count)[3:]:
            result = multiply(result, result)
            result = multiply(result, base) if bit == "1" else result
    return result if exponent > 0 else divide(one(base), result)


def real_power(base: float, exponent: float) -> float:
    """Java's `Math.pow`, which gives NaN or an infinity where Python raises."""
    if abs(base) == 1 and not math.isfinite(exponent):
        return math.nan
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        if base < 0 and exponent % 1:
            return math.nan
        return math.copysign(math.inf, base) if exponent % 2 == 1 else math.inf


def _each(name: str, apply: Callable[[Any], Any], value: Any) -> Any:
    match value:
        case Array():
            return Array(map(apply, value)) if value else value
        case Matrix():
            return value.map(apply)
        case Record():
            return Record({label: apply(v) for label, v in value.items()}, value.ordered)
        case Union():
            return Union(value.label, apply(value.value))
    if value is NIL or value is UNDECIDED:
        return value
    raise unsupported(name, value)


def zero(like: Any) -> Any:
    """What adds nothing to a value of this type and shape."""
    if isinstance(like := token(like), Fixed):
        return Fixed.nearest(0, like.bits, like.integer_bits)
    if isinstance(like, int | float | complex | str):
        return type(like)()
    return _each("zero", zero, like)


def one(like: Any) -> Any:
    """What multiplies a value of this type and shape into itself."""
    match like := token(like):
        case Fixed():
            return Fixed.nearest(1, 2, 2)
        case int() | float() | complex():
            return type(like)(1)
        case Matrix() if like.shape[1]:
            size, unit = like.shape[0], one(like.rows[0][0])
            check_size(size * size)
            nought = zero(unit)
            return Matrix([unit if r == c else nought for c in range(size)] for r in range(size))
    return _each("one", one, like)


def negate(value: Any) -> Any:
    """Zero minus the value, so the negative of 0.0 is 0.0."""
    if type(value) is float:
        return 0.0 - value
    if isinstance(value := token(value), int | float | complex | Fixed) and type(value) is not bool:
        return subtract(zero(value), value)
    return _each("-", negate, value)


def absolute(value: Any) -> Any:
    match value := token(value):
        case Integer() | Float():
            return negate(value) if value < 0 else value
        case float():
            return abs(value)
        case complex():
            return math.hypot(value.real, value.imag)
        case Fixed():
            return negate(value) if value.value < 0 else value
    return _each("abs", absolute, value)


def invert(value: Any) -> Any:
    """The operator `~`."""
    if isinstance(value := token(value), bool):
        return not value
    return ~value if isinstance(value, Integer) else _each("~", invert, value)


BINARY: dict[str, Binary] = {
    "+": add, "-": subtract, "*": multiply, "/": divide, "%": modulo, "^": power,
    **{symbol: _operator(symbol) for symbol in "&|#"},
    **{symbol: _shift(symbol) for symbol in ("<<", ">>", ">>>")},
}  # fmt: skip


def _from_python(symbol: str, a: Any, b: Any) -> Any:
    """Python's own containers keep their meaning: `[0] * Int(3)` is a list of three."""
    for operand in (a, b):
        if type(operand) not in CLASSES and not isinstance(operand, int | Complex):
            return NotImplemented
        if type(operand) is str and symbol != "+":
            return NotImplemented
    return BINARY[symbol](a, b)


OPERATORS.update(python=_from_python, negate=negate, absolute=absolute)
