"""The one way to hear what a run does. A probe that has no listener costs next to nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVarTuple

if TYPE_CHECKING:
    from ptasync.kernel.channel import Channel
    from ptasync.kernel.scheduler import Scheduler
    from ptasync.kernel.task import Task


Args = TypeVarTuple("Args")


class Probe(list[Callable[[*Args], object]], Generic[*Args]):
    """The listeners for one kind of event. Calling it tells them all, and it is false if empty.

    They are called inside the run, so they must not block.
    """

    __slots__ = ()

    def add(self, listener: Callable[[*Args], object], *, first: bool = False) -> None:
        self.insert(0 if first else len(self), listener)

    def discard(self, listener: Callable[[*Args], object]) -> None:
        if listener in self:
            self.remove(listener)

    def __call__(self, *event: *Args) -> None:
        for listener in self[:]:  # one may add or discard another
            listener(*event)


class Probes:
    """What there is to hear of a whole run. Tokens are heard at each output's own `probe`."""

    def __init__(self) -> None:
        self.task_end: Probe[Task] = Probe()
        """A task has become done or failed."""
        self.failure: Probe[BaseException] = Probe()
        """The run has failed."""
        self.growth: Probe[Channel] = Probe()
        """A channel has been given more room."""
        self.scheduled: Probe[Scheduler] = Probe()
        """A level has been analysed: before it starts, and again after each change to it."""
        self.change: Probe[list[Task]] = Probe()
        """The structure has changed. These tasks are new, or use their ports in another way."""
        self.dismissal: Probe[Task] = Probe()
        """A source is about to be finished from outside the model."""
        self.rest: Probe[()] = Probe()
        """The run has been held, released or stepped."""
        self.switch: Probe[Task | None] = Probe()
        """This task's code is about to run, or nobody's. Listen from before the run starts."""
        self.batch: Probe[()] = Probe()
        """Many firings that belong to no one task begin, or end."""
