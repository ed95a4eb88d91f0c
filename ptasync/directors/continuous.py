"""What an actor offers to a solver: a state to integrate, or a signal whose sign to watch."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any, TypeAlias

from ptasync.kernel.actor import Actor

if TYPE_CHECKING:
    from ptasync.lowlevel import Level, Task


class Dynamic(Actor):
    """An actor whose `state`, a float or an array of them, a solver moves between instants."""

    state: Any = field(default=0.0, init=False)

    def preinitialize(self) -> None:
        if solving_level(self.lowlevel.task.level) is None:
            director = "a ContinuousDirector" if self.lowlevel.origin else "director=pt.CT()"
            raise TypeError(f"it needs a solver. Put it in a composite with {director}.")

    def state_slope(self) -> Any:
        """The derivative of `state`, given the inputs of the firing just made."""
        raise NotImplementedError


class Watcher:
    """Has a solver end a step wherever `crossing_gap` changes sign."""

    gap_is_two_valued = False
    """Whether `crossing_gap` is only ever 1 or -1, so says nothing of how near a crossing is."""

    def crossing_gap(self) -> float | None:
        """The watched value in the firing just made, or None if there is none."""
        raise NotImplementedError

    def locates_crossing(self, rising: bool) -> bool:
        """Whether the very tick of such a crossing matters, or only that it is seen."""
        return True

    def crossing_label(self) -> str:
        raise NotImplementedError


class StepLimit:
    """Asks a solver for short steps."""

    def longest_step(self, chosen: bool) -> float:
        """In seconds. `chosen` says that the solver's own director was given a `max_step`."""
        raise NotImplementedError


Part: TypeAlias = "Dynamic | Watcher | StepLimit"


class HasParts:
    """A scheduler whose level a solver further out can see into."""

    guards: Sequence[Part] = ()
    """What the level around it wants its solver to watch."""

    def parts(self) -> Iterable[Part]:
        """What in it is now active, and wants the solver of a level around it."""
        return ()

    def let_out(self) -> None:
        """Copy the outputs of the evaluation just made to the composite's ports."""

    def hear_only(self, outputs: Collection[object]) -> None:
        """Learn which of the composite's outputs can reach a solver in its trials."""


def has_solver(level: Level) -> bool | None:
    """What its director says of that. None: it hands on the solver around it, if there is one."""
    return getattr(level.director, "has_solver", False)


def solving_level(level: Level) -> Level | None:
    """The level whose solver integrates this one's states: the outermost that can reach them."""
    solver = None
    while (continuous := has_solver(level)) is not False:
        solver = level if continuous else solver
        if level.owner is None:
            break
        level = level.owner.level
    return solver


def parts_of(task: Task) -> Iterable[Part]:
    """What, in a task, is now active and wants a solver from outside it."""
    if task.outcome is not None:
        return ()
    if task.inner is not None:
        inner, reached = task.inner, has_solver(task.inner.level) is not False
        return inner.parts() if reached and isinstance(inner, HasParts) else ()
    return (task.actor,) if isinstance(task.actor, Dynamic | Watcher | StepLimit) else ()
