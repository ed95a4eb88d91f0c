"""A digest of a model, a function or a value, which is the same in every process.

Journals hold these digests, so all that goes into one is a stored format: the names of types, of
fields and of the library's functions, and the order of the parts.
"""

from __future__ import annotations

import dis
import enum
import functools
import hashlib
import logging
import pickle
import random
import sys
import types
from collections import deque
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from typing import Any

import numpy

from ptasync.cluster.pickling import OF_A_RUN
from ptasync.directors.modal.machine import Modal
from ptasync.directors.modal.states import State
from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.lowlevel import Port

_ATOMS = (type(None), float, complex, str, bytes, bytearray, range, enum.Enum)
_STORED_ATTRIBUTES: dict[type, tuple[str, ...]] = {
    Composite: ("name", "ports", "children", "connections"),
    Modal: ("states", "variables", "renamed", "initial", "current", "error"),
    State: ("machine", "transitions"),
}
"""These are stored with an underscore in front. Those of an entity are in its `lowlevel`."""
_STORED_CLASSES = {"ConvertingInput": "_ConvertingInput"}
"""The classes of ptasync that are stored under another name."""


def fingerprint(thing: object) -> str:
    """A pickle would not do: it holds random names for classes, and sets in any order."""
    digest, pending = hashlib.sha256(), [thing]
    seen: dict[int, tuple[int, object]] = {}  # keeps each alive, so that no id is used twice
    while pending:
        item = pending.pop()
        if isinstance(item, int):
            text = f"{type(item).__name__} {item:#x}"
        elif isinstance(item, _ATOMS):
            text = repr(item)
        elif id(item) in seen and not isinstance(item, tuple | frozenset):
            text = f"again {seen[id(item)][0]}"
        else:
            if not isinstance(item, tuple | frozenset):  # whether equal ones are shared is chance
                seen[id(item)] = len(seen), item
            parts = _parts(item)
            text = f"{_type_name(item)} {len(parts)}"
            pending += reversed(parts)
        digest.update(text.encode("utf-8", "backslashreplace") + b"\0")
    return digest.hexdigest()[:32]


def digest_of(source: bytes) -> str:
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()[:32]


def _parts(item: Any) -> list[Any]:
    if isinstance(item, (*OF_A_RUN, logging.Logger, random.SystemRandom)):
        return []
    if isinstance(item, list | tuple | deque):
        return list(item)
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, Set):
        return sorted(map(fingerprint, item))
    if isinstance(item, numpy.ndarray):
        data = item.tolist() if item.dtype.hasobject else hashlib.sha256(item.tobytes()).digest()
        return [str(item.dtype), item.shape, data]
    if isinstance(item, Port):
        return [item.full_name]
    if isinstance(item, Actor) and _is_loaded(item):  # its fields follow the file's parameters
        source = vars(item)["origin"].source
        return [source.kind_of, *(each.properties for each in source.upward())]
    if type(item).__module__ == "ptasync.moml.objects":
        return [item.kind_of, item.value, item.properties]
    if isinstance(item, Actor):
        return _of_actor(item)
    if isinstance(item, Composite):
        return _of_composite(item)
    if isinstance(item, State):
        stored = _stored_names(item)
        return [State, (State,), {stored.get(n, n): value for n, value in vars(item).items()}]
    if isinstance(item, types.ModuleType):
        return [item.__name__]
    if isinstance(item, type):
        if _is_library(item):
            return [_stored_class(item) or item.__qualname__]
        methods = sorted((n, m) for n, m in vars(item).items() if isinstance(m, types.FunctionType))
        return [item.__qualname__, item.__bases__, *methods]
    if isinstance(item, types.FunctionType):
        return _of_function(item)
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, types.BuiltinFunctionType):
        return [item.__qualname__]
    if isinstance(item, types.MethodType):  # those of `random` are bound to a changing generator
        return [item.__func__, None if isinstance(item.__self__, random.Random) else item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    with suppress(Exception):
        reduced = item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return [reduced] if isinstance(reduced, str) else [type(item), *reduced[1:3]]
    return [type(item)]


def _stored_class(kind: type) -> str | None:
    return _STORED_CLASSES.get(kind.__name__) if kind.__module__.startswith("ptasync.") else None


def _type_name(item: Any) -> str:
    name = _stored_class(type(item)) or type(item).__name__
    if name == "_ConvertingInput" and str(item.token_type) == "unknown":
        return "Input"  # no type has been inferred for it, so it converts nothing
    return name


def _stored_names(item: object) -> dict[str, str]:
    kinds = (kind for kind in _STORED_ATTRIBUTES if isinstance(item, kind))
    return {name: f"_{name}" for kind in kinds for name in _STORED_ATTRIBUTES[kind]}


def _of_actor(actor: Actor) -> list[Any]:
    info = actor.lowlevel
    held, names = info.given | info.held(), list(info.fields)
    if _has_own_constructor(actor):
        names += sorted(name for name in held if name[0] != "_" and name not in info.fields)
    return [type(actor), *((name, held.get(name)) for name in names)]


def _of_composite(composite: Composite) -> list[Any]:
    info = composite.lowlevel
    if info.origin:
        return [info.name, info.children, info.connections, type(composite.director)]
    held = {stored: getattr(info, name) for name, stored in _stored_names(composite).items()}
    return sorted(pair for pair in (held | vars(composite)).items() if pair[1] is not info)


def _is_loaded(actor: Actor) -> bool:
    return bool(actor.lowlevel.origin) and "origin" in vars(actor)


def _has_own_constructor(actor: Actor) -> bool:
    return type(actor).__init__ is not Actor.__init__ and not _is_library(type(actor))


def _is_library(thing: Any) -> bool:
    """Whether it is known by its name. The user's own code is known by what it does."""
    package = str(thing.__module__).partition(".")[0]
    if package in sys.stdlib_module_names or package == "ptasync":
        return True
    return "site-packages" in (getattr(sys.modules.get(package), "__file__", None) or "")


def _of_function(function: types.FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is empty
            cells.append(cell.cell_contents)
    if _is_library(function):
        return [function.__qualname__, *cells]
    known = function.__globals__
    used = [(n, known[n]) for n in _globals(function.__code__) if n in known and n[:2] != "__"]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *cells, *used]


def _globals(code: types.CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals(constant)
