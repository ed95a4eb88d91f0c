"""What the readers of CSV and JSON Lines share: timestamps that drive model time, and bad rows."""

from __future__ import annotations

import math
import os
import re
from dataclasses import field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal
from zoneinfo import ZoneInfo

from ptasync.io import _values
from ptasync.io._values import Unsettled
from ptasync.io.files import option, require_choice
from ptasync.io.reading import FileSource, Parser
from ptasync.kernel.context import sleep
from ptasync.kernel.logs import logger
from ptasync.kernel.port import T
from ptasync.kernel.time import exact

_UNITS = {"ns": Fraction(1, 10**9), "us": Fraction(1, 10**6), "ms": Fraction(1, 1000)}
_UNITS |= {"s": Fraction(1), "min": Fraction(60), "h": Fraction(3600), "d": Fraction(86400)}
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_UNIX = 10**8  # seconds: a first timestamp past this is a date, and not a time since the start
_SERIAL = range(32_874, 54_789)  # the years 1990 to 2049, as spreadsheets count days
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


class RecordSource(FileSource[T]):
    """With `time`, `pending` holds (seconds, whether they count from the first row, token)."""

    time: str | None = option(None)
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = option(None)
    origin: datetime | float | None = option(None)
    timezone: str | None = option(None)
    out_of_order: Literal["raise", "skip", "now"] = option("raise")
    bad_rows: Literal["raise", "skip"] = option("raise")
    day_first: bool | None = option(None)
    date_format: str | None = option(None)
    started: int | None = field(default=None, init=False)  # the tick at which it first ran

    def preinitialize(self) -> None:
        super().preinitialize()
        require_choice("time_unit", self.time_unit, None, *_UNITS)
        require_choice("out_of_order", self.out_of_order, "raise", "skip", "now")
        require_choice("bad_rows", self.bad_rows, "raise", "skip")
        require_choice("day_first", self.day_first, None, True, False)
        if not isinstance(self.time, str | None):
            raise ValueError(f"time must be the name of a column or key, not {self.time!r}.")
        form = self.date_format
        if form is not None and not (isinstance(form, str) and "%" in form):
            raise ValueError(f"date_format must be as for strptime, like '%d.%m.%Y', not {form!r}.")
        if not isinstance(self.timezone, str | None):
            raise ValueError(
                f"timezone must be a name like 'Europe/Berlin', not {self.timezone!r}."
            )
        if not isinstance(self.origin, date | int | float | Fraction | None):
            raise ValueError(f"origin must be a datetime or a number, not {self.origin!r}.")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"there is no timezone {self.timezone!r}. Name one such as 'Europe/Berlin'."
            ) from None
        if self.time is not None:
            self.outside = False  # the rows say what time it is, so time waits for them
        else:
            self._refuse_options_of_time()
        # Even in a paced run, unless the wait for a row may be long.
        stored = not self.follow and self.path != "-" and os.path.isfile(self.path)
        self.lowlevel.declare(keeps_time=self.time is not None and stored)

    def _refuse_options_of_time(self) -> None:
        unset = {"time_unit": None, "origin": None, "timezone": None, "out_of_order": "raise"}
        for name, default in unset.items():
            if getattr(self, name) != default:
                raise ValueError(
                    f"{name} is about the rows' timestamps. Name their column or key with time=."
                )

    async def _send_pending(self) -> None:
        if self.time is None:
            return await super()._send_pending()
        timeline, pending = self.lowlevel.task.timeline, self.pending
        resolution = timeline.resolution
        if self.started is None:
            self.started = timeline.ticks
        if not pending:
            return None
        while pending:
            seconds, relative, token = pending[0]
            ticks = resolution.ticks(seconds) + (self.started if relative else 0)
            if ticks > timeline.ticks:
                await sleep((ticks - timeline.ticks) * resolution.tick)
            await self.output.send(token)
            pending.popleft()
        if self.follow:
            await sleep(0)  # ends the last row's instant, before a wait that may be long
        return None


