"""Discrete events: SR with time between the ticks."""

from __future__ import annotations

from dataclasses import dataclass

from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.zeno import MAX_MICROSTEPS
from ptasync.kernel.director import Director, Level, Scheduler
from ptasync.kernel.errors import require_count


@dataclass(frozen=True, kw_only=True)
class DE(Director):
    """Goes from one requested instant to the next, firing only the actors that it concerns.

    An actor is fired when it has a token or has asked for the instant. A source that never asks,
    such as `Const`, is present at every instant. More than `max_microsteps` instants at one time
    raise `ZenoError`.
    """

    max_microsteps: int = MAX_MICROSTEPS

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("DE", "max_microsteps", self.max_microsteps)

    def _schedule(self, level: Level) -> Scheduler:
        return DEScheduler(level, self.max_microsteps)


class DEScheduler(FixedPoint):
    lazy = True

    async def start(self) -> None:
        self.ends_forward = self.ends_backward = True
        await super().start()
        always = any(task.always for task in self.level.tasks)
        self.eager = self.eager or always
        if self.level.owner is not None:
            self.level.owner.always = always
