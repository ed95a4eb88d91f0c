"""The model as expressions see it: `this.getName()`, `Ramp.step`. Only what is listed here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ptasync.moml.objects import Object
from ptasync.moml.values import Array, Handle

ValueOf = Callable[[Object, str], Any]
"""The value of an object's parameter. Raises KeyError if it has none of that name."""


def named(name: str, start: Object, value_of: ValueOf) -> Handle:
    """`this`, or the nearest entity or attribute of that name. Raises KeyError."""
    if name == "this":
        return _handle(next(o for o in start.upward() if o.kind == "entity"), value_of)
    for holder in start.upward():
        found = holder.members["entity"].get(name) or holder.properties.get(name)
        if found is not None and found.value is None and not found.is_class:
            return _handle(found, value_of)
    raise KeyError(name)


def _handle(source: Object, value_of: ValueOf) -> Handle:
    def member(name: str) -> Any:
        if name in methods:
            return methods[name]
        found = source.member(name)
        if found is None or found.value is not None:
            return value_of(source, name)
        return _handle(found, value_of)

    methods: dict[str, Callable[[], Any]] = {
        "getName": lambda: source.name,
        "getDisplayName": lambda: source.text("_displayName") or source.name,
        "getFullName": lambda: source.full_name,
        "getClassName": lambda: f"ptolemy.{source.kind_of}",
        "getContainer": lambda: _handle(source.parent or source, value_of),
        "toplevel": lambda: _handle([*source.upward()][-1], value_of),
        "entityList": lambda: Array(_handle(e, value_of) for e in source.entities.values()),
    }
    return Handle(f"ptolemy.{source.kind_of} {{{source.full_name}}}", member)
