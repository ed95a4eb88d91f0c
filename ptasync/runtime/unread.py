"""Warns of values that were given to an actor, and that it never reads."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable

import anyio

from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import suggest
from ptasync.kernel.logs import ActorLog
from ptasync.lowlevel import Director, Reason, Task
from ptasync.runtime.extension import Extension

_SECONDS, _FIRINGS = 1.0, 20  # after both of which an actor is taken not to read it


class Unread(Extension):
    """Whether an actor reads an attribute shows only in what it does, so this waits and sees."""

    only_watches = True

    def __init__(self, elaboration: Elaboration) -> None:
        self._elaboration = elaboration
        self._since: dict[Task, int] = {}  # its firings when the watch began

    async def begin(self) -> None:
        for entity in self._elaboration.entities.values():
            if isinstance(entity, Actor) and entity.lowlevel.unread:
                self._follow(entity.lowlevel.task)
            elif type(entity) is Composite and entity.director is not None:
                _warn_of_settings(entity, entity.director)

    def watch(self, actor: Actor, names: Iterable[str]) -> None:
        """A change has set these fields."""
        actor.lowlevel.watch(names)
        self._follow(actor.lowlevel.task)

    def _follow(self, task: Task) -> None:
        if not self._since:
            task.engine.group.start_soon(self._keep_looking, name="unread values")
        self._since[task] = task.level.scheduler.firings(task)

    async def _keep_looking(self) -> None:
        while self._since:
            await anyio.sleep(_SECONDS)
            for task in [task for task in self._since if self._fired(task) >= _FIRINGS]:
                try:
                    self._report(task)
                except Warning as error:  # the program has asked for that
                    task.engine.fail(error)

    async def end(self, reason: Reason | None) -> None:
        for task in () if reason is None else list(self._since):
            self._report(task)

    def _fired(self, task: Task) -> int:
        return task.level.scheduler.firings(task) - self._since[task]

    def _report(self, task: Task) -> None:
        assert task.actor is not None
        info, fired = task.actor.lowlevel, self._fired(task)
        del self._since[task]
        unread, log = info.stop_watching(), task.engine.outside.log
        has_run = task.initialized and task.stand_in is None and not (log and log.dictates)
        for name in unread if has_run else ():
            if name not in info.fields:
                hint = suggest(name, [n for n, field in info.fields.items() if field.settable])
                problem = f"{task.name!r} has no parameter {name!r}, and has not read it"
                warnings.warn(f"{problem}. {hint}", RuntimeWarning, stacklevel=1)
            elif fired:
                ActorLog(task).warning(
                    "it has not read %r since a change set it. If only initialize() reads that, "
                    "set the field that holds the state, or use replace().",
                    name,
                )


def _warn_of_settings(composite: Composite, director: Director) -> None:
    for field in dataclasses.fields(director):
        if field.name in vars(composite):
            warnings.warn(
                f"{field.name!r} is a setting of a director, and does nothing on the composite "
                f"{composite.full_name!r}. Give it a new {type(director).__name__}().",
                RuntimeWarning,
                stacklevel=1,
            )
