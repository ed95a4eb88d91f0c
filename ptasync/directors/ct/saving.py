"""The state of CT between two instants: the solver's, and the step that is planned."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ptasync.directors import saving
from ptasync.directors.continuous import Watcher
from ptasync.directors.ct.explicit import RungeKutta
from ptasync.directors.ct.planner import Plan
from ptasync.directors.ct.solver import Curve, Step
from ptasync.directors.ct.stiff import Dense, FromScipy
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.kernel.scheduler import Saved, Scheduler

if TYPE_CHECKING:
    from ptasync.directors.ct.scheduler import CTScheduler

_OF_THE_LEVEL = ("_horizon", "_resumed", "_settled")
_OF_THE_PLANNER = ("_began", "_last_slope", "_reach", "_tiny_steps", "_warned", "smooth")
_OF_RUNGE_KUTTA = ("_held_back", "_steps", "stiff")
_OF_SCIPY = ("_elapsed", "_longest", "_room")


def save(scheduler: CTScheduler) -> Saved:
    planner = scheduler.planner
    plan, pile_up = planner._plan, planner._pile_up
    saved = saving.pick(scheduler, _OF_THE_LEVEL)
    saved |= saving.pick(planner, _OF_THE_PLANNER) | {
        "solver": _save_solver(planner.solver),
        "recent": {(w.crossing_label(), rising): at for (w, rising), at in pile_up._recent.items()},
        "chatter": {watcher.crossing_label(): score for watcher, score in pile_up._chatter.items()},
        "plan": None,
    }
    if plan is not None:
        step, states = plan.step, zip(planner._system.dynamics, plan.states, strict=True)
        saved["plan"] = saving.pick(step, ("ticks", "end", "slope")) | {
            "span": (plan.start, plan.end),
            "curve": (step.at.shape, step.at.terms) if isinstance(step.at, Curve) else None,
            "dense": (step.at.began, step.at.ticks) if isinstance(step.at, Dense) else None,
            "states": plan.states,
            "assigned": [part.state is not state for part, state in states],
            "crossing": plan.crossing and (plan.crossing[0].crossing_label(), plan.crossing[1]),
        }
    return saved


async def revive(scheduler: CTScheduler, saved: Saved) -> bool:
    """True if it has had to plan anew."""
    planner = scheduler.planner
    watchers = {watcher.crossing_label(): watcher for watcher in _watchers(scheduler)}
    horizon = scheduler._horizon if scheduler.level.owner is None else saved["horizon"]
    saving.put(scheduler, _OF_THE_LEVEL, saved)
    scheduler._horizon = horizon
    scheduler._trials.refresh()
    planner.solve_for([*FixedPoint.parts(scheduler), *scheduler.guards])
    saving.put(planner, _OF_THE_PLANNER, saved)
    planner._pile_up._recent = {(watchers[n], up): at for (n, up), at in saved["recent"].items()}
    planner._pile_up._chatter = {watchers[n]: score for n, score in saved["chatter"].items()}
    system, solver, plan = planner._system, planner.solver, saved["plan"]
    understood = _load_solver(solver, saved["solver"])
    # A level that was finished from outside still holds its last plan, but has no parts left.
    if plan is None or len(plan["states"]) != len(system.dynamics):
        return False
    system.read()  # it learns the states' shapes
    start, end = plan["span"]
    if end > saved["horizon"] or not understood:  # the run's limit had left it no room
        timeline = scheduler.timeline
        now = timeline.ticks, timeline.microstep
        scheduler._horizon = horizon if scheduler.level.owner is None else scheduler._find_horizon()
        timeline.ticks, timeline.microstep = scheduler._settled
        planner.disturb()
        await scheduler._plan()
        timeline.ticks, timeline.microstep = now
        return True
    if isinstance(solver, FromScipy) and plan["dense"] is not None:
        began, ticks = plan["dense"]
        at: Any = Dense(solver._dense, began, ticks, solver.tick)
    else:
        at = Curve(*plan["curve"])
    before = zip(system.dynamics, plan["states"], plan["assigned"], strict=True)
    states = [state if assigned else part.state for part, state, assigned in before]
    crossing = plan["crossing"] and (watchers[plan["crossing"][0]], plan["crossing"][1])
    step = Step(plan["ticks"], plan["end"], at, plan["slope"])
    planner._plan = Plan(start, end, step, states, crossing)
    return False


def _watchers(scheduler: Scheduler) -> Iterator[Watcher]:
    """Active or not."""
    around = [*getattr(scheduler, "guards", ()), getattr(scheduler, "watcher", None)]
    parts = [*around, *(task.actor for task in scheduler.level.tasks)]
    yield from (part for part in parts if isinstance(part, Watcher))
    for task in scheduler.level.tasks:
        if task.inner is not None:
            yield from _watchers(task.inner)


def _save_solver(solver: Any) -> Saved:
    saved: Saved = {"proposal": solver.proposal}
    if isinstance(solver, RungeKutta):
        saved |= saving.pick(solver, _OF_RUNGE_KUTTA)
    if isinstance(solver, FromScipy):
        saved |= saving.pick(solver, _OF_SCIPY) | {"scipy": _scipy_version(), "parts": None}
        if solver._solver is not None:
            saved["parts"] = [_numbers(part) for part in _parts(solver._solver)]
            saved["dense"] = _numbers(solver._dense)
            saved["sol"] = _numbers(getattr(solver._solver, "sol", None))
    return saved


def _load_solver(solver: Any, saved: Saved) -> bool:
    """False if it has to start again, from the last instant."""
    solver.proposal = saved["proposal"]
    if isinstance(solver, RungeKutta):
        saving.put(solver, _OF_RUNGE_KUTTA, saved)
    if not isinstance(solver, FromScipy):
        return True
    saving.put(solver, _OF_SCIPY, saved)
    if saved["parts"] is None or saved["scipy"] != _scipy_version():
        return saved["parts"] is None
    from scipy import integrate

    # A step on a trivial equation makes every object that the numbers are then put into.
    slope, y = solver._slope, saved["parts"][0]["y"]
    equation = [lambda t, y: -y]
    made = getattr(integrate, solver._method)(
        lambda t, y: equation[0](t, y),
        0.0,
        np.ones_like(y),
        1.0,
        first_step=1e-6,
        rtol=saved["parts"][0].get("rtol", 1e-3),
        atol=saved["parts"][0].get("atol", 1e-6),
    )
    made.step()
    dense = made.dense_output()
    equation[0] = slope
    for part, numbers in zip(_parts(made), saved["parts"], strict=True):
        vars(part).update(numbers)
    vars(dense).update(saved["dense"])
    if saved["sol"]:
        vars(made.sol).update(saved["sol"])
    solver._solver, solver._dense = made, dense
    return True


def _scipy_version() -> str:
    import scipy

    return str(scipy.__version__)


def _parts(solver: Any) -> list[Any]:
    """The objects in which a scipy solver keeps its numbers."""
    inner = getattr(solver, "_lsoda_solver", None)
    return [solver] if inner is None else [solver, inner, inner._integrator]


def _numbers(holder: object) -> Saved:
    attributes = getattr(holder, "__dict__", {})
    return {name: value for name, value in attributes.items() if _is_data(value)}


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return value is None or isinstance(value, int | float | str | np.ndarray | np.generic)
