"""The driver's answers to what its run asks about the tasks on workers."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ptasync.cluster.placement import DRIVER
from ptasync.directors.pn.remote import Remote
from ptasync.lowlevel import Task

if TYPE_CHECKING:
    from ptasync.cluster.driver import Driver


class RemoteTasks(Remote):
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._outside = dict.fromkeys(filter(driver.engine.outside.is_outside, driver.tasks))
        self._ceased: set[Task] = set()
        self.reported_waits: dict[int, list[tuple[Task, int]]] = {}

    def outside(self) -> list[Task]:
        return [t for t in self._outside if t.stand_in is not None and t.outcome is None]

    def at_rest(self) -> bool:
        return self._driver.workers_rest()

    def is_pressed(self) -> bool:
        return any(map(self._holds_back, self._outside))

    def _holds_back(self, reader: Task) -> bool:
        if reader.outcome is not None or reader.requests or reader.fiber is None:
            return False
        if not set(reader.fiber.blocked_on()).isdisjoint(reader.channels_out()):
            return False
        return any(
            (writer := channel.source.task) not in self._outside
            and self._driver.sides(channel) != (DRIVER, DRIVER)
            and writer.fiber is not None
            and writer.outcome is None
            and channel in writer.fiber.blocked_on()
            for channel in reader.channels_in()
        )

    def owes_an_answer(self) -> bool:
        return self._driver.awaits_workers()

    def cease(self, task: Task) -> None:
        if task not in self._ceased:
            self._ceased.add(task)
            self._driver.order(self._driver.owners[task], "cease", task.index)

    def dismiss_timed_sources(self) -> bool:
        for worker in self._driver.workers:
            self._driver.order(worker, "dismiss")
        return True

    def waits(self) -> list[tuple[Task, int]]:
        return [wait for waits in self.reported_waits.values() for wait in waits]
