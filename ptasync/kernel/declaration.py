"""What an actor's class declares: its ports, its fields and its traits."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, get_args, get_origin

from ptasync.kernel import fields
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output, Port

_HOOKS = {"preinitialize", "initialize", "fire", "postfire", "wrapup", "run", "fire_at"}
_RESERVED = frozenset({*_HOOKS, *fields.FLAGS, "lowlevel"})
_PORT_ANNOTATION = re.compile(r"(?:\w+\.)*(Input|Output)\b")

C = TypeVar("C", bound=type)


@dataclass(frozen=True)
class Traits:
    """What a run cannot see for itself in an actor. Few actors need to declare any of it."""

    saved: tuple[str, ...] = ()
    """Attributes that are state, besides its fields."""

    safe_anywhere: bool = False
    """For a resumable process: its fields say all about it at every wait."""

    not_resumable: str = ""
    """Why it is not `resumable`, and what to do about that."""

    keeps_time: bool = False
    """For a source: its data say when its tokens are, so the clock does not."""

    serves_host: bool = False
    """For an outside process: it hands tokens to the host program, so nothing can replace it."""

    varies_rates: bool = False
    """Its ports' rates may change from firing to firing."""

    timed: bool = False
    """It will ask to be fired at times of its own."""

    on_drain: Callable[[], bool] | None = None
    """For a source: take no more. True if it then ends by itself, after what it has accepted."""

    on_leave: Callable[[], None] | None = None
    """Called when a run or a check lets go of it, whether or not it was initialized."""


@dataclass
class Declaration:
    """A class has one as its `__declaration__`."""

    kind: type
    fields: dict[str, fields.Field] = field(default_factory=dict)
    ports: dict[str, Port] = field(default_factory=dict)
    traits: Traits = Traits()
    reviewed: bool = False  # for mistakes in its code
    own_members: dict[str, Any] = field(default_factory=dict)  # not inherited
    own_traits: dict[str, Any] = field(default_factory=dict)

    def declare(self, name: str, member: Any) -> None:
        """Add a port or a field."""
        if name in _RESERVED:
            raise name_is_taken(self.kind, name)
        self.own_members[name] = member
        self._register(name, member)

    def _register(self, name: str, member: Any) -> None:
        if isinstance(member, Port):
            self.fields.pop(name, None)
            self.ports[name] = member
        else:
            self.ports.pop(name, None)
            self.fields[name] = member

    def annotations(self) -> dict[str, Any]:
        """Those of its fields, among others. Those of a `@process` are on its function."""
        body = getattr(getattr(self.kind, "run", None), "function", None)
        owners = [*filter(callable, [body]), *reversed(self.kind.__mro__)]
        return {name: a for owner in owners for name, a in fields.annotations_of(owner).items()}


def declaration_of(kind: type) -> Declaration:
    """Read a class that has just been made."""
    found, body, annotations = Declaration(kind), vars(kind), fields.annotations_of(kind)
    for base in reversed(kind.__mro__[1:]):
        if (inherited := vars(base).get("__declaration__")) is not None:
            found.traits = replace(found.traits, **inherited.own_traits)
            for name, member in inherited.own_members.items():
                found._register(name, member)
        else:  # a mixin's ports count; its annotations, as with dataclasses, do not
            for name, value in vars(base).items():
                if port := declared_port(None, value):
                    found._register(name, port)
    names = {**body, **getattr(sys.modules.get(kind.__module__), "__dict__", {})}
    for name in [*annotations, *(name for name in body if name not in annotations)]:
        value = body.get(name, fields.REQUIRED)
        if fields.is_class_variable(annotations.get(name)) and not isinstance(value, Port):
            continue
        if port := declared_port(annotations.get(name), value, names):
            found.declare(name, port)
        elif name in annotations or name in found.fields or name == "lowlevel":
            found.declare(name, fields.declare(value))
        elif name in fields.FLAGS and not (type(value) is bool or hasattr(value, "__get__")):
            raise name_is_taken(kind, name)
    return found


def traits(**declared: Any) -> Callable[[C], C]:
    """A class decorator that sets some `Traits` of an actor, and of its subclasses."""

    def declare(kind: C) -> C:
        declaration: Declaration = vars(kind)["__declaration__"]
        declaration.traits = replace(declaration.traits, **declared)
        declaration.own_traits |= declared
        return kind

    return declare


def name_is_taken(cls: type, name: str) -> ModelError:
    if name in fields.FLAGS:
        return ModelError(
            f"{cls.__name__} cannot have a port or field named {name!r}: that is a flag of every "
            f"actor. Choose another name. To set the flag, write `{name} = True` or "
            f"`{name} = False` in the class, with no annotation."
        )
    return ModelError(
        f"{cls.__name__} cannot have a port or field named {name!r}: every actor already "
        "has that attribute. Choose another name."
    )


def _evaluated(annotation: Any, names: Mapping[str, Any]) -> Any:
    for _ in range(2):  # quoted, under `from __future__ import annotations`, is text twice over
        if isinstance(annotation, str):
            try:
                annotation = eval(annotation, dict(names))  # the author's own annotation
            except Exception:  # a token type that is local, or imported for type checkers only
                written = _PORT_ANNOTATION.match(annotation)
                return written and (Input if written[1] == "Input" else Output)
    return annotation


def declared_port(annotation: Any, value: Any, names: Mapping[str, Any] = {}) -> Port | None:
    """Return the port that an attribute or argument declares, by its value or its annotation."""
    annotation = _evaluated(annotation, names)
    kind = get_origin(annotation) or annotation
    if isinstance(value, Port):
        port = value.copy_for(None, "", value.multi)
    elif kind is Input or kind is Output:
        port = kind()
    else:
        return None
    if (kind is Input or kind is Output) and get_args(annotation):
        port.token_type = get_args(annotation)[0]
    return port
