"""Ptolemy II's tokens and their types. The tokens give Python's operators Ptolemy's meaning."""

from ptasync.moml.values.arithmetic import (
    absolute,
    add,
    divide,
    modulo,
    multiply,
    negate,
    one,
    power,
    subtract,
    zero,
)
from ptasync.moml.values.comparison import close, equal, less
from ptasync.moml.values.conversion import convert
from ptasync.moml.values.lattice import (
    BOOLEAN,
    COMPLEX,
    DOUBLE,
    FIXED,
    FLOAT,
    GENERAL,
    INT,
    LONG,
    OBJECT,
    SCALAR,
    SHORT,
    STRING,
    UNKNOWN,
    UNSIGNED_BYTE,
    Type,
    array_of,
    element_of,
    fields_of,
    lub,
    matrix_of,
    record_of,
)
from ptasync.moml.values.limits import ExpressionError
from ptasync.moml.values.scalars import NIL, UNDECIDED, Fixed, Float, Int, Long, Short, UnsignedByte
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
from ptasync.moml.values.text import to_text

__all__ = [
    "BOOLEAN", "COMPLEX", "DOUBLE", "FIXED", "FLOAT", "GENERAL", "INT", "LONG", "NIL", "OBJECT",
    "SCALAR", "SHORT", "STRING", "UNDECIDED", "UNKNOWN", "UNSIGNED_BYTE",
    "Array", "ExpressionError", "Fixed", "Float", "Function", "Handle", "Int", "Long", "Matrix",
    "Record", "Short", "Type", "Union", "UnsignedByte",
    "absolute", "add", "array_of", "close", "convert", "divide", "element_of", "equal",
    "fields_of", "less", "lub", "matrix_of", "modulo", "multiply", "negate", "one",
    "power", "record_of", "subtract", "to_text", "token", "type_of", "zero",
]  # fmt: skip
