"""Which tasks run on which worker, what each worker asks of Ray, and what cannot be placed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

from ptasync import io
from ptasync.directors.pn import PN
from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Task
from ptasync.runtime.placement import PLACEMENT, placed, placement_of

DRIVER = 0
"""The number of the part that stays in the program. Workers count from 1."""


@dataclass
class Worker:
    number: int
    name: str
    options: dict[str, Any] = field(default_factory=lambda: {"resources": {}})
    tasks: list[Task] = field(default_factory=list)  # of the top level
    node: str = ""  # its address, once it has started

    def ask_for(self, options: Mapping[str, Any]) -> None:
        amounts = {name: amount for name, amount in options.items() if name != "resources"}
        for total, more in (
            (self.options, amounts),
            (self.options["resources"], options["resources"]),
        ):
            for name, amount in more.items():
                total[name] = total.get(name, 0) + amount


def entity_of(task: Task) -> Entity:
    if task.actor is not None:
        return task.actor
    assert task.inner is not None
    return task.inner.level.composite


def divide(elaboration: Elaboration) -> list[Worker]:
    """Give each task of the top level to the worker of the nearest mark on it or around it."""
    top = elaboration.levels[0]
    _refuse_misplaced(elaboration)
    workers: dict[object, Worker] = {}
    counted: set[int] = set()
    for task in top.tasks:
        if (marked := entity_of(task).lowlevel.marked(PLACEMENT)) is None:
            continue
        name = placement_of(marked).worker
        worker = workers.setdefault(
            name or id(marked), Worker(len(workers) + 1, name or marked.lowlevel.label)
        )
        worker.tasks.append(task)
        if id(marked) not in counted:
            counted.add(id(marked))
            worker.ask_for(placement_of(marked).options)
    away = {task for worker in workers.values() for task in worker.tasks}
    _refuse_bound_to_the_program(elaboration, away)
    _refuse_outside_events(elaboration, away)
    return list(workers.values())


def outermost(task: Task) -> Task:
    """The task of the top level that a task runs in."""
    while task.level.owner is not None:
        task = task.level.owner
    return task


def _refuse_bound_to_the_program(elaboration: Elaboration, away: set[Task]) -> None:
    for task in elaboration.tasks:
        if outermost(task) not in away:
            continue
        if place := entity_of(task).lowlevel.origin:
            raise ModelError(
                f"{place}: {task.name!r} was loaded from MoML, and cannot run on a worker: it "
                "shares its types and parameters with the whole file. Keep it local."
            )
        connector = type(task.actor).__module__.startswith(f"{io.__name__}.")
        if isinstance(task.actor, io.Inlet | io.Outlet):
            what = "exchanges tokens with the program"
        elif connector and getattr(task.actor, "path", None) == "-":
            what = "uses the program's standard input or output"
        else:
            continue
        raise ModelError(
            f"{task.name!r} {what}, which it cannot reach from a worker. Keep it local."
        )


def _refuse_outside_events(elaboration: Elaboration, away: set[Task]) -> None:
    """Only the driver can give an event from outside its time."""
    outside = elaboration.engine.outside
    for task in elaboration.tasks:
        if outermost(task) not in away or not outside.is_outside(task):
            continue
        if task not in away or (outside.pacer is not None and task.is_source):
            where = "in real time" if task in away else "under a director of its own"
            raise ModelError(
                f"{task.name!r} waits on the world {where}, which it cannot do on a worker. Keep "
                "it local, and send its tokens through a channel."
            )


def _refuse_misplaced(elaboration: Elaboration) -> None:
    top = elaboration.levels[0]
    homes = {id(entity_of(task)): task.level for task in elaboration.tasks}
    for entity in placed(elaboration.entities.values()):
        if entity is top.composite:
            raise ModelError(
                f"the model {top.name!r} cannot be remote as a whole. Mark actors in it, or put it "
                "inside a PN model."
            )
        level = homes.get(id(entity)) or cast("Composite", entity).lowlevel.home[0]
        if type(top.director) is not PN:
            raise ModelError(
                f"{entity.lowlevel.label!r} is remote, but the model's director is "
                f"{type(top.director).__name__}. Only a PN can span workers."
            )
        if level is not top:
            while level.owner is not None and level.owner.level is not top:
                level = level.owner.level
            raise ModelError(
                f"{entity.lowlevel.label!r} is remote, but it runs under the director of "
                f"{level.name!r}, which cannot be split. Make all of {level.name!r} remote."
            )
