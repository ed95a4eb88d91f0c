"""The one way to take a running model's state as plain data, and to put it back.

Each part saves itself: an actor its fields, a channel its tokens, a scheduler what it keeps
between instants. This module only gathers them, by name. What it gives shares objects with the
run, so it must be copied or encoded before the run goes on.
"""

from __future__ import annotations

from collections.abc import Iterator

from ptasync.kernel.scheduler import Level, Saved, Scheduler
from ptasync.kernel.task import CURSOR, Task

_OF_A_TASK = ("always", "due", "failures", "firings", "outcome", "restarts")


class ModelState:
    """The state of a level that is at rest, and of all the levels inside it."""

    def __init__(self, top: Scheduler) -> None:
        self._top = top
        self._levels = [top.level]  # outer before inner
        for level in self._levels:
            self._levels += (task.inner.level for task in level.tasks if task.inner is not None)

    def tasks(self) -> list[Task]:
        """Those whose state is here, and not with whatever their stand-ins stand for."""
        return [task for level in self._levels for task in level.tasks if _is_here(task)]

    def _schedulers(self) -> dict[str, Scheduler]:
        return {self._key(each): each.scheduler for each in self._levels if _is_here(each.owner)}

    def _key(self, level: Level) -> str:
        """The top's is empty, so that the model may be renamed."""
        return "" if level is self._top.level else level.name

    def obstacles(self) -> Iterator[str]:
        """Why it cannot be saved."""
        for scheduler in self._schedulers().values():
            if scheduler.saved is None or scheduler.clock is not None:
                name, director = scheduler.level.name, type(scheduler.level.director).__name__
                yield f"the director of {name!r}, {director}, cannot save its state."

    def save(self, over: bool = False) -> Saved:
        """Of a run that is `over`, only the results."""
        schedulers = self._schedulers()
        results = {key: each.save_results() for key, each in schedulers.items()} if over else {}
        levels = {} if over else {key: each.save() for key, each in schedulers.items()}
        channels = (channel for level in self._levels for channel in level.channels)
        here = (c for c in channels if _is_here(c.source.task) or _is_here(c.target.task))
        return {
            "seed": self._top.engine.seed,
            "ticks": self._top.timeline.ticks,
            "levels": levels,
            "tasks": {task.name: _save_task(task) for task in self.tasks()},
            "channels": {channel.name: channel.save() for channel in here},
            "machines": {key: saved for key, saved in results.items() if saved is not None},
        }

    def load_results(self, state: Saved) -> None:
        """Put back what can be seen from outside: fields, counts and the time."""
        self._top.timeline.ticks = state["ticks"]
        for level in self._levels:
            for channel in level.channels:
                channel.load(state["channels"][channel.name])
            if (results := state["machines"].get(self._key(level))) is not None:
                level.scheduler.load_results(results)
            for task in level.tasks:
                _load_task(task, state["tasks"][task.name])

    async def load(self, state: Saved) -> None:
        """Overwrite a model that has just been initialized."""
        if CURSOR.get(None) is None:  # the caller is not one of the run's own tasks
            self._top.engine.new_cursor()
        schedulers = self._schedulers()
        self.load_results(state)
        for key, scheduler in schedulers.items():
            scheduler.load(state["levels"][key])
        for task in self.tasks():
            if (hook := getattr(task.actor, "after_restore", None)) is not None:
                await task.call(hook)
            for interceptor in task.interceptors:
                interceptor.load(state["tasks"][task.name])
        for task in (task for level in self._levels for task in level.tasks):
            if task.outcome is not None:  # its outside processes are not to start
                self._top.engine.outside.task_ended(task)
        moved = set()
        for key, scheduler in reversed(schedulers.items()):
            changed = await scheduler.revive(state["levels"][key]) or scheduler.level in moved
            if changed and (owner := scheduler.level.owner) is not None and owner.outcome is None:
                scheduler.request_deadline()
                moved.add(owner.level)


def _is_here(task: Task | None) -> bool:
    return task is None or (task.stand_in is None and _is_here(task.level.owner))


def _save_task(task: Task) -> Saved:
    state = {name: getattr(task, name) for name in _OF_A_TASK}
    state["rates"] = {port.name: port.rate for port in (*task.inputs, *task.outputs)}
    state["continuous"] = [port.name for port in task.outputs if port.continuous]
    state["random"] = task.save_random()
    if task.actor is not None:
        state["actor"] = {"held": task.actor.lowlevel.state()}
    for interceptor in task.interceptors:
        interceptor.save(state)
    return state


def _load_task(task: Task, saved: Saved) -> None:
    for name in _OF_A_TASK:
        setattr(task, name, saved[name])
    task.due &= _is_here(task)  # nothing here would clear it, and it would not be woken again
    for port in (*task.inputs, *task.outputs):
        port.rate = saved["rates"].get(port.name, port.rate)
    for output in task.outputs:
        output.continuous = output.name in saved["continuous"]
    task.load_random(saved["random"])
    if task.actor is not None:
        task.actor.lowlevel.load(saved["actor"]["held"])
