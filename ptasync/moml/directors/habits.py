"""What Ptolemy II's DE, SR and dataflow directors have in common."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ptasync.directors.de import DE
from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity
from ptasync.kernel.scheduler import Clock
from ptasync.lowlevel import Level, Task


def common_policy(level: Level, clock: Clock) -> dict[str, Any]:
    """The fields of `Policy`. Only DE's receivers keep a token that has not been read."""
    return {
        "clock": clock,
        "streams_end": False,
        "first_microstep": 1,
        "only_ticks": True,
        "keeps_inputs": is_under_de(level),
    }


def is_under_de(level: Level) -> bool:
    return level.owner is not None and isinstance(level.owner.level.director, DE)


def entity_of(task: Task) -> Entity | None:
    return task.actor if task.inner is None else task.inner.level.composite


def places(level: Level) -> dict[object, int]:
    """Numbers the level's entities, and the inputs that are linked in it, in the file's order."""
    return {item: number for number, item in enumerate(_as_written(level.composite))}


def _as_written(composite: Composite) -> Iterator[object]:
    yield from composite.lowlevel.connections
    for child in composite.lowlevel.children.values():
        if isinstance(child, Composite) and child.director is None:
            yield from _as_written(child)
        yield child
