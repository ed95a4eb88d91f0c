"""Actors that consume tokens."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, Literal, Self

import numpy as np

from ptasync.actors._parameters import as_count
from ptasync.actors._streaming import require_function
from ptasync.actors.blocks import Block, Declined, as_block
from ptasync.directors.continuous import has_solver
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, T
from ptasync.lowlevel import Resolution, traits

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ptasync.lowlevel import Level

PlotKind = Literal["auto", "timed", "sequence", "xy", "histogram", "array", "bars"]


@dataclass(frozen=True)
class PlotStyle:
    """How a recorder wants to be plotted. A sequence or a histogram's bins begin at `origin`."""

    kind: PlotKind = "auto"
    legend: tuple[str, ...] = ()
    origin: float = 0.0
    unit: float = 1.0


class Gaps:
    """Finds the tokens that follow an absence. Under a solver, they begin a new piece of curve."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._last: dict[int, int] = {}  # by lane, the instant of its latest token

    def precede(self, lane: int = 0) -> bool:
        """Ask once for each token, as it comes."""
        owner = self._level.owner
        instant = ((owner and owner.inner) or self._level.engine.outside.top).iterations
        last, self._last[lane] = self._last.get(lane, instant), instant
        return not 0 <= instant - last <= 1


class Discard(Actor):
    """Consumes tokens and does nothing with them."""

    input = Input[Any]()


@traits(saved=("_after_gaps", "_log"))
class Recorder(Actor, Generic[T]):
    """Keeps the tokens of one run with their times: all of them, or the latest `limit`."""

    input = Input[T]()
    limit: int | None = None

    # Not fields: resetting a mode must not erase what was recorded in it.
    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._make_empty()
        return self

    def _make_empty(self) -> None:
        self._recent: deque[tuple[int, int, T]] = deque()
        self._older: list[Block | list[tuple[int, int, T]]] = []  # blocks, and what came between
        self._after_gaps: deque[tuple[int, float, int]] = deque()  # lane, time, microstep
        self._gaps: Gaps | None = None
        self._resolution = Resolution(1)

    @property
    def _log(self) -> deque[tuple[int, int, T]]:
        """(ticks, microstep, token) for each token."""
        while self._older:
            piece = self._older.pop()
            self._recent.extendleft(
                reversed([*piece.entries()] if isinstance(piece, Block) else piece)
            )
        return self._recent

    @_log.setter
    def _log(self, entries: deque[tuple[int, int, T]]) -> None:
        """A saved log comes with the limit of the run that saved it, so apply this run's."""
        limit = None if self.limit is None else as_count("Recorder", "limit", self.limit, least=0)
        self._recent, self._older = deque(entries, maxlen=limit), []
        self._after_gaps = deque(self._after_gaps if self._recent else (), maxlen=limit)

    def preinitialize(self) -> None:
        self._log = self._log if self.lowlevel.task.initialized else deque()
        self._resolution = self.lowlevel.task.timeline.resolution
        level = self.lowlevel.task.level
        continuous = has_solver(level)  # None: as the level around it is
        sampled = continuous is False or (continuous is None and level.owner is None)
        self._gaps = None if sampled else Gaps(level)

    def postfire(self) -> None:
        if self.input.present:
            timeline = self.lowlevel.task.timeline
            self._recent.append((timeline.ticks, timeline.microstep, self.input.token))
            if self._gaps is not None:
                self._note_gap(0)

    def fire_block(self, count: int) -> None:
        if self._gaps is not None:
            raise Declined

    def postfire_block(self, count: int) -> None:
        block: Any = self.input.batch
        if self.limit is not None:
            self._recent.extend(block.entries(max(count - int(self.limit), 0)))
            return
        if self._recent:
            self._older.append(list(self._recent))
            self._recent.clear()
        self._older.append(replace(block, array=block.array.copy()))

    def _note_gap(self, lane: int) -> None:
        if self._gaps is not None and self._gaps.precede(lane):
            timeline = self.lowlevel.task.timeline
            self._after_gaps.append((lane, timeline.seconds, max(timeline.microstep, 0)))

    @property
    def values(self) -> list[T]:
        values: list[T] = []
        for piece in (*self._older, self._recent):
            values += piece if isinstance(piece, Block) else [value for _, _, value in piece]
        return values

    @property
    def times(self) -> list[float]:
        return [self._resolution.seconds(ticks) for ticks, _, _ in self._log]

    @property
    def events(self) -> list[tuple[float, int, T]]:
        """(time, microstep, value) for each token."""
        seconds = self._resolution.seconds
        return [(seconds(ticks), max(step, 0), value) for ticks, step, value in self._log]

    def to_numpy(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The times and the values, with a row for each token.

        Tokens that are not all numbers, all text or all arrays of one shape stay objects.
        """
        if self._older:
            with suppress(Declined):
                return self._from_blocks()
        tokens = self.values
        try:
            values = np.array(tokens)
            # numpy would turn the numbers among texts into text.
            plain = values.dtype.kind not in "US" or all(type(t) is str for t in tokens)
        except ValueError:
            plain = False
        if not plain:
            values = np.fromiter(tokens, object, len(tokens))
        return np.array(self.times, float), values

    def _from_blocks(self) -> tuple[NDArray[Any], NDArray[Any]]:
        times, values = [], []
        for piece in filter(None, (*self._older, self._recent)):
            if not isinstance(piece, Block):
                ticks = [ticks for ticks, _, _ in piece]
                piece = replace(as_block(token for _, _, token in piece), ticks=ticks)
            seconds = list(map(self._resolution.seconds, piece.ticks))
            times.append(np.repeat(seconds, len(piece) // len(seconds)))
            values.append(piece.array)
        if any(array.dtype == object for array in values):
            raise Declined
        return np.concatenate(times), np.concatenate(values)


@traits(saved=("_after_gaps", "_log", "_lanes"))
class MultiRecorder(Recorder[Any]):
    """Keeps the tokens of all its input lanes, in the order of the lanes at each firing."""

    input = Input[Any](multi=True)

    def _make_empty(self) -> None:
        super()._make_empty()
        self._lanes: deque[int] = deque()  # of each token in the log

    def preinitialize(self) -> None:
        super().preinitialize()
        kept = self._lanes if self.lowlevel.task.initialized else ()
        self._lanes = deque(kept, maxlen=self.limit)

    def postfire(self) -> None:
        for index, lane in enumerate(self.lowlevel.task.inputs):
            for token in lane.values:
                self.keep(index, token)

    def postfire_block(self, count: int) -> None:
        lanes: list[Any] = self.lowlevel.task.inputs
        streams = [(n, p.batch.entries(), p.rate) for n, p in enumerate(lanes) if p.present]
        log = self._log
        if len(streams) == 1:
            log.extend(streams[0][1])
        for _ in range(count if len(streams) > 1 else 0):
            for _, entries, rate in streams:
                log.extend(islice(entries, rate))
        self._lanes.extend([index for index, _, rate in streams for _ in range(rate)] * count)

    def keep(self, lane: int, token: Any) -> None:
        timeline = self.lowlevel.task.timeline
        self._log.append((timeline.ticks, timeline.microstep, token))
        self._lanes.append(lane)
        self._note_gap(lane)

    def plot_style(self) -> PlotStyle:
        return PlotStyle()


def events_by_lane(recorder: Recorder[T]) -> list[list[tuple[float, int, T]]]:
    if not isinstance(recorder, MultiRecorder):
        return [recorder.events]
    lanes: list[list[Any]] = [[] for _ in range(max(recorder._lanes, default=0) + 1)]
    for lane, event in zip(recorder._lanes, recorder.events, strict=True):
        lanes[lane].append(event)
    return lanes


def events_after_gaps(recorder: Recorder[Any]) -> Collection[tuple[int, float, int]]:
    """Under a solver: the lane, time and microstep of each token that follows an absence."""
    return recorder._after_gaps


class Stop(Actor, Generic[T]):
    """Ends the run, once the instant is complete, at the first token for which `f` is true.

    The result's reason is "stopped". Under PN, how far the other actors get is not determined.
    """

    input = Input[T]()
    f: Callable[[T], object] = bool

    def preinitialize(self) -> None:
        require_function("f", self.f, optional=False)

    def postfire(self) -> None:
        if self.input.present and self.f(self.input.token):
            self.lowlevel.task.engine.conclude()


class Assert(Actor, Generic[T]):
    """Fails the run, with `message` and the token, at the first one for which `f` is false.

    It does not look at the values that a solver only tries.
    """

    input = Input[T]()
    f: Callable[[T], object] = bool
    message: str = "the assertion does not hold"

    def preinitialize(self) -> None:
        require_function("f", self.f, optional=False)

    def postfire(self) -> None:
        if self.input.present and not self.f(self.input.token):
            raise AssertionError(f"{self.message}, for {self.input.token!r}")
