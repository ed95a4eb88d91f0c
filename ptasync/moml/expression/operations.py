"""What each kind of node does to the values of its children."""

from __future__ import annotations

import operator
from collections.abc import Callable
from itertools import accumulate, repeat
from typing import Any

from ptasync.moml import values
from ptasync.moml.expression.library import METHODS, as_index
from ptasync.moml.expression.syntax import Node
from ptasync.moml.values import UNDECIDED, Array, ExpressionError, Matrix, Record, type_of
from ptasync.moml.values.arithmetic import BINARY as ARITHMETIC
from ptasync.moml.values.arithmetic import Binary, invert, unsupported
from ptasync.moml.values.comparison import REALS, ordered
from ptasync.moml.values.limits import MOST_ELEMENTS, check_size, spend


def _ordering(symbol: str, compare: Binary) -> Binary:
    def apply(a: Any, b: Any) -> Any:
        if type(a) in REALS and type(b) in REALS:
            return compare(a, b)
        return UNDECIDED if a is UNDECIDED or b is UNDECIDED else compare(*ordered(symbol, a, b))

    return apply


def _equality(wanted: bool) -> Binary:
    equal = values.equal
    return lambda a, b: UNDECIDED if a is UNDECIDED or b is UNDECIDED else equal(a, b) is wanted


def _not(value: Any) -> Any:
    if type(value) is bool:
        return not value
    if value is UNDECIDED:
        return value
    raise unsupported("!", value)


UNARY: dict[str, Callable[[Any], Any]] = {"-": values.negate, "~": invert, "!": _not}
COMPARISONS: dict[str, Binary] = {
    "==": _equality(True),
    "!=": _equality(False),
    "<": _ordering("<", operator.lt),
    "<=": _ordering("<=", operator.le),
    ">": _ordering(">", operator.gt),
    ">=": _ordering(">=", operator.ge),
}
BINARY = ARITHMETIC | COMPARISONS


def call(callee: Any, arguments: list[Any]) -> Any:
    """Apply a function, or index an array or a matrix."""
    if isinstance(callee, values.Function):
        return callee.apply(arguments)
    if isinstance(callee, Array) and len(arguments) == 1:
        return callee[as_index(arguments[0], len(callee))]
    if isinstance(callee, Matrix) and len(arguments) == 2:
        row, column = map(as_index, arguments, callee.shape)
        return callee.rows[row][column]
    if isinstance(callee, Matrix) and len(arguments) == 1 and callee.shape[0] == 1:
        return callee.rows[0][as_index(arguments[0], callee.shape[1])]
    raise ExpressionError(
        f"{type_of(callee)} cannot be given {len(arguments)} arguments. "
        "An array takes one index, and a matrix two."
    )


def member(name: str, target: Any, arguments: list[Any]) -> Any:
    """A field or a method. The parentheses after either are optional."""
    found = None
    if isinstance(target, Record):
        found = target.get(name)
    elif isinstance(target, values.Union) and target.label == name:
        found = target.value
    elif isinstance(target, values.Handle):
        try:
            found = values.token(target.member(name))
        except KeyError:
            found = None
        if isinstance(found, values.Function):
            return found.apply(arguments)
    if found is not None:
        return call(found, arguments) if arguments else found
    if name not in METHODS:
        raise ExpressionError(f"{type_of(target)} has no field or method '{name}'.")
    return METHODS[name].apply([target, *arguments])


def _span(start: Any, step: Any, end: Any) -> Matrix:
    if not all(type(x) in REALS for x in (start, step, end)):
        raise unsupported("[start:step:end]", start, step, end)
    if step == 0:
        raise ExpressionError("the step of [start:step:end] cannot be zero.")
    kind = values.lub(type_of(start), type_of(step))
    if all(isinstance(x, int) for x in (start, step, end)):
        steps: float = (int(end) - int(start)) // int(step)
    else:
        steps = (float(end) - float(start)) / float(step)
    count = check_size(int(min(steps, MOST_ELEMENTS)) + 1) if steps >= 0 else 0
    spend(3 * count)
    row = accumulate(repeat(step, count - 1), values.add, initial=start) if count else ()
    return Matrix([row], kind)


def _row(items: list[Any]) -> Matrix:
    """Matrices among the items are laid side by side."""
    if not any(isinstance(item, Matrix) for item in items):
        return Matrix([items])
    blocks = [item if isinstance(item, Matrix) else Matrix([[item]]) for item in items]
    if len({block.shape[0] for block in blocks}) > 1:
        raise ExpressionError("matrices side by side must have the same number of rows.")
    check_size(sum(block.weight for block in blocks))
    return Matrix([x for b in blocks for x in b.rows[n]] for n in range(blocks[0].shape[0]))


def _stack(blocks: list[Matrix]) -> Matrix:
    if len(blocks) == 1:
        return blocks[0]
    check_size(sum(block.weight for block in blocks))
    return Matrix(row for block in blocks for row in block.rows)


def _union(labels: tuple[str, ...], items: list[Any]) -> values.Union:
    """Several fields are how a union's type is written. The value is the first."""
    union = values.Union(labels[0], items[0])
    union.type = values.lub(*(values.Union(*f).type for f in zip(labels, items, strict=True)))
    return union


def strict(node: Node) -> Callable[[list[Any]], Any]:
    """The operation of a node that needs the values of all its children."""
    value = node.value
    operations: dict[str, Callable[[list[Any]], Any]] = {
        "array": Array,
        "record": lambda items: Record(zip(value, items, strict=True)),
        "ordered": lambda items: Record(zip(value, items, strict=True), ordered=True),
        "union": lambda items: _union(value, items),
        "row": _row,
        "span": lambda items: _span(*items),
        "matrix": _stack,
        "field": lambda items: member(value, items[0], []),
        "method": lambda items: member(value, items[0], items[1:]),
        "call": lambda items: call(items[0], items[1:]),
    }
    return operations[node.kind]
