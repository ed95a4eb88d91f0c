"""Changes in continuous time: the planned step is void, and the solver starts from the present."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ptasync.directors.ct.system import System
from ptasync.directors.fixed_point.changing import FixedPointRefit

if TYPE_CHECKING:
    from ptasync.directors.ct.scheduler import CTScheduler


class CTRefit(FixedPointRefit):
    scheduler: CTScheduler

    def commit(self) -> None:
        scheduler, planner = self.scheduler, self.scheduler.planner
        scheduler.replan()  # first, as it may move the old states up to the present
        super().commit()
        scheduler._composites = any(task.inner is not None for task in self.level.tasks)
        scheduler._trials = planner._trials = trials = scheduler.trials_type(scheduler)
        planner.solver.waits = trials.waits
        planner._system = System([], trials)
        if self.delta.removed:  # it would keep them in memory
            planner._pile_up = type(planner._pile_up)(scheduler.engine.resolution)
