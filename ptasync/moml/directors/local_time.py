"""The time parameters that all of Ptolemy II's directors have, and the local clock they set."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from numbers import Real
from typing import Any

from ptasync.kernel.task import CURSOR, Cursor
from ptasync.lowlevel import Scheduler
from ptasync.moml.objects import Object
from ptasync.moml.parameters import Parameter, Scope, Scopes

_DEFAULT_RESOLUTION = 1e-10
_FOR_EVER = 1e300  # old files write the largest double for "no stop time"


def number(parameter: Parameter | None) -> float | None:
    """The value of a numeric parameter, or None if it is missing or blank."""
    if parameter is None or (value := parameter.value) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise parameter.error(f"it must be a number, not {value!r}.")
    return float(value)


class LocalClock:
    """A director's time. Nested, it runs at `clockRate`, and jumps when `startTime` is assigned."""

    def __init__(self, scope: Scope, scopes: Scopes) -> None:
        self._scope, self._scopes = scope, scopes
        self._start, self._stop = scope.own("startTime"), scope.own("stopTime")
        clock = scope.source.properties.get("localClock")
        self._rate = None if clock is None else scopes.of(clock).own("clockRate")
        self._scheduler: Scheduler | None = None
        self._speed: Fraction | None = None  # None is the speed of the enclosing level
        self._outer = self._local = 0  # one moment, on both clocks
        if self._rate is not None:
            self._rate.watch(self._change_rate)
        if self._start is not None:
            self._start.watch(self._jump)
        if self._stop is not None:
            self._stop.watch(self._move_stop)

    def settings(self) -> dict[str, Any]:
        """`start`, `until` and `resolution`, for a `Director`."""
        return {
            "start": number(self._start),
            "until": self._until(),
            "resolution": self._resolution(),
        }

    def _until(self) -> float | None:
        stop = number(self._stop)
        return None if stop is None or stop > _FOR_EVER else stop

    def _resolution(self) -> float:
        """It is shared: the top director takes it from wherever in the model it has been set."""
        holder = self._scope.source.parent
        resolution = _DEFAULT_RESOLUTION
        for place in _directors(holder) if holder and holder.parent is None else ():
            for name in ("timeResolution", "globalTimeResolution"):
                given = number(self._scopes.of(place).own(name))
                resolution = resolution if given in (None, _DEFAULT_RESOLUTION) else given
        return resolution

    def start(self, scheduler: Scheduler) -> None:
        """At the start of a run, and at a reset, by when the times may have been assigned."""
        self._scheduler = scheduler
        self._move_stop()
        if (owner := scheduler.level.owner) is not None:
            if (start := number(self._start)) is not None:
                scheduler.timeline.ticks = scheduler.engine.resolution.ticks(start)
                scheduler.lag = owner.timeline.ticks - scheduler.timeline.ticks
            self._outer, self._local = owner.timeline.ticks, scheduler.timeline.ticks
            self._read_rate()

    def lag(self, scheduler: Scheduler, outer: int) -> int:
        if self._speed is None:
            return scheduler.lag
        return outer - self._local - round((outer - self._outer) * self._speed)

    def reaches(self, scheduler: Scheduler, local: int) -> int:
        if self._speed is None:
            return local + scheduler.lag
        return self._outer + math.ceil((local - self._local) / self._speed)

    def _read_rate(self) -> None:
        rate = number(self._rate)
        if self._rate is not None and rate is not None and not 0 < rate < math.inf:
            raise self._rate.error(f"a clock's rate must be more than zero, not {rate}.")
        self._speed = None if rate in (None, 1) else Fraction(repr(rate))

    def _move_stop(self) -> None:
        if (scheduler := self._scheduler) is None or scheduler.engine.stopping:
            return
        own = scheduler.level.composite.director
        if own is not None and own.until == scheduler.level.director.until:  # else the run set it
            until = self._until()
            scheduler.until = None if until is None else scheduler.engine.resolution.ticks(until)
            scheduler.engine.credit = -1  # whatever has planned ahead must look again

    def _change_rate(self) -> None:
        if (scheduler := self._running()) is not None:
            self._read_rate()
            self._anchor(scheduler)

    def _jump(self) -> None:
        if (scheduler := self._running()) and (start := number(self._start)) is not None:
            scheduler.timeline.ticks = scheduler.engine.resolution.ticks(start)
            self._anchor(scheduler)

    def _running(self) -> Scheduler | None:
        """As in Ptolemy II, a change counts from the local time of the level's latest firing."""
        scheduler = self._scheduler
        if (
            scheduler is None
            or not scheduler.level.composite.lowlevel.running
            or scheduler.engine.stopping
        ):
            return None
        if scheduler.level.owner is None:
            return None
        if CURSOR.get(Cursor()).task is scheduler.level.owner:  # a port parameter, as it fires
            scheduler.follow_owner()
        return scheduler

    def _anchor(self, scheduler: Scheduler) -> None:
        owner = scheduler.level.owner
        assert owner is not None
        self._outer, self._local = owner.timeline.ticks, scheduler.timeline.ticks
        scheduler.lag = self._outer - self._local
        if owner.outcome is None:
            scheduler.request_deadline()


def _directors(top: Object) -> Iterator[Object]:
    """Every director in the model, and their local clocks."""
    for entity in top.walk():
        for member in entity.properties.values():
            if member.kind_of.endswith("Director"):
                yield member
                yield from (p for p in member.properties.values() if p.name == "localClock")
