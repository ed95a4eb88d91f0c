"""An actor's annotated fields: how they are declared, given, and put back for each run."""

from __future__ import annotations

import copy
import dataclasses
import random
import re
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, get_origin

from numpy import ndarray

from ptasync.kernel.errors import ModelError, suggest

REQUIRED: Any = object()
_CLASS_VARIABLE = re.compile(r"(\w+\.)*ClassVar\b")
_ATOMS = frozenset({int, float, str, bool, bytes, complex, type(None)})


class ParameterError(ModelError, TypeError):
    """An actor was given the wrong arguments. It is a TypeError too, as for any callable."""


@dataclasses.dataclass(frozen=True)
class Field:
    """One parameter or state variable. A `shared` one is never copied."""

    default: Callable[[], Any] | None = None
    settable: bool = True
    positional: bool = True
    shared: bool = False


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
    return Field(make, default.init, default.kw_only is not True, shared)


def bind(
    owner: str, fields: Mapping[str, Field], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Match a constructor's arguments to fields."""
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
            hint = "Name it with add(actor, name=...)." if name == "name" else None
            raise ParameterError(
                f"{owner} has no parameter {name!r}. {hint or suggest(name, settable)}"
            )
        if name in given:
            raise ParameterError(f"{owner} got its parameter {name!r} twice.")
        given[name] = value
    for name in settable:
        if name not in given and fields[name].default is None:
            raise ParameterError(f"{owner} needs its parameter {name!r}: {owner}({name}=...).")
    return given


def fresh(value: Any) -> Any:
    """Copy data, so that a run cannot change the given value. Other objects stay shared.

    Data is containers, arrays, dataclass instances and random generators. A connection, a
    function or an open file must keep its identity.
    """
    if type(value) in _ATOMS:
        return value
    if isinstance(value, ndarray | set | bytearray):
        return value.copy()
    if type(value) is tuple:
        return tuple(map(fresh, value))
    if isinstance(value, list | deque):
        items = copy.copy(value)
        items.clear()
        items.extend(map(fresh, value))
        return items
    if isinstance(value, dict):
        mapping = copy.copy(value)
        for key, item in value.items():
            mapping[key] = fresh(item)
        return mapping
    if dataclasses.is_dataclass(value) and not isinstance(value, type) and not callable(value):
        record = copy.copy(value)
        for field in dataclasses.fields(value):
            if hasattr(value, field.name):
                object.__setattr__(record, field.name, fresh(getattr(value, field.name)))
        return record
    if isinstance(value, random.Random) or type(value).__module__.startswith("numpy.random"):
        return copy.deepcopy(value)
    return value
