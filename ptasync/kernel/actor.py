"""The base class of atomic actors."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Awaitable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform, get_args, get_origin

from ptasync.kernel import fields
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output, Port

if TYPE_CHECKING:
    from ptasync.kernel.task import Task
    from ptasync.kernel.time import Seconds

HOOKS = frozenset({"preinitialize", "initialize", "fire", "postfire", "wrapup", "run", "fire_at"})
_PORT_ANNOTATION = re.compile(r"(?:\w+\.)*(Input|Output)\b")


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Actor(Entity):
    """An atomic actor. Ports are class attributes; annotated fields are parameters and state.

    A reactive actor writes `fire`, which computes outputs and changes nothing, and `postfire`,
    which commits state. A process writes `async def run` instead. Either finishes by raising
    `EndOfStream`.
    """

    strict = True
    """False lets `fire` be called while some inputs are not known yet."""

    inline = False
    """True has the director resume `run` itself. It may then await only ports and model time."""

    _fields: ClassVar[dict[str, fields.Field]] = {}
    _declared_ports: ClassVar[dict[str, Port]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._fields, cls._declared_ports = {}, {}
        for base in reversed(cls.__mro__[1:]):
            cls._fields.update(vars(base).get("_fields", {}))
            cls._declared_ports.update(vars(base).get("_declared_ports", {}))
        body, annotations = vars(cls), inspect.get_annotations(cls)
        for name in [*annotations, *(name for name in body if name not in annotations)]:
            value = body.get(name, fields.REQUIRED)
            if port := declared_port(annotations.get(name), value):
                cls._declare(name, port)
            elif name in ("strict", "inline") or fields.is_class_variable(annotations.get(name)):
                continue
            elif name in annotations or name in cls._fields:
                cls._declare(name, fields.declare(value))

    @classmethod
    def _declare(cls, name: str, member: Port | fields.Field) -> None:
        if name in HOOKS or name == "inline":
            raise ModelError(
                f"{cls.__name__} cannot have a port or field named {name!r}: every actor already "
                "has that attribute. Choose another name."
            )
        if isinstance(member, Port):
            cls._declared_ports[name] = member
        else:
            cls._fields[name] = member

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        for name, declared in cls._declared_ports.items():
            setattr(self, name, self._add_port(name, declared))
        self._setup()
        return self

    def _setup(self) -> None:
        self._task: Task
        self._given: dict[str, Any] = {}
        # What each field held when no user could have touched it yet: see _adopt_assignments.
        self._left: dict[str, Any] = {}
        for name, field in self._fields.items():
            if field.default is not None:
                setattr(self, name, field.default())

    def __init__(self, /, *args: Any, **kwargs: Any) -> None:
        for name, value in fields.bind(type(self).__name__, self._fields, args, kwargs).items():
            setattr(self, name, value)

    def _adopt_assignments(self) -> None:
        """Take what the user has put in the fields, since the last run, as their given values."""
        for name in self._fields:
            value = getattr(self, name, fields.REQUIRED)
            unset = value is fields.REQUIRED or isinstance(value, dataclasses.Field)
            if not unset and value is not self._left.get(name, fields.REQUIRED):
                self._given[name] = value

    def _restore(self) -> None:
        """Put the fields back to their given values."""
        for name, value in self._given.items():
            setattr(self, name, value if self._fields[name].shared else fields.fresh(value))

    def _leave(self) -> None:
        self._left = {name: getattr(self, name, None) for name in self._given}

    def preinitialize(self) -> None:
        """Check parameters and set port rates. Runs before the model is analysed: open nothing."""

    def initialize(self) -> Awaitable[None] | None:
        """Runs before the first firing, and again when a mode that holds the actor is reset."""
        return None

    def fire(self) -> Awaitable[None] | None:
        """Set outputs from inputs and state. May be called again for the same instant."""
        return None

    def postfire(self) -> Awaitable[None] | None:
        """Commit the state that follows from this firing."""
        return None

    def wrapup(self) -> Awaitable[None] | None:
        """Runs once when the run ends, however it ends, if `initialize` ran."""
        return None

    def fire_at(self, time: Seconds) -> None:
        """Ask to be fired at a model time. The present time means the next microstep."""
        if not self._running:
            raise RuntimeError("fire_at() needs a running model. Call it in initialize().")
        timeline = self._task.timeline
        ticks = timeline.resolution.ticks(time)
        # A float may be too coarse to name the present tick: it still means the present.
        if ticks < timeline.ticks and time != timeline.seconds:
            raise ValueError(f"fire_at({time}) is in the past: the time is {timeline.seconds}")
        timeline.request(self._task, max(ticks, timeline.ticks))


def declared_port(annotation: Any, value: Any, names: Mapping[str, Any] = {}) -> Port | None:
    """Return the port that an attribute or argument declares, by its value or its annotation."""
    if isinstance(annotation, str) and (written := _PORT_ANNOTATION.match(annotation)):
        try:
            annotation = eval(annotation, dict(names))  # the author's own annotation
        except Exception:  # a token type that is local, or imported for type checkers only
            annotation = Input if written[1] == "Input" else Output
    kind = get_origin(annotation) or annotation
    if isinstance(value, Port):
        port = value._copy(None, "", value.multi)
    elif kind is Input or kind is Output:
        port = kind()
    else:
        return None
    if (kind is Input or kind is Output) and get_args(annotation):
        port._type = get_args(annotation)[0]
    return port
