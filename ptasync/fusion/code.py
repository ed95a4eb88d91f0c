"""Builds the text of a function, and compiles it.

Only text from this package and from the library's formulas goes in. Every object of the model,
with whatever its author has written in it, is reached through a name that is made up here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

_FILE = str(Path(__file__).with_name("<generated>"))


@lru_cache(maxsize=256)
def _compiled(text: str) -> CodeType:
    return compile(text, _FILE, "exec")


class Code:
    """A line may carry a mark, by which an exception tells how far the function had got."""

    def __init__(self, header: str, **names: Any) -> None:
        self._lines = [header, " pass"]
        self._marks: dict[int, Any] = {}
        self._space = names
        self._names: dict[int, str] = {}
        self._depth = 1

    def name(self, thing: object) -> str:
        if id(thing) not in self._names:
            self._names[id(thing)] = name = f"g{len(self._names)}"
            self._space[name] = thing
        return self._names[id(thing)]

    def add(self, line: str, mark: object = None) -> None:
        self._lines.append(" " * self._depth + line)
        if mark is not None:
            self._marks[len(self._lines)] = mark

    def start_with(self, statement: str) -> None:
        self._lines[1] += f"; {statement}"

    @contextmanager
    def block(self, header: str | None) -> Iterator[None]:
        """Indent under `header`, if there is one."""
        if header is None:
            yield
            return
        self.add(f"{header}:")
        self._depth += 1
        before = len(self._lines)
        yield
        if len(self._lines) == before:
            self.add("pass")
        self._depth -= 1

    def build(self) -> Callable[..., Any]:
        """Return the function that the header defines."""
        defined: dict[str, Any] = {}
        exec(_compiled("\n".join(self._lines)), self._space, defined)
        made = defined.popitem()[1]
        # The interpreter tunes a code object to its globals, so equal texts must not share one.
        return FunctionType(made.__code__.replace(), self._space, None, made.__defaults__)

    def mark_of(self, error: BaseException) -> Any:
        """The mark of the line that raised an error which the function itself has caught."""
        assert error.__traceback__ is not None
        return self._marks.get(error.__traceback__.tb_lineno)
