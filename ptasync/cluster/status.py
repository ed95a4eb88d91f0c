"""What a worker tells the driver of its state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

from ptasync.cluster.channel_ends import Counts
from ptasync.cluster.part import Part
from ptasync.directors.modal.machine import Modal
from ptasync.lowlevel import Level, Tag, Task
from ptasync.observe.graph import walk
from ptasync.observe.workers import WorkerSample
from ptasync.runtime import snapshot
from ptasync.runtime.snapshot import TaskSnapshot

if TYPE_CHECKING:
    from ptasync.observe.sampler import Sampler

_SAMPLE_SECONDS = 0.2  # between two looks for the inspector, at least
_SAMPLE_SHARE = 0.02  # of a worker's time that they may take


@dataclass
class View:
    """A worker's own tasks, and the channels that they write to."""

    number: int
    tasks: list[TaskSnapshot]
    channels: dict[str, tuple[int, int, int, int, int]]
    modes: dict[str, str]
    sample: WorkerSample | None = None


@dataclass
class Status:
    """Tasks and channels of the top level go by their numbers, and all of them by their names."""

    sent: list[int]
    received: list[int]
    orders: int  # carried out
    events: tuple[int, int]
    quiet: bool
    at_rest: bool
    limited: bool
    counts: dict[int, Counts]
    blocked: dict[int, list[int]]
    may_go_on: set[int]  # blocked, but a timeout or a subtask may end that
    requests: dict[int, Tag]
    gathering: set[int]
    exhausted: set[int]
    view: View


def levels_within(tasks: Sequence[Task]) -> Iterator[Level]:
    pending = list(tasks)
    while pending:
        if (inner := pending.pop().inner) is not None:
            yield inner.level
            pending += inner.level.tasks


def machines_within(tasks: Sequence[Task]) -> dict[str, Modal]:
    composites = (level.composite for level in levels_within(tasks))
    return {machine.lowlevel.path: machine for machine in composites if isinstance(machine, Modal)}


def modes_of(machines: dict[str, Modal]) -> dict[str, str]:
    return {
        path: (m.lowlevel.current or m.lowlevel.first_state()).name for path, m in machines.items()
    }


def view(part: Part) -> View:
    tasks: list[TaskSnapshot] = []
    channels = {}
    for scheduler in part.run.elaboration.schedulers:
        level = scheduler.level
        tasks += (snapshot.of_task(t, scheduler) for t in level.tasks if t.stand_in is None)
        for channel in level.channels:
            if scheduler is not part.top or part.sides(channel)[0] == part.number:
                counts = channel.capacity, channel.high_water, channel.sent, channel.dropped
                channels[channel.name] = scheduler.size(channel), *counts
    return View(part.number, tasks, channels, modes_of(machines_within(part.tasks)))


class ViewMaker:
    """Makes a worker's views. Time is sampled, and fields are read, only once someone watches."""

    def __init__(self, part: Part) -> None:
        self._part = part
        self._sampler: Sampler | None = None
        self._sample: WorkerSample | None = None
        self._due = 0.0

    def watch(self) -> None:
        from ptasync.observe.sampler import Sampler

        self._sampler = self._sampler or Sampler(self._part.run)

    def view(self) -> View:
        seen, began = view(self._part), perf_counter()
        if self._sampler is not None and (began >= self._due or self._part.run.halted):
            self._sample = self._look(self._sampler, seen)
            self._due = began + max(_SAMPLE_SECONDS, (perf_counter() - began) / _SAMPLE_SHARE)
        seen.sample = self._sample
        return seen

    def _look(self, sampler: Sampler, own: View) -> WorkerSample:
        seen = sampler.snapshot()
        tasks = {task.name: seen["tasks"][task.name] for task in own.tasks}
        within = [level.composite for level in levels_within(self._part.tasks)]
        names = {
            *tasks,
            *(entity.lowlevel.path for composite in within for entity in walk(composite)),
        }
        return WorkerSample(
            heartbeat=int(seen["uptime"]),
            final=self._part.run.halted,
            tasks=tasks,
            channels={name: seen["channels"][name] for name in own.channels},
            actors={name: sampler.details(name) for name in names},
            findings=seen["findings"],
        )
