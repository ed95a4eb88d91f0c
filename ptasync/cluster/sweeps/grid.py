"""The points of a sweep, in the order of its table."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy

from ptasync.kernel.errors import ModelError, excerpt, listing, require_count

MOST_POINTS = 1_000_000
OWN_COLUMNS = ("seed", "reason", "time", "error")


class GridError(ModelError):
    """What a sweep was asked for is wrong, rather than its model."""


def ambiguous(name: str, owners: Sequence[str]) -> GridError:
    choices = listing(sorted(f"{owner}.{name}" for owner in owners))
    return GridError(f"{name}: several actors have that parameter. Write one of: {choices}.")


class Typed(str):
    """A value from the command line, which is read once its parameter is known."""


class Grid:
    """Every combination of values and seeds. The first setting varies slowest, the seed fastest."""

    def __init__(self, settings: Mapping[str, Any], seeds: int | Iterable[int]) -> None:
        if not isinstance(settings, Mapping) or not all(isinstance(n, str) and n for n in settings):
            raise GridError(
                f'settings map names to values, as in {{"gain": [1, 2]}}, not {excerpt(settings)}.'
            )
        self.seeds = _seeds(seeds)
        self.axes: dict[str, list[Any]] = {}
        for name, values in settings.items():
            if name in OWN_COLUMNS:
                fix = "Seeds have an option of their own. " if name == "seed" else ""
                raise GridError(
                    f"{name}: the table has a column of that name already. {fix}"
                    "For a parameter, give its full name."
                )
            self.axes[name] = _values(name, values)
            if len(self) > MOST_POINTS:
                raise _too_large()

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values())) * len(self.seeds)

    def point(self, number: int) -> tuple[dict[str, Any], int]:
        number, seed = divmod(number, len(self.seeds))
        chosen = {}
        for name, values in reversed(self.axes.items()):
            number, place = divmod(number, len(values))
            chosen[name] = values[place]
        return dict(reversed(chosen.items())), self.seeds[seed]


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, numpy.ndarray) and values.ndim == 0:
        values = values.item()
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        values = [values]
    if isinstance(values, set | frozenset):
        raise GridError(f"{name}: a set has no order, and the table needs one. Give a list.")
    listed = list(itertools.islice(values, MOST_POINTS + 1))
    if len(listed) > MOST_POINTS:
        raise _too_large()
    if not listed:
        raise GridError(f"{name}: it has no values. Give at least one.")
    return [value.item() if isinstance(value, numpy.number) else value for value in listed]


def _seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        require_count("sweep", "seeds", seeds)
        seeds = range(seeds)
    try:
        return [operator.index(seed) for seed in _values("seeds", seeds)]
    except TypeError:
        raise GridError(f"seeds is a count or whole numbers, not {excerpt(seeds)}.") from None


def _too_large() -> GridError:
    return GridError(
        f"the sweep has more than {MOST_POINTS:,} points, which is the most that one may have. "
        "Give fewer values or seeds, or split it."
    )
