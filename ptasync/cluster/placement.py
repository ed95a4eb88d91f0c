"""`remote`: which actors run on workers, and what each worker asks of Ray."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ptasync.cluster.local_ray import require_ray
from ptasync.directors.pn import PN
from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.task import Task
from ptasync.runtime.placement import PLACEMENT, placed, placement_of

if TYPE_CHECKING:
    from ptasync.runtime.extension import Extension
    from ptasync.runtime.runner import Runner

E = TypeVar("E", bound=Entity)

DRIVER = 0
"""The number of the part that stays in the program. Workers count from 1."""


@dataclass(frozen=True)
class Placement:
    worker: str | None
    options: Mapping[str, Any]  # as Ray names them

    def check(self, elaboration: Elaboration) -> None:
        """Refuse marks that cannot be followed. This needs no Ray."""
        divide(elaboration)

    def extension(self, run: Runner, address: str | None) -> Extension:
        self.check(run.elaboration)
        require_ray()
        from ptasync.cluster.driver import Driver
        from ptasync.cluster.saving import SavingDriver

        return (Driver if run.checkpointer is None else SavingDriver)(run, address)


def remote(
    actor: E,
    *,
    worker: str | None = None,
    num_cpus: float | None = None,
    num_gpus: float | None = None,
    memory: int | None = None,
    resources: Mapping[str, float] | None = None,
) -> E:
    """Have an actor or a composite of a PN model run in a Ray worker, and return it.

    Each gets a process of its own, unless several name the same `worker`. The other arguments are
    Ray's, and a worker reserves the sum of what its actors ask for.
    """
    if not isinstance(actor, Entity):
        raise ModelError(f"remote() takes an actor or a composite, and {actor!r} is neither.")
    if actor.lowlevel.running:
        raise ModelError(f"{actor.lowlevel.label!r} is running, and cannot be moved until it ends.")
    if worker is not None and not (isinstance(worker, str) and worker):
        raise ModelError(f"remote: worker is a name, not {worker!r}.")
    if resources is not None and not isinstance(resources, Mapping):
        raise ModelError(f'remote: resources is a mapping such as {{"ssd": 1}}, not {resources!r}.')
    amounts = {"num_cpus": num_cpus, "num_gpus": num_gpus, "memory": memory}
    options: dict[str, Any] = {name: value for name, value in amounts.items() if value is not None}
    for name, amount in (*options.items(), *(resources or {}).items()):
        if not isinstance(amount, Real) or not 0 <= float(amount) < math.inf:
            raise ModelError(f"remote: {name} must be a number, zero or more, not {amount!r}.")
    actor.lowlevel.marks[PLACEMENT] = Placement(
        worker, options | {"resources": dict(resources or {})}
    )
    return actor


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
    from ptasync import io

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
    world = elaboration.engine.outside
    for task in elaboration.tasks:
        if outermost(task) not in away or not world.is_outside(task):
            continue
        if task not in away or (world.pacer is not None and task.is_source):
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
