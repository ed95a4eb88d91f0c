"""The habits of Ptolemy II's two rendezvous directors, on top of `CSP`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ptasync.directors.csp import CSP
from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.csp.waiting import Rendezvous
from ptasync.kernel.port import Output
from ptasync.lowlevel import Channel, Level, Scheduler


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
        return CSPScheduler(level, holds_back=True)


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
