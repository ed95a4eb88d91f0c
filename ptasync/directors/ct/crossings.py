"""Finds the first tick in a step at which a watched value changes sign."""

from __future__ import annotations

import operator
from collections.abc import Awaitable, Callable, Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias

from ptasync.directors.continuous import Watcher
from ptasync.kernel.errors import ZenoError
from ptasync.lowlevel import Resolution, Saved

Gaps: TypeAlias = Sequence[float | None]
Crossing: TypeAlias = tuple[Watcher, bool]
"""Who watches, and whether the value rises."""

# Uneven, so that no periodic signal can look the same at all of them.
_PROBES = (0.0, 0.21, 0.5, 0.77, 1.0)
_MOST_SAMPLES = 400
_NOISE_TICKS = 1000  # a signal that takes all the samples in less than this is only noise


class Scan:
    """One step's search. `sample` gives every watcher's value a number of ticks into the step.

    Comparing the ends of a step is not enough, since a signal may cross and come back. So the
    step is split until, on each piece, each signal is monotonic or clear of zero.
    """

    def __init__(self, watchers: Sequence[Watcher], sample: Callable[[int], Awaitable[Gaps]]):
        self._watchers = watchers
        self._sample = sample
        self._seen: dict[int, Gaps] = {}
        self._switched = False  # a two-valued signal has changed
        self.widest = 0  # the longest piece that needed no splitting
        self.crossing: Crossing | None = None

    async def first(self, ticks: int) -> int:
        """How many of the step's ticks can be taken."""
        pieces = [(0, ticks)]
        while pieces:
            low, high = pieces.pop()
            spent = len(self._seen) >= _MOST_SAMPLES
            if spent and low > _NOISE_TICKS:
                return low
            places = [low + round(probe * (high - low)) for probe in _PROBES[:-1]] + [high]
            rows = [await self._at(place) for place in places]
            if not (spent or high - low <= 4 or self._shows_all(rows)):
                pieces += [(places[2], high), (low, places[2])]
                continue
            widest, self.widest = self.widest, max(self.widest, high - low)
            for before, after in pairwise(places):
                if (end := await self._between(before, after)) is not None:
                    if self._switched:  # nothing is known of a guard beyond its change
                        self.widest = max(widest, (end - low) // 2)
                    return end
        return ticks

    def _shows_all(self, rows: list[Gaps]) -> bool:
        for watcher, values in zip(self._watchers, zip(*rows, strict=True), strict=True):
            if watcher.gap_is_two_valued:
                if sum(map(operator.ne, values, values[1:])) > 1:
                    return False
            elif not _is_plain(values):
                return False
        return True

    async def _at(self, place: int) -> Gaps:
        if place not in self._seen:
            self._seen[place] = await self._sample(place)
        return self._seen[place]

    async def _between(self, low: int, high: int) -> int | None:
        end = None
        for index, watcher in enumerate(self._watchers):
            was, now = self._seen[low][index], (await self._at(end or high))[index]
            if was is None or now is None or _side(was) == _side(now):
                continue
            # Every change of side ends the step, so that the watcher knows which side it is on.
            end = end or high
            if watcher.gap_is_two_valued:
                change, self._switched = await self._bisect(index, low, end), True
                if watcher.locates_crossing(rising=was < 0):
                    self.crossing = watcher, was < 0
                elif change < end:
                    self.crossing = None
                end = change
            elif was and watcher.locates_crossing(rising=was < 0):
                end, self.crossing = await self._locate(index, low, end), (watcher, was < 0)
        return end

    async def _bisect(self, index: int, low: int, high: int) -> int:
        """The first tick with the other of two values."""
        sample, was, beyond = self._sample, self._seen[low][index], self._seen[high]
        while high - low > 1:
            middle = (low + high) // 2
            gaps = await sample(middle)
            if gaps[index] == was:
                low = middle
            else:
                high, beyond = middle, gaps
        self._seen[high] = beyond
        return high

    async def _locate(self, index: int, low: int, high: int) -> int:
        """The first tick on the new side, by secants, with a bisection whenever they are slow."""
        was, now = self._seen[low][index] or 0.0, self._seen[high][index] or 0.0
        side, slow, kept = _side(was), 0, 0
        while high - low > 1:
            width = high - low
            fraction = was / (was - now) if slow < 3 and was != now else 0.5
            place = min(max(low + round(width * fraction), low + 1), high - 1)
            value = (await self._at(place))[index] or 0.0
            # Halving the end that stays twice running keeps a secant from creeping up on one side.
            if _side(value) == side:
                low, was, now, kept = place, value, now / 2 if kept > 0 else now, 1
            else:
                high, now, was, kept = place, value, was / 2 if kept < 0 else was, -1
            slow = slow + 1 if high - low > width / 2 else 0
        return high


class PileUp:
    """Raises `ZenoError` when crossings come so close that ticks can no longer tell them apart.

    Going on would be wrong, not just slow: a ball would fall through its floor.
    """

    def __init__(self, resolution: Resolution) -> None:
        self._resolution = resolution
        self._close = min(max(resolution.ticks(1e-8), 8), 64)
        self._recent: dict[Crossing, list[int]] = {}
        self._chatter: dict[Watcher, tuple[int, int]] = {}

    def note(self, crossing: Crossing, ticks: int) -> None:
        if self._converges(crossing, ticks) | self._chatters(crossing[0], ticks):
            raise ZenoError(
                f"crossings at {crossing[0].crossing_label()!r} pile up at time "
                f"{self._resolution.seconds(ticks)}, so time cannot get past it. Add a mode in "
                "which the system is at rest, or some hysteresis."
            )

    def save(self) -> Saved:
        return {
            "recent": {(w.crossing_label(), up): at for (w, up), at in self._recent.items()},
            "chatter": {w.crossing_label(): score for w, score in self._chatter.items()},
        }

    def load(self, saved: Saved, watchers: Mapping[str, Watcher]) -> None:
        self._recent = {(watchers[label], up): at for (label, up), at in saved["recent"].items()}
        self._chatter = {watchers[label]: score for label, score in saved["chatter"].items()}

    def _converges(self, crossing: Crossing, ticks: int) -> bool:
        """Whether the intervals shrink at a rate that has them vanish within two more."""
        recent = self._recent[crossing] = [*self._recent.get(crossing, ())[-3:], ticks]
        if len(recent) < 4:
            return False
        first, second, third = (after - before for before, after in pairwise(recent))
        if not first > second > third:
            return False
        return third * max(second / first, third / second) ** 2 < self._close

    def _chatters(self, watcher: Watcher, ticks: int) -> bool:
        """Whether the value keeps turning back at once, on one side of the level at least."""
        last, score = self._chatter.get(watcher, (ticks, 0))
        if ticks - last > 10_000 * self._close:
            score = 0
        score = score + 2 if ticks - last <= self._close else max(score - 1, 0)
        self._chatter[watcher] = ticks, score
        return score > 40


def _side(value: float) -> int:
    return (value > 0) - (value < 0)


def _is_plain(values: Sequence[float | None]) -> bool:
    """Whether the samples at the probes show every crossing that there is between them."""
    numbers = [value for value in values if value is not None and abs(value) < 1e300]
    if len(numbers) < len(values) or min(numbers) == max(numbers):
        return True
    first, _, middle, _, last = numbers
    a, b = 2 * (first + last) - 4 * middle, 4 * middle - 3 * first - last
    misfit = max(abs((a * x + b) * x + first - v) for x, v in zip(_PROBES, numbers, strict=True))
    if b * (2 * a + b) > 0 and min(abs(b), abs(2 * a + b)) > 20 * misfit:
        return True  # monotonic
    if a and 0 < -b / (2 * a) < 1:
        numbers.append(first - b * b / (4 * a))
    return min(numbers) > 4 * misfit or max(numbers) < -4 * misfit
