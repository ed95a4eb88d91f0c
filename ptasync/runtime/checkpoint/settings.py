"""The parameters that changes have set, which a resumed run sets again.

The model that resumes is built by the program that built the first, and knows of no change. So a
change may not alter the structure: no program could then be relied on to read the checkpoint.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

from ptasync.kernel.actor import Actor
from ptasync.kernel.elaboration import preinitialize
from ptasync.kernel.errors import ModelError, describe
from ptasync.kernel.fields import fresh
from ptasync.kernel.task import CURSOR, Cursor
from ptasync.lowlevel import Task
from ptasync.runtime import codec
from ptasync.runtime.checkpoint.store import CheckpointError

Values = Iterable[tuple[Actor, dict[str, Any]]]


def refuse(what: str, why: str) -> NoReturn:
    raise ModelError(
        f"a run that keeps checkpoints cannot {what}: {why}. The run goes on as it was. "
        "Such a run can set() the plain parameters of reactive actors."
    )


class Settings:
    def __init__(self, pickle: bool) -> None:
        self._pickle = pickle
        self._by_task: dict[str, dict[str, Any]] = {}

    def check(self, values: Values) -> None:
        for actor, given in values:
            task = actor.lowlevel.task
            if task.is_process:
                refuse(f"set the process {task.name!r}", "it may resume from before the change")
            for name, value in given.items():
                label = f"{task.name}.{name}"
                if actor.lowlevel.fields[name].shared:
                    refuse(f"set {label}", "that field is never saved")
                try:
                    codec.encode(value, label, pickle=self._pickle)
                except codec.CodecError as error:
                    refuse(f"set {label}", str(error).rstrip("."))

    def note(self, values: Values) -> None:
        for actor, given in values:
            kept = {
                n: fresh(value) for n, value in given.items() if actor.lowlevel.fields[n].settable
            }
            self._by_task.setdefault(actor.lowlevel.task.name, {}).update(kept)

    def save(self, state: dict[str, Any]) -> None:
        for name, values in self._by_task.items():
            state["tasks"][name]["settings"] = values

    def load(self, state: dict[str, Any]) -> None:
        self._by_task = {n: t["settings"] for n, t in state["tasks"].items() if "settings" in t}


def set_again(task: Task, actor: Actor, values: dict[str, Any]) -> None:
    """As the change did, so that what `preinitialize` derives, and a reset, follow them too."""
    values = {name: value for name, value in values.items() if name in actor.lowlevel.fields}
    if not values:
        return
    actor.lowlevel.given = actor.lowlevel.given | values
    for name, value in values.items():
        setattr(actor, name, fresh(value))
    token = CURSOR.set(Cursor())
    try:
        preinitialize(task)
    except ModelError as error:
        raise CheckpointError(
            f"cannot resume: {task.name!r} refuses the {', '.join(values)} that a change gave it "
            f"({describe(error)}). Run the model that wrote the checkpoint."
        ) from error
    finally:
        CURSOR.reset(token)
