"""What a worker tells the driver of its state, and the driver's copy of that state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from time import perf_counter
from typing import TYPE_CHECKING, Any

from ptasync.cluster.crossings import AWAY, Marks
from ptasync.cluster.part import Part, Shadow
from ptasync.directors.modal.machine import Modal
from ptasync.kernel.channel import Channel
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag
from ptasync.observe.afar import Afar, Outpost, Sight
from ptasync.observe.graph import walk
from ptasync.runtime import snapshot
from ptasync.runtime.snapshot import TaskSnapshot

if TYPE_CHECKING:
    from ptasync.cluster.driver import Driver
    from ptasync.observe.sampler import Sampler

_SIGHT_SECONDS = 0.2  # between two looks for the inspector, at least
_SIGHT_SHARE = 0.02  # of a worker's time that they may take


@dataclass
class View:
    """A worker's own tasks, and the channels that they write to."""

    number: int
    tasks: list[TaskSnapshot]
    channels: dict[str, tuple[int, int, int, int, int]]
    modes: dict[str, str]
    sight: Sight | None = None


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
    marks: dict[int, Marks]
    blocked: dict[int, list[int]]
    patient: set[int]  # blocked, but a timeout or a subtask may end that
    requests: dict[int, Tag]
    lingering: set[int]
    exhausted: set[int]
    view: View


def levels_within(tasks: Sequence[Task]) -> Iterator[Level]:
    pending = list(tasks)
    while pending:
        if (inner := pending.pop().inner) is not None:
            yield inner.level
            pending += inner.level.tasks


def _machines(tasks: Sequence[Task]) -> dict[str, Modal]:
    composites = (level.composite for level in levels_within(tasks))
    return {machine.lowlevel.path: machine for machine in composites if isinstance(machine, Modal)}


def _modes(machines: dict[str, Modal]) -> dict[str, str]:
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
    return View(part.number, tasks, channels, _modes(_machines(part.tasks)))


class Lookout:
    """Makes a worker's views. Time is sampled, and fields are read, only once someone watches."""

    def __init__(self, part: Part) -> None:
        self._part = part
        self._sampler: Sampler | None = None
        self._sight: Sight | None = None
        self._due = 0.0

    def watch(self) -> None:
        from ptasync.observe.sampler import Sampler

        self._sampler = self._sampler or Sampler(self._part.run)

    def view(self) -> View:
        seen, began = view(self._part), perf_counter()
        if self._sampler is not None and (began >= self._due or self._part.run.halted):
            self._sight = self._look(self._sampler, seen)
            self._due = began + max(_SIGHT_SECONDS, (perf_counter() - began) / _SIGHT_SHARE)
        seen.sight = self._sight
        return seen

    def _look(self, sampler: Sampler, own: View) -> Sight:
        seen = sampler.snapshot()
        tasks = {task.name: seen["tasks"][task.name] for task in own.tasks}
        within = [level.composite for level in levels_within(self._part.tasks)]
        names = {
            *tasks,
            *(entity.lowlevel.path for composite in within for entity in walk(composite)),
        }
        return Sight(
            beat=int(seen["uptime"]),
            final=self._part.run.halted,
            tasks=tasks,
            channels={name: seen["channels"][name] for name in own.channels},
            actors={name: sampler.details(name) for name in names},
            findings=seen["findings"],
        )


class Mirror(Afar):
    """Keeps the driver's tasks and channels in the state that their workers have reported."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        elaboration = driver.run.elaboration
        away = [task for task in driver.tasks if task.stand_in is not None]
        for outer in away:
            for level in levels_within([outer]):
                for task in level.tasks:
                    shadow: Any = outer.stand_in
                    task.fiber = task.stand_in = Shadow(task, driver, shadow.place)
        levels = set(levels_within(away))
        elaboration.schedulers[:] = [
            _unstarted(s) if s.level in levels else s for s in elaboration.schedulers
        ]
        self.tasks = {task.name: task for task in elaboration.tasks}
        self.channels = {channel.name: channel for channel in elaboration.channels}
        self.watched = False
        self._machines = _machines(away)
        self._outposts = {
            number: Outpost(worker.name, [task.name for task in worker.tasks])
            for number, worker in driver.workers.items()
        }
        driver.run.extensions.append(self)

    def outposts(self) -> list[Outpost]:
        for number, outpost in self._outposts.items():
            outpost.node = self._driver.workers[number].node or None
        return list(self._outposts.values())

    def modes(self) -> dict[str, str]:
        return _modes(self._machines)

    def watch(self) -> None:
        if not self.watched:
            self.watched = True
            for number, outpost in self._outposts.items():
                outpost.heard = outpost.heard and perf_counter()
                self._driver.order(number, "watch")

    def follow_taps(self) -> None:
        self._driver.stir()

    def show(self, status: Status) -> None:
        seen = status.view
        outpost = self._outposts[seen.number]
        outpost.sight = seen.sight
        outpost.heard = None if seen.sight is not None and seen.sight.final else perf_counter()
        for task in seen.tasks:
            self._show_task(task)
        for name, counts in seen.channels.items():
            _show_channel(self.channels[name], *counts)
        for path, mode in seen.modes.items():
            machine = self._machines[path]
            machine.lowlevel.current = machine.lowlevel.states[mode]

    def _show_task(self, seen: TaskSnapshot) -> None:
        task = self.tasks[seen.name]
        shadow = task.stand_in
        assert isinstance(shadow, Shadow)
        task.firings, task.failures, task.restarts = seen.firings, seen.failures, seen.restarts
        task.fused = seen.fused
        shadow.awaited = [self.channels[name] for name in seen.waiting_on if name in self.channels]
        shadow.reported = seen.state
        # The end of a task of the top level comes in order with its tokens.
        if task not in self._driver.owners or seen.state == "failed":
            ended = seen.state in ("done", "failed")
            task.outcome = seen.state if ended else None  # type: ignore[assignment]


def _unstarted(real: Scheduler) -> Scheduler:
    """For snapshots of a level on a worker: the base class reads only its tasks and channels."""
    plain = Scheduler(real.level)
    real.level.scheduler = real  # which alone can take a finished run's results
    return plain


def _show_channel(
    channel: Channel, size: int, capacity: int, high_water: int, sent: int, dropped: int
) -> None:
    reader = channel.target.task
    if reader.stand_in is None and reader.level.owner is None:
        # This end is real, and may have grown since the report. It has counted what has arrived.
        channel.sent += dropped - channel.dropped
    else:
        channel.capacity, channel.sent = capacity, sent
        if len(channel.buffer) != size:
            channel.buffer.clear()
            channel.buffer.extend(repeat(AWAY, size))
    channel.high_water, channel.dropped = max(high_water, channel.high_water), dropped
