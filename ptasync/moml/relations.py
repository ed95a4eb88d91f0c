"""The comparisons in a guard, and how far each is from changing its verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from ptasync.moml import values
from ptasync.moml.expression import Expression
from ptasync.moml.expression.syntax import Node, parse_expression

_EQUALITIES = ("==", "!=")
_COMPARISONS = (*_EQUALITIES, "<", "<=", ">", ">=")
_CLOSE = "is close"  # no identifier is spelt like this


def _comparison(node: Node) -> str | None:
    single = node.kind == "run" and len(node.value) == 1
    return node.value[0] if single and node.value[0] in _COMPARISONS else None


def _relations(node: Node, text: str) -> Iterator[tuple[str, Expression]]:
    if (symbol := _comparison(node)) is not None:
        yield symbol, Expression(Node("run", ["-"], node.children), text)
    elif node.kind in ("run", "unary"):
        for child in node.children:
            yield from _relations(child, text)


@lru_cache(maxsize=1024)
def relations(guard: str) -> list[tuple[str, Expression]]:
    """Each comparison's symbol, and its left side less its right."""
    return list(_relations(parse_expression(guard), guard))


def side(symbol: str, difference: float, tolerance: float) -> int:
    """A relation has changed when this has."""
    if symbol in _EQUALITIES:
        return 0 if abs(difference) <= tolerance else 1 if difference > 0 else -1
    return int(difference > 0 if symbol in (">", "<=") else difference < 0)


def _loosened(node: Node) -> Node:
    if (symbol := _comparison(node)) in _EQUALITIES:
        close = Node("call", None, [Node("name", _CLOSE), *node.children])
        return close if symbol == "==" else Node("unary", "!", [close])
    if node.kind in ("run", "unary"):
        return Node(node.kind, node.value, map(_loosened, node.children))
    return node


def tolerant(guard: str, lookup: Callable[[str], Any], tolerance: float) -> Callable[[], Any]:
    """The guard as a hybrid machine reads it: a signal never hits a value, so near is equal."""
    loosened = Expression(_loosened(parse_expression(guard)), guard)

    def close(left: Any, right: Any) -> bool:
        if isinstance(left, float) or isinstance(right, float):
            return values.close(left, right, tolerance)
        return values.equal(left, right)

    return lambda: loosened.evaluate(lambda name: close if name == _CLOSE else lookup(name))
