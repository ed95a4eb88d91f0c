"""An actor's annotated fields: how they are declared, given, and put back for each run."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import random
import re
import sys
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, get_origin

from numpy import ndarray

from ptasync.kernel.errors import ParameterError, suggest

REQUIRED: Any = object()
FLAGS = frozenset({"strict", "inline", "outside", "resumable"})
_CLASS_VARIABLE = re.compile(r"(\w+\.)*ClassVar\b")
_ATOMS = frozenset({int, float, str, bool, bytes, complex, type(None)})


@dataclasses.dataclass(frozen=True)
class Field:
    """One parameter or state variable. A `shared` one is never copied.

    A `renewed` one has its default made anew for each run, where copying would not do. One that is
    `initial` only says what the state begins with.
    """

    default: Callable[[], Any] | None = None
    settable: bool = True
    positional: bool = True
    shared: bool = False
    renewed: bool = False
    from_factory: bool = False
    initial: bool = False


class _Factory:
    def __repr__(self) -> str:
        return "<factory>"


def annotations_of(owner: Any) -> dict[str, Any]:
    try:
        return inspect.get_annotations(owner)
    except NameError:  # from Python 3.14 on, an annotation may name what does not exist yet
        if sys.version_info >= (3, 14):
            import annotationlib

            return annotationlib.get_annotations(owner, format=annotationlib.Format.STRING)
        raise


def signature(fields: Mapping[str, Field], annotations: Mapping[str, Any]) -> inspect.Signature:
    """The arguments that `bind` takes, as `help` shows them."""
    argument, parameters = inspect.Parameter, []
    optional = by_name = False
    for name, field in fields.items():
        if not field.settable:
            continue
        default: Any = argument.empty
        if field.default is not None:
            default = _Factory() if field.from_factory else field.default()
        if field.positional:  # a signature cannot have a required one after an optional one
            by_name |= optional and field.default is None
            optional |= field.default is not None
        positional = field.positional and not by_name
        kind = argument.POSITIONAL_OR_KEYWORD if positional else argument.KEYWORD_ONLY
        annotation = annotations.get(name, argument.empty)
        parameters.append(argument(name, kind, default=default, annotation=annotation))
    return inspect.Signature(sorted(parameters, key=lambda parameter: parameter.kind))


def is_class_variable(annotation: Any) -> bool:
    if isinstance(annotation, str):
        return _CLASS_VARIABLE.match(annotation) is not None
    return annotation is ClassVar or get_origin(annotation) is ClassVar


def declare(default: Any) -> Field:
    """Make the field for a class attribute: a value, a `dataclasses.field`, or REQUIRED."""
    if not isinstance(default, dataclasses.Field):
        return Field(None if default is REQUIRED else lambda: fresh(default))
    if default.default_factory is not dataclasses.MISSING:
        make: Callable[[], Any] | None = default.default_factory
    elif default.default is not dataclasses.MISSING:
        make = declare(default.default).default
    else:
        make = None
    shared = bool(default.metadata.get("shared"))
    made = make is default.default_factory
    positional, initial = default.kw_only is not True, bool(default.metadata.get("initial"))
    return Field(make, default.init, positional, shared, made and not shared, made, initial)


def bind(
    kind: type, fields: Mapping[str, Field], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Match a constructor's arguments to fields."""
    owner = kind.__name__
    settable = [name for name, field in fields.items() if field.settable]
    positional = [name for name in settable if fields[name].positional]
    if len(args) > len(positional):
        raise ParameterError(
            f"{owner} takes at most {len(positional)} positional parameters "
            f"({', '.join(positional) or 'none'}), but got {len(args)}."
        )
    given = dict(zip(positional, args, strict=False))
    for name, value in kwargs.items():
        if name not in settable:
            hint = suggest(name, settable)
            if name == "name":
                hint = "Name it with add(actor, name=...)."
            elif name not in fields and (plain := _unannotated(kind, name)) is not REQUIRED:
                hint = f"To make it one, annotate it: `{name}: {type(plain).__name__} = ...`."
            raise ParameterError(f"{owner} has no parameter {name!r}. {hint}")
        if name in given:
            raise ParameterError(f"{owner} got its parameter {name!r} twice.")
        given[name] = value
    for name in settable:
        if name not in given and fields[name].default is None:
            hint = ""
            if name in ("input", "output"):
                hint = f" To make it a port, annotate it pt.{name.title()}."
            raise ParameterError(
                f"{owner} needs its parameter {name!r}: {owner}({name}=...).{hint}"
            )
    return given


def _unannotated(kind: type, name: str) -> Any:
    """The plain data that one of the user's classes has under this name, or else REQUIRED."""
    for base in kind.__mro__:
        if name in vars(base) and not is_ours(base) and name not in FLAGS:
            value = vars(base)[name]
            return value if type(value) in {*_ATOMS, list, tuple, dict} else REQUIRED
    return REQUIRED


def is_ours(code: object) -> bool:
    """Whether a class or a function is the library's, and not a user's."""
    return str(getattr(code, "__module__", "")).startswith("ptasync.")


def fresh(value: Any) -> Any:
    """Copy data, so that a run cannot change the given value. Other objects stay shared.

    Data is containers, arrays, dataclass instances and random generators. A connection, a
    function or an open file must keep its identity.
    """
    return value if type(value) in _ATOMS else _Copier().copy(value)


def is_data(value: Any) -> bool:
    """Whether `fresh` leaves nothing in `value` that a run could change."""
    copier = _Copier()
    copier.copy(value)
    return not copier.shares


class _Copier:
    def __init__(self) -> None:
        self.shares = False
        self._seen: dict[int, Any] = {}  # data may refer to itself

    def copy(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) in self._seen:
            return self._seen[id(value)]
        if isinstance(value, ndarray | set | bytearray):
            return self._seen.setdefault(id(value), value.copy())
        if type(value) is tuple:
            return tuple(map(self.copy, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(self.copy, value))
        if isinstance(value, list | deque):
            items = self._seen[id(value)] = copy.copy(value)
            items.clear()
            items.extend(map(self.copy, value))
            return items
        if isinstance(value, dict):
            mapping = self._seen[id(value)] = copy.copy(value)
            for key, item in value.items():
                if (copied := self.copy(item)) is not item:
                    mapping[key] = copied
            return mapping
        if dataclasses.is_dataclass(value) and not isinstance(value, type) and not callable(value):
            record = self._seen[id(value)] = copy.copy(value)
            for field in dataclasses.fields(value):
                if hasattr(value, field.name):
                    object.__setattr__(record, field.name, self.copy(getattr(value, field.name)))
            return record
        seeded = isinstance(value, random.Random) and not isinstance(value, random.SystemRandom)
        if seeded or type(value).__module__.startswith("numpy.random"):
            return self._seen.setdefault(id(value), copy.deepcopy(value))
        self.shares |= not inspect.isroutine(value)
        return value
