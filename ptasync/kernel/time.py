"""Superdense time: integer ticks and a microstep, and the firings asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from heapq import heapify, heappop, heappush
from numbers import Rational
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from ptasync.kernel.task import Task

Seconds: TypeAlias = float | Fraction
Tag: TypeAlias = tuple[int, int]
"""(ticks, microstep)."""
Request: TypeAlias = "tuple[int, int, int, Task]"
"""(ticks, earliest microstep, what makes it unique, the task)."""

FOREVER = 2**200
"""An open source asks to be fired at this tick, so no director takes its level for finished."""

FAR = FOREVER // 2
"""Whatever is later is `FOREVER`, seen in some other level's local time."""

# Below this, multiplying a float by the ticks in a second is off by far less than a tick.
_SAFE_TICKS = 2.0**46
_NEAR = 32


def exact(seconds: Seconds) -> Fraction:
    """Read a float as the decimal that was typed: 0.1 is one tenth."""
    return Fraction(*_ratio(seconds))


def _ratio(seconds: Seconds) -> tuple[int, int]:
    if type(seconds) is not float and isinstance(seconds, Rational):
        return int(seconds.numerator), int(seconds.denominator)
    if not math.isfinite(seconds):
        raise ValueError(f"a time must be a finite number of seconds, not {seconds!r}")
    return Decimal(repr(float(seconds))).as_integer_ratio()


class Resolution:
    """The length of a tick, and conversions to and from seconds."""

    __slots__ = ("_denominator", "_numerator", "_per_second", "tick")

    def __init__(self, seconds: Seconds) -> None:
        self.tick = exact(seconds)
        self._numerator, self._denominator = self.tick.as_integer_ratio()
        self._per_second = float(1 / self.tick)

    def ticks(self, seconds: Seconds) -> int:
        """Return the nearest tick."""
        if type(seconds) is int or isinstance(seconds, float):
            scaled = seconds * self._per_second
            if -_SAFE_TICKS < scaled < _SAFE_TICKS:
                return round(scaled)
        numerator, denominator = _ratio(seconds)
        divisor = denominator * self._numerator
        ticks, rest = divmod(numerator * self._denominator, divisor)
        return ticks + (2 * rest + ticks % 2 > divisor)  # a tie goes to the even tick

    def seconds(self, ticks: int) -> float:
        """Return the float nearest to the exact time."""
        return ticks * self._numerator / self._denominator


class Cadence:
    """The ticks of `first + k * period`, each rounded on its own so that no error builds up."""

    __slots__ = ("_first", "_period", "_scale")

    def __init__(self, resolution: Resolution, start: int, period: Seconds, offset: Seconds = 0):
        step = exact(period) / resolution.tick
        if step < 1:
            raise ValueError(
                f"the period must be at least the time resolution, "
                f"{float(resolution.tick):g} s, not {period!r}"
            )
        first = start + exact(offset) / resolution.tick + Fraction(1, 2)
        self._scale = math.lcm(step.denominator, first.denominator)
        self._first, self._period = int(first * self._scale), int(step * self._scale)

    def __getstate__(self) -> tuple[int, int, int]:
        return self._first, self._period, self._scale

    def __setstate__(self, state: tuple[int, int, int]) -> None:
        self._first, self._period, self._scale = state

    def __getitem__(self, k: int) -> int:
        return (self._first + k * self._period) // self._scale

    def span(self, first: int, count: int) -> Sequence[int]:
        step, rest = divmod(self._period, self._scale)
        if rest:
            return [self[k] for k in range(first, first + count)]
        return range(self[first], self[first + count], step)


