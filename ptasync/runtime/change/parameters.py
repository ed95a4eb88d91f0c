"""New values for the fields of a running actor."""

from __future__ import annotations

from functools import partial
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.elaboration import preinitialize
from ptasync.kernel.errors import ModelError
from ptasync.kernel.fields import fresh, is_ours
from ptasync.kernel.process import FunctionActor
from ptasync.lowlevel import Task, UndoLog

_NOTHING = object()


def refuse_idle_settings(actor: Actor, values: dict[str, Any]) -> None:
    """Refuse values that the actor would never look at."""
    task, kind = actor.lowlevel.task, type(actor)
    fix = "Use replace(), with a new actor."
    if task.outcome is not None and task.level.owner is None:
        raise ModelError(f"{task.name!r} has finished, so setting it would do nothing. {fix}")
    ours = task.is_process and is_ours(getattr(kind, "run", None))
    if ours or isinstance(actor, FunctionActor):
        raise ModelError(f"{task.name!r} is a process that took its parameters as it began. {fix}")
    for name in values:
        if actor.lowlevel.fields[name].initial:
            raise ModelError(
                f"{task.name!r} reads {name!r} only in initialize(), so setting it now would do "
                f"nothing. Set the field that holds its state. Or: {fix}"
            )


def assign(actor: Actor, values: dict[str, Any], undo: UndoLog) -> None:
    """Set the fields of an actor that is not running yet."""
    held = vars(actor)
    for name, value in values.items():
        before = held.get(name, _NOTHING)
        undo.do(partial(_put, held, name, value), partial(_put, held, name, before))


def retune(task: Task, values: dict[str, Any], undo: UndoLog) -> tuple[bool, bool]:
    """Set fields and preinitialize again.

    Returns whether that changed how the actor uses its ports, and whether it changed anything else.
    """
    actor = task.actor
    assert actor is not None
    actor.lowlevel.stop_watching()
    held, before, given = vars(actor), dict(vars(actor)), actor.lowlevel.given
    ports = [lane for port in actor.lowlevel.ports.values() for lane in (port, *port.lanes)]
    traits = ("rate", "feedthrough", "initial")
    shape = [(p, name, getattr(p, name)) for p in ports for name in traits if hasattr(p, name)]
    strict = task.strict
    try:
        for name, value in values.items():
            field = actor.lowlevel.fields[name]
            setattr(actor, name, value if field.shared else fresh(value))
            if field.settable:  # so that a mode's reset, and the next run, begin with it
                actor.lowlevel.given = actor.lowlevel.given | {name: value}
        preinitialize(task)
    finally:
        # Only what differs is logged: a process may move its other fields on meanwhile.
        for name in before.keys() | held.keys():
            old, new = before.get(name, _NOTHING), held.get(name, _NOTHING)
            if old is not new:
                undo.do(partial(_put, held, name, new), partial(_put, held, name, old))
        for port, name, old in shape:
            undo.keep(port, name, old)
        undo.keep(task, "strict", strict)
        undo.keep(actor.lowlevel, "given", given)
    reshaped = any(name != "initial" and getattr(port, name) != old for port, name, old in shape)
    return reshaped, reshaped or any(held[n] is not before.get(n) for n in held.keys() - values)


def _put(held: dict[str, Any], name: str, value: Any) -> None:
    if value is _NOTHING:
        held.pop(name, None)
    else:
        held[name] = value
