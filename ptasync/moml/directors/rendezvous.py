"""The habits of Ptolemy II's two rendezvous directors, on top of `CSP`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ptasync.directors.csp import CSP
from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.csp.waiting import Rendezvous
from ptasync.directors.pn.streams import Streams
from ptasync.kernel.channel import Channel
from ptasync.kernel.port import Output
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import Task


@dataclass(frozen=True, kw_only=True)
class PtolemyCSP(CSP):
    """A reader that has finished is never ready again, and so holds its writers back.

    With `atomic_forks` false, each reader of an output takes the token in its own time, and the
    writer goes on when all have.
    """

    atomic_forks: bool = True

    @property
    def channel_type(self) -> type[Rendezvous]:  # type: ignore[override]
        return Rendezvous if self.atomic_forks else _LooseFork

    def schedule(self, level: Level) -> Scheduler:
        return _Scheduler(level)


class _Streams(Streams):
    def __init__(self, level: Level, retire: Callable[[Task], None]) -> None:
        super().__init__(level)
        self._retire = retire

    def stop_reading(self, task: Task) -> None:
        self._retire(task)


class _Scheduler(CSPScheduler):
    async def start(self) -> None:
        await super().start()
        self.streams = _Streams(self.level, self._retire)

    def _retire(self, task: Task) -> None:
        """Count a finished task among those that wait for good."""
        if task not in self.streams.stuck:
            self.streams.stuck.add(task)
            self.alive += 1
        for channel in task.channels_in():
            if not channel.synchronous:  # the level around this one cannot be held back
                channel.abandon()
            elif (writer := channel.source.task.fiber) is not None and not writer.suspected:
                self.pool.suspect(writer)

    def postfire(self) -> None:
        super().postfire()
        stuck = self.streams.stuck
        exits = self.level.exit.channels_in()
        dry = all(channel.ended or channel.source.task in stuck for channel in exits)
        self.finished = dry and not self.eager and self.alive == len(stuck)


class _LooseFork(Rendezvous):
    __slots__ = ()

    async def send(self, port: Output[Any], token: Any) -> None:
        fiber = port.task.fiber
        if port.multi or len(port.channels) < 2 or self.broker is None or fiber is None:
            await super().send(port, token)
            return
        # The token is on show in each channel for just as long as its writer waits.
        await Channel.send(self, port, token)
        for channel in port.queues:
            while channel.synchronous and channel.buffer and not channel.abandoned:
                channel.waiting_writer = fiber
                await fiber.park(channel)
