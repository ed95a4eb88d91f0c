"""Named constants, the names of types, and the names that are refused."""

from __future__ import annotations

import math
import sys
from typing import Any

from ptasync.moml.expression.library.registry import FUNCTIONS, function
from ptasync.moml.values import (
    NIL,
    ExpressionError,
    Fixed,
    Float,
    Handle,
    Int,
    Long,
    Record,
    Short,
    UnsignedByte,
    lattice,
)
from ptasync.moml.values.structures import Placeholder

CONSTANTS: dict[str, Any] = {
    "PI": math.pi, "pi": math.pi, "E": math.e, "e": math.e, "i": 1j, "j": 1j,
    "true": True, "false": False, "nil": NIL, "null": Handle("null"), "NaN": math.nan,
    "Infinity": math.inf, "PositiveInfinity": math.inf, "NegativeInfinity": -math.inf,
    "MaxDouble": sys.float_info.max, "MinDouble": math.ulp(0.0),
    "MaxFloat": Float((2 - 2.0**-23) * 2.0**127), "MinFloat": Float(2.0**-149),
    **{f"Min{c.__name__}": c(c.least) for c in (UnsignedByte, Short, Int, Long)},
    **{f"Max{c.__name__}": c(c.least + c.mask) for c in (UnsignedByte, Short, Int, Long)},
    # The name of a type is a value of that type.
    "boolean": False, "unsignedByte": UnsignedByte(), "short": Short(), "int": Int(),
    "long": Long(), "float": Float(), "double": 0.0, "complex": 0j, "string": "",
    "fixedpoint": Fixed.nearest(0, 2, 1), "niltype": NIL, "object": Handle("null"),
    **{
        kind.kind: Placeholder(kind)
        for kind in (lattice.UNKNOWN, lattice.SCALAR, lattice.MATRIX, lattice.GENERAL)
    },
    "event": Placeholder(lattice.Type("event")),
}  # fmt: skip

_OUTSIDE = {
    "the file system": "findFile readFile readMatrix readResource asURL parseMoML model",
    "the environment": "property getProperty getenv env freeMemory totalMemory currentTimeMillis "
    "CWD HOME PTII TMPDIR USERNAME CLASSPATH",
    "Java or other programs": "loadLibrary getClass registerClass registerFunctionClass matlab "
    "traceEvaluation exec",
}
_REFUSED = {name: what for what, names in _OUTSIDE.items() for name in names.split()}

function("constants", "", lambda: Record(CONSTANTS))


def predefined(name: str) -> Any:
    """The meaning of a name that the scope lacks."""
    if name in CONSTANTS:
        return CONSTANTS[name]
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    if name in _REFUSED:
        raise ExpressionError(
            f"'{name}' is refused: a model file cannot reach {_REFUSED[name]}. "
            "Put the value in a parameter."
        )
    raise ExpressionError(f"'{name[:80]}' is not defined.")
