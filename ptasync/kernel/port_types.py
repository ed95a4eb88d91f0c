"""Whether the tokens of one declared type suit a port of another."""

from __future__ import annotations

import numbers
import types
import typing
from typing import Any, Literal, get_args, get_origin

_NUMERIC_TOWER: dict[type, type] = {
    int: numbers.Integral,
    float: numbers.Real,
    complex: numbers.Complex,
}


def fits(sent: Any, wanted: Any) -> bool:
    """False only for a sure clash. Type variables, protocols and the like always fit."""
    sent, wanted = _plain(sent), _plain(wanted)
    if options := _alternatives(sent):
        return all(fits(option, wanted) for option in options)
    if options := _alternatives(wanted):
        return any(fits(sent, option) for option in options)
    sent_class, wanted_class = get_origin(sent) or sent, get_origin(wanted) or wanted
    if Any in (sent, wanted) or not all(isinstance(c, type) for c in (sent_class, wanted_class)):
        return True
    try:
        if not issubclass(sent_class, _NUMERIC_TOWER.get(wanted_class, wanted_class)):
            return False
    except TypeError:
        return True
    sent_items, wanted_items = get_args(sent), get_args(wanted)
    if len(sent_items) != len(wanted_items) or sent_class.__module__ != "builtins":
        return True
    return all(map(fits, sent_items, wanted_items))


def describe(declared: Any) -> str:
    if isinstance(declared, type) and not get_args(declared):
        return declared.__name__
    return str(declared).replace("typing.", "")


def _plain(declared: Any) -> Any:
    if get_origin(declared) is typing.Annotated:
        return _plain(get_args(declared)[0])
    if isinstance(declared, typing.NewType):
        return _plain(declared.__supertype__)
    return type(None) if declared is None else declared


def _alternatives(declared: Any) -> tuple[Any, ...]:
    origin = get_origin(declared)
    if origin is Literal:
        return tuple(type(value) for value in get_args(declared))
    return get_args(declared) if origin in (typing.Union, types.UnionType) else ()
