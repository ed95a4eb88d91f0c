"""The methods of tokens. These tables are all that a dot can reach."""

from __future__ import annotations

from typing import Any

from ptasync.moml import values
from ptasync.moml.expression.library import arrays, matrices
from ptasync.moml.expression.library.registry import FUNCTIONS, as_index, method
from ptasync.moml.values import Array, Matrix, type_of
from ptasync.moml.values.arithmetic import BINARY, invert
from ptasync.moml.values.limits import check_text


def _to_string(value: Any) -> str:
    check_text(len(text := values.to_text(value)))
    return text


def _at(matrix: Matrix, row: int, column: int) -> Any:
    return matrix.rows[as_index(row, matrix.shape[0])][as_index(column, matrix.shape[1])]


def _contains(array: Array, item: Any) -> bool:
    return bool(FUNCTIONS["find"].apply([array, item]))


_OPERATORS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "modulo": "%", "pow": "^",
    "bitwiseAnd": "&", "bitwiseOr": "|", "bitwiseXor": "#",
    "leftShift": "<<", "rightShift": ">>", "logicalRightShift": ">>>",
}  # fmt: skip
for _name, _symbol in _OPERATORS.items():
    method(_name, "any any", BINARY[_symbol])
for _name in ("add", "subtract", "multiply", "divide", "modulo"):
    _apply = BINARY[_OPERATORS[_name]]
    method(f"{_name}Reverse", "any any", lambda a, b, apply=_apply: apply(b, a))
    method(f"element{_name.title()}", "array any", _apply)

method("toString", "any", _to_string)
method("getType", "any", lambda value: values.Handle(str(type_of(value))))
method("isNil", "any", lambda value: value is values.NIL)
method("zero", "any", values.zero)
method("one", "any", values.one)
method("absolute", "any", values.absolute)
method("bitwiseNot", "any", invert)
method("equals", "any any", lambda a, b: type_of(a) == type_of(b) and values.equal(a, b))
method("isEqualTo", "any any", values.equal)
method("isCloseTo", "any any double?", values.close)
method("isLessThan", "any any", values.less)
method("isGreaterThan", "any any", lambda a, b: values.less(b, a))

method("booleanValue", "boolean", bool)
method("not", "boolean", invert)
for _name, _symbol in (("and", "&"), ("or", "|"), ("xor", "#")):
    method(_name, "boolean boolean", BINARY[_symbol])
method("byteValue", "int", values.UnsignedByte)
method("shortValue", "int", values.Short)
method("intValue", "int", values.Int)
method("longValue", "long", values.Long)
method("floatValue", "double", values.Float)
method("doubleValue", "double", float)
method("doubleValue convertToDouble", "fixedpoint", float)
method("complexValue", "complex", complex)
for _name in ("real", "imag", "magnitude", "magnitudeSquared", "angle", "conjugate", "reciprocal"):
    method(_name, "complex", lambda z, name=_name: FUNCTIONS[name](z))

method("length", "array", len)
method("getElement get", "array int", lambda array, index: array[as_index(index, len(array))])
method("getElementType", "array", lambda array: values.Handle(str(array.type.parts[0])))
method("arrayValue toArray", "array", lambda array: array)
method("subarray", "array int int?", arrays.subarray)
method("append", "array array", arrays.append)
method("update", "array int any", arrays.update)
method("extract", "array array", FUNCTIONS["extract"])
method("reverse", "array", FUNCTIONS["reverse"])
method("contains", "array any", _contains)

method("getRowCount", "matrix", lambda matrix: matrix.shape[0])
method("getColumnCount", "matrix", lambda matrix: matrix.shape[1])
method("getElementAt getElementAsToken", "matrix int int", _at)
method("toArray", "matrix", Matrix.elements)
method("toArrayColumnMajor", "matrix", lambda m: Matrix(zip(*m.rows, strict=True)).elements())
method("crop", "matrix int int int int", matrices.crop)
method("oneRight", "matrix", lambda m: values.one(Matrix(zip(*m.rows, strict=True))))

method("length", "record", len)
method("get", "record string", lambda record, label: record.get(label, values.NIL))
method("labelSet", "record", lambda record: Array(record, values.STRING))
