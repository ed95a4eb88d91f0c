"""ContinuousDirector: CT with Ptolemy II's step control, and its ways when nested."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.continuous import has_solver
from ptasync.directors.ct import CT
from ptasync.directors.ct.embedding import Embedding
from ptasync.directors.ct.explicit import Tableau
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.de import DE
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director, Level, Saved, Scheduler, Tag
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.directors.step_control import RetryingPlanner
from ptasync.moml.parameters import Scope


@dataclass(frozen=True, kw_only=True)
class Continuous(CT):
    """Step sizes and the tolerance are read from `scope` as the run goes: they may change."""

    tableau: Tableau = field(hash=False)  # old recordings hold a "method" in another form
    scope: Scope = field(compare=False, repr=False)
    clock: LocalClock = field(compare=False, repr=False)

    def setting(self, name: str) -> float:
        return float(self.scope[name])

    def schedule(self, level: Level) -> Scheduler:
        planner = RetryingPlanner(level, self.tableau, self.setting)
        scheduler = CTScheduler(level, planner, self.max_microsteps, OneThingAtATime)
        scheduler.clock = self.clock
        return scheduler

    def absorbs(self, inner: Director) -> bool:
        return False  # an inner level's own settings show in the steps


class OneThingAtATime(Embedding):
    """Inside a discrete level, each iteration does one thing, and asks for another firing.

    It commits the step that ends now, or else a step of zero if there is an input or a request,
    or else shows the present outputs again and plans a step. Every step starts from
    `initStepSize`, and stops short of the next event outside. One instant outside may take
    several iterations: inputs that come round a loop, after the others, have one to themselves.
    """

    def __init__(self, scheduler: CTScheduler) -> None:
        super().__init__(scheduler)
        assert self.level.owner is not None and isinstance(scheduler.planner, RetryingPlanner)
        self._owner, self._planner = self.level.owner, scheduler.planner
        self._fresh = True  # it has had no iteration yet

    def start(self) -> None:
        # A mode that is reset goes on from the microstep of its transition.
        microstep = self._owner.level.timeline.microstep
        self.scheduler.settled, self._fresh = (self.timeline.ticks, microstep), microstep >= 0
        self._promised: set[int] = set()  # ends of steps asked for, even if given up since
        self._open: tuple[Tag, bool] | None = None  # an iteration, and whether it is to commit
        self._rewinds = False
        self._heard: set[Input[Any]] | None = None  # in this instant outside
        self._news: list[Input[Any]] = []  # the inputs of this iteration
        self._cut_short = False  # the step to this iteration's time was planned to go further
        self._said: dict[Output[Any], list[Any]] = {port: [] for port in self.level.outputs}
        self._silent: set[Output[Any]] = set()  # said to be absent: later tokens must wait
        self._leads = isinstance(self._owner.level.director, DE) and any(
            not self.scheduler.feedthrough(output) for output in self.level.outputs
        )

    def replan(self) -> None:
        """A mode that is entered again has a breakpoint after its next microstep.

        Ptolemy II finds out only as it integrates, and then counts microsteps from 0 again.
        """
        self._planner.disturb()
        self.scheduler.resumed = True
        ticks, microstep = self.scheduler.settled
        if not self._fresh and self.timeline.ticks == ticks:
            self._rewinds = microstep >= 0 and not self.scheduler.more_now()
            self.timeline.request(self.level.entry, ticks, microstep + 2)

    def deadline(self) -> Tag | None:
        end = self._planner.end
        return self.scheduler.settled[0] if end is None else end, 0

    async def fire(self) -> None:
        inputs, present = self.level.inputs, self.timeline.ticks
        if self._heard is None:
            self._heard = set()
            # DE serves its request ahead of its inputs if one of its outputs needs none of them.
            if self._owner.due and self._leads:
                await self._iterate(present, [])
        news: list[Input[Any]] = [p for p in inputs if p.present and p not in self._heard]
        if news or (self._open is None and all(port.known for port in inputs)):
            self._heard.update(news)
            await self._iterate(present, news)
        for output, tokens in self._said.items():
            if not tokens and all(port.known for port in self.scheduler.feedthrough(output)):
                self._silent.add(output)
            output.cleared = output in self._silent
            output.tokens[:] = () if output.cleared else tokens

    async def _iterate(self, present: int, news: list[Input[Any]]) -> None:
        scheduler = self.scheduler
        await self._conclude()
        if self._rewinds and not news:
            scheduler.settled = scheduler.settled[0], -1
        self._rewinds, self._fresh, self._news = False, False, news
        await scheduler.run_up_to(present)
        self._planner.disturb()
        tag = self.timeline.ticks, self.timeline.microstep
        await self._evaluate(news, heard=True)
        asked = scheduler.resumed or bool(scheduler.instant.due) or scheduler.more_now()
        self._open = tag, bool(news) or asked or tag[1] == 0

    async def approach(self, present: int) -> None:
        scheduler, end = self.scheduler, self._planner.end
        self.timeline.ticks, self.timeline.microstep = scheduler.settled
        self._cut_short = end is not None and end > present
        if self._cut_short:
            await self._plan(math.inf, present)
        elif end is None and not scheduler.more_now():
            await self._plan(self._planner.first_step(), present)
        if (end := self._planner.end) is not None:
            scheduler.move_to(end)

    async def pass_instant(self, present: int) -> bool:
        there, cut_short, self._cut_short = self.timeline.ticks == present, self._cut_short, False
        if there and not self._news:
            return True
        await self._evaluate([], heard=there and not cut_short)
        await self.scheduler.commit(plan=False)
        if there and cut_short:  # microstep 0 is gone through again
            self.scheduler.settled = present, -1
        return False

    async def _evaluate(self, news: list[Input[Any]], heard: bool) -> None:
        """Find the fixed point with only `news` present."""
        before = [(port, port.known, port.present) for port in self.level.inputs]
        try:
            for port in self.level.inputs:
                port.known, port.present = True, port in news
            await self.scheduler.instant.evaluate()
        finally:
            for port, known, present in before:
                port.known, port.present = known, present
        for output in self.level.outputs if heard else ():
            self._said[output] += output.inside.values

    async def postfire(self) -> None:
        await self._conclude()
        for output, tokens in self._said.items():
            if output not in self._silent:
                tokens.clear()
        self._heard = None
        self._silent.clear()

    async def _conclude(self) -> None:
        """Commit the open iteration, or take it back and plan a step from it."""
        if self._open is None:
            return
        scheduler, timeline = self.scheduler, self.timeline
        ((timeline.ticks, timeline.microstep), commits), self._open = self._open, None
        if not commits and (room := self._room()) > 0:
            scheduler.take_back()
            await self._plan(self._planner.first_step(), timeline.ticks + room)
            self._promised.add(self._planner.end or 0)
        else:
            await scheduler.commit(plan=False)
            if timeline.ticks == scheduler.until and not scheduler.more_now():
                scheduler.finished = True

    async def _plan(self, seconds: float, horizon: float) -> None:
        self._planner.suggested = seconds
        await self.scheduler.plan(horizon)

    def _room(self) -> float:
        """The ticks until the next event that a discrete level around this one knows of."""
        now, owner = self.timeline.ticks, self.level.owner
        self._promised = {end for end in self._promised if end > now}
        room = min(self._promised, default=math.inf) - now
        while owner is not None:
            level = owner.level
            if has_solver(level) is False and (tag := level.timeline.earliest()):
                room = min(room, tag[0] - level.timeline.ticks)
            owner = level.owner
        # Once the stop time has come, it is no longer ahead.
        left = self.scheduler.find_horizon() - now
        return min(room, left) if left > 0 else room

    def save(self) -> Saved:
        said = {port.name: list(tokens) for port, tokens in self._said.items()}
        return {"embedding": (self._fresh, self._rewinds, sorted(self._promised), said)}

    def load(self, saved: Saved) -> None:
        self._fresh, self._rewinds, promised, said = saved["embedding"]
        self._promised = set(promised)
        self._said = {port: list(said[port.name]) for port in self._said}
