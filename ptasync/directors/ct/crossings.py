"""Finds the first tick in a step at which a watched value changes sign."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from itertools import pairwise

from ptasync.kernel.continuous import Watcher

Gaps = Sequence[float | None]

# Uneven, so that no periodic signal can look the same at all of them.
_PROBES = (0.0, 0.21, 0.5, 0.77, 1.0)
_MOST_SAMPLES = 400


class Scan:
    """One step's search. `sample` gives every watcher's value a number of ticks into the step.

    Comparing the ends of a step is not enough, since a signal may cross and come back. So the
    step is split until, on each piece, each signal is monotonic or clear of zero.
    """

    def __init__(self, watchers: Sequence[Watcher], sample: Callable[[int], Awaitable[Gaps]]):
        self._watchers = watchers
        self._sample = sample
        self._seen: dict[int, Gaps] = {}
        self.was_split = False
        self.located: Watcher | None = None

    async def first(self, at_start: Gaps, ticks: int) -> int | None:
        """Where the step must end, or None if it can be taken whole."""
        self._seen[0] = at_start
        pieces = [(0, ticks)]
        while pieces:
            low, high = pieces.pop()
            places = [low + round(probe * (high - low)) for probe in _PROBES]
            rows = [await self._at(place) for place in places]
            plain = all(map(_is_plain, zip(*rows, strict=True)))
            if not plain and high - low > 4 and len(self._seen) < _MOST_SAMPLES:
                self.was_split = True
                pieces += [(places[2], high), (low, places[2])]
                continue
            for before, after in pairwise(places):
                if (end := await self._between(before, after)) is not None:
                    return end
        return None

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
            if was and watcher._locates(rising=was < 0):
                end, self.located = await self._locate(index, low, end), watcher
        return end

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
