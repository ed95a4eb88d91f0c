"""From text to a tree."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

from ptasync.moml.values import Array, ExpressionError, Float, Long, Short, UnsignedByte
from ptasync.moml.values.limits import MOST_TEXT, check_nesting
from ptasync.moml.values.scalars import whole

NAME = r"[^\W\d][\w$@]*(?:::[^\W\d][\w$@]*)*"
_NUMBER = (
    r"0[xX][0-9a-fA-F]+(?:[lLsS]|[uU][bB])?"
    r"|(?:[0-9]+(?:\.(?:[0-9]+|(?=[eE][-+]?[0-9])|(?![A-Za-z_])))?|\.[0-9]+)"
    r"(?:[eE][-+]?[0-9]+)?(?:[uU][bB]|[lLsSfFdDij])?"
)
MOST_TOKENS = 200_000

# Operators are parsed as a flat run and grouped by `_group`: the tables stay small, which makes
# them quick to build, and a lone number takes two reductions, not one per level of precedence.
_GRAMMAR = rf"""
?expression: run
    | run "?" expression ":" expression -> choice
    | _FUNCTION "(" parameters ")" [":" atom] expression -> function
parameters: (parameter ("," parameter)*)?
parameter: NAME [":" expression]
?run: operand ((OPERATOR | MINUS) operand)*
?operand: element | (MINUS | NOT) operand -> unary
?element: callee | element "." NAME -> field
?callee: atom
    | callee "(" items ")" -> call
    | element "." NAME "(" items ")" -> method
?atom: NUMBER -> number
    | STRING -> string
    | NAME -> name
    | _ARRAY_TYPE "(" items ")" -> array_type
    | "(" expression ")"
    | "{{" items "}}" -> array
    | "{{" fields "}}" -> record
    | "[" fields "]" -> ordered
    | _OPEN_UNION fields _CLOSE_UNION -> union
    | "[" row (";" row)* "]" -> matrix
items: (expression ("," expression)*)?
row: expression ("," expression)* | expression ":" expression ":" expression -> span
fields: (NAME | STRING) "=" expression ("," (NAME | STRING) "=" expression)*
actions: action? (";" action?)*
action: destination ["(" expression ")"] "=" expression
destination: NAME ("." NAME)*

