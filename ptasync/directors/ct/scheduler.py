"""Instants as in DE, and between them a step that is planned, and only later taken."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptasync.directors.ct.crossings import Gaps, Scan
from ptasync.directors.ct.solver import Solver, Step, Stuck, Vector
from ptasync.directors.ct.system import System, fail
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node
from ptasync.kernel import graph
from ptasync.kernel.continuous import Part, Watcher, parts_of, solving_level
from ptasync.kernel.director import Level
from ptasync.kernel.errors import ZenoError
from ptasync.kernel.time import Seconds, Tag

_STEPS_PER_RUN = 50  # at least, unless max_step is given
_LONGEST_STEP = 1e9
# Crossings this many ticks apart, so many times running, are taken to be piling up.
_CROWDED_TICKS, _CROWDED_TIMES = 2000, 5
_MOST_LEAST_STEPS = 2000


@dataclass(frozen=True)
class _Plan:
    """A step from `start` that may be taken as far as `end`, or any less."""

    start: int
    end: int
    step: Step


class CTScheduler(FixedPoint):
    """Continuous signals are read at microstep 0, and events come from microstep 1 on.

    Trials fire and never postfire, so a rejected step leaves no trace. Nested, the level asks to
    be fired at its planned step's end; fired earlier, it takes only that much of the step.
    Inside another CT it has no solver of its own: the outermost one integrates its parts too.
    """

    def __init__(self, level: Level, solver: Solver, max_step: Seconds | None, microsteps: int):
        super().__init__(level, microsteps)
        self.solves = solving_level(level) is level
        self.continuous = True
        self.max_step = math.inf if max_step is None else float(max_step)
        self._solver = solver
        self._plan: _Plan | None = None
        self._system = System((), self._trial)
        self._cone: list[int] = []
        self._composites = any(task.inner is not None for task in level.tasks)
        self._settled: Tag = (0, -1)  # the last instant committed
        self._smooth = False  # nothing but the solver has acted since the last step
        self._reach = math.inf
        self._began = 0
        self._crowding: dict[Watcher, tuple[int, int]] = {}
        self._least_steps = 0
        self._warned = False

    async def start(self) -> None:
        timeline = self.timeline
        timeline.floor = 1
        await super().start()
        self._plan, self._settled, self._began = None, (timeline.ticks, -1), timeline.ticks
        self._smooth, self._reach, self._solver.proposal = False, math.inf, None
        self._crowding.clear()
        self._system = System((), self._trial)
        self._cone = self._ranks_for_trials()
        self.resume()

    def resume(self) -> None:
        self._plan, self._smooth = None, False
        self.timeline.request(self.level.entry, self.timeline.ticks)

    def _ranks_for_trials(self) -> list[int]:
        """Only what feeds a derivative or a watched value matters between instants."""
        signals = self.signals

        def writers(node: Node) -> Iterable[Node]:
            return (signals.wires[channel.source].node for channel in node.task.channels_in())

        wanted = [n for n in signals.ordered if n.task.inner is not None or any(parts_of(n.task))]
        nodes = graph.reachable([*wanted, *([signals.exit] if self.level.owner else [])], writers)
        return sorted({node.unit.rank for node in nodes & set(signals.ordered)})

    def parts(self) -> Iterable[Part]:
        return () if self.solves else (self, *super().parts())

    def deadline(self) -> Tag | None:
        tag = self.timeline.earliest()
        if self._plan is not None:
            return self._plan.end, 0
        return None if tag is None else (tag[0], 0)

    def next_instant(self) -> Tag | None:
        if self.eager or (tag := self.deadline()) is None:
            over = self.until is not None and self.timeline.ticks >= self.until
            return (self.timeline.ticks, 0) if self.eager else (self.until + 1, 0) if over else None  # type: ignore[operator]
        return tag

    async def fire(self) -> None:
        timeline, nested = self.timeline, self.level.owner is not None
        if self.solves:
            if timeline.trial:
                return
            ticks = timeline.ticks
            if nested:
                await self._catch_up(ticks)
            elif ticks > self._settled[0]:
                self._take_step(ticks)
        self.open_instant()
        await self.instant.evaluate()
        if nested:
            self.let_out()

    async def _catch_up(self, ticks: int) -> None:
        """Reach microstep 0 of `ticks` with the inputs absent, so that they arrive as events."""
        timeline = self.timeline
        while self._settled < (ticks, 0):
            now, step = self._settled
            tag = (now, 0) if self.eager or step < 0 else self.deadline() or (ticks, 0)
            timeline.ticks, timeline.microstep = now, step
            if tag[0] > now:
                self._take_step(min(tag[0], ticks))
            timeline.advance(min(tag[0], ticks))
            self.open_instant()
            await self.instant.evaluate(inputs=False)
            if timeline.microstep == 0:
                for output in self.level.outputs:
                    output._continuous = output._inner.present
            if timeline.ticks == ticks and not self._has_events():
                return  # microstep 0 is all there is to this instant
            await self._commit(plan=timeline.ticks < ticks)
        timeline.ticks, timeline.microstep = ticks, self._settled[1] + 1

    def _has_events(self) -> bool:
        """Whether anything, inside or out, may happen at a later microstep of this time."""
        tag = self.timeline.earliest()
        fed = any(port.present or not port.known for port in self.level.inputs)
        return fed or self.eager or (tag is not None and tag[0] <= self.timeline.ticks)

    def _take_step(self, ticks: int) -> None:
        plan, self._plan = self._plan, None
        if plan is not None:
            whole = ticks - plan.start == plan.step.ticks
            fraction = (ticks - plan.start) / plan.step.ticks
            self._system.write(plan.step.end if whole else plan.step.at(fraction))
            self._smooth = whole

    async def postfire(self) -> None:
        await self._commit(plan=self.solves)

    async def _commit(self, plan: bool) -> None:
        timeline = self.timeline
        await super().postfire()
        self._settled, self._plan = (timeline.ticks, timeline.microstep), None
        self._smooth = self._smooth and timeline.microstep == 0
        tag = timeline.earliest()
        if plan and not (self.eager or self.finished or (tag and tag[0] <= timeline.ticks)):
            try:
                with np.errstate(all="ignore"):
                    await self._make_plan(math.inf if tag is None else tag[0] - timeline.ticks)
            finally:
                self.instant.retract()
                timeline.ticks, timeline.microstep = self._settled
                timeline.trial = False

    def _horizon(self) -> float:
        """The local time at which this level, or one around it, stops."""
        level, horizon = self.level, math.inf
        while True:
            if level.director.until not in (None, math.inf):
                until = self.engine.resolution.ticks(level.director.until)
                horizon = min(horizon, until - level.timeline.ticks + self.timeline.ticks)
            if level.owner is None:
                return horizon
            level = level.owner.level

    def _longest(self, horizon: float) -> float:
        """The longest step, in ticks, or infinity if nothing here needs steps."""
        system, per_second = self._system, float(1 / self.engine.resolution.tick)
        seconds = min(self.max_step, system.max_step)
        solved = bool(system.dynamics or system.watchers)
        if not solved and not any(task.always for task in self.level.tasks):
            return math.inf
        if seconds < math.inf:
            return max(round(seconds * per_second), 1)
        if horizon < math.inf:
            return max(-((self._began - horizon) // _STEPS_PER_RUN), 1)
        return (_LONGEST_STEP if system.dynamics else 1.0) * per_second if solved else math.inf

    async def _make_plan(self, to_event: float) -> None:
        now, horizon = self.timeline.ticks, self._horizon()
        if self._composites or not self._smooth:
            parts = [*super().parts(), *self.guards]
            if parts != self._system.parts:
                self._system, self._smooth = System(parts, self._trial), False
        system, room = self._system, min(to_event, horizon - now)
        longest = self._longest(horizon)
        if room <= 0 or longest == math.inf:
            return
        if not self._smooth:
            self._solver.restart()
        most = int(min(room, longest, self._reach))
        y = system.read()
        try:
            slope = await system.slope(now, y)
            at_start = system.gaps_now()
            step = await self._integrate(now, y, slope, most, room, to_event)
            end = await self._first_crossing(now, step, at_start) if system.watchers else None
        finally:
            system.write(y)
        self._plan = _Plan(now, now + (end or step.ticks), step)

    async def _integrate(
        self, now: int, y: Vector, slope: Vector, most: int, room: float, to_event: float
    ) -> Step:
        system, solver = self._system, self._solver
        if not system.dynamics:
            return Step(most, y, lambda _: y)
        # At an event a signal may jump, and the step needs its value from just before.
        last = now + to_event
        last = last - max(0.01, 4 * math.ulp(last)) if last < math.inf else last
        per_second = 1 / solver.tick

        def f(seconds: float, state: Vector) -> Any:
            return system.slope(min(now + seconds * per_second, last), state)

        try:
            if not np.isfinite(slope).all():
                raise Stuck
            step = await solver.step(f, y, slope, most, room)
            self._least_steps = self._least_steps + 1 if step.ticks == 1 < most else 0
            if self._least_steps > _MOST_LEAST_STEPS:
                raise Stuck
        except Stuck:
            raise self._stuck(now, y, slope) from None
        system.culprit = None
        if solver.stiff and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self.level.name!r} looks stiff at time {self.engine.resolution.seconds(now):g}: "
                "stability, not accuracy, keeps its steps short. Try CT(solver='Radau').",
                RuntimeWarning,
                stacklevel=1,
            )
        return step

    def _stuck(self, now: int, y: Vector, slope: Vector) -> BaseException:
        system = self._system
        self.timeline.ticks = now
        if system.culprit is not None:
            part, why = system.culprit[0], "its derivative is NaN or infinite"
            sources = (channel.source.full_name for channel in part._task.channels_in())
            why += f". It comes from {', '.join(sources) or 'its own function'}."
        else:
            system.write(abs(slope) / (abs(y) + 1e-9))
            part = max(system.dynamics, key=lambda part: np.max(part.state))
            why = "its state changes too fast for any step. It may be growing without bound."
        part._task.timeline.ticks = round(part._task.timeline.ticks)
        return fail(part._task, ArithmeticError(why))

    async def _first_crossing(self, now: int, step: Step, at_start: Gaps) -> int | None:
        async def sample(ticks: int) -> Gaps:
            state = step.end if ticks == step.ticks else step.at(ticks / step.ticks)
            return await self._system.gaps(now + ticks, state)

        scan = Scan(self._system.watchers, sample)
        end = await scan.first(at_start, step.ticks)
        # Steps grow gradually where a watched signal wiggles, so that it cannot slip through.
        self._reach = max(4 * (end or step.ticks), 1000) if scan.was_split else 4 * self._reach
        if end is not None and scan.located is not None:
            self._check_crowding(scan.located, now + end)
        return end

    def _check_crowding(self, watcher: Watcher, ticks: int) -> None:
        last, times = self._crowding.get(watcher, (-math.inf, 0))
        close = min(_CROWDED_TICKS, max(2e-7 / self.engine.resolution.tick, 4))
        times = times + (ticks != last) if ticks - last <= close else 0
        self._crowding[watcher] = ticks, times
        if times >= _CROWDED_TIMES:
            raise ZenoError(
                f"crossings at {watcher._label()!r} pile up at time "
                f"{self.engine.resolution.seconds(ticks)}, so time cannot get past it. Add a mode "
                "in which the system is at rest, or some hysteresis."
            )

    def _trial(self, ticks: float) -> Any:
        timeline = self.timeline
        # A trial may fall between ticks: rounding it would cost a high-order method its order.
        timeline.ticks, timeline.microstep, timeline.trial = ticks, 0, True  # type: ignore[assignment]
        return self.instant.evaluate(False, self._cone)
