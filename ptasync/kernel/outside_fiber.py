"""The fiber of a process that waits on the world, and that model time does not wait for."""

from __future__ import annotations

from typing import Protocol

import anyio.lowlevel

from ptasync.kernel.fiber import HostFiber, Pool, Wait
from ptasync.kernel.task import Task
from ptasync.kernel.time import Request, Seconds

_MOST_TURNS = 16  # of the event loop, that a director gives a process which never waits


class TimeKeeper(Protocol):
    """The director's side of an outside process."""

    async def rejoin(self, fiber: OutsideFiber) -> bool:
        """Bring model time up to the present. False if it has none for this process any more."""

    def conclude(self) -> None:
        """End the run, once what the process has sent so far is delivered."""

    def takes_end(self, fiber: OutsideFiber, error: BaseException | None) -> bool:
        """Learn that the process is over. True if the keeper is to finish its task, later."""

    def wake(self) -> None:
        """The process has asked for a time."""


class OutsideFiber(HostFiber):
    """Woken by model time, it is `in_step` until it next waits: it acts at that very instant."""

    __slots__ = ("alarms", "in_step", "keeper", "lasting")

    outside = True

    def __init__(self, task: Task, pool: Pool, keeper: TimeKeeper) -> None:
        super().__init__(task, pool, task.engine.outside.body(task))
        self.keeper = keeper
        self.in_step = False
        self.lasting = False  # a mode that is reset leaves it running
        self.alarms: list[Request] = []
        task.fiber = self
        task.engine.outside.fibers[self] = None

    async def take_turn(self) -> None:
        """Let it run until it waits, for whatever that is."""
        self.in_step = True
        try:
            for _ in range(_MOST_TURNS):
                if not self.runnable:
                    break
                await anyio.lowlevel.checkpoint()
        finally:
            self.in_step = False

    async def alarm(self, duration: Seconds) -> Request | None:
        """Like `Timeline.alarm`, counted from the present and not from the last instant."""
        task = self.task
        if not (self.in_step or await self.keeper.rejoin(self)):
            # It is finishing its work after the model has gone on without it.
            pacer = task.engine.outside.pacer
            await anyio.sleep(0 if pacer is None else max(float(duration), 0) / pacer.speed)
            return 0, 0, 0, task
        request = task.timeline.alarm(task, duration)
        self.alarms = [alarm for alarm in self.alarms if alarm in task.requests]
        if request is not None:
            self.alarms.append(request)
        self.keeper.wake()
        return request

    def take_rung_alarms(self) -> bool:
        before = len(self.alarms)
        self.alarms = [alarm for alarm in self.alarms if alarm in self.task.requests]
        return len(self.alarms) < before

    def end(self, error: BaseException | None) -> None:
        self.alive = False
        del self.task.engine.outside.fibers[self]
        if not self.keeper.takes_end(self, error):
            super().end(error)

    def waits(self) -> list[Wait]:
        """With subtasks, one that reads all its inputs is in no deadlock: it awaits the world."""
        waits = super().waits()
        reading = waits and self in self.pool.forked and waits == self.task.channels_in()
        return [*waits, None] if reading else waits

    def cancel(self) -> None:
        # A server that is draining loses its readers before it has written the last replies.
        if self.task not in self.task.engine.outside.muted:
            super().cancel()

    async def close(self) -> None:
        if self.cancelled or not self.lasting:
            await super().close()
