"""The guard against events that repeat without time passing."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ptasync.kernel.errors import ZenoError, listing
from ptasync.lowlevel import Level, Scheduler, Task

MAX_MICROSTEPS = 100_000


def microstep_limit(level: Level, kind: type[Any]) -> int:
    """A director of this kind that was absorbed keeps its say: the most generous limit holds."""
    directors = [level.director, *(task.director for task in level.tasks)]
    limits = {d.max_microsteps for d in directors if isinstance(d, kind)} - {MAX_MICROSTEPS}
    return int(max(limits, default=MAX_MICROSTEPS))


class ZenoGuard:
    """Call `check` after each instant whose microstep is past `alert`."""

    def __init__(self, scheduler: Scheduler, most: int = MAX_MICROSTEPS) -> None:
        self.alert = most // 2
        self._scheduler = scheduler
        self._most = most
        self._streak = 0
        self._names: set[str] = set()

    def check(self, fired: Iterable[Task]) -> None:
        # An untimed director above counts its ticks as microsteps, so a high one proves nothing:
        # what counts is this level asking for the same time again and again.
        scheduler = self._scheduler
        tag = scheduler.deadline()
        if not scheduler.eager and (tag is None or tag[0] > scheduler.timeline.ticks):
            self._streak = 0
            self._names.clear()
            return
        self._streak += 1
        self._names.update(task.name for task in fired)
        if self._streak >= self._most - self.alert:
            raise ZenoError(
                f"time is stuck at {scheduler.timeline.seconds} in {scheduler.level.name!r}: "
                f"{listing(sorted(self._names))} went on for {self._most} microsteps. Put a delay "
                "greater than zero in the loop, or raise max_microsteps if it is meant. A delay or "
                f"fire_at() under half a tick ({float(scheduler.timeline.resolution.tick):g} s) "
                "away is rounded to zero."
            )
