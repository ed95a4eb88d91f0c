"""Everything that an expression can name without a scope. Nothing else is within its reach."""

from ptasync.moml.expression.library import arrays, matrices, methods, numbers, signals, strings
from ptasync.moml.expression.library.constants import predefined
from ptasync.moml.expression.library.registry import (
    FUNCTIONS,
    IMPURE,
    METHODS,
    RESULT_TYPES,
    as_index,
)

__all__ = [
    "FUNCTIONS", "IMPURE", "METHODS", "RESULT_TYPES", "arrays", "as_index", "matrices", "methods",
    "numbers", "predefined", "signals", "strings",
]  # fmt: skip