_FUNCTION.3: /function(?=\s*\()/
_ARRAY_TYPE.3: /arrayType(?=\s*\()/
_OPEN_UNION.3: "{{|"
_CLOSE_UNION.3: "|}}"
COMMENT.3: /\/\/[^\n\r]*|\/\*[\s\S]*?\*\//
NUMBER.2: /{_NUMBER}/
OPERATOR.2: /&&|\|\||[=!<>]=|<<|>>>?|[+*%^&|#<>]|\/(?!\*)/
MINUS: "-"
NOT: /[!~]/
NAME: /{NAME}/
STRING: /"(?:[^"\\]|\\[\s\S])*"|'(?:[^'\\]|\\[\s\S])*'/
%ignore COMMENT
%ignore /\s+/
"""
_LEVELS = ["||", "&&", "|", "#", "&", "== !=", "< <= > >=", "<< >> >>>", "+ -", "* / %", "^"]
_PRECEDENCE = {symbol: n for n, level in enumerate(_LEVELS) for symbol in level.split()}
_BOOLEANS = {w: w[0] in "tT" for w in ("true", "True", "TRUE", "false", "False", "FALSE")}
_ESCAPED = dict(zip("ntbrf\\'\"", "\n\t\b\r\f\\'\"", strict=True))


class Node:
    """`names` are the free identifiers. What `value` and `children` hold depends on `kind`:

    constant (the token), name (the identifier), unary (the symbol), run (the symbols between
    the children, all of one precedence), choice, call (the callee comes first), field and method
    (the member's name), array, record, ordered and union (the labels), matrix (of rows and spans),
    function (the parameters' names; the children are their types, the result's, and the body).
    """

    __slots__ = ("children", "depth", "kind", "names", "size", "value")

    def __init__(self, kind: str, value: Any = None, children: Iterable[Node] = ()) -> None:
        self.kind, self.value, self.children = kind, value, tuple(children)
        self.depth: int = check_nesting(1 + max((c.depth for c in self.children), default=0))
        self.size: int = 1 + sum(child.size for child in self.children)
        self.names: frozenset[str]
        if kind == "function":
            self.names = self.children[-1].names - set(value)
        elif kind == "name":
            self.names = frozenset([value])
        else:
            self.names = frozenset().union(*(child.names for child in self.children))


def _number(text: str) -> Any:
    lower = text.lower()
    if len(text) > 400:
        raise ExpressionError("a number has more than 400 digits.")
    match = re.fullmatch(r"(0x[0-9a-f]+|[0-9]+)(l|s|ub|)", lower)
    if match is None:
        if lower[-1] in "lsb":
            raise ExpressionError(f"{text} has a fraction or exponent, but an integer's suffix.")
        real = float(lower.rstrip("fdij"))
        return complex(0, real) if lower[-1] in "ij" else Float(real) if lower[-1] == "f" else real
    digits, suffix = match.groups()
    base = 16 if digits.startswith("0x") else 8 if digits.startswith("0") else 10
    if base == 8 and not set(digits).isdisjoint("89"):
        raise ExpressionError(f"{text} starts with 0 but is not octal. Drop the leading 0.")
    if (value := int(digits, base)) >= 2**63:
        raise ExpressionError(f"{text} is too large for a long. Write it as a double.")
    kinds: dict[str, Any] = {"l": Long, "s": Short, "ub": UnsignedByte, "": whole}
    return kinds[suffix](value)


def _unescape(match: re.Match[str]) -> str:
    escape = match[1]
    if escape[0] in "01234567":
        return chr(int(escape, 8))
    if len(escape) == 5:
        return chr(int(escape[1:], 16))
    if escape not in _ESCAPED:
        raise ExpressionError(f"\\{escape} is not an escape. Write \\\\ for a backslash.")
    return _ESCAPED[escape]


def _string(text: str) -> str:
    return re.sub(r"\\([0-3][0-7]{2}|[0-7]{1,2}|u[0-9a-fA-F]{4}|[\s\S])", _unescape, text[1:-1])


def _group(operands: list[Node], symbols: list[str]) -> Node:
    """Split a run at its weakest operators."""
    if not symbols:
        return operands[0]
    weakest = min(map(_PRECEDENCE.__getitem__, symbols))
    cuts = [n for n, symbol in enumerate(symbols) if _PRECEDENCE[symbol] == weakest]
    spans = zip([0, *(cut + 1 for cut in cuts)], [*cuts, len(symbols)], strict=True)
    parts = [_group(operands[start : end + 1], symbols[start:end]) for start, end in spans]
    return Node("run", tuple(symbols[cut] for cut in cuts), parts)


def _fields(parts: list[Any]) -> tuple[tuple[str, ...], list[Node]]:
    labels = tuple(_string(t) if t.type == "STRING" else str(t) for t in parts[::2])
    return labels, parts[1::2]


def _function(parts: list[Any]) -> Node:
    parameters, result, body = parts
    types = [kind or Node("name", "general") for _, kind in parameters]
    names = tuple(str(name) for name, _ in parameters)
    return Node("function", names, [*types, result or Node("name", "unknown"), body])


def _name(text: str) -> Node:
    return Node("constant", _BOOLEANS[text]) if text in _BOOLEANS else Node("name", text)


class _Builder:
    """Lark calls these as it reduces, so no parse tree is built or walked."""

    def __init__(self) -> None:
        self.number = lambda p: Node("constant", _number(str(p[0])))
        self.string = lambda p: Node("constant", _string(str(p[0])))
        self.name = lambda p: _name(str(p[0]))
        self.unary = lambda p: Node("unary", str(p[0]), p[1:])
        self.run = lambda p: _group(p[::2], [str(symbol) for symbol in p[1::2]])
        self.choice = lambda p: Node("choice", None, p)
        self.call = lambda p: Node("call", None, [p[0], *p[1]])
        self.array_type = lambda p: Node("call", None, [Node("name", "arrayType"), *p[0]])
        self.field = lambda p: Node("field", str(p[1]), p[:1])
        self.method = lambda p: Node("method", str(p[1]), [p[0], *p[2]])
        self.array = lambda p: Node("array", None, p[0])
        self.record = lambda p: Node("record", *p[0])
        self.ordered = lambda p: Node("ordered", *p[0])
        self.union = lambda p: Node("union", *p[0])
        self.matrix = lambda p: Node("matrix", None, p)
        self.row = lambda p: Node("row", None, p)
        self.span = lambda p: Node("span", None, p)
        self.function, self.fields, self.destination = _function, _fields, ".".join
        self.items = self.parameters = self.parameter = self.actions = self.action = tuple


@cache
def _parser() -> Any:
    import lark

    return lark.Lark(
        _GRAMMAR,
        parser="lalr",
        lexer="basic",
        start=["expression", "actions"],
        transformer=_Builder(),
    )


def _parse(text: str, start: str) -> Any:
    from lark import UnexpectedCharacters, UnexpectedToken

    if len(text) > MOST_TOKENS and len(_ROUGH_TOKEN.findall(text)) > MOST_TOKENS:
        raise ExpressionError(f"it has more than {MOST_TOKENS:,} words and symbols.")
    try:
        return _parser().parse(text, start=start)
    except UnexpectedToken as error:
        if error.token.type == "$END":
            raise ExpressionError("it ends too soon.") from None
        found, at = str(error.token), error.token.start_pos or 0
    except UnexpectedCharacters as error:
        found, at = error.char, error.pos_in_stream or 0
    if found in "\"'" or text.startswith("/*", at):
        what = "comment" if found == "/" else "string"
        raise ExpressionError(f"the {what} at character {at + 1} is never closed.")
    hint = " Write == to compare." if found == "=" else ""
    raise ExpressionError(f"unexpected {found[:20]!r} at character {at + 1}.{hint}")


_ROUGH_TOKEN = re.compile(r"[\w.]+|\S")
_PLAIN_NUMBER = re.compile(rf"\s*(-?)({_NUMBER})\s*")


def _plain_number(text: str) -> Any:
    if (match := _PLAIN_NUMBER.fullmatch(text)) is None:
        return None
    value = _number(match[2])
    return type(value)() - value if match[1] else value


def _check_length(text: str) -> None:
    if len(text) > MOST_TEXT:
        raise ExpressionError(f"it is longer than {MOST_TEXT:,} characters.")


def parse_expression(text: str) -> Node:
    _check_length(text)
    # Most parameters are a word, a number or a long list of numbers, and need no parser.
    text = text.rstrip()
    if re.fullmatch(NAME, text):
        return _name(text)
    if (number := _plain_number(text)) is not None:
        return Node("constant", number)
    if text.startswith("{") and text.endswith("}") and _PLAIN_NUMBER.match(text, 1):
        numbers = []
        for item in text[1:-1].split(","):
            if (number := _plain_number(item)) is None:
                break
            numbers.append(number)
        else:
            return Node("constant", Array(numbers))
    tree: Node = _parse(text, "expression")
    return tree


def parse_actions(text: str) -> list[tuple[str, Node | None, Node]]:
    _check_length(text)
    return list(_parse(text, "actions")) if text.strip() else []
