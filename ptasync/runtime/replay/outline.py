"""What a recording keeps of its model and results, to tell whether a replay is the same."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Collection
from typing import Any

from ptasync.kernel.elaboration import Elaboration
from ptasync.lowlevel import Director, Task
from ptasync.runtime import codec
from ptasync.runtime.replay.recording import to_json

_NUMBERS = (bool, int, float, type(None))


def canonical(value: Any) -> bytes:
    """Bytes that are equal for equal plain data in any process, and empty for other values."""
    try:
        return to_json(_ordered(codec.encode(value))).encode()
    except codec.CodecError:
        return b""


def _ordered(data: Any) -> Any:
    """The order of a set, and which equal parts are one object, differ between runs."""
    if type(data) is dict:
        return {name: _ordered(item) for name, item in data.items()}
    if type(data) is not list:
        return data
    kind, *parts = map(_ordered, data)
    if kind in ("dataclass", "namedtuple", "enum", "flag"):
        parts[0] = parts[0].partition(":")[2]  # a script's module has another name when loaded
    return [kind, *(sorted(parts, key=to_json) if kind in ("set", "frozenset") else parts)]


def outline(elaboration: Elaboration, recorded: Collection[str]) -> dict[str, dict[str, str]]:
    """The model's parts by name, each with the settings that decide what it does."""
    top = elaboration.levels[0]
    parts = {"the top director": _director(top.director, ("until", "iterations"))}
    for task in elaboration.tasks:
        if task.inner is not None:
            parts[f"the actor {task.name!r}"] = _director(task.inner.level.director, ())
        else:
            parts[f"the actor {task.name!r}"] = _actor(task, task.name in recorded)
    for channel in elaboration.channels:
        initial = {"initial": _brief(channel.initial)} if channel.initial else {}
        parts[f"the connection {channel.name}"] = initial
    return parts


def _director(director: Director, ignored: Collection[str]) -> dict[str, str]:
    names = (field.name for field in dataclasses.fields(director) if field.name not in ignored)
    settings = {name: _brief(getattr(director, name)) for name in names}
    return {"class": type(director).__name__} | {n: text for n, text in settings.items() if text}


def _actor(task: Task, recorded: bool) -> dict[str, str]:
    actor = task.actor
    assert actor is not None
    settings = {"class": type(actor).__name__}
    # Where a connector reads or writes is the world's business, and may differ in a replay.
    if not (recorded or type(actor).__module__.startswith("ptasync.io.")):
        for name, field in actor.lowlevel.fields.items():
            value = getattr(actor, name, None)
            secret = field.shared and type(value) not in _NUMBERS
            if field.settable and not secret and (text := _brief(value)):
                settings[name] = text
    return settings


def _brief(value: Any) -> str:
    if type(value) in _NUMBERS and not (type(value) is int and value.bit_length() > 64):
        return repr(value)
    data = canonical(value)
    return f"#{hashlib.sha256(data).hexdigest()[:12]}" if data else ""


def differences(then: dict[str, dict[str, str]], now: dict[str, dict[str, str]]) -> list[str]:
    """Only settings that both have are compared: a later version's actors may have more."""
    found = [f"{part} is missing" for part in then if part not in now]
    found += (f"{part} is new" for part in now if part not in then)
    for part in filter(now.__contains__, then):
        for name, was in then[part].items():
            if (value := now[part].get(name, was)) != was:
                how = "" if "#" in (was[0], value[0]) else f": it was {was}, and is {value}"
                found.append(f"{part} has another {name}{how}")
    return found
