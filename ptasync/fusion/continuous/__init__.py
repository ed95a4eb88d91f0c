"""Continuous time: a solver's trials, and whole steps, as generated code."""

from __future__ import annotations

from ptasync.directors.continuous import Dynamic
from ptasync.directors.ct.explicit import RungeKutta
from ptasync.directors.ct.planner import Planner
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.ct.solver import FEW
from ptasync.fusion.continuous.circuit import Circuit, Unfit
from ptasync.fusion.continuous.planning import FusedPlanner, fused_trials
from ptasync.fusion.continuous.sprint import Steps
from ptasync.kernel.scheduler import Scheduler


def optimise(scheduler: Scheduler) -> None:
    if not (isinstance(scheduler, CTScheduler) and scheduler.solves):
        return
    planner = scheduler.planner
    if "trials_type" not in vars(scheduler):
        scheduler.trials_type = fused_trials(scheduler.trials_type)
    if type(planner) is Planner:
        planner = scheduler.planner = FusedPlanner(
            scheduler.level, planner.solver, planner.max_step
        )
    if isinstance(planner, FusedPlanner) and isinstance(planner.solver, RungeKutta):
        planner.solver.shortcut = None  # after a change, it would keep removed actors in memory
        if scheduler.level.owner is None:
            scheduler.fast_forward = Steps(scheduler)


def describe(scheduler: CTScheduler) -> list[str]:
    """What would be fused in a level's trials, with each modal model in its present state."""
    if not scheduler.solves:
        return ["the solver of a level around it tries its actors"]
    try:
        circuit = Circuit(scheduler.trials_type(scheduler)._cone)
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
