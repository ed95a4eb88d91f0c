"""`--set actor.parameter=VALUE`. The value is read as data, and never run."""

from __future__ import annotations

import argparse
import ast
import enum
import inspect
import json
import re
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy

import ptasync as pt
from ptasync._loading import is_moml
from ptasync.cli.failures import UsageError
from ptasync.kernel.errors import suggest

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


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"write actor.parameter=VALUE, not {text!r}")
    return name.strip(), value


def load(path: str, assignments: list[tuple[str, str]]) -> pt.Composite:
    """In a MoML file a value is an expression, and may change the very shape of the model."""
    if is_moml(path):
        from ptasync.moml.loader import SettingError, load_moml

        try:
            return load_moml(path, dict(assignments))
        except SettingError as error:
            raise UsageError(f"--set {error}") from None
    model = pt.load(path)
    for name, text in assignments:
        apply(model, name, text)
    return model


def apply(model: pt.Composite, name: str, text: str) -> None:
    path, _, parameter = name.rpartition(".")
    try:
        actor = model[path] if path else model
    except pt.ModelError as error:
        raise UsageError(f"--set {name}: {error}") from None
    if isinstance(actor, pt.Composite):
        prefix = f"{path}." if path else ""
        names = [f"{prefix}{n}.{p}" for n, a in actor._children.items() for p in _parameters(a)]
        raise UsageError(f"--set {name}: write actor.parameter. {suggest(name, names)}")
    if parameter not in (known := _parameters(actor)):
        raise UsageError(
            f"--set {name}: {path!r} has no parameter {parameter!r}. {suggest(parameter, known)}"
        )
    try:
        value = _convert(text, _declared(actor, parameter), getattr(actor, parameter, None))
    except ValueError as error:
        raise UsageError(f"--set {name}: it takes {error}, not {text!r}.") from None
    setattr(actor, parameter, value)


def _parameters(actor: object) -> list[str]:
    fields = actor._fields if isinstance(actor, pt.Actor) else {}
    return [name for name, field in fields.items() if field.settable]


def _declared(actor: pt.Actor, parameter: str) -> set[str]:
    """The outermost type names in a field's annotation, which may be only text."""
    owners: list[Any] = list(type(actor).__mro__)
    if inspect.isfunction(run := getattr(type(actor), "run", None)):
        # The parameters of a @process are those of the function that its `run` calls.
        owners.append(inspect.getclosurevars(run).nonlocals.get("function"))
    for owner in filter(callable, owners):
        if (annotation := inspect.get_annotations(owner).get(parameter)) is not None:
            text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
            text = re.sub(r"^(?:\w+\.)*Optional\[(.*)\]$", r"\1 | None", text)
            text = re.sub(r"^(?:\w+\.)*Union\[(.*)\]$", r"\1", text)
            while (shorter := re.sub(r"\[[^][]*\]", "", text)) != text:
                text = shorter
            return {part.strip().rpartition(".")[2] for part in re.split("[|,]", text)}
    return set()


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
