"""A parameter's value from text. The text is read as data, and never run."""

from __future__ import annotations

import ast
import enum
import inspect
import json
import re
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy

from ptasync.kernel.actor import Actor

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_SWITCH = {"yes": True, "on": True, "1": True, "no": False, "off": False, "0": False}
_KINDS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "list": "a list such as [1, 2]",
    "tuple": "a list such as [1, 2]",
    "dict": 'a mapping such as {"a": 1}',
    "None": "none",
}
_NOT_DATA: Any = object()


def parse(actor: Actor, parameter: str, text: str) -> object:
    """Raises a ValueError whose message is what the parameter takes, such as "a number"."""
    return _convert(text, _declared(actor, parameter), getattr(actor, parameter, None))


def parse_argument(argument: inspect.Parameter | None, text: str) -> object:
    """The same for an argument of a function. None stands for one that `**` takes."""
    if argument is None:
        return _convert(text, set(), None)
    kinds = set() if argument.annotation is argument.empty else _kinds(argument.annotation)
    return _convert(text, kinds, None if argument.default is argument.empty else argument.default)


def parse_like(current: object, text: str) -> object:
    """The same for what has no declared type, such as a machine's variable."""
    kinds: dict[type, set[str]] = {bool: {"bool"}, int: {"int", "float"}, float: {"float"}}
    return _convert(text, kinds.get(type(current), set()), current)


def parameters(actor: object) -> list[str]:
    fields = actor.lowlevel.fields if isinstance(actor, Actor) else {}
    return [name for name, field in fields.items() if field.settable]


def _declared(actor: Actor, parameter: str) -> set[str]:
    """The outermost type names in a field's annotation, which may be only text."""
    annotation = actor.lowlevel.annotations().get(parameter)
    return set() if annotation is None else _kinds(annotation)


def _kinds(annotation: object) -> set[str]:
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    text = re.sub(r"^(?:\w+\.)*Optional\[(.*)\]$", r"\1 | None", text)
    text = re.sub(r"^(?:\w+\.)*Union\[(.*)\]$", r"\1", text)
    while (shorter := re.sub(r"\[[^][]*\]", "", text)) != text:
        text = shorter
    return {part.strip().rpartition(".")[2] for part in re.split("[|,]", text)}


def _convert(text: str, kinds: set[str], current: object) -> object:
    """Raises a ValueError that says what was wanted."""
    value = _data(text)
    if value is None and "None" in kinds:
        return None
    if isinstance(current, enum.Enum):
        members = type(current).__members__
        if text not in members:
            raise ValueError(f"one of {', '.join(members)}")
        return members[text]
    if "str" not in kinds and ("Path" in kinds or isinstance(current, PurePath)):
        return type(current)(text) if isinstance(current, PurePath) else Path(text)
    if not kinds or not kinds <= {*_KINDS, "str", "PathLike", "Path"}:
        return _like(current, text, value)
    if "bool" in kinds and not kinds & {"int", "float", "str"}:
        value = _SWITCH.get(text.lower(), value)
    if type(value) is not str and type(value).__name__ in kinds:
        return value
    with suppress(OverflowError):
        if type(value) is int and "float" in kinds:
            return float(value)
    if type(value) is float and "int" in kinds and value.is_integer():
        return int(value)
    if isinstance(value, list | tuple) and kinds & {"list", "tuple"}:
        return list(value) if "list" in kinds else tuple(value)
    if "str" in kinds:
        return value if type(value) is str else text
    raise ValueError(" or ".join(words for kind, words in _KINDS.items() if kind in kinds))


def _like(current: object, text: str, value: object) -> object:
    """With no declared type to go by, the present value shows what is wanted."""
    if callable(current):
        raise ValueError("a function, which only the model file can give")
    if isinstance(current, str):
        return value if type(value) is str else text
    if value is _NOT_DATA:
        if current is not None:
            raise ValueError(f"data such as a number or a list (it is now {current!r:.40})")
        return text
    return numpy.array(value) if isinstance(current, numpy.ndarray) else value


def _data(text: str) -> object:
    if text.strip().lower() in _WORDS:
        return _WORDS[text.strip().lower()]
    for parse in (int, float, json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(text.strip())
    return _NOT_DATA
