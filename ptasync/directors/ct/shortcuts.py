"""What an optimiser may hand to CT. Each gives the very bits that the director would get."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias

from ptasync.directors.ct.crossings import Gaps
from ptasync.directors.ct.explicit import Compiled
from ptasync.directors.ct.solver import Step
from ptasync.kernel.task import Cursor

if TYPE_CHECKING:
    from ptasync.directors.ct.system import System

Sampler: TypeAlias = Callable[[int], Awaitable[Gaps]]
"""The watched values, a number of ticks into a step."""


class Equations(Compiled, Protocol):
    """A system of a few floats, compiled. It reads the step's place from `Trials.window`."""

    calls: bool
    """Whether `slope` and `stages` run code of the actors' own, and so touch ports and clocks."""

    def sampler(self, now: int, step: Step, general: Sampler) -> Sampler:
        """One that gives what `general` does, and may fall back on it."""


class StepEnd(Protocol):
    """The instant at the end of a step, where no event is."""

    @property
    def take(self) -> Callable[[Cursor, list[float]], Awaitable[BaseException | None]]:
        """Set the states, evaluate and commit. What it returns, other than None, is to `finish`."""

    async def finish(self, error: BaseException) -> None:
        """Complete the instant in which `take` has had to stop."""

    def count(self, instants: int) -> None:
        """Book the firings and tokens of that many whole calls of `take`."""


class Shortcuts(Protocol):
    """An optimiser's part in the trials of one level."""

    def refresh(self, changed: bool) -> None:
        """A step is to be planned. `changed` says that other actors are alive than before."""

    def trial(self, ticks: int, fraction: float) -> bool:
        """Make a trial, or return False to leave it to the director."""

    def learn(self) -> None:
        """The director has made a trial, which the ports still show."""

    def retract(self) -> None:
        """Make absent every signal that any of these shortcuts has set."""

    def equations(self, system: System) -> Equations | None:
        """For the states that were read last."""

    def step_end(self, system: System) -> StepEnd | None: ...
