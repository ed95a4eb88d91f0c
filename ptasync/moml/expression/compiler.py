"""From a tree to nested closures, each of which takes the scope's lookup function."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from ptasync.moml.expression import operations
from ptasync.moml.expression.inference import infer
from ptasync.moml.expression.library import FUNCTIONS, IMPURE, predefined
from ptasync.moml.expression.printing import function_text
from ptasync.moml.expression.syntax import Node, parse_actions, parse_expression
from ptasync.moml.values import (
    UNDECIDED,
    UNKNOWN,
    Array,
    ExpressionError,
    Function,
    Matrix,
    Type,
    convert,
    lub,
    token,
    type_of,
)
from ptasync.moml.values.arithmetic import unsupported
from ptasync.moml.values.lattice import function_of
from ptasync.moml.values.limits import metered, spend
from ptasync.moml.values.structures import CLASSES

Lookup = Callable[[str], Any]
Code = Callable[[Lookup], Any]
_NOTHING: dict[str, Any] = {}


class Expression:
    """`names` are its free identifiers, those of constants and built-in functions included."""

    def __init__(self, tree: Node, text: str) -> None:
        self.text = text
        self.names = tree.names
        self._tree = tree
        self._code = _compile(tree)

    def evaluate(self, lookup: Lookup = _NOTHING.__getitem__) -> Any:
        """`lookup` raises KeyError for a name it lacks. Its other exceptions pass through."""
        try:
            return metered(self._code, lookup)
        except ExpressionError as error:
            raise _located(error, self.text) from None

    def result_type(self, type_lookup: Callable[[str], Type]) -> Type:
        """UNKNOWN when it cannot tell."""
        try:
            kind: Type = metered(lambda tree: infer(tree, type_lookup), self._tree)
        except ExpressionError:
            return UNKNOWN
        return kind

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


class _Located(ExpressionError):
    """Already says in which expression it arose."""


def _located(error: ExpressionError, text: str) -> ExpressionError:
    if isinstance(error, _Located):
        return error
    shown = " ".join(text[:400].split())
    return _Located(f"in `{shown if len(shown) <= 80 else shown[:77] + '...'}`: {error}")


@lru_cache(maxsize=4096)
def compile_expression(text: str) -> Expression:
    try:
        return Expression(parse_expression(text), text)
    except ExpressionError as error:
        raise _located(error, text) from None


def compile_actions(text: str) -> list[tuple[str, Expression | None, Expression]]:
    """Each `destination = value` or `destination(channel) = value` of a list split by `;`."""
    return list(_compile_actions(text))


@lru_cache(maxsize=1024)
def _compile_actions(text: str) -> list[tuple[str, Expression | None, Expression]]:
    try:
        return [
            (destination, Expression(channel, text) if channel else None, Expression(value, text))
            for destination, channel, value in parse_actions(text)
        ]
    except ExpressionError as error:
        raise _located(error, text) from None


def _compile(node: Node, operand: bool = False) -> Code:
    match node.kind:
        case "constant":
            value = node.value
            return lambda lookup: value
        case "name":
            return _name(node.value)
        case "unary":
            apply, inner = operations.UNARY[node.value], _compile(node.children[0], operand)
            code: Code = lambda lookup: apply(inner(lookup))  # noqa: E731
        case "run":
            code = _logic(node) if node.value[0] in ("&&", "||") else _run(node)
        case "choice":
            code = _choice(node, operand)
        case "function":
            return _function(node)
        case "call" if node.children[0].kind == "name":
            return _named_call(node)
        case _:
            code = _strict(node)
    return code if node.names else _once(code)


def _once(code: Code) -> Code:
    """What names nothing is computed the first time it is wanted, and kept if it is small."""
    kept: list[Any] = []

    def run(lookup: Lookup) -> Any:
        if kept:
            return kept[0]
        value = code(lookup)
        if getattr(value, "weight", 1) <= 10_000:
            kept.append(value)
        return value

    return run


def _name(name: str) -> Code:
    def run(lookup: Lookup) -> Any:
        try:
            value = lookup(name)
        except KeyError:
            return predefined(name)
        if type(value) in CLASSES:
            return value
        if value is None:
            raise ExpressionError(f"'{name}' has no value.")
        return token(value)

    return run


def _run(node: Node) -> Code:
    first, *rest = (_compile(child, operand=True) for child in node.children)
    steps = [(operations.BINARY[s], code) for s, code in zip(node.value, rest, strict=True)]
    if len(steps) == 1:
        apply, second = steps[0]
        return lambda lookup: apply(first(lookup), second(lookup))

    def run(lookup: Lookup) -> Any:
        value = first(lookup)
        for apply, code in steps:
            value = apply(value, code(lookup))
        return value

    return run


def _logic(node: Node) -> Code:
    """An undecided operand does not hide a later one that settles the matter."""
    symbol, codes = node.value[0], [_compile(child) for child in node.children]
    decisive = symbol == "||"
    neutral = not decisive

    def run(lookup: Lookup) -> Any:
        result = neutral
        for code in codes:
            if (value := code(lookup)) is decisive:
                return value
            if value is UNDECIDED:
                result = value
            elif value is not neutral:
                raise unsupported(symbol, value)
        return result

    return run


def _choice(node: Node, operand: bool) -> Code:
    """The result has the least type of both branches, so `(c ? 1 : 2.0) / 2` is 0.5."""
    test, yes, no = (_compile(child, operand) for child in node.children)
    fixed: list[Type] = []

    def run(lookup: Lookup) -> Any:
        condition = test(lookup)
        if type(condition) is not bool:
            if condition is UNDECIDED:
                return condition
            raise ExpressionError(f"the condition of ?: is {type_of(condition)}, not boolean.")
        value = yes(lookup) if condition else no(lookup)
        if not fixed:
            fixed[:] = [infer(branch, lambda name: UNKNOWN) for branch in node.children[1:]]
        other = fixed[condition]
        if other is UNKNOWN and operand and isinstance(value, int) and type(value) is not bool:
            other = infer(node.children[1 + condition], lambda name: type_of(lookup(name)))
        return value if other is UNKNOWN else convert(value, lub(type_of(value), other))

    return run


def _strict(node: Node) -> Code:
    apply, codes = operations.strict(node), [_compile(child) for child in node.children]

    def run(lookup: Lookup) -> Any:
        items = [code(lookup) for code in codes]
        return UNDECIDED if any(item is UNDECIDED for item in items) else apply(items)

    return run


def _named_call(node: Node) -> Code:
    name, codes = node.children[0].value, [_compile(child) for child in node.children[1:]]
    builtin = FUNCTIONS.get(name)

    def run(lookup: Lookup) -> Any:
        try:
            callee = token(lookup(name))
        except KeyError:
            callee = builtin or predefined(name)
        if builtin and not isinstance(callee, Function | Array | Matrix):
            callee = builtin  # a parameter called `max` does not hide the function
        arguments = []
        for code in codes:
            if (argument := code(lookup)) is UNDECIDED:
                return argument
            arguments.append(argument)
        if callee is builtin and name == "eval" and list(map(type, arguments)) == [str]:
            spend(100 + 20 * len(arguments[0]))
            return compile_expression(arguments[0]).evaluate(lookup)
        if isinstance(callee, Function):
            return callee.apply(arguments)
        return callee if callee is UNDECIDED else operations.call(callee, arguments)

    return run


def _function(node: Node) -> Code:
    *type_codes, body = map(_compile, node.children)

    def run(lookup: Lookup) -> Any:
        spend(node.size + 20)
        captured = {}
        for name in sorted(node.names):
            try:
                captured[name] = token(lookup(name))
            except KeyError:
                continue
        if any(value is UNDECIDED for value in captured.values()):
            return UNDECIDED
        types = [type_of(code(_NOTHING.__getitem__)) for code in type_codes]
        return _Closure(node, body, captured, types[:-1], types[-1])

    return run


class _Closure(Function):
    """Holds the values that its free names had when it was defined."""

    def __init__(
        self, node: Node, body: Code, captured: dict[str, Any], types: list[Type], result: Type
    ) -> None:
        self._node, self._body, self._captured, self._result = node, body, captured, result
        self._parameters = dict(zip(node.value, types, strict=True))
        if len(self._parameters) < len(types):
            raise ExpressionError("two parameters of a function have the same name.")
        self._measure(captured.values())
        if result == UNKNOWN:
            known = {name: type_of(value) for name, value in captured.items()} | self._parameters
            result = infer(node.children[-1], known.__getitem__)
        self.type = function_of(types, result)

    def apply(self, arguments: list[Any]) -> Any:
        if len(arguments) != len(self._parameters):
            raise ExpressionError(
                f"function({', '.join(self._parameters)}) is given {len(arguments)} arguments."
            )
        spend(self._node.size + 4)
        scope = self._captured.copy()
        for (name, kind), argument in zip(self._parameters.items(), arguments, strict=True):
            scope[name] = convert(argument, kind)
        return convert(self._body(scope.__getitem__), self._result)

    def text(self, canonical: bool = False) -> str:
        return function_text(self._node, self._captured, _fold, canonical)


def _fold(node: Node, captured: dict[str, Any]) -> Any:
    """The value of a part of a function's body that needs no argument, or else None."""
    if not node.names.isdisjoint(IMPURE):
        return None
    try:
        return metered(_compile(node), captured.__getitem__)
    except ExpressionError:
        return None


def parse_type(text: str) -> Type:
    """A type is written as an expression of that type, in which `int` is an int."""
    nothing: dict[str, object] = {}
    if not text.strip():
        return UNKNOWN
    return type_of(compile_expression(text).evaluate(nothing.__getitem__))
