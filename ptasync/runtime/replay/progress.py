"""How far each actor had come when time moved on, when it was sent away, and when the run stopped.

A live network's time follows arrivals, whether or not its actors have caught up. So a replay holds
each of them back to what it had done by then.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ptasync.directors.pn import PN
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Level, Scheduler, Tag, Task
from ptasync.runtime.replay.recording import Recording
from ptasync.runtime.replay.waits import NEVER

Mover = Input[Any] | Output[Any] | Task


def _moves(mover: Mover) -> int:
    if isinstance(mover, Task):
        return mover.firings
    if isinstance(mover, Output):
        return max((channel.sent for channel in mover.channels), default=0)
    queue = mover.channel or mover.queue
    return queue.sent - queue.dropped - len(queue.buffer) + queue.exhausted


def _movers(level: Level, failed: bool = True) -> dict[str, Mover]:
    movers: dict[str, Mover] = {}
    for task in level.tasks:
        if not level.engine.outside.is_outside(task) and (failed or task.outcome != "failed"):
            movers |= {port.full_name: port for port in task.outputs if port.channels}
            if task.is_process:
                movers |= {port.full_name: port for port in task.inputs if port.connected}
            else:
                movers[task.name] = task
    return movers


def moves(level: Level) -> dict[str, int]:
    """Where a process network stands: its actors' firings, and the tokens through its ports.

    An actor that raised is left out, so that it can again. One that a signal broke into is not.
    """
    movers = _movers(level, failed=not level.engine.errors)
    return {name: _moves(mover) for name, mover in movers.items()}


def note(elaboration: Elaboration, write: Callable[[str, str, Any], None]) -> None:
    engine, top = elaboration.engine, elaboration.schedulers[0]
    if not isinstance(top.level.director, PN):
        engine.probes.dismissal.add(partial(_note_dismissal, top, write))
        return
    movers, before = _movers(top.level), dict[str, int]()

    def advanced() -> None:
        timeline = top.timeline
        if engine.outside.live:
            now = {name: n for name, m in movers.items() if (n := _moves(m)) != before.get(name)}
            before.update(now)
            write("step", "", [timeline.ticks, timeline.microstep, top.iterations, now])

    def ended(task: Task) -> None:
        if engine.stopping or task.level is not top.level or task.outcome != "done":
            return
        drained = engine.outside.ends_before is not None and task.fiber and task.fiber.cancelled
        left = not (task.outputs or all(channel.exhausted for channel in task.channels_in()))
        if left if engine.outside.is_outside(task) else drained:
            sent = {c.name: c.sent for c in (*task.channels_in(), *task.channels_out())}
            write("leave", task.name, [top.timeline.ticks, top.timeline.microstep, sent])

    top.timeline.on_advance = advanced
    engine.probes.task_end.add(ended)


def _note_dismissal(top: Scheduler, write: Callable[[str, str, Any], None], task: Task) -> None:
    write("dismiss", "", [top.timeline.ticks, top.timeline.microstep, task.name])
    top.engine.credit = -1  # the next instant is then planned afresh, as it will be in a replay


def follow_instants(
    elaboration: Elaboration, recording: Recording, goes_on: Callable[[Tag], bool]
) -> None:
    """Stop timed sources where a drain did, and the run before a tag to which it did not go on."""
    top, waiting = elaboration.schedulers[0], list(recording.records("dismiss"))
    timeline = top.timeline

    def is_over(tag: Tag | None) -> bool:
        if waiting and waiting[0][:2] <= [timeline.ticks, timeline.microstep]:
            names = {name for *_, name in waiting}
            waiting.clear()
            for scheduler in reversed(elaboration.schedulers):
                for task in scheduler.level.tasks:
                    if task.name in names and task.outcome is None:
                        scheduler.dismiss(task)
                if (owner := scheduler.level.owner) is not None and owner.outcome is None:
                    scheduler.request_deadline()
            top.engine.credit = -1
            return False
        if tag is not None and tag[0] <= timeline.ticks:
            tag = timeline.ticks, max(tag[1], timeline.microstep + 1)
        return not goes_on(tag or (NEVER, 0))

    top.engine.outside.ends_before = is_over


class StepFollower:
    """Holds a top-level network to its recorded steps, and after those to its `last` moves."""

    def __init__(self, level: Level, recording: Recording, last: dict[str, int]) -> None:
        self._level, self._last = level, last
        self._movers = _movers(level)
        self._steps = recording.records("step")
        self._next: Tag = 0, 0
        self._limits: dict[object, int] = {}
        self._held: set[Task] = set()
        self._leaving = {t: end for t in level.tasks if (end := recording.last("leave", t.name))}
        for task in self._leaving:
            for channel in (*task.channels_in(), *task.channels_out()):
                channel.source.probe.add(self._let_go)
        level.timeline.on_advance = self._advanced

    def begin(self) -> None:
        self._load()
        self._level.engine.backend.call_from_thread(self._let_go)  # once there are fibers

    def _load(self) -> None:
        level, step = self._level, next(self._steps, None)
        if step is None:
            self._limits.clear()
            step = NEVER, 0, 0, self._last
        self._next = step[0], step[1]
        self._limits.update((self._movers[n], m) for n, m in step[3].items() if n in self._movers)
        # After the last step, this is what brings a network at rest to its limit.
        level.timeline.request(level.entry, *self._next)
        level.engine.rest.limit, level.engine.credit = self._allows if self._limits else None, -1

    def _advanced(self) -> None:
        timeline = self._level.timeline
        while self._next <= (timeline.ticks, timeline.microstep):
            self._load()
        held, self._held = self._held, set()
        for task in sorted(held, key=lambda task: task.index):
            if task.fiber is not None:
                task.fiber.wake()
        self._let_go()

    def _allows(self, mover: Any) -> bool:
        limits = self._limits
        if mover not in limits or _moves(mover) < limits[mover]:
            return True
        if isinstance(mover, Task):  # it may have been sending, in a firing not yet counted
            if any(port in limits and _moves(port) < limits[port] for port in mover.outputs):
                return True
            self._held.add(mover)
        else:
            self._held.add(mover.task)
        return False

    def _let_go(self, _: object = None) -> None:
        """End the tasks that a drain or the world ended, once they have come as far."""
        now = self._level.timeline.ticks, self._level.timeline.microstep
        for task, (ticks, microstep, sent) in list(self._leaving.items()):
            channels = (*task.channels_in(), *task.channels_out())
            ready = task.fiber is not None and now >= (ticks, microstep)
            if ready and all(channel.sent >= sent[channel.name] for channel in channels):
                assert task.fiber is not None
                top: Any = self._level.engine.outside.top
                top.network.send_away(task.fiber)
                del self._leaving[task]
