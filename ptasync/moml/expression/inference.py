"""The type of an expression, from the types of its names.

An operation's result type is found by running it on samples of its operands' types. So no
function needs a typing rule of its own, and no rule can disagree with its function.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ptasync.moml import values
from ptasync.moml.expression import operations
from ptasync.moml.expression.library import FUNCTIONS, RESULT_TYPES, predefined
from ptasync.moml.expression.syntax import Node
from ptasync.moml.values import BOOLEAN, GENERAL, UNKNOWN, ExpressionError, Type, lub, type_of
from ptasync.moml.values.conversion import CLASS_OF
from ptasync.moml.values.lattice import NIL_TYPE, function_of
from ptasync.moml.values.limits import spend
from ptasync.moml.values.structures import Placeholder

TypeLookup = Callable[[str], Type]


def infer(node: Node, lookup: TypeLookup) -> Type:
    spend(4)
    match node.kind:
        case "constant":
            return type_of(node.value)
        case "name":
            found = _declared(node.value, lookup)
            return _try(lambda _: predefined(node.value), []) if found is None else found
        case "function":
            *types, result = (infer(child, _no_names) for child in node.children[:-1])
            own = dict(zip(node.value, types, strict=True))
            if result == UNKNOWN:
                result = infer(node.children[-1], lambda n: own[n] if n in own else lookup(n))
            return function_of(types, result)
        case "run" if node.value[0] in ("&&", "||", *operations.COMPARISONS):
            return BOOLEAN
        case "choice":
            return lub(*(infer(branch, lookup) for branch in node.children[1:]))
    types = [infer(child, lookup) for child in node.children]
    match node.kind:
        case "unary":
            return BOOLEAN if node.value == "!" else types[0]
        case "run":
            result = types[0]
            for symbol, right in zip(node.value, types[1:], strict=True):
                result = _binary(symbol, result, right)
            return result
        case "array":
            return values.array_of(lub(*types))
        case "record" | "ordered":
            return values.record_of(dict(zip(node.value, types, strict=True)))
        case "row" | "span" | "matrix":
            used = types[:2] if node.kind == "span" else types
            elements = [values.element_of(t) if t.kind == "matrix" else t for t in used]
            return UNKNOWN if UNKNOWN in elements else values.matrix_of(lub(*elements))
        case "call":
            return _call(node, types, lookup)
        case "field" | "method" if node.value in types[0].labels:
            field = values.fields_of(types[0])[node.value]
            return field if len(types) == 1 else _applied(field)
    return _try(operations.strict(node), _samples(node.children, types))


def _no_names(name: str) -> Type:
    raise KeyError(name)


def _declared(name: str, lookup: TypeLookup) -> Type | None:
    try:
        return lookup(name)
    except KeyError:
        return None
    except Exception:  # an absent port, a faulty parameter: evaluation reports it if it matters
        return UNKNOWN


def _binary(symbol: str, left: Type, right: Type) -> Type:
    if UNKNOWN in (left, right):
        return UNKNOWN
    apply = operations.BINARY[symbol]
    found = _try(lambda pair: apply(*pair), [_sample(left), _sample(right)])
    return GENERAL if found == UNKNOWN and GENERAL in (left, right) else found


def _applied(callee: Type) -> Type:
    return callee.parts[0] if callee.kind == "function" else values.element_of(callee)


def _call(node: Node, types: list[Type], lookup: TypeLookup) -> Type:
    name = node.children[0].value if node.children[0].kind == "name" else None
    if name not in FUNCTIONS:
        return _applied(types[0])
    if _declared(name, lookup) is not None and types[0].kind in ("array", "matrix", "function"):
        return _applied(types[0])
    if name in RESULT_TYPES:
        return RESULT_TYPES[name](types[1:]) if types[1:] else UNKNOWN
    return _try(FUNCTIONS[name].apply, _samples(node.children[1:], types[1:]))


def _samples(nodes: tuple[Node, ...], types: list[Type]) -> list[Any]:
    """A string may be a label, so it is kept. A number may be a size or an index, so it is not."""
    return [
        node.value if node.kind == "constant" and type(node.value) is str else _sample(kind)
        for node, kind in zip(nodes, types, strict=True)
    ]


def _sample(kind: Type) -> Any:
    spend(1)
    match kind.kind, kind.parts:
        case "array", [element]:
            item = _sample(element)
            return values.Array([item] if element.parts else [item] * 4, element)
        case "matrix", [element]:
            unit = _sample(element)
            return values.Matrix([[unit, values.zero(unit)], [values.zero(unit), unit]])
        case "record", _:
            return values.Record(zip(kind.labels, map(_sample, kind.parts), strict=True))
        case "function", [result, *_]:
            return values.Function(lambda *arguments: _sample(result), kind)
        case "fixedpoint", _:
            return values.Fixed.nearest(1, 2, 2)
    if kind == NIL_TYPE:
        return values.NIL
    return CLASS_OF[kind](1) if kind in CLASS_OF else Placeholder(kind)


def _try(operation: Callable[[list[Any]], Any], samples: list[Any]) -> Type:
    try:
        return type_of(operation(samples))
    except ExpressionError:
        return UNKNOWN
