"""The driver's copy of the state that its workers report, for snapshots and the inspector."""

from __future__ import annotations

from itertools import repeat
from time import perf_counter
from typing import TYPE_CHECKING

from ptasync.cluster.channel_ends import PLACEHOLDER
from ptasync.cluster.part import StandIn
from ptasync.cluster.status import Status, levels_within, machines_within, modes_of
from ptasync.lowlevel import Channel, Scheduler
from ptasync.observe.workers import WorkerInfo, Workers
from ptasync.runtime.snapshot import TaskSnapshot

if TYPE_CHECKING:
    from ptasync.cluster.driver import Driver


class Mirror(Workers):
    """Keeps the driver's tasks and channels in the state that their workers have reported."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        elaboration = driver.run.elaboration
        away = [task for task in driver.tasks if task.stand_in is not None]
        for outer in away:
            for level in levels_within([outer]):
                for task in level.tasks:
                    place = driver.workers[driver.owners[outer]].name
                    task.fiber = task.stand_in = StandIn(task, driver, place)
        levels = set(levels_within(away))
        elaboration.schedulers[:] = [
            _unstarted(s) if s.level in levels else s for s in elaboration.schedulers
        ]
        self.tasks = {task.name: task for task in elaboration.tasks}
        self.channels = {channel.name: channel for channel in elaboration.channels}
        self.watched = False
        self._machines = machines_within(away)
        self._infos = {
            number: WorkerInfo(worker.name, [task.name for task in worker.tasks])
            for number, worker in driver.workers.items()
        }
        driver.run.extensions.append(self)

    def infos(self) -> list[WorkerInfo]:
        for number, info in self._infos.items():
            info.node = self._driver.workers[number].node or None
        return list(self._infos.values())

    def modes(self) -> dict[str, str]:
        return modes_of(self._machines)

    def watch(self) -> None:
        if not self.watched:
            self.watched = True
            for number, info in self._infos.items():
                info.reported_at = info.reported_at and perf_counter()
                self._driver.order(number, "watch")

    def follow_taps(self) -> None:
        self._driver.notify()

    def show(self, status: Status) -> None:
        seen = status.view
        info = self._infos[seen.number]
        info.sample = seen.sample
        info.reported_at = None if seen.sample is not None and seen.sample.final else perf_counter()
        for task in seen.tasks:
            self._show_task(task)
        for name, counts in seen.channels.items():
            _show_channel(self.channels[name], *counts)
        for path, mode in seen.modes.items():
            machine = self._machines[path]
            machine.lowlevel.current = machine.lowlevel.states[mode]

    def _show_task(self, seen: TaskSnapshot) -> None:
        task = self.tasks[seen.name]
        stand_in = task.stand_in
        assert isinstance(stand_in, StandIn)
        task.firings, task.failures, task.restarts = seen.firings, seen.failures, seen.restarts
        task.fused = seen.fused
        stand_in.awaited = [
            self.channels[name] for name in seen.waiting_on if name in self.channels
        ]
        stand_in.reported = seen.state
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
            channel.buffer.extend(repeat(PLACEHOLDER, size))
    channel.high_water, channel.dropped = max(high_water, channel.high_water), dropped
