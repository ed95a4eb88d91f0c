"""What to write on a transition: its guard, in the words of whoever wrote it."""

from __future__ import annotations

import ast
import linecache
import re
from functools import lru_cache
from types import CodeType

from ptasync.directors.modal.states import Transition
from ptasync.lowlevel import Port
from ptasync.observe.texts import cut

_LONGEST = 60  # characters


def transition_label(transition: Transition) -> str:
    words = [f"on {transition.on}"] if transition.on else []
    if transition.when is not None:
        words.append(_guard(getattr(transition, "guard", transition.when)))
    if transition.default:
        words.append("(default)")
    return cut(" ".join(" ".join(words).split()), _LONGEST)


def _guard(guard: object) -> str:
    if getattr(guard, "__module__", None) == Transition.__module__:  # the machine has wrapped it
        guard = guard.__closure__[0].cell_contents  # type: ignore[attr-defined]
    if isinstance(guard, Port):
        return guard.name
    if isinstance(text := getattr(guard, "text", None), str):  # an expression from a file
        return text
    name = getattr(guard, "__name__", "guard")
    if name == "<lambda>":
        return _body(guard.__code__) or "guard"  # type: ignore[attr-defined]
    return str(name)


def _body(code: CodeType) -> str | None:
    """The innermost lambda whose body holds all of the code, since a line may have several."""
    spots = [
        (line, column)
        for line, last, column, end in code.co_positions()
        if line is not None and column is not None and (line, column) != (last, end)
    ]
    source = "".join(linecache.getlines(code.co_filename))
    for body in reversed(_lambdas(source).get(code.co_firstlineno, [])):
        start, stop = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
        if spots and start <= max(spots) <= stop:
            return re.sub(r"\.value\b", "", ast.unparse(body))
    return None


@lru_cache(maxsize=8)
def _lambdas(source: str) -> dict[int, list[ast.expr]]:
    found: dict[int, list[ast.expr]] = {}
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # the file has been edited since
        return found
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            found.setdefault(node.lineno, []).append(node.body)
    return found
