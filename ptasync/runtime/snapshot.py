"""Frozen pictures of a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from ptasync.kernel.elaboration import Elaboration
from ptasync.lowlevel import Channel, Reason, Scheduler, Task, TaskState, current_task


@dataclass(frozen=True, slots=True)
class TaskSnapshot:
    """`waiting_on` names the channels that a `reading` or `writing` task is blocked on.

    A `fused` task is fired along with its neighbours, by generated code. `worker` names the worker
    that runs it, and is None in the program's own process.
    """

    name: str
    state: TaskState
    firings: int
    waiting_on: tuple[str, ...] = ()
    failures: int = 0
    restarts: int = 0
    fused: bool = field(default=False, compare=False)
    worker: str | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class ChannelSnapshot:
    """`source` and `target` are the full names of ports."""

    source: str
    target: str
    size: int
    capacity: int
    high_water: int
    sent: int
    dropped: int

    @property
    def name(self) -> str:
        return f"{self.source} -> {self.target}"


class _Frozen(dict[str, TaskSnapshot]):
    """A read-only mapping that, unlike `MappingProxyType`, can be pickled and copied."""

    def _refuse(self, *args: object, **kwargs: object) -> None:
        raise TypeError("a snapshot cannot be changed")

    __setitem__ = __delitem__ = __ior__ = _refuse  # type: ignore[assignment]
    clear = pop = popitem = setdefault = update = _refuse  # type: ignore[assignment]

    def __reduce__(self) -> tuple[type[_Frozen], tuple[dict[str, TaskSnapshot]]]:
        return _Frozen, (dict(self),)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Every task, by its full name, and every channel, at one moment.

    In real time, `lag` is how many seconds the model is behind the clock, and `worst_lag` the most
    by which an instant has begun late.
    """

    time: float
    tasks: Mapping[str, TaskSnapshot]
    channels: tuple[ChannelSnapshot, ...]
    lag: float = 0.0
    worst_lag: float = 0.0


@dataclass(frozen=True, slots=True)
class Result:
    """Why a run ended, at what model time, and in what state."""

    reason: Reason
    time: float
    snapshot: Snapshot = field(repr=False)


def take(elaboration: Elaboration) -> Snapshot:
    schedulers = elaboration.schedulers
    tasks = [of_task(task, s) for s in schedulers for task in s.level.tasks]
    channels = [of_channel(c, s.size(c)) for s in schedulers for c in s.level.channels]
    by_name = _Frozen({task.name: task for task in tasks})
    return Snapshot(schedulers[0].timeline.seconds, by_name, tuple(channels), *lags(elaboration))


def lags(elaboration: Elaboration) -> tuple[float, float]:
    """How far the model is behind the clock now, and the most that it has been."""
    timeline, outside = elaboration.schedulers[0].timeline, elaboration.engine.outside
    if (pacer := outside.pacer) is None or not pacer.started:
        return 0.0, 0.0
    idle = outside.waiting or outside.top.engine.rest.director_waits
    tag = outside.plan(outside.top.deadline()) if idle else (timeline.ticks, 0)
    return 0.0 if tag is None else max(pacer.lag(tag[0]), 0.0), pacer.worst_lag


def of_channel(channel: Channel, size: int) -> ChannelSnapshot:
    return ChannelSnapshot(
        channel.source.full_name,
        channel.target.full_name,
        size,
        channel.capacity,
        max(channel.high_water, min(channel.sent, 1)),  # a signal keeps no mark of its own
        channel.sent,
        channel.dropped,
    )


def of_task(task: Task, scheduler: Scheduler) -> TaskSnapshot:
    state: TaskState
    if task.outcome is not None:
        state = task.outcome
    elif current_task() is task:
        state = "running"
    else:
        state = scheduler.state(task)
    blocked: list[Channel] = []
    if state in ("reading", "writing"):
        blocked = scheduler.blocked_on(task)
    names = tuple(channel.name for channel in blocked)
    counts = firings_of(task, scheduler), names, task.failures, task.restarts
    return TaskSnapshot(task.name, state, *counts, task.fused, worker_of(task))


def firings_of(task: Task, scheduler: Scheduler) -> int:
    """Only the worker that runs a process can count what it has moved."""
    return scheduler.firings(task) if task.stand_in is None else task.firings


def worker_of(task: Task) -> str | None:
    return getattr(task.stand_in, "place", None)
