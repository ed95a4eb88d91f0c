"""SR with Ptolemy II's habits."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.de import DE
from ptasync.directors.metronome import Metronome
from ptasync.directors.sr import SR, SRScheduler
from ptasync.kernel.director import Director
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.time import Tag
from ptasync.moml.directors.de import Unending
from ptasync.moml.directors.local_time import LocalClock, number
from ptasync.moml.parameters import Scope


@dataclass(frozen=True, kw_only=True)
class LoadedSR(SR):
    clock: LocalClock = field(compare=False, repr=False)
    scope: Scope = field(compare=False, repr=False)

    def schedule(self, level: Level) -> Scheduler:
        return LoadedSRScheduler(level, self)

    def absorbs(self, inner: Director) -> bool:
        return False


class LoadedSRScheduler(Unending, SRScheduler):
    """Only a period moves time, and only a limit ends ticks. At the top, each is microstep 1."""

    def __init__(self, level: Level, director: LoadedSR) -> None:
        super().__init__(level, director)
        self.clock, self._period = director.clock, director.scope.own("period")
        self._open_ended = False

    async def start(self) -> None:
        level, timeline = self.level, self.timeline
        if level.owner is None:
            timeline.floor = 1
        self._set_period()
        await super().start()
        if level.owner is not None and self.metronome.period is None:
            timeline.request(level.entry, timeline.ticks)  # a first tick, with or without inputs

    async def fire(self) -> None:
        entry, timeline = self.level.entry, self.timeline
        if self.metronome.period is not None and not timeline.trial:
            # The level around it may have had no instant for a tick, which is then lost.
            while entry.requests and min(entry.requests)[0] < timeline.ticks:
                self._skip_tick()
        await super().fire()

    def _skip_tick(self) -> None:
        self.timeline.withdraw_all(self.level.entry)
        self.level.entry.due = self.metronome.period is not None
        self.metronome.commit()

    async def postfire(self) -> None:
        if self.metronome.period is None:
            self.level.entry.due = False
        await super().postfire()
        if self._ticked and number(self._period) != self._seconds:
            self._set_period()
            self.metronome.start()
            self._skip_tick()  # the new cadence begins with the one just made

    def _set_period(self) -> None:
        """Ptolemy II adds up rounded periods, so its ticks meet those of its clocks."""
        resolution, self._seconds = self.engine.resolution, number(self._period)
        ticks = resolution.ticks(self._seconds or 0)
        period = ticks * resolution.tick if ticks > 0 else self._seconds or None
        self.metronome = Metronome(self.level, period)

    async def _between_ticks(self, keep_inputs: bool) -> None:
        """Nobody is fired. Inputs wait for the tick only where they have queues, under DE."""
        owner, self._opened = self.level.owner, None
        if keep_inputs and owner is not None and isinstance(owner.level.director, DE):
            for port, token in self.metronome.early_arrivals():
                self.instant.hold_back(self.signals.wires[port], [token])

    def end_input(self, port: Any) -> None:
        return None

    def deadline(self) -> Tag | None:
        ticks = self.level.entry.requests if self.metronome.period is not None else None
        tag = min(ticks)[:2] if ticks else self.timeline.earliest()
        return None if tag is None else (tag[0], max(tag[1], self.timeline.floor))

    def next_instant(self) -> Tag | None:
        if self.metronome.period is not None:
            return self.deadline()
        self.timeline.microstep = 0
        return self.timeline.ticks, 1
