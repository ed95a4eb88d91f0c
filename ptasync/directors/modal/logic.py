"""Three-valued logic for guards and actions that are plain Python functions.

While a port is in doubt, its `.present` and `.value` give an `Unknown`. Arithmetic on one gives
another, and each time Python asks for the truth of one, the guard is tried both ways. The guard
is decided if every way agrees, which is Kleene's logic for `and`, `or` and `not`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from ptasync.kernel.composite import CompositeInput, CompositeOutput
from ptasync.kernel.errors import NoValue
from ptasync.kernel.port import Port

_MOST_WAYS = 256

UNDECIDED: Any = object()
"""The result of an action that looked at a port in doubt."""


class Unknown:
    """Stands for a value that follows from a port in doubt, or for that `port` being present."""

    __hash__ = None  # type: ignore[assignment]
    __array_ufunc__ = None

    def __init__(self, doubt: Doubt, port: Port | None = None) -> None:
        self._doubt, self._port = doubt, port
        self._truth: bool | None = None
        doubt.looked = True
        doubt.loose[id(self)] = self

    def _spread(self, *operands: object) -> Unknown:
        for operand in (self, *operands):
            self._doubt.loose.pop(id(operand), None)
        return Unknown(self._doubt)

    def __bool__(self) -> bool:
        self._doubt.loose.pop(id(self), None)
        if self._truth is None:  # `a or b` hands `a` on, to be asked again
            self._truth = self._doubt.suppose(self._port)
        return self._truth

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("the value is not known yet")

    def __getattr__(self, name: str) -> Unknown:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._spread()


_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
for _name in [
    *(side + name for name in _OPERATORS.split() for side in ("", "r")),
    *["lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert", "round"],
    *["getitem", "call", "contains"],
]:
    setattr(Unknown, f"__{_name}__", Unknown._spread)


class Doubt:
    """Runs one machine's guards and actions while some of its ports are not known."""

    def __init__(self) -> None:
        self.looked = False
        # Unknowns that no operator has met. `is`, `isinstance` and `str` cannot be intercepted,
        # so one that is left over may have steered the guard unseen.
        self.loose: dict[int, Unknown] = {}
        self._answers: list[bool] = []
        self._asked = 0
        self._supposed_present: set[Port | None] = set()
        self._ports: list[ModalPort] = []

    @contextmanager
    def over(self, ports: Iterable[ModalPort]) -> Iterator[None]:
        """Put `ports` in doubt for a while."""
        for port in ports:
            self.add(port)
        try:
            yield
        finally:
            while self._ports:
                self._ports.pop()._doubt = None

    def add(self, port: ModalPort) -> None:
        port._doubt = self
        self._ports.append(port)

    def suppose(self, port: Port | None) -> bool:
        """The next answer of the way being tried."""
        self.looked = True
        if self._asked == len(self._answers):
            self._answers.append(False)
        answer = self._answers[self._asked]
        self._asked += 1
        if answer:
            self._supposed_present.add(port)
        return answer

    def value_of(self, port: Port) -> Any:
        if port not in self._supposed_present and not self.suppose(port):
            raise NoValue(f"{port.full_name} may be absent.")
        return Unknown(self)

    def truth(self, guard: Callable[[], object]) -> bool | None:
        """True or False whatever the ports in doubt hold, or else None."""
        verdict = None
        answers = self._answers = []
        for _ in range(_MOST_WAYS):
            self._begin()
            try:
                this_way = bool(guard())
            except NoValue:
                this_way = False
            except Exception:
                if not self.looked:
                    raise
                return None
            if self.loose or verdict not in (None, this_way):
                return None
            verdict = this_way
            while answers and answers[-1]:
                answers.pop()
            if not answers:
                return verdict
            answers[-1] = True
        return None

    def result(self, action: Callable[[], Any]) -> Any:
        """What `action` returns, or UNDECIDED."""
        self._answers = []
        self._begin()
        try:
            value = action()
        except Exception:
            if not self.looked:
                raise
            return UNDECIDED
        return UNDECIDED if self.looked else value

    def _begin(self) -> None:
        self.looked, self._asked = False, 0
        self.loose.clear()
        self._supposed_present.clear()


class ModalInput(CompositeInput):
    """A machine's input. In a feedback loop, a guard may read it before it is known."""

    __slots__ = ("_doubt", "_present")

    def unbind(self) -> None:
        super().unbind()
        self._doubt: Doubt | None = None

    @property
    def present(self) -> Any:
        return self._present if self._doubt is None else Unknown(self._doubt, self)

    @present.setter
    def present(self, present: bool) -> None:
        self._present = present

    @property
    def value(self) -> Any:
        return super().value if self._doubt is None else self._doubt.value_of(self)

    @property
    def values(self) -> Any:
        return super().values if self._doubt is None else Unknown(self._doubt)


class ModalOutput(CompositeOutput):
    """A guard may read what the refinement has put out, and that may not be known yet."""

    __slots__ = ("_doubt",)

    def unbind(self) -> None:
        super().unbind()
        self._doubt: Doubt | None = None

    @property
    def present(self) -> Any:
        return bool(self.tokens) if self._doubt is None else Unknown(self._doubt, self)

    @property
    def value(self) -> Any:
        if self._doubt is not None:
            return self._doubt.value_of(self)
        return self.tokens[-1] if self.tokens else super().value


ModalPort: TypeAlias = ModalInput | ModalOutput
