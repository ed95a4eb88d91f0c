"""What actors and composites share: a name, a place in the hierarchy, and ports."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ptasync.kernel.errors import ModelError

if TYPE_CHECKING:
    from ptasync.kernel.composite import Composite
    from ptasync.kernel.port import Port
    from ptasync.kernel.task import Task

T = TypeVar("T")
P = TypeVar("P", bound="Port")


class EntityInfo:
    """All that ptasync keeps about an entity, apart from the entity's own attributes."""

    def __init__(self, entity: Entity) -> None:
        self.entity = entity
        self.name = ""
        self.parent: Composite | None = None
        self.ports: dict[str, Port] = {}
        self.running = False
        self.origin = ""  # the file and line, if it was read from a file of data
        self.marks: dict[str, Any] = {}  # what other packages have noted, each under its own key
        self.on_task: tuple[Callable[[Task], None], ...] = ()  # each may wrap its task's steps

    @property
    def path(self) -> str:
        """The dotted path from the model down to here. The model's own is empty."""
        names, info = [], self
        while info.parent is not None:
            names.append(info.name)
            info = info.parent.lowlevel
        return ".".join(reversed(names))

    @property
    def label(self) -> str:
        return self.path or self.name

    def marked(self, key: str) -> Entity | None:
        """The entity, or the nearest composite around it, that has this mark."""
        entity: Entity | None = self.entity
        while entity is not None and key not in entity.lowlevel.marks:
            entity = entity.lowlevel.parent
        return entity

    def add_port(self, name: str, declared: P) -> P:
        """Give the entity a port of its own that is like `declared`."""
        port = self.ports[name] = declared.copy_for(self.entity, name, declared.multi)
        return port

    def review(self) -> None:
        """Called as a composite takes the entity in. It may refuse."""


class _Overridable(Generic[T]):
    """A read-only property that an actor's own field of the same name may replace."""

    def __init__(self, getter: Callable[[Any], T]) -> None:
        self._getter = getter

    def __get__(self, instance: object, owner: type | None = None) -> T:
        return self if instance is None else self._getter(instance)  # type: ignore[return-value]


class Signature:
    """Shows `inspect` and `help` a class's real parameters, and not those of its `__new__`."""

    def __get__(self, instance: object, owner: type[Any]) -> inspect.Signature | None:
        return self.of(owner) if instance is None else None

    def of(self, kind: type[Any]) -> inspect.Signature:
        return inspect.Signature([*inspect.signature(kind.__init__).parameters.values()][1:])


class Entity:
    """Something that a composite can hold.

    `lowlevel` is made in `__new__`, so a subclass with an `__init__` has no super() to forget.
    """

    lowlevel: EntityInfo
    __signature__ = Signature()

    if TYPE_CHECKING:
        name: str
        full_name: str
    else:
        name = _Overridable(lambda self: self.lowlevel.name)
        full_name = _Overridable(lambda self: self.lowlevel.label)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.lowlevel.label!r}>"


def check_name(name: object) -> None:
    if not isinstance(name, str) or not name or "." in name:
        raise ModelError(
            f"{name!r} cannot be a name: a name is text, not empty, and has no dot in it, "
            "because dots separate the levels of a full name."
        )
