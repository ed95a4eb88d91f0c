"""A run's state in the shape that a checkpoint has for it, and the way back."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.fields import fresh
from ptasync.kernel.time import Cadence
from ptasync.lowlevel import ModelState, Saved, Task
from ptasync.runtime import codec
from ptasync.runtime.checkpoint import settings

_HOW_TO_RESUME = (
    "write it as a class with `resumable = True`, that has all of its state in its fields at each "
    "`await pt.safe_point()` and each `async for` over a port"
)


def _cadence(first: int, period: int, scale: int) -> Cadence:
    made = Cadence.__new__(Cadence)
    made.__setstate__((first, period, scale))
    return made


codec.register(Cadence, "cadence", Cadence.__getstate__, _cadence)


def tasks_here(elaboration: Elaboration) -> list[Task]:
    return ModelState(elaboration.schedulers[0]).tasks()


def obstacles(elaboration: Elaboration, pickle: bool) -> Iterator[str]:
    """Why the model's runs cannot be saved."""
    if place := elaboration.levels[0].composite.lowlevel.origin:
        yield f"{place} is a MoML model, whose actors keep state that checkpoints do not store."
        return
    model = ModelState(elaboration.schedulers[0])
    yield from model.obstacles()
    for task in model.tasks():
        if (actor := task.actor) is None:
            continue
        if task.is_process and not actor.resumable:
            why = actor.lowlevel.traits.not_resumable or _HOW_TO_RESUME
            yield f"the process {task.name!r} cannot be resumed: {why}."
        for name, value in actor.lowlevel.state().items():
            try:
                codec.encode(value, f"{task.name}.{name}", pickle=pickle)
            except codec.CodecError as error:
                yield (
                    f"the field {error} If it is no part of the state, declare it "
                    '`field(metadata={"shared": True})`.'
                )


def save(elaboration: Elaboration, over: bool = False) -> Saved:
    """A parameter that the run has left alone is only named, so that it can be given anew."""
    model = ModelState(elaboration.schedulers[0])
    state = model.save(over)
    for task in model.tasks():
        if task.actor is not None:
            held = state["tasks"][task.name]["actor"]["held"]
            as_given = [name for name in held if _is_as_given(task.actor, name, held[name])]
            others = {name: value for name, value in held.items() if name not in as_given}
            state["tasks"][task.name]["actor"] = {"as_given": as_given, "held": others}
    return state


def _is_as_given(actor: Actor, name: str, value: Any) -> bool:
    info = actor.lowlevel
    if (field := info.fields.get(name)) is None or not field.settable or name not in info.given:
        return False
    given = info.given[name]
    if field.renewed and given is info.defaults.get(name):  # a factory may make another next time
        return False
    if type(given) is not type(value):
        return False
    try:
        if isinstance(value, list | dict | set) and len(value) != len(given):
            return False
        return codec.dumps(value) == codec.dumps(given)
    except codec.CodecError:
        return False


def _filled_in(elaboration: Elaboration, state: Saved) -> Saved:
    for task in elaboration.tasks:
        if (actor := task.actor) is not None:
            saved = state["tasks"][task.name]
            settings.set_again(task, actor, saved.get("settings", {}))
            given, names = actor.lowlevel.given, saved["actor"]["as_given"]
            saved["actor"]["held"] |= {name: fresh(given[name]) for name in names if name in given}
    return state


def load_results(elaboration: Elaboration, state: Saved) -> None:
    ModelState(elaboration.schedulers[0]).load_results(_filled_in(elaboration, state))


async def load(elaboration: Elaboration, state: Saved) -> None:
    await ModelState(elaboration.schedulers[0]).load(_filled_in(elaboration, state))


def progress(elaboration: Elaboration, state: Saved) -> dict[str, int]:
    """For each task of the top level, a count that grows as it fires or moves tokens."""
    return {
        task.name: state["tasks"][task.name]["firings"]
        + sum(
            state["channels"][c.name]["sent"] for c in (*task.channels_in(), *task.channels_out())
        )
        for task in elaboration.levels[0].tasks
    }
