"""Continuous time: a solver's trials and stages, and the instant after them, as generated code."""

from __future__ import annotations

from functools import partial

from ptasync.directors.continuous import Dynamic
from ptasync.directors.ct.explicit import RungeKutta
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.ct.solver import FEW
from ptasync.directors.ct.trials import Trials
from ptasync.fusion.continuous.circuit import Circuit, Unfit
from ptasync.fusion.continuous.trials import CompiledTrials
from ptasync.lowlevel import Scheduler


def optimise(scheduler: Scheduler) -> None:
    if isinstance(scheduler, CTScheduler) and scheduler.solves:
        scheduler.planner.optimiser = partial(CompiledTrials, scheduler)


def describe(scheduler: CTScheduler) -> list[str]:
    """What would be fused in a level's trials, with each modal model in its present state."""
    if not scheduler.solves:
        return ["the solver of a level around it tries its actors"]
    try:
        circuit = Circuit(Trials(scheduler, scheduler.planner.wants).cone)
    except Unfit as objection:
        return [f"the solver's trials are not fused: {objection}"]
    if not circuit.tasks:
        return []
    names = ", ".join(task.name for task in circuit.tasks)
    states = sum(isinstance(task.actor, Dynamic) for task in circuit.tasks)
    lines = [f"one function makes the solver's trials: {names}"]
    if not isinstance(scheduler.planner.solver, RungeKutta):
        lines.append("the solver's stages are not fused: it is not RK45, RK23, RK4 or Euler")
    elif states > FEW:
        lines.append(f"the solver's stages are not fused: there are more than {FEW} states")
    elif states:
        lines.append("the solver's stages are fused with it, unless a state is an array")
    return lines
