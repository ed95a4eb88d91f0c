"""At the top of a model, one step after another with no word to the scheduler."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from operator import attrgetter, is_
from typing import Any

import numpy as np

from ptasync.actors.continuous import Jumping
from ptasync.directors.continuous import Dynamic
from ptasync.directors.ct.explicit import RungeKutta
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.fixed_point.instant import Instant
from ptasync.directors.fixed_point.signals import Node
from ptasync.directors.stepping import Stepper
from ptasync.fusion.code import Code
from ptasync.fusion.continuous.circuit import Circuit, gives_its_state
from ptasync.fusion.continuous.kernels import Kernels
from ptasync.fusion.continuous.planning import FusedPlanner
from ptasync.fusion.fitness import MOST_MEMBERS
from ptasync.fusion.line import formula_of
from ptasync.fusion.reaction import Reaction, cone
from ptasync.kernel.task import CURSOR

_STATE = attrgetter("state")


class Passage(Reaction):
    """The instant at a step's end. What follows from the states by formulas needs no ports."""

    def __init__(self, instant: Instant, nodes: list[Node], dynamics: list[Dynamic]) -> None:
        pure: dict[Node, None] = {}
        for node in nodes:
            writers = (instant.signals.writer(port).node for port in node.needs)
            if len(pure) < MOST_MEMBERS and _is_pure(node) and all(w in pure for w in writers):
                pure[node] = None
        fired = [n for n in nodes if n not in pure and (n.wires or _has_a_firing(n))]
        super().__init__(instant, nodes, fired)
        self._touched = [node for node in nodes if node not in pure or _may_jump(node)]
        self._quiet = [node.task for node in pure if not _may_jump(node)]
        self._channels = [channel for node in pure for channel in node.task.channels_out()]
        self._circuit = circuit = Circuit(pure)
        inputs = [port for node in self._touched for port in node.task.inputs]
        circuit.connect(inputs)
        self._shown = [port for port in inputs if circuit.variable(port)]
        self._states = {part: f"s{index}" for index, part in enumerate(dynamics)}
        for node in nodes:
            node.task.fused = not node.task.is_process

    @cached_property
    def whole(self) -> Callable[..., Any]:
        writers = self._write_formulas, self._write_firings, self._write_commit, self._write_hiding
        return self._build("y, inputs=False", *writers)

    def retract(self) -> None:
        super().retract()
        self._circuit.hide()

    def count(self, instants: int) -> None:
        for task in self._quiet:
            task.firings += instants
        for channel in self._channels:
            channel.sent += instants

    def _write_formulas(self, code: Code) -> None:
        code.add(f"{', '.join(self._states.values())}, = y")
        for part, variable in self._states.items():
            code.add(f"{code.name(part)}.state = {variable}")
        with code.block("try"):
            self._circuit.write_presence(code, self._shown)
            self._circuit.write(code, self._states, self._shown)
        code.add("except Exception as error: return error")

    def _write_hiding(self, code: Code) -> None:
        for port in self._shown:
            code.add(f"{code.name(port)}.present = False")


def _is_pure(node: Node) -> bool:
    task = node.task
    if task.is_process or task.suspends or type(node.stepper) is not Stepper:
        return False
    if any(port.probe for port in task.outputs):
        return False
    return gives_its_state(task) or "{f}" not in (formula_of(task) or "{f}")


def _has_a_firing(node: Node) -> bool:
    return type(node.stepper) is not Stepper or node.task.overrides("fire")


def _may_jump(node: Node) -> bool:
    actor = node.task.actor
    if getattr(node.postfire, "__func__", None) is Jumping.postfire and isinstance(actor, Jumping):
        return actor.reset.connected or actor.impulse.connected
    return node.postfire is not None


