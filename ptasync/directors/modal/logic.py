"""Three-valued logic for guards and actions that are plain Python functions.

While a port is not known, its `.present` and `.value` give an `Unknown`. Arithmetic on one gives
another, and each time Python asks for the truth of one, the guard is tried both ways. The guard
is decided if every way agrees, which is Kleene's logic for `and`, `or` and `not`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

from ptasync.kernel.errors import NoValue
from ptasync.lowlevel import CompositeInput, CompositeOutput, Port

_MOST_WAYS = 256

UNDECIDED: Any = object()
"""The result of an action that looked at a port that is not known yet."""


class Unknown:
    """Stands for a value that follows from an unknown port, or for that `port` being present."""

    __hash__ = None  # type: ignore[assignment]
    __array_ufunc__ = None

    def __init__(self, logic: Logic, port: Port | None = None) -> None:
        self._logic, self._port = logic, port
        self._truth: bool | None = None
        logic.looked = True
        logic.loose[id(self)] = self

    def _spread(self, *operands: object) -> Unknown:
        for operand in (self, *operands):
            self._logic.loose.pop(id(operand), None)
        return Unknown(self._logic)

    def __bool__(self) -> bool:
        self._logic.loose.pop(id(self), None)
        if self._truth is None:  # `a or b` hands `a` on, to be asked again
            self._truth = self._logic.suppose(self._port)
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


class Logic:
    """Runs one machine's guards and actions, whichever of its ports are `unknown` by then."""

    def __init__(self, unknown: Collection[ModalPort]) -> None:
        self._unknown = unknown
        self.looked = False
        # Unknowns that no operator has met. `is`, `isinstance` and `str` cannot be intercepted,
        # so one that is left over may have steered the guard unseen.
        self.loose: dict[int, Unknown] = {}
        self._answers: list[bool] = []
        self._asked = 0
        self._supposed_present: set[Port | None] = set()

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
        """True or False whatever the unknown ports hold, or else None."""
        verdict = None
        answers = self._answers = []
        for _ in range(_MOST_WAYS):
            try:
                this_way = bool(self._run(guard))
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
        try:
            value = self._run(action)
        except Exception:
            if not self.looked:
                raise
            return UNDECIDED
        return UNDECIDED if self.looked else value

    def _run(self, code: Callable[[], Any]) -> Any:
        self.looked, self._asked = False, 0
        self.loose.clear()
        self._supposed_present.clear()
        for port in self._unknown:
            port._logic = self
        try:
            return code()
        finally:
            for port in self._unknown:
                port._logic = None


class ModalInput(CompositeInput):
    """A machine's input. In a feedback loop, a guard may read it before it is known."""

    __slots__ = ("_logic", "_present")

    def unbind(self) -> None:
        super().unbind()
        self._logic: Logic | None = None

    @property
    def present(self) -> Any:
        return self._present if self._logic is None else Unknown(self._logic, self)

    @present.setter
    def present(self, present: bool) -> None:
        self._present = present

    @property
    def value(self) -> Any:
        return super().value if self._logic is None else self._logic.value_of(self)

    @property
    def values(self) -> Any:
        return super().values if self._logic is None else Unknown(self._logic)


class ModalOutput(CompositeOutput):
    """A guard may read what the refinement has put out, and that may not be known yet."""

    __slots__ = ("_logic",)

    def unbind(self) -> None:
        super().unbind()
        self._logic: Logic | None = None

    @property
    def present(self) -> Any:
        return bool(self.tokens) if self._logic is None else Unknown(self._logic, self)

    @property
    def value(self) -> Any:
        if self._logic is not None:
            return self._logic.value_of(self)
        return self.tokens[-1] if self.tokens else super().value


ModalPort: TypeAlias = ModalInput | ModalOutput
