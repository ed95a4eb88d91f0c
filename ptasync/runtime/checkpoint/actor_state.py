"""An actor's part of a checkpoint: its fields, and the attributes that it lists in `_saved`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.fields import fresh
from ptasync.kernel.time import Cadence
from ptasync.runtime import codec


def _cadence(first: int, period: int, scale: int) -> Cadence:
    made = Cadence.__new__(Cadence)
    made._first, made._period, made._scale = first, period, scale
    return made


codec.register(Cadence, "cadence", lambda c: (c._first, c._period, c._scale), _cadence)


def stored_fields(actor: Actor) -> list[str]:
    return [name for name, field in actor._fields.items() if not field.shared]


def _is_code(actor: Actor, name: str, value: Any) -> bool:
    return callable(value) and value is actor._given.get(name)


def values(actor: Actor) -> dict[str, Any]:
    """What it holds now, but for the functions that it was given."""
    held = vars(actor)
    found = {name: held[name] for name in stored_fields(actor) if name in held}
    found = {name: value for name, value in found.items() if not _is_code(actor, name, value)}
    private = (name for name in getattr(actor, "_saved", ()) if hasattr(actor, name))
    return found | {name: getattr(actor, name) for name in private}


def unstorable(actor: Actor, pickle: bool) -> Iterator[str]:
    for name, value in values(actor).items():
        try:
            codec.encode(value, f"{actor._label()}.{name}", pickle=pickle)
        except codec.CodecError as error:
            yield (
                f"the field {error} If it is no part of the state, declare it "
                '`field(metadata={"shared": True})`.'
            )


def save(actor: Actor, held: dict[str, Any]) -> dict[str, Any]:
    """A parameter that the run has left alone is only named, so that it can be given anew."""
    as_given = [name for name, value in held.items() if _is_as_given(actor, name, value)]
    return {"as_given": as_given, "held": {n: v for n, v in held.items() if n not in as_given}}


def _is_as_given(actor: Actor, name: str, value: Any) -> bool:
    field = actor._fields.get(name)
    if field is None or not field.settable or name not in actor._given:
        return False
    given = actor._given[name]
    if field.renewed and given is actor._made.get(name):  # a factory may make another next time
        return False
    if type(given) is not type(value):
        return False
    try:
        if isinstance(value, list | dict | set) and len(value) != len(given):
            return False
        return codec.dumps(value) == codec.dumps(given)
    except codec.CodecError:
        return False


def load(actor: Actor, state: dict[str, Any]) -> None:
    known = {*stored_fields(actor), *getattr(actor, "_saved", ())}
    for name in state["as_given"]:
        if name in known and name in actor._given:
            setattr(actor, name, fresh(actor._given[name]))
    for name, value in state["held"].items():
        if name in known:
            setattr(actor, name, value)
