"""What the directors' saved states share.

Their keys are part of the checkpoint format, so an attribute that is renamed keeps its old key.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ptasync.kernel.channel import read_only
from ptasync.kernel.port import Output
from ptasync.lowlevel import Level, Saved, Task


def pick(holder: object, names: Iterable[str]) -> Saved:
    """Each attribute goes by its name, without a leading underscore."""
    return {name.lstrip("_"): getattr(holder, name) for name in names}


def put(holder: object, names: Iterable[str], saved: Saved) -> None:
    for name in names:
        setattr(holder, name, saved[name.lstrip("_")])


def tokens(saved: Iterable[Any]) -> list[Any]:
    return [read_only(token) for token in saved]


def save_firing(task: Task) -> Saved:
    """What the ports of a task show in the middle of a firing."""
    shown = {port.name: port.values for port in task.inputs}
    return shown | {port.name: list(port.tokens) for port in task.outputs}


def load_firing(task: Task, saved: Saved) -> None:
    for port in task.inputs:
        port.show(tokens(saved.get(port.name, ())))
    for output in task.outputs:
        output.tokens[:] = tokens(saved.get(output.name, ()))


def port_key(port: Output[Any]) -> tuple[str, str]:
    return port.task.level.key(port.task), port.name


def writers(level: Level) -> dict[tuple[str, str], Output[Any]]:
    return {port_key(port): port for task in (level.entry, *level.tasks) for port in task.outputs}
