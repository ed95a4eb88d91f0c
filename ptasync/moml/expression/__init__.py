"""Ptolemy II's expression language, compiled to closures. See docs/expressions.md."""

from ptasync.moml.expression.compiler import (
    Expression,
    compile_actions,
    compile_expression,
    parse_type,
)
from ptasync.moml.expression.substitution import substitute
from ptasync.moml.values import UNDECIDED, ExpressionError

__all__ = [
    "UNDECIDED",
    "Expression",
    "ExpressionError",
    "compile_actions",
    "compile_expression",
    "parse_type",
    "substitute",
]