class Steps:
    """It begins with the scheduler's plan, and has the scheduler make the plan that it ends on."""

    def __init__(self, scheduler: CTScheduler) -> None:
        planner = scheduler.planner
        assert isinstance(planner, FusedPlanner) and isinstance(planner.solver, RungeKutta)
        self._scheduler, self._planner, self._solver = scheduler, planner, planner.solver
        self._key: Hashable = None
        self._passage: Passage | None = None

    def __call__(self) -> Any:
        scheduler, planner = self._scheduler, self._planner
        plan, system, most = planner._plan, planner._system, scheduler.level.director.iterations
        if plan is None or scheduler._composites or system.watchers or system.culprit:
            return None
        if scheduler.eager or scheduler._resumed or (most and scheduler.iterations >= most):
            return None
        if plan.end >= min(self._event(), scheduler._horizon):
            return None
        if (kernels := planner.kernels()) is None or (passage := self._find_passage()) is None:
            return None
        assert plan.step.slope is not None
        planner._plan, planner.smooth = None, True
        return self._run(
            kernels, passage, plan.end, plan.step.end.tolist(), plan.step.slope.tolist()
        )

    def _event(self) -> float:
        tag = self._scheduler.timeline.earliest()
        return math.inf if tag is None else tag[0]

    def _find_passage(self) -> Passage | None:
        instant, dynamics = self._scheduler.instant, self._planner._system.dynamics
        tapped = [port for port in instant.signals.wires if port.probe]
        key = instant, tuple(instant.standing), tuple(tapped)
        if key != self._key:
            nodes = cone(instant, instant.standing)
            alive = [node for node in nodes or () if not node.retired]
            self._key, self._passage = key, Passage(instant, alive, dynamics) if alive else None
        passage = self._passage
        return passage if passage and passage.pays() else None

    async def _run(
        self, kernels: Kernels, passage: Passage, now: int, y: list[float], slope: list[float]
    ) -> None:
        scheduler, planner, cursor = self._scheduler, self._planner, CURSOR.get()
        engine, timeline, system = scheduler.engine, scheduler.timeline, planner._system
        instant: Any = scheduler.instant
        most = scheduler.level.director.iterations or math.inf
        longest, whole, count = planner._longest(scheduler._horizon), passage.whole, 0
        try:
            while True:
                timeline.ticks, timeline.microstep = now, 0
                if (error := await whole(cursor, y)) is None:
                    count += 1
                else:
                    await instant.take_over(passage, whole, error, inputs=False)
                    await instant.commit()
                scheduler.iterations += 1
                if error or instant.retiring or instant.backlogged or engine.deferred:
                    break
                if engine.concluding or engine.outside.live or scheduler.iterations >= most:
                    break
                engine.credit -= 1
                if engine.credit < 0 and (engine.needs_turn() or engine.credit < 0):
                    engine.credit = -1
                    break
                if not all(map(is_, map(_STATE, system.dynamics), y)):  # an actor has set one
                    break
                if system.limits:
                    longest = planner._longest(scheduler._horizon)
                if kernels.calls:
                    step = self._try_calling(kernels, now, y, slope, longest)
                else:
                    step = self._try(kernels, now, y, slope, longest)
                if step is None:
                    break
                now, y, slope = step
        finally:
            passage.count(count)
            passage.runs += count
            scheduler._settled = now, 0
        planner._last_slope = None if planner._trials.remembers else np.array(slope)
        if instant.retiring:
            await scheduler.retire()
        scheduler.eager = bool(instant.backlogged)
        if not (scheduler.finished or scheduler._more_now()):
            await scheduler._plan()

    def _try_calling(
        self, kernels: Kernels, now: int, y: list[float], slope: list[float], longest: float
    ) -> tuple[int, list[float], list[float]] | None:
        """Actors' own code is run, so the trials leave traces that must go."""
        timeline = self._scheduler.timeline
        try:
            with np.errstate(all="ignore"):
                step = self._try(kernels, now, y, slope, longest)
        finally:
            kernels.circuit.hide()
            timeline.ticks, timeline.fraction, timeline.trial = now, 0.0, False
        if step is None:
            self._planner._system.write(np.array(y))
        return step

    def _try(
        self, kernels: Kernels, now: int, y: list[float], slope: list[float], longest: float
    ) -> tuple[int, list[float], list[float]] | None:
        """The next step's end, with the state and slope there, if it is an ordinary step."""
        planner, solver, event = self._planner, self._solver, self._event()
        horizon = self._scheduler._horizon
        room = (event if event < horizon else horizon) - now
        most = int(room if room < longest else longest)
        last = event if event == math.inf else planner._margins(now, event)[1]
        if planner._trials.remembers and not (slope := kernels.slope(now, 0.0, last, 0.0, y)):
            return None
        while True:
            ticks = most if solver.fixed else solver.next_try(most)
            if ticks >= room or ticks <= 1 or (ticks <= 100 and ticks < most):
                return None
            h = ticks * solver.tick
            if (made := kernels.attempt(now, 0.0, last, h, y, slope)) is None:
                return None
            end, slopes, error = made
            if solver.fixed:
                break
            size = solver.tolerance.norm_of_few(error, y, end)
            if size <= 1 and solver.probes():
                moved = [value + off for value, off in zip(end, error, strict=True)]
                if (there := kernels.slope(now, 0.0, last, h, moved)) is None:
                    return None
                solver.probe(h, *np.array([end, slopes[-1], moved, there]))
                solver.listen(slopes)
                if solver.stiff:
                    planner._warn(now)
            if solver.judge(ticks, size, solver.tableau.order, most):
                solver._steps += 1
                break
        planner._tiny_steps, planner._system.overshot = 0, None
        return now + ticks, end, slopes[-1]
