"""Goes from one requested instant to the next, and finds the fixed point of each."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Collection, Coroutine
from dataclasses import dataclass
from typing import Any

from ptasync.directors.de.microstep_zero import MicrostepZero
from ptasync.directors.de.outbox import Outbox
from ptasync.directors.fixed_point.changing import FixedPointRefit
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Signals, Unit
from ptasync.directors.policy import Policy
from ptasync.directors.stepping import Gatherer, Stepper
from ptasync.kernel.errors import ZenoError
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Level, Reason, Refit, Tag, Task


@dataclass(frozen=True, kw_only=True)
class DEPolicy(Policy):
    constant_sources: bool = True
    """Whether a source that never asks for a time is present at every instant, or at none."""

    order: Callable[[Signals], list[Unit]] | None = None
    """Another order of firing, in which each unit still follows those that it waits for."""

    gathers: Callable[[Task], bool] = lambda task: False
    """Whether a task fires only with a token on every input, so that early ones wait for it."""

    rounds: bool = False
    """Several tokens on one wire all arrive in their microstep, in further rounds of firing."""

    on_signal: Callable[[Output[Any]], None] = lambda port: None
    """With a `first_microstep` of 1: told of a value at microstep 0, which is to be an event."""


_USUAL = DEPolicy()


class DEScheduler(FixedPoint):
    """The next instant is the earliest deadline. F and P are those of SR."""

    lazy = True
    policy: DEPolicy

    def __init__(self, level: Level, max_microsteps: int, policy: DEPolicy = _USUAL) -> None:
        super().__init__(level, max_microsteps, policy)
        self._most_rounds = max_microsteps
        self._in_rounds = False  # the level around it has `rounds`
        self._outbox = Outbox(level) if policy.rounds else None
        self._zero = MicrostepZero(self, policy.on_signal) if policy.first_microstep else None
        if policy.order is not None:
            self.signals.reorder(policy.order(self.signals))

    def _fires_once(self) -> bool:
        # A subclass may change a step, so it must see every instant.
        return type(self) is DEScheduler and self.level.owner is None and not self.policy.rounds

    def goes_by_requests(self) -> bool:
        level, zero = self.level, self._zero
        if type(self) is not DEScheduler or level.owner is not None or (zero and zero.tasks):
            return False
        return not (self.policy.rounds and level.outputs)

    def stepper(self, task: Task, late: Collection[Input[Any]]) -> Stepper:
        if self.policy.gathers(task):
            task.strict = True
            return Gatherer(task)
        return super().stepper(task, late)

    async def start(self) -> None:
        self.ends_forward = self.ends_backward = self.policy.streams_end
        self.fast_forward = self._go_by_requests if self.goes_by_requests() else None
        outer = None if self.level.owner is None else self.level.owner.level.scheduler
        self._in_rounds = isinstance(outer, DEScheduler) and outer.policy.rounds
        self.level.entry.due = False
        if self._outbox is not None:
            self._outbox.clear()
        await super().start()
        always = bool(self.policy.constant_sources and any(t.always for t in self.level.tasks))
        if self.level.owner is None:
            self.eager = self.eager or always
        else:
            self.level.owner.always = always

    def _stand(self) -> None:
        if self.policy.constant_sources:
            super()._stand()
        else:
            self.instant.stand([])

    def deadline(self) -> Tag | None:
        tag = self.timeline.earliest()
        return tag if tag is None or self._zero is None else self._zero.postpone(tag)

    def fire(self) -> Awaitable[None] | None:
        if self._zero is not None and self.timeline.microstep < self.timeline.floor:
            return self._zero.fire()
        return super().fire()

    def let_out(self) -> None:
        super().let_out()
        if self._outbox is not None and self._outbox.holds_any:
            self._outbox.show()

    def postfire(self) -> Coroutine[Any, Any, None]:
        if self._outbox is None and self._zero is None:
            return super().postfire()
        return self._postfire_and_deliver()

    async def _postfire_and_deliver(self) -> None:
        """Commit, and see to the tokens that the instant has left over."""
        outbox, opened = self._outbox, self._opened
        zero = self._zero if self.timeline.microstep < self.timeline.floor else None
        if outbox is not None:
            outbox.collect(leaving=True)
        await super().postfire()
        if zero is not None:
            zero.hand_on()
        elif self.instant.backlogged:
            await self._further_rounds()
        self.eager = bool(self.instant.backlogged) or (outbox is not None and outbox.holds_any)
        if self._in_rounds:
            self._opened = opened  # the further rounds around it are this same instant

    async def _further_rounds(self) -> None:
        instant, engine, rounds = self.instant, self.engine, 0
        while self._outbox is not None and instant.backlogged:
            if (rounds := rounds + 1) > self._most_rounds:
                raise ZenoError(
                    f"time is stuck at {self.timeline.seconds} in {self.level.name!r}: "
                    f"{instant.backlogged[0].port.full_name} never runs out of tokens. "
                    "Put a delay in the loop."
                )
            engine.credit -= 1
            if engine.credit < 0 and engine.needs_turn():
                await engine.give_turn()
            await instant.evaluate(inputs=False)
            self._outbox.collect(leaving=False)
            await super().postfire()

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
                await self._further_rounds()
            self.eager = bool(backlogged)

    async def run(self) -> Reason:
        reason = await super().run()
        untimed = [task for task in self.level.tasks if task.always and task.outcome is None]
        stood_still = self.timeline.seconds == (self.level.director.start or 0)
        untimed = untimed if self.policy.constant_sources else []
        if reason == "finished" and self.until and stood_still and untimed:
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
