"""What an actor's class holds under the names of its ports and fields.

CPython reads an instance's attribute quickly only if the class has nothing of that name whose
type is written in Python. So a declared port is kept wrapped, and a `Leftover` stays on the class
only while some actor needs it.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterable
from typing import Any

_NOTHING: Any = object()
_IMMUTABLE_TYPE = 1 << 8  # of `type.__flags__`
_LOCK = threading.RLock()  # models in different threads share classes


class Leftover:
    """Shows what the last run left in a field, until the user assigns to it.

    Those values are kept out of the actor's `__dict__`. So an assignment between runs is seen
    even if it assigns that very value, and assignments during a run cost nothing extra.
    """

    def __init__(self, kind: type, name: str) -> None:
        self._name = name
        self._on_class = getattr(kind, name, _NOTHING)
        self.replaced = vars(kind).get(name, _NOTHING)
        self.claim: weakref.ref[Claim] | None = None
        self.watched: set[int] = set()  # the ids of actors

    def __get__(self, actor: Any, owner: type) -> Any:
        value = self._on_class if actor is None else actor.lowlevel.left.get(self._name, _NOTHING)
        if value is _NOTHING:
            raise AttributeError(f"the field {self._name!r} of {owner.__name__} has no value yet")
        return value


class _Watcher(Leftover):
    """Also sees each use of a value that an actor holds. That is slow, so it soon steps down."""

    def __get__(self, actor: Any, owner: type) -> Any:
        if actor is None or self._name not in vars(actor):
            return super().__get__(actor, owner)
        return self._used_by(actor)[self._name]

    def __set__(self, actor: Any, value: Any) -> None:
        self._used_by(actor)[self._name] = value

    def __delete__(self, actor: Any) -> None:
        if self._used_by(actor).pop(self._name, _NOTHING) is _NOTHING:
            raise AttributeError(self._name)

    def _used_by(self, actor: Any) -> dict[str, Any]:
        if id(actor) in self.watched and self._name in actor.lowlevel.unread:
            actor.lowlevel.unread.remove(self._name)
            watch(actor, self._name, False)
        held: dict[str, Any] = vars(actor)
        return held


class Claim:
    """Keeps a `Leftover` on its class for as long as any actor holds this."""

    def __init__(self, kind: type, name: str) -> None:
        self.kind, self.name = kind, name

    def __reduce__(self) -> tuple[Any, ...]:
        return claim, (self.kind, self.name)


def claim(kind: type, name: str) -> Claim:
    with _LOCK:
        shown = vars(kind).get(name)
        if not isinstance(shown, Leftover):
            setattr(kind, name, shown := Leftover(kind, name))
        held = (shown.claim and shown.claim()) or Claim(kind, name)
        shown.claim = weakref.ref(held)
        return held


def watch(actor: Any, name: str, on: bool) -> None:
    """While `on`, any use of this claimed attribute takes it out of the actor's `unread`."""
    with _LOCK:
        shown = vars(type(actor))[name]
        (shown.watched.add if on else shown.watched.discard)(id(actor))
        successor = object.__new__(_Watcher if shown.watched else Leftover)
        successor.__dict__ = vars(shown)
        setattr(type(actor), name, successor)


def clear_the_way(kind: type, names: Iterable[str]) -> None:
    """Make these attributes quick to reach in instances. The class still answers as it did."""
    with _LOCK:
        for name in names:
            for base in kind.__mro__:
                found = base.__dict__.get(name, _NOTHING)
                if isinstance(found, Leftover) and not (found.claim and found.claim()):
                    found = found.replaced
                    delattr(base, name) if found is _NOTHING else setattr(base, name, found)
                if found is not _NOTHING:
                    if not (type(found).__flags__ & _IMMUTABLE_TYPE or hasattr(found, "__get__")):
                        setattr(kind, name, staticmethod(found))
                    break
