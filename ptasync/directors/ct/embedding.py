"""The policy by which a level with a solver of its own answers a discrete level around it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ptasync.lowlevel import Saved, Tag

if TYPE_CHECKING:
    from ptasync.directors.ct.scheduler import CTScheduler


class Embedding:
    """Asks to be fired at the planned step's end. Fired earlier, it takes that much of the step.

    It gets past microstep 0 with the inputs absent, so that they arrive as events.
    """

    def __init__(self, scheduler: CTScheduler) -> None:
        self.scheduler = scheduler
        self.level, self.timeline = scheduler.level, scheduler.timeline

    def start(self) -> None:
        """The level has been put in its initial state."""

    def replan(self) -> None:
        self.scheduler.drop_plan()

    def deadline(self) -> Tag | None:
        return self.scheduler.next_stop()

    async def fire(self) -> None:
        scheduler = self.scheduler
        scheduler.horizon = scheduler.find_horizon()
        if not await scheduler.run_up_to(self.timeline.ticks):
            await scheduler.instant.evaluate()
        scheduler.let_out()

    async def approach(self, present: int) -> None:
        """Move the states to the time of the next instant on the way to `present`."""
        scheduler = self.scheduler
        if not scheduler.eager:
            scheduler.move_to(min((scheduler.next_stop() or (present, 0))[0], present))

    async def pass_instant(self, present: int) -> bool:
        """Evaluate and commit an instant on that way, or return True to stop in it."""
        scheduler, timeline = self.scheduler, self.timeline
        await scheduler.instant.evaluate(inputs=False)
        if timeline.microstep == 0:
            for output in self.level.outputs:
                output.continuous = output.inside.present
        fed = any(port.present or not port.known for port in self.level.inputs)
        if timeline.ticks == present and not (fed or scheduler.more_now()):
            return True
        await scheduler.commit(plan=timeline.ticks < present)
        return False

    async def postfire(self) -> None:
        scheduler = self.scheduler
        await scheduler.commit(plan=True)
        if not (scheduler.finished or scheduler.eager) and scheduler.next_stop() is None:
            # Then nothing can ever come out again, unless it is asked for.
            fed = any(port.connected for port in self.level.inputs)
            scheduler.finished = not (fed or any(port.continuous for port in self.level.outputs))

    def save(self) -> Saved:
        return {}

    def load(self, saved: Saved) -> None:
        """`saved` has the keys of `save` among others."""