class Timeline:
    """The local time of some tasks, and the firings that they have asked for.

    The microstep is -1 until the first instant. A `trial` instant is one that a solver may take
    back: nothing is due in it and it is never postfired. No request is served at a microstep
    below `floor`. On a `polled` timeline every task is fired at every tick without asking.
    """

    __slots__ = (
        "_alarms",
        "_far",
        "_far_from",
        "_heap",
        "_most_near",
        "_withdrawn",
        "floor",
        "fraction",
        "heir",
        "microstep",
        "on_advance",
        "polled",
        "resolution",
        "ticks",
        "trial",
    )

    def __init__(self, resolution: Resolution) -> None:
        self.resolution = resolution
        self.ticks = 0
        self.microstep = -1
        self.trial = False
        self.fraction = 0.0  # how far past `ticks` a trial is, in ticks
        self.polled = False
        self.floor = 0
        self.heir: Task | None = None  # takes over the requests of each actor that finishes
        self.on_advance: Callable[[], None] | None = None
        # Requests for `_far_from` or later wait apart, so that idle tasks cost busy ones nothing.
        self._heap: list[Request] = []
        self._far: list[Request] = []
        self._far_from: float = math.inf
        self._most_near = 2 * _NEAR
        self._withdrawn = 0
        self._alarms = 0

    @property
    def seconds(self) -> float:
        resolution = self.resolution
        seconds = self.ticks * resolution._numerator / resolution._denominator
        return seconds + self.fraction / resolution._per_second if self.fraction else seconds

    def restart(self, ticks: int) -> None:
        """Forget every request, and stand before the first instant at `ticks`."""
        for request in (*self._heap, *self._far):
            request[3].requests.clear()
        self._heap.clear()
        self._far, self._far_from = [], math.inf
        self._withdrawn = 0
        self.ticks, self.microstep, self.trial, self.fraction = ticks, -1, False, 0.0

    def save(self) -> tuple[int, int, int]:
        """Where it stands. Requests are saved with their tasks."""
        return self.ticks, self.microstep, self._alarms

    def load(self, saved: tuple[int, int, int]) -> None:
        self.restart(saved[0])
        self.microstep, self._alarms = saved[1:]

    def skip_alarms(self, count: int) -> None:
        """Leave that many of the numbers that make alarms unique to another timeline."""
        self._alarms -= count

    def adopt(self, requests: Iterable[Request]) -> None:
        """Serve requests that were saved, or were made on another timeline."""
        for request in requests:
            request[3].requests.add(request)
            heappush(self._heap if request[0] < self._far_from else self._far, request)

    def follow(self, outer: Timeline, lag: int) -> None:
        """The time update of a nested level, whose time is `lag` ticks behind its parent's."""
        self.ticks = outer.ticks - lag
        self.microstep = outer.microstep
        self.trial = outer.trial
        self.fraction = outer.fraction

    def request(self, task: Task, ticks: int, microstep: int = 0) -> Request:
        """Make `task` due at the first later instant that is not before `(ticks, microstep)`."""
        request = (ticks, microstep, task.index, task)
        requests = task.requests
        if not (self.trial or (requests and request in requests)):
            requests.add(request)
            heappush(self._heap if ticks < self._far_from else self._far, request)
            task.engine.unsettled = True
        return request

    def alarm(self, task: Task, duration: Seconds) -> Request | None:
        """Request a firing `duration` from now, unless that is for ever.

        It is never merged with another request, so it can be withdrawn on its own. What rounding
        leaves of `deadline - now()` is safe to wait for: above zero it takes a tick at least, and
        just below zero it is zero.
        """
        resolution = self.resolution
        scaled = duration * resolution._per_second if type(duration) is float else -1.0
        if 0.0 <= scaled < _SAFE_TICKS:
            # Most sleeps come this way: spare them two calls.
            ticks = scaled.__round__() or (1 if scaled else 0)
        elif not duration >= 0:
            if not -duration < max(float(resolution.tick), 2 * math.ulp(self.seconds)):
                raise ValueError(f"a duration must be zero or more seconds, not {duration!r}")
            ticks = 0
        elif duration == math.inf:
            return None
        else:
            ticks = resolution.ticks(duration) or (1 if duration else 0)
        self._alarms = serial = self._alarms - 1
        ticks += self.ticks
        request = (ticks, 0, serial, task)
        task.requests.add(request)
        heappush(self._heap if ticks < self._far_from else self._far, request)
        return request

    def withdraw(self, request: Request) -> None:
        requests = request[3].requests
        if request in requests:
            requests.remove(request)
            self._withdrawn += 1
            if self._withdrawn > 64 + (len(self._heap) + len(self._far)) // 2:
                for heap in (self._heap, self._far):
                    heap[:] = {kept for kept in heap if kept in kept[3].requests}
                    heapify(heap)
                self._withdrawn = 0

    def withdraw_all(self, task: Task) -> None:
        for request in list(task.requests):
            self.withdraw(request)

    def earliest(self) -> Tag | None:
        """The deadline: the first request that still stands."""
        heap = self._heap
        if len(heap) > self._most_near:
            self._set_far_ones_apart()
        while heap or (self._far and self._bring_near()):
            request = heap[0]
            if request in request[3].requests:
                return request[0], request[1]
            heappop(heap)
        return None

    def take_due(self) -> list[Task]:
        """Serve the requests for this instant: mark their tasks as due, and return them."""
        due: list[Task] = []
        heap, ticks, microstep = self._heap, self.ticks, self.microstep
        if self.trial or microstep < self.floor:
            return due
        while heap or (self._far_from <= ticks and self._bring_near()):
            request = heap[0]
            if request[0] > ticks or (request[0] == ticks and request[1] > microstep):
                break
            heappop(heap)
            task = request[3]
            if request in task.requests:
                task.requests.remove(request)
                if not task.due:
                    task.due = True
                    due.append(task)
        return due

    def serve_next(self, until: float, last_microstep: int) -> Task | tuple[Task, ...] | None:
        """Advance to the earliest request, and give the task that is then due, or the tasks.

        This is `earliest`, `advance` and `take_due` in one call, for the usual case. None, with
        time where it was, for any other, and past tick `until` or `last_microstep`.
        """
        heap = self._heap
        while heap and self.on_advance is None:
            ticks, microstep, _, task = request = heap[0]
            if ticks <= self.ticks:
                ticks, microstep = self.ticks, max(microstep, self.microstep + 1)
                if microstep > last_microstep:
                    break
            elif ticks > until:
                break
            elif microstep < self.floor:
                microstep = self.floor
            heappop(heap)
            try:
                task.requests.remove(request)
            except KeyError:  # it was withdrawn
                continue
            self.ticks, self.microstep, task.due = ticks, microstep, True
            return (task, *self.take_due()) if heap and heap[0][0] <= ticks else task
        return None

    def _set_far_ones_apart(self) -> None:
        heap = self._heap
        heap.sort()
        self._far_from = heap[_NEAR][0]
        while heap and heap[-1][0] >= self._far_from:
            heappush(self._far, heap.pop())

    def _bring_near(self) -> bool:
        """Refill the empty near heap. The requests of one tick are never parted."""
        heap, far = self._heap, self._far
        while far and (len(heap) < _NEAR or far[0][0] == heap[-1][0]):
            heap.append(heappop(far))
        self._far_from = far[0][0] if far else math.inf
        self._most_near = 2 * max(len(heap), _NEAR)
        return bool(heap)

    def advance(self, ticks: int, microstep: int = 0) -> None:
        """Go to `(ticks, microstep)`, or to the next microstep if that is not in the future."""
        if ticks > self.ticks:
            self.ticks, self.microstep = ticks, microstep
        elif microstep > self.microstep:
            self.microstep = microstep
        else:
            self.microstep += 1
        if self.on_advance is not None:
            self.on_advance()
