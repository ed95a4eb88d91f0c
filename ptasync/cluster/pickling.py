"""How a model is pickled for another process: its structure and fields, and nothing of a run."""

from __future__ import annotations

import sys
import weakref
from importlib import import_module
from typing import Any

from ptasync.kernel.entity import Entity, EntityInfo
from ptasync.lowlevel import ActorInfo, Engine, Level, Port, Scheduler, Task

OF_A_RUN = (Task, Level, Scheduler, Engine, weakref.ref)
_OF_A_PORT = ("name", "multi", "rate", "optional", "feedthrough", "initial")
_AROUND_A_PORT = ("owner", "lanes", "inside", "token_type")


def reduce(thing: Any) -> Any:
    """For a pickler's `reducer_override`. None if `thing` is pickled in the ordinary way."""
    if isinstance(thing, OF_A_RUN):
        return type(None), ()
    if _may_be_marker(thing) and (home := _home(thing)):
        return _marker, home
    if isinstance(thing, Port):
        return reduce_port(thing)
    if isinstance(thing, Entity | EntityInfo):
        return reduce_plainly(type(thing), vars(thing))
    return None


def reduce_port(port: Port, **changes: Any) -> Any:
    names = (*_OF_A_PORT, *_AROUND_A_PORT)
    state = {name: getattr(port, name) for name in names if hasattr(port, name)}
    return _blank, (type(port),), state | changes, None, None, _fill_port


def reduce_plainly(kind: type, state: dict[str, Any]) -> Any:
    if issubclass(kind, ActorInfo):
        state = ActorInfo.without_run(state)
    return _blank, (kind,), dict(state), None, None, _fill


def _fill(thing: object, state: dict[str, Any]) -> None:
    vars(thing).update(state)


def _fill_port(port: Port, state: dict[str, Any]) -> None:
    for name, value in state.items():
        setattr(port, name, value)
    port.unbind()


def _blank(kind: type) -> Any:
    """Every object of a model exists before any is filled, as they all refer to each other."""
    return object.__new__(kind)


def _may_be_marker(thing: object) -> bool:
    return type(thing) is object or type(thing).__module__.startswith("ptasync.moml.values")


def _home(marker: object) -> tuple[str, str] | None:
    """Where ptasync keeps a marker, which is known by its identity alone."""
    for name, module in list(sys.modules.items()):
        if name.startswith("ptasync."):
            for attribute, value in list(vars(module).items()):
                if value is marker:
                    return name, attribute
    return None


def _marker(module: str, attribute: str) -> object:
    return getattr(import_module(module), attribute)
