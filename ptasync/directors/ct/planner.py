"""Step control: the policy by which a level chooses its next step, and the step chosen."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptasync.directors.continuous import Dynamic, Part, StepLimit, Watcher
from ptasync.directors.ct.shortcuts import Shortcuts
from ptasync.directors.ct.solver import Curve, Solver, Step, Vector, as_array
from ptasync.directors.ct.system import System
from ptasync.directors.ct.trials import Trials
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.lowlevel import Level, Saved, Tag, Task


@dataclass(slots=True)
class Plan:
    """A step from `start` that may be taken as far as `end`, or any less."""

    start: int
    end: int
    step: Step
    states: list[Any]  # at the start


class Planner:
    """Nothing changes until a plan is taken, and a plan may be dropped at any time.

    A subclass writes `choose`. All the rest is the same for every kind of step control.
    """

    trials_show = False
    """Whether a model can tell that a step was tried, so that none may be tried in vain."""

    trials: Trials
    system: System

    def __init__(self, level: Level, solver: Solver) -> None:
        self.level, self.solver = level, solver
        self.optimiser: Callable[[Trials], Shortcuts] | None = None
        self.planned: Plan | None = None
        self.smooth = False  # nothing but the solver has acted since the last step began

    async def choose(self, now: int, y: Vector, event: float, room: float) -> tuple[Step, int]:
        """Find a step from `y` by trials, and how many of its ticks may be taken: at most `room`.

        The next event is at tick `event`.
        """
        raise NotImplementedError

    def max_step(self) -> float:
        """In seconds."""
        return math.inf

    def wants(self, task: Task) -> bool:
        """Whether trials are to fire a task and all that feeds it."""
        return task.inner is not None or isinstance(task.actor, Dynamic | Watcher | StepLimit)

    def fit(self, scheduler: FixedPoint) -> None:
        """Find what trials fire: before the level first starts, and after each change to it."""
        self.trials = trials = Trials(scheduler, self.wants)
        trials.shortcuts = None if self.optimiser is None else self.optimiser(trials)
        self.system, self.solver.waits = System([], trials), trials.waits

    def start(self, scheduler: FixedPoint) -> None:
        """Begin afresh at the level's present time."""
        if not hasattr(self, "trials"):  # they outlast the resets of a mode
            self.fit(scheduler)
        self.system, self.solver.proposal = System([], self.trials), None
        self.disturb()

    def forget_actors(self) -> None:
        """Some have been removed, and must not be kept in memory."""

    @property
    def end(self) -> int | None:
        """The tick that the planned step leads to."""
        return None if self.planned is None else self.planned.end

    def disturb(self) -> None:
        """The states or the equations may have jumped, so the plan is void."""
        self.planned, self.smooth = None, False

    def after_event(self) -> None:
        """An instant past microstep 0 is being committed."""
        self.disturb()

    def solve_for(self, parts: list[Part]) -> None:
        if parts != self.system.parts:
            self.system, self.smooth = System(parts, self.trials), False

    async def plan(self, horizon: float) -> None:
        """From the present, plan a step that goes past neither the next event nor `horizon`."""
        system, timeline = self.system, self.level.timeline
        present, event = (timeline.ticks, timeline.microstep), self.next_event()
        now, states, y = present[0], system.states(), system.read()
        try:
            if (room := min(event, horizon) - now) > 0:
                with np.errstate(all="ignore"):
                    step, ticks = await self.choose(now, y, event, room)
            else:  # it has more to do, so the run is to end at its limit and not as finished
                step, ticks = Step(1, y, Curve("constant", (y,))), 1
        finally:
            system.restore(states)
            self._leave_trials(present)
        self.planned = Plan(now, now + ticks, step, states)

    def next_event(self) -> float:
        tag = self.level.timeline.earliest()
        return math.inf if tag is None else tag[0]

    def _leave_trials(self, present: Tag) -> None:
        timeline = self.level.timeline
        self.trials.retract()
        timeline.ticks, timeline.microstep = present
        timeline.fraction, timeline.trial = 0.0, False

    def take(self, ticks: int) -> None:
        """Move the states to `ticks`, which is no later than `end`."""
        plan, self.planned = self.planned, None
        if plan is not None:
            self.system.write(plan.step.after(ticks - plan.start))
            self.smooth = ticks - plan.start == plan.step.ticks
            self.taken(plan, ticks)

    def taken(self, plan: Plan, ticks: int) -> None:
        """Learn that a plan has been followed as far as `ticks`."""

    def take_unassigned(self, ticks: int) -> None:
        """Like `take`, but a state that was assigned since the plan was made keeps its value."""
        if (plan := self.planned) is not None:
            states = zip(self.system.dynamics, plan.states, strict=True)
            assigned = [(part, part.state) for part, state in states if part.state is not state]
            self.take(min(ticks, plan.end))
            for part, state in assigned:
                part.state = state

    def save(self) -> Saved:
        saved = {"smooth": self.smooth, "solver": self.solver.save(), "plan": None}
        if (plan := self.planned) is not None:
            step, states = plan.step, zip(self.system.dynamics, plan.states, strict=True)
            saved["plan"] = step.at.save() | {
                "ticks": step.ticks,
                "end": as_array(step.end),
                "slope": as_array(step.slope),
                "span": (plan.start, plan.end),
                "states": plan.states,
                "assigned": [part.state is not state for part, state in states],
            }
        return saved

    def load(self, saved: Saved, watchers: Mapping[str, Watcher]) -> bool:
        """After `solve_for`. `watchers` are by label. False if the step must be planned anew."""
        system, plan = self.system, saved["plan"]
        self.smooth, understood = saved["smooth"], self.solver.load(saved["solver"])
        # A level that was finished from outside still holds its last plan, but has no parts left.
        if plan is None or len(plan["states"]) != len(system.dynamics):
            return True
        if understood:
            system.read()  # it learns the states' shapes
            before = zip(system.dynamics, plan["states"], plan["assigned"], strict=True)
            states = [state if assigned else part.state for part, state, assigned in before]
            at, (start, end) = self.solver.load_interpolant(plan), plan["span"]
            step = Step(plan["ticks"], plan["end"], at, plan["slope"])
            self.planned = Plan(start, end, step, states)
        return understood
