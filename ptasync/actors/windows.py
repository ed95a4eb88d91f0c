"""Windows group a stream's tokens, apart for each `key(token)`, and send each group as a `Window`.

They hold at most `capacity` tokens. Past that the oldest window leaves early, marked `partial`.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from heapq import heapify, heappop, heappush
from numbers import Real
from operator import itemgetter
from typing import Any, Generic, Literal

from ptasync.actors._streaming import (
    CAPACITY,
    Span,
    Streaming,
    in_seconds,
    key_of,
    require_function,
)
from ptasync.kernel.errors import excerpt, require_count
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Input, Output, T
from ptasync.kernel.time import Seconds

_SHARED = {"shared": True}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_OVERLAP = 10_000  # windows that one token is in


@dataclass(frozen=True)
class Window(Generic[T]):
    """The `items` of one `key` from `start` up to `end`: seconds, or positions in the stream.

    It is `partial` if it left before it was over: at the end of the stream, or to make room.
    """

    key: Any
    start: float
    end: float
    items: tuple[T, ...]
    partial: bool = False


class _Windows(Streaming):
    held: int = field(default=0, init=False)

    def _warn_of_capacity(self, capacity: int) -> None:
        self._warn_once("it holds its capacity of %d tokens, so windows leave early.", capacity)


@dataclass
class _Run:
    """One key's latest tokens, how many it has had, and where its last window ended."""

    items: deque[Any] = field(default_factory=deque)
    seen: int = 0
    covered: int = 0


class CountWindow(_Windows, Generic[T]):
    """A window of `size` tokens, every `step` tokens: tumbling without a `step`, else sliding.

    At the end, the tokens that have been in no window yet leave in a partial one.
    """

    input = Input[T]()
    output = Output[Window[T]]()
    size: int
    step: int | None = None
    key: Callable[[T], Hashable] | None = field(default=None, kw_only=True, metadata=_SHARED)
    capacity: int = field(default=CAPACITY, kw_only=True)
    runs: OrderedDict[Hashable, _Run] = field(default_factory=OrderedDict, init=False)

    def preinitialize(self) -> None:
        require_count("CountWindow", "size", self.size)
        require_count("CountWindow", "step", self.size if self.step is None else self.step)
        require_count("CountWindow", "capacity", self.capacity, least=self.size)
        require_function("key", self.key)

    def _take(self, port: Input[Any], token: T) -> None:
        key, step = key_of(self.key, token), self.step or self.size
        if (run := self.runs.get(key)) is None:
            run = self.runs[key] = _Run()
        self.runs.move_to_end(key)
        if run.seen % step < self.size:  # a step longer than the window leaves gaps
            run.items.append(token)
            self.held += 1
        run.seen += 1
        if len(run.items) == self.size:
            self._send(key, run, partial=False)
            for _ in range(min(step, self.size)):
                run.items.popleft()
                self.held -= 1
        while self.held > self.capacity or len(self.runs) > self.capacity:
            if self._close_oldest():
                self._warn_of_capacity(self.capacity)

    def _send(self, key: Hashable, run: _Run, partial: bool) -> None:
        run.covered, start = run.seen, run.seen - len(run.items)
        self._emit(self.output, Window(key, start, run.seen, tuple(run.items), partial))

    def _close_oldest(self) -> bool:
        key, run = self.runs.popitem(last=False)
        self.held -= len(run.items)
        if run.items and run.seen > run.covered:
            self._send(key, run, partial=True)
        return bool(run.items)

    def _flush(self) -> None:
        while self.runs:
            self._close_oldest()