class RecordParser(Parser):
    def __init__(self, source: RecordSource[Any]) -> None:
        self._source = source
        self._zone = None if source.timezone is None else ZoneInfo(source.timezone)
        self._zero: Fraction | None = None
        self._latest: Fraction | None = None
        self._relative = False
        self._form = ""  # of the timestamps, which must all be comparable
        self._step = Fraction(0)  # from the time before the latest
        self._counts = (0, 0)  # of the rows at that time, and at the latest

    def save(self) -> Any:
        time = (self._zero, self._latest, self._relative, self._form)
        return {"time": time, "pace": (self._step, self._counts)}

    def load(self, saved: Any) -> None:
        self._zero, self._latest, self._relative, self._form = saved["time"]
        self._step, self._counts = saved.get("pace", (self._step, self._counts))  # optional

    def _warn(self, message: str) -> None:
        logger().warning("%s.", message)

    def _reject(self, message: str, cause: Exception | None = None) -> None:
        """Fail on a bad row, unless bad rows are to be skipped."""
        if self._source.bad_rows == "raise" or isinstance(cause, Unsettled):
            raise ValueError(message) from None
        self._warn(f"skipped {message}".removesuffix(", or give bad_rows='skip'"))

    def _emit(self, line: int, token: Any, stamp: Any, tokens: list[Any]) -> None:
        source = self._source
        if source.time is None:
            tokens.append(token)
            return
        try:
            seconds = self._seconds(stamp)
        except ValueError as error:
            self._reject(f"line {line}: the time {_shown(stamp)} {error}", error)
            return
        if self._zero is None:
            self._set_zero(seconds)
        assert self._zero is not None
        if seconds < (self._zero if self._latest is None else self._latest):
            before = "the origin" if self._latest is None else "that of an earlier row"
            problem = f"line {line}: the time {_shown(stamp)} is before {before}"
            if source.out_of_order == "raise":
                raise ValueError(
                    f"{problem}. Sort the file, or give out_of_order='skip' or 'now'. "
                    "If the clocks went back, give timezone="
                )
            if source.out_of_order == "skip":
                self._warn(f"skipped {problem}")
                return
            seconds = self._zero if self._latest is None else self._latest
        if self._zone is not None:
            self._keep_pace(seconds)
        self._latest = seconds
        tokens.append((seconds - self._zero, self._relative, token))

    def _keep_pace(self, seconds: Fraction) -> None:
        before, count = self._counts
        if self._latest is None or seconds == self._latest:
            self._counts = before, count + 1
        else:
            self._step, self._counts = seconds - self._latest, (count, 1)

    def _set_zero(self, first: Fraction) -> None:
        origin = self._source.origin
        if isinstance(origin, date):
            self._zero = self._since_epoch(_values.as_datetime(origin))
        elif origin is not None:
            self._zero = exact(origin) * _UNITS[self._source.time_unit or "s"]
        else:
            self._relative = self._form != "a number" or first >= _UNIX
            self._zero = first if self._relative else Fraction(0)

    def _seconds(self, stamp: Any) -> Fraction:
        if isinstance(stamp, date):
            moment = _values.as_datetime(stamp)
            zoned = moment.tzinfo is not None or self._zone is not None
            form = "a date with a zone" if zoned else "a date without a zone"
            seconds = self._since_epoch(moment)
        elif isinstance(stamp, str) and (clock := _CLOCK.fullmatch(stamp)):
            form, seconds = "a time of day", Fraction(clock[3].replace(",", "."))
            seconds += 3600 * int(clock[1]) + 60 * int(clock[2])
        elif type(stamp) in (int, float, Decimal) and (type(stamp) is int or math.isfinite(stamp)):
            unit = self._source.time_unit
            form, seconds = "a number", exact(stamp) * _UNITS[unit or "s"]
            if unit is None and not self._form:
                if seconds >= 10**11:
                    raise Unsettled("is too large for seconds. Give time_unit='ms', 'us' or 'ns'")
                if int(seconds) in _SERIAL:
                    raise Unsettled(
                        "could be a spreadsheet's date or seconds. Give time_unit='d' or 's'"
                    )
                if re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d", str(stamp)):
                    raise Unsettled(
                        "could be a date or seconds. Give date_format='%Y%m%d' or time_unit='s'"
                    )
        else:
            raise ValueError("is no date or number. Describe a date or time with date_format=")
        if self._form not in ("", form):
            fix = "Give timezone=" if "zone" in form and "zone" in self._form else "Correct it"
            raise ValueError(f"is {form}, and the first was {self._form}. {fix}")
        self._form = form
        return seconds

    def _since_epoch(self, moment: datetime) -> Fraction:
        if moment.tzinfo is not None:
            return Fraction((moment - _EPOCH) // _MICROSECOND, 10**6)
        seconds = self._since_epoch(moment.replace(tzinfo=self._zone or UTC))
        if self._zone is not None and self._latest is not None and seconds <= self._latest:
            # When the clocks go back, an hour comes twice.
            again = self._since_epoch(moment.replace(tzinfo=self._zone, fold=1))
            # Hourly rows never step back. Their time just comes more often than the last one did.
            repeated = self._step == again - seconds and self._counts[1] >= self._counts[0]
            if self._latest <= again and (seconds < self._latest or repeated):
                return again
        return seconds


def _shown(stamp: Any) -> str:
    if stamp is None:
        return "(empty)"
    return str(stamp) if isinstance(stamp, date) else _values.shown(stamp)
