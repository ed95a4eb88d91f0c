"""Discrete events: SR with time between the ticks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ptasync.directors.fixed_point.changing import FixedPointRefit
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.zeno import MAX_MICROSTEPS
from ptasync.kernel.channel import Signal
from ptasync.kernel.director import Director
from ptasync.kernel.errors import require_count
from ptasync.kernel.logs import logger
from ptasync.kernel.refit import Refit
from ptasync.kernel.scheduler import Level, Reason, Scheduler
from ptasync.kernel.task import Task


@dataclass(frozen=True, kw_only=True)
class DE(Director):
    """Goes from one requested instant to the next, firing only the actors that it concerns.

    An actor is fired when it has a token or has asked for the instant. A source that never asks,
    such as `Const`, is present at every instant. Going past microstep `max_microsteps` at one time
    raises `ZenoError`.
    """

    max_microsteps: int = MAX_MICROSTEPS

    channel_type = Signal

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("DE", "max_microsteps", self.max_microsteps)

    def schedule(self, level: Level) -> Scheduler:
        # A DE that has been absorbed keeps its say: the most generous limit that was set holds.
        directors = [self, *(task.director for task in level.tasks)]
        limits = {d.max_microsteps for d in directors if isinstance(d, DE)} - {MAX_MICROSTEPS}
        return DEScheduler(level, max(limits, default=MAX_MICROSTEPS))


class DEScheduler(FixedPoint):
    """The next instant is the earliest deadline. F and P are those of SR."""

    lazy = True

    def _fires_once(self) -> bool:
        # A subclass that changes a step must see every instant, and may repeat it.
        steps = ("fire", "postfire", "deadline", "next_instant", "past_the_end", "run")
        plain = all(getattr(type(self), step) is getattr(DEScheduler, step) for step in steps)
        return plain and self.level.owner is None

    async def start(self) -> None:
        self.ends_forward = self.ends_backward = True
        self.fast_forward = self._go_by_requests if self.goes_by_requests() else None
        await super().start()
        always = any(task.always for task in self.level.tasks)
        if self.level.owner is None:
            self.eager = self.eager or always
        else:
            self.level.owner.always = always

    async def _go_by_requests(self) -> None:
        """The instants that follow, for as long as each leaves nothing over, and credit lasts."""
        engine, instant, limit = self.engine, self.instant, self.level.director.iterations
        serve_next: Callable[[float, int], Any] = self.timeline.serve_next
        quick_steps = instant.quick_steps
        retiring, backlogged, deferred = instant.retiring, instant.backlogged, engine.deferred
        most = engine.credit if limit is None else min(engine.credit, limit - self.iterations)
        until, alert, count = math.inf if self.until is None else self.until, self.zeno.alert, 0
        try:
            while count < most and not backlogged and (due := serve_next(until, alert)):
                if (step := quick_steps.get(due)) is None:
                    instant.due = list(due) if type(due) is tuple else [due]
                    await instant.evaluate()
                    await instant.commit()
                    most = 0 if engine.outside.live else most
                else:
                    if (result := step()) is not None:
                        await instant.finish(due, result)
                        most = 0 if engine.outside.live else most
                    due.due = False
                count += 1
                if retiring or deferred or engine.credit < 0 or engine.concluding:
                    break
        finally:
            engine.credit -= count
            self.iterations += count
        if count:
            if retiring:
                await self.retire()
            if backlogged:
                await self.further_rounds()
            self.eager = bool(backlogged)

    async def run(self) -> Reason:
        reason = await super().run()
        untimed = [task for task in self.level.tasks if task.always and task.outcome is None]
        stood_still = self.timeline.seconds == (self.level.director.start or 0)
        by_hand = not self.level.composite.lowlevel.origin
        if reason == "finished" and self.until and stood_still and untimed and by_hand:
            logger().warning(
                "%r ended at its first instant, short of `until`: under DE, %r is fired only when "
                "something else makes time pass. Trigger it with a Clock.",
                self.level.name,
                untimed[0].name,
            )
        return reason

    def _lets_sources_fetch_ahead(self) -> bool:
        return self._fires_once()

    async def _caught_up(self, task: Task) -> None:
        await super()._caught_up(task)
        self.eager = bool(self.instant.backlogged)

    def refit(self) -> Refit:
        return _Refit(self)


class _Refit(FixedPointRefit):
    def commit(self) -> None:
        super().commit()
        if self.level.owner is not None:  # the level around it commits next, and must know
            self.level.owner.always = any(task.always for task in self.level.tasks)
        elif any(task.always and not task.inputs for task in self.delta.added):
            self.scheduler.eager = True
