"""`remote`: the mark that sends an actor to a worker, and what a run makes of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

from ptasync.cluster.local_ray import require_ray
from ptasync.cluster.placement import divide
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.runtime.placement import PLACEMENT

if TYPE_CHECKING:
    from ptasync.runtime.extension import Extension
    from ptasync.runtime.runner import Runner

E = TypeVar("E", bound=Entity)


@dataclass(frozen=True)
class Placement:
    worker: str | None
    options: Mapping[str, Any]  # as Ray names them

    def check(self, elaboration: Elaboration) -> None:
        """Refuse marks that cannot be followed. This needs no Ray."""
        divide(elaboration)

    def extension(self, run: Runner, address: str | None) -> Extension:
        self.check(run.elaboration)
        require_ray()  # which these import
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
