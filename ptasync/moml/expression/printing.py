"""A function's definition as text, with the values it captured written in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ptasync.moml.expression.syntax import Node
from ptasync.moml.values import Function, to_text, type_of
from ptasync.moml.values.limits import check_text, spend
from ptasync.moml.values.text import label_text

Fold = Callable[[Node, dict[str, Any]], Any]
_BRACKETS = {"record": ("{", "}"), "ordered": ("[", "]"), "union": ("{|", "|}")}


def function_text(root: Node, captured: dict[str, Any], fold: Fold, canonical: bool) -> str:
    """The canonical text numbers the parameters, so that their names make no difference."""

    def write(node: Node, bound: dict[str, str]) -> str:
        spend(node.size)
        if node.kind == "function":
            return definition(node, bound)
        if node.kind not in ("row", "span") and node.names.isdisjoint(bound):
            value = fold(node, captured)
            if isinstance(value, Function):
                return value.text(canonical)
            if value is not None:
                return repr(value) if canonical and type(value) is float else to_text(value)
        parts = [write(child, bound) for child in node.children]
        check_text(sum(map(len, parts)))
        return bound.get(node.value, str(node.value)) if node.kind == "name" else _join(node, parts)

    def definition(node: Node, outer: dict[str, str]) -> str:
        # Levels count up from the innermost function, so a captured one reads as if written here.
        level = _height(node)
        own = {name: f"#{level}.{n}" if canonical else name for n, name in enumerate(node.value)}
        types = [type_of(fold(child, {})) for child in node.children[:-2]]
        listed = ", ".join(f"{name}:{t}" for name, t in zip(own.values(), types, strict=False))
        return f"(function({listed}) {write(node.children[-1], outer | own)})"

    return definition(root, {})


def _height(node: Node) -> int:
    """How many levels of inner functions refer to names from outside themselves."""
    inner = (_height(c) + (c.kind == "function" and bool(c.names)) for c in node.children)
    return max(inner, default=0)


def _join(node: Node, parts: list[str]) -> str:
    match node.kind:
        case "unary":
            return f"{node.value}{parts[0]}"
        case "run":
            return f"({parts[0]}{''.join(map(str.__add__, node.value, parts[1:]))})"
        case "choice":
            return f"({parts[0]}?{parts[1]}:{parts[2]})"
        case "call":
            return f"{parts[0]}({', '.join(parts[1:])})"
        case "field" | "method":
            return f"{parts[0]}.{node.value}({', '.join(parts[1:])})"
        case "array":
            return f"{{{', '.join(parts)}}}"
        case "matrix":
            return f"[{'; '.join(parts)}]"
        case "row" | "span":
            return (", " if node.kind == "row" else ":").join(parts)
    fields = (f"{label_text(label)}={part}" for label, part in zip(node.value, parts, strict=True))
    return ", ".join(fields).join(_BRACKETS[node.kind])