class _Timed(_Windows):
    """Windows that close as the watermark passes: model time, or what the tokens have shown."""

    watermark: Literal["shared", "per_key"] = field(default="shared", kw_only=True)
    marks: OrderedDict[Hashable, int] = field(default_factory=OrderedDict, init=False)
    late_tokens: int = field(default=0, init=False)

    def _prepare(self, key: Any, time: Any, lateness: Span, capacity: int) -> None:
        require_function("key", key)
        require_function("time", time)
        require_count(type(self).__name__, "capacity", capacity)
        if lateness and time is None:
            raise ValueError("in model time no token is late. Give time=, or leave out lateness.")
        self._lateness = 0 if lateness in (0, timedelta()) else self._span("lateness", lateness)
        if self.watermark not in ("shared", "per_key"):
            raise ValueError(f'watermark is "shared" or "per_key", not {self.watermark!r}.')
        self._per_key = self.watermark == "per_key"
        if self._per_key and (key is None or time is None):
            raise ValueError('watermark="per_key" needs both key= and time=.')
        apart = ' If each key has a sender of its own, give watermark="per_key".'
        self._advice = "" if key is None or self._per_key else apart
        self._time, self._most_keys = time, capacity

    def _stamp(self, key: Hashable, token: Any) -> tuple[int, int]:
        """The token's time, and the watermark, which it may have moved on."""
        if self._time is None:
            return self._now(), self._now()
        ticks = self.lowlevel.task.timeline.resolution.ticks(_as_seconds(self._time(token)))
        whose, mark = key if self._per_key else None, ticks - self._lateness
        self.marks[whose] = mark = max(mark, self.marks.pop(whose, mark))
        if len(self.marks) > self._most_keys:
            self.marks.popitem(last=False)
        if self._per_key:
            self._close_those_of(key, mark)
        else:
            self._close_until(mark)
        return ticks, mark

    def _is_late(self, port: Output[Any], token: Any) -> None:
        self.late_tokens += 1
        self._emit(port, token)
        if not port.connected and self.late_tokens.bit_count() == 1:
            logger().warning(
                "%d late token(s) so far, such as %s. Raise lateness, or connect `late`.%s",
                self.late_tokens,
                excerpt(token),
                self._advice,
            )

    def _next_end(self) -> int | None:
        raise NotImplementedError

    def _close_next(self, partial: bool) -> None:
        raise NotImplementedError

    def _close_those_of(self, key: Hashable, watermark: int) -> None:
        raise NotImplementedError

    def _close_until(self, watermark: int) -> None:
        while (end := self._next_end()) is not None and end <= watermark:
            self._close_next(partial=False)

    def _keep_to(self, capacity: int) -> None:
        while self.held > capacity:
            self._warn_of_capacity(capacity)
            self._close_next(partial=True)

    def _deadline(self) -> int | None:
        return self._next_end() if self._time is None else None

    def _expire(self) -> None:
        self._close_until(self._now())

    def _flush(self) -> None:
        while self._next_end() is not None:
            self._close_next(partial=True)


