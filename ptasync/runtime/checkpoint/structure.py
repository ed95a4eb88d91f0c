"""What a checkpoint assumes of its model, and how two models differ in that."""

from __future__ import annotations

import hashlib
import json

from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import listing
from ptasync.kernel.time import exact
from ptasync.runtime.supervise import is_supervised


def describe(elaboration: Elaboration) -> dict[str, str]:
    """Each part of the model by its name, and what it is."""
    parts = {"the time resolution": str(elaboration.engine.resolution.tick)}
    for scheduler in elaboration.schedulers:
        level, director = scheduler.level, scheduler.level.director
        where = "the model" if level.owner is None else repr(level.name)
        kind = type(director).__name__
        if (period := getattr(director, "period", None)) is not None:
            kind += f" with period {exact(period)}"
        if (solver := getattr(director, "solver", None)) is not None:
            kind += f" with solver {solver}"
        parts[f"the director of {where}"] = kind
        if isinstance(scheduler, ModalScheduler):
            parts |= {
                f"the state {name!r} of {where}": "" for name in scheduler.machine.lowlevel.states
            }
            parts |= {
                f"the variable {n!r} of {where}": "" for n in scheduler.machine.lowlevel.variables
            }
        for task in level.tasks:
            if (actor := task.actor) is not None:
                fields = ", ".join(sorted(actor.lowlevel.stored_fields()))
                manner = "supervised " if is_supervised(actor) else ""
                if task.engine.outside.is_outside(task):  # `realtime` makes some sources so
                    manner += "outside "
                parts[f"the actor {task.name!r}"] = f"{manner}{type(actor).__name__}({fields})"
        parts |= {f"the connection {channel.name}": "" for channel in level.channels}
    return parts


def fingerprint(parts: dict[str, str]) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def differences(then: dict[str, str], now: dict[str, str]) -> str:
    common = [name for name in now if name in then and then[name] != now[name]]
    found = [f"{name} was {then[name]} and is now {now[name]}" for name in common]
    found += [f"{name} is gone" for name in then if name not in now]
    found += [f"{name} is new" for name in now if name not in then]
    return listing(found, "; ", most=8)
