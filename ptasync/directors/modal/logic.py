"""Three-valued logic for guards that are plain Python functions.

While a port is unknown, its `.present` and `.value` give `UNKNOWN`. Arithmetic on that gives it
again, and each time Python asks for its truth, the guard is tried both ways. The guard is
decided if every way agrees, which is Kleene's logic for `and`, `or` and `not`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ptasync.kernel.composite import CompositeOutput
from ptasync.kernel.errors import NoValue
from ptasync.kernel.port import Input

_MOST_WAYS = 256


class Unknown:
    """Stands for whatever the unknown ports of one machine turn out to hold."""

    __hash__ = None  # type: ignore[assignment]
    __array_ufunc__ = None

    def __init__(self) -> None:
        self._answers: list[bool] = []
        self._asked = 0
        self._used = False

    def _spread(self, *_: object) -> Unknown:
        self._used = True
        return self

    def __bool__(self) -> bool:
        if self._asked == len(self._answers):
            self._answers.append(False)
        self._asked += 1
        return self._answers[self._asked - 1]

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("unknown")

    def __getattr__(self, name: str) -> Unknown:
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    def truth(self, guard: Callable[[], object]) -> bool | None:
        """True or False whatever the unknown ports hold, or else None."""
        verdicts = set()
        self._answers = []
        for _ in range(_MOST_WAYS):
            self._asked = 0
            try:
                verdicts.add(bool(guard()))
            except NoValue:
                verdicts.add(False)
            except Exception:
                if not self._asked:
                    raise
                return None
            if len(verdicts) > 1:
                return None
            while self._answers and self._answers[-1]:
                self._answers.pop()
            if not self._answers:
                return verdicts.pop()
            self._answers[-1] = True
        return None

    def result(self, action: Callable[[], Any]) -> Any:
        """What `action` returns, or this object if it looked at an unknown port."""
        self._answers, self._asked, self._used = [], 0, False
        try:
            value = action()
        except Exception:
            if not (self._asked or self._used):
                raise
            return self
        return self if self._asked or self._used else value

    @contextmanager
    def standing_in(self, inputs: Iterable[Input[Any]]) -> Iterator[None]:
        ports: list[Any] = [port for port in inputs if not port.known]
        for port in ports:
            port.present = port._value = self
        try:
            yield
        finally:
            for port in ports:
                port.present = False


_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
for _name in [
    *(side + name for name in _OPERATORS.split() for side in ("", "r")),
    *["lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert", "round"],
    *["getitem", "call", "contains"],
]:
    setattr(Unknown, f"__{_name}__", Unknown._spread)


class ModalOutput(CompositeOutput):
    """A guard may read what the refinement has put out, and that may not be known yet."""

    __slots__ = ("_doubt",)

    def _unbind(self) -> None:
        super()._unbind()
        self._doubt: Unknown | None = None

    @property
    def present(self) -> bool:
        return bool(self._tokens) if self._doubt is None else self._doubt  # type: ignore[return-value]

    @property
    def value(self) -> Any:
        if not self.present:
            raise NoValue(f"{self.full_name} is absent, so it has no value.")
        return self._tokens[-1] if self._doubt is None else self._doubt
