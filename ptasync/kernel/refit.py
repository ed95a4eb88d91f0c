"""What a change to a running model means for one level, and how it is taken back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output
from ptasync.kernel.scheduler import Scheduler
from ptasync.kernel.task import Task


class Busy(ModelError):
    """A change cannot be made at this point, but may be at a later one."""


class UndoLog:
    """Steps that can be undone and redone, so that the model never runs half changed."""

    def __init__(self) -> None:
        self._steps: list[tuple[Callable[[], object], Callable[[], object]]] = []
        self._done = True

    def do(self, step: Callable[[], object], undo: Callable[[], object]) -> None:
        step()
        self._steps.append((step, undo))

    def set(self, owner: object, name: str, value: object) -> None:
        before = getattr(owner, name)
        self.do(partial(setattr, owner, name, value), partial(setattr, owner, name, before))

    def keep(self, owner: object, name: str, before: object) -> None:
        """Take on an assignment that has been made already."""
        value = getattr(owner, name)
        setattr(owner, name, before)
        self.set(owner, name, value)

    def insert(self, items: list[Any], item: Any, place: int | None = None) -> None:
        place = len(items) if place is None else place
        self.do(partial(items.insert, place, item), partial(items.pop, place))

    def remove(self, items: list[Any], item: Any, place: int | None = None) -> None:
        place = items.index(item) if place is None else place
        self.do(partial(items.pop, place), partial(items.insert, place, item))

    def undo(self) -> None:
        if self._done:
            self._done = False
            for _, undo in reversed(self._steps):
                undo()

    def redo(self) -> None:
        if not self._done:
            self._done = True
            for step, _ in self._steps:
                step()


@dataclass
class Delta:
    """One level's share of a change. A channel stays with its reader for life."""

    added: list[Task] = field(default_factory=list)
    removed: list[Task] = field(default_factory=list)
    doomed: set[Task] = field(default_factory=set)  # removed, with leave to lose what they hold
    tuned: dict[Task, None] = field(default_factory=dict)  # set, or changed inside
    reshaped: dict[Task, None] = field(default_factory=dict)  # other lanes, rates or inputs in use
    opened: list[Channel] = field(default_factory=list)
    closed: list[Channel] = field(default_factory=list)
    moved: dict[Channel, Output[Any]] = field(default_factory=dict)  # each with its former writer
    arrivals: dict[Channel, list[Any]] = field(default_factory=dict)  # to be queued at the commit
    provided: set[Input[Any]] = field(default_factory=set)  # their tokens have somewhere to go

    @property
    def restructures(self) -> bool:
        changes = (self.added, self.removed, self.reshaped, self.opened, self.closed, self.moved)
        return any(changes)

    @property
    def linked(self) -> list[Channel]:
        return [*self.opened, *self.moved]

    @property
    def unlinked(self) -> list[tuple[Channel, Output[Any]]]:
        return [*((channel, channel.source) for channel in self.closed), *self.moved.items()]


class Refit:
    """How a director takes on a change. Until `commit`, it alters nothing but by the undo log.

    As it stands, it suits a director whose tokens all wait in its channels' buffers.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.level = scheduler.level
        self.delta = Delta()

    def catch_up(self) -> None:
        """Bring the level to the time of the one around it, which has done so already."""
        if self.level.owner is not None:
            self.scheduler.follow_owner()

    def plan(self, undo: UndoLog) -> None:
        """Analyse the level as it would be, after the levels inside it, or refuse it."""

    def queued(self, channel: Channel) -> list[Any]:
        """The tokens that the channel's reader has been sent and has not used."""
        return list(channel.buffer)

    def at_work(self, task: Task) -> bool:
        """Whether the task is part of the way through something, and may have a token in hand."""
        return False

    def unsent(self, task: Task) -> bool:
        """Whether the task has sent tokens that have not reached its channels yet."""
        return False

    def check(self) -> None:
        """Refuse what cannot be done as things now stand. `arrivals` is up to date."""

    def commit(self) -> None:
        """Switch to the plan, without fail."""
        for channel in self.delta.linked:
            channel.ended, channel.exhausted = self.has_ended(channel.source), False
            channel.abandoned = channel.target.task.outcome is not None
        for channel, tokens in self.delta.arrivals.items():
            channel.buffer.extend(tokens)

    async def resume(self) -> None:
        """Go on, now that the removed tasks have unwound."""

    @staticmethod
    def has_ended(port: Output[Any]) -> bool:
        """Whether a writer will send no more."""
        task = port.task
        if task is not task.level.entry:
            return task.outcome is not None
        outside: Any = task.level.composite.lowlevel.ports[port.name]
        channel: Channel | None = outside.channel
        return channel is not None and channel.ended and not channel.buffer
