"""The optimiser. It offers directors quicker ways to the same results, and none depends on it."""

from __future__ import annotations

from functools import partial

from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.directors.sr import SRScheduler
from ptasync.fusion.dataflow import Dataflow
from ptasync.fusion.instants import FusedInstant
from ptasync.fusion.networks import Network
from ptasync.fusion.ticks import Synchronous
from ptasync.lowlevel import Scheduler


def optimise(scheduler: Scheduler) -> None:
    """Fit out a level before it starts, and again after each change to it."""
    at_the_top = scheduler.level.owner is None
    if type(scheduler) is PNScheduler:
        if scheduler.shortcuts is None:
            scheduler.shortcuts = Network(scheduler)
        scheduler.shortcuts.forget()
    elif isinstance(scheduler, SDFScheduler):
        if scheduler.follows_a_schedule and "iteration_type" not in vars(scheduler):
            dataflow = Dataflow(scheduler)
            scheduler.iteration_type = dataflow.iteration
            if at_the_top and scheduler.can_fast_forward():
                scheduler.fast_forward = dataflow.fast_forward
    elif isinstance(scheduler, FixedPoint):
        if not isinstance(scheduler.instant, FusedInstant):
            scheduler.instant_type = make = partial(FusedInstant, scheduler)
            scheduler.instant = make(scheduler.level, scheduler.signals, scheduler.synchronous)
        if isinstance(scheduler, SRScheduler) and scheduler.can_fast_forward():
            scheduler.fast_forward = Synchronous(scheduler)
        elif scheduler.continuous:
            from ptasync.fusion import continuous  # only a model that needs it loads it

            continuous.optimise(scheduler)