def _as_seconds(time: Any) -> Any:
    if isinstance(time, date) and not isinstance(time, datetime):
        time = datetime(time.year, time.month, time.day)
    if isinstance(time, datetime):
        return in_seconds((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH)
    if isinstance(time, Decimal):
        return Fraction(time) if time.is_finite() else float(time)
    if not isinstance(time, Real):
        raise TypeError(f"time() must give seconds, a date or a datetime, not {excerpt(time)}")
    return time


class TimeWindow(_Timed, Generic[T]):
    """A window of `length` seconds, every `step` from time 0: tumbling without one, else sliding.

    The time is model time, or `time(token)`: seconds or a datetime. A window then leaves once a
    token `lateness` past its end has come. A token that has missed a window goes to `late`, is
    counted in `late_tokens`, and still joins those that are open. Empty windows are not sent.

    With `watermark="per_key"`, only a key's own tokens close its windows, so that a sender that is
    ahead makes no other late. The last window of a key that falls silent then stays open until the
    stream ends or room is needed.
    """

    input = Input[T]()
    output = Output[Window[T]]()
    late = Output[T]()
    length: Span
    step: Span | None = None
    key: Callable[[T], Hashable] | None = field(default=None, kw_only=True, metadata=_SHARED)
    time: Callable[[T], Seconds | datetime] | None = field(
        default=None, kw_only=True, metadata=_SHARED
    )
    lateness: Span = field(default=0, kw_only=True)
    capacity: int = field(default=CAPACITY, kw_only=True)
    open: dict[int, dict[Hashable, list[Any]]] = field(default_factory=dict, init=False)
    starts: list[int] = field(default_factory=list, init=False)  # a lazy heap
    starts_of: dict[Hashable, list[int]] = field(default_factory=dict, init=False)  # if per key

    def preinitialize(self) -> None:
        self._prepare(self.key, self.time, self.lateness, self.capacity)
        self._length = self._span("length", self.length)
        self._step = self._length if self.step is None else self._span("step", self.step)
        if self._length > _MOST_OVERLAP * self._step:
            raise ValueError(f"a token would be in over {_MOST_OVERLAP} windows. Raise step.")

    def _take(self, port: Input[Any], token: T) -> None:
        key = key_of(self.key, token)
        ticks, watermark = self._stamp(key, token)
        for start in range(ticks - ticks % self._step, ticks - self._length, -self._step):
            if start + self._length <= watermark:
                self._is_late(self.late, token)
                break
            if start not in self.open:
                self.open[start] = {}
                heappush(self.starts, start)
            if self._per_key and key not in self.open[start]:
                heappush(self.starts_of.setdefault(key, []), start)
            self.open[start].setdefault(key, []).append(token)
            self.held += 1
        self._keep_to(self.capacity)

    def _next_end(self) -> int | None:
        while self.starts and self.starts[0] not in self.open:
            heappop(self.starts)
        return self.starts[0] + self._length if self.starts else None

    def _close_next(self, partial: bool) -> None:
        self._next_end()
        start = heappop(self.starts)
        for key in list(self.open[start]):
            self._send(start, key, partial)

    def _close_those_of(self, key: Hashable, watermark: int) -> None:
        while (mine := self.starts_of.get(key)) and mine[0] + self._length <= watermark:
            self._send(mine[0], key, partial=False)
        if len(self.starts) > 2 * len(self.open) + 64:
            self.starts = sorted(self.open)

    def _send(self, start: int, key: Hashable, partial: bool) -> None:
        """Send a key's oldest window."""
        items = self.open[start].pop(key)
        if not self.open[start]:
            del self.open[start]
        if mine := self.starts_of.get(key):
            heappop(mine)
            if not mine:
                del self.starts_of[key]
        self.held -= len(items)
        span = self._seconds(start), self._seconds(start + self._length)
        self._emit(self.output, Window(key, *span, tuple(items), partial))


@dataclass
class _Session:
    key: Hashable
    start: int
    end: int
    items: list[tuple[int, Any]]


class SessionWindow(_Timed, Generic[T]):
    """A window of the tokens that follow each other by less than `gap` seconds, in order of time.

    It ends `gap` after its last token, or as soon as it has `size` of them. `time`, `lateness`,
    `watermark` and `late` are as for `TimeWindow`. A token out of order can join two sessions.
    """

    input = Input[T]()
    output = Output[Window[T]]()
    late = Output[T]()
    gap: Span
    size: int | None = field(default=None, kw_only=True)
    key: Callable[[T], Hashable] | None = field(default=None, kw_only=True, metadata=_SHARED)
    time: Callable[[T], Seconds | datetime] | None = field(
        default=None, kw_only=True, metadata=_SHARED
    )
    lateness: Span = field(default=0, kw_only=True)
    capacity: int = field(default=CAPACITY, kw_only=True)
    sessions: dict[int, _Session] = field(default_factory=dict, init=False)
    by_key: dict[Hashable, list[int]] = field(default_factory=dict, init=False)
    ends: list[tuple[int, int]] = field(default_factory=list, init=False)  # a heap, updated lazily
    serial: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        self._prepare(self.key, self.time, self.lateness, self.capacity)
        self._gap = self._span("gap", self.gap)
        if self.size is not None:
            require_count("SessionWindow", "size", self.size)

    def _take(self, port: Input[Any], token: T) -> None:
        key, sessions = key_of(self.key, token), self.sessions
        ticks, watermark = self._stamp(key, token)
        end, mine = ticks + self._gap, self.by_key.get(key, ())
        near = [n for n in mine if sessions[n].start < end and ticks < sessions[n].end]
        # Behind the watermark, only an open session is sure not to overlap one that has left.
        if ticks < watermark and not any(sessions[n].start <= ticks for n in near):
            self._is_late(self.late, token)
            return
        number = near[0] if near else self._begin(_Session(key, ticks, end, []))
        session = sessions[number]
        for part in [*map(self._remove, near[1:]), _Session(key, ticks, end, [(ticks, token)])]:
            session.start, session.end = min(session.start, part.start), max(session.end, part.end)
            session.items += part.items
        self.held += 1
        if self.size is not None and len(session.items) >= self.size:
            self._send(self._remove(number), partial=False)
        self._keep_to(self.capacity)

    def _begin(self, session: _Session) -> int:
        if len(self.ends) > 2 * len(self.sessions) + 64:
            self.ends = [(other.end, number) for number, other in self.sessions.items()]
            heapify(self.ends)
        self.serial += 1
        self.sessions[self.serial] = session
        self.by_key.setdefault(session.key, []).append(self.serial)
        heappush(self.ends, (session.end, self.serial))
        return self.serial

    def _remove(self, number: int) -> _Session:
        session = self.sessions.pop(number)
        self.by_key[session.key].remove(number)
        if not self.by_key[session.key]:
            del self.by_key[session.key]
        return session

    def _send(self, session: _Session, partial: bool) -> None:
        self.held -= len(session.items)
        items = tuple(token for _, token in sorted(session.items, key=itemgetter(0)))
        span = self._seconds(session.start), self._seconds(session.end)
        self._emit(self.output, Window(session.key, *span, items, partial))

    def _next_end(self) -> int | None:
        while self.ends:
            end, number = self.ends[0]
            session = self.sessions.get(number)
            if session is not None and session.end == end:
                return end
            heappop(self.ends)
            if session is not None:
                heappush(self.ends, (session.end, number))
        return None

    def _close_next(self, partial: bool) -> None:
        self._next_end()
        self._send(self._remove(heappop(self.ends)[1]), partial)

    def _close_those_of(self, key: Hashable, watermark: int) -> None:
        for end, number in sorted((self.sessions[n].end, n) for n in self.by_key.get(key, ())):
            if end <= watermark:
                self._send(self._remove(number), partial=False)
