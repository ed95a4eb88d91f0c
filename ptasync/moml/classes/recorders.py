"""Recorders, displays and plotters: all keep their tokens, and a plotter says how to show them."""

from __future__ import annotations

import math
from collections import deque
from itertools import islice
from typing import Any, Self

from ptasync.actors import sinks
from ptasync.kernel.declaration import traits
from ptasync.kernel.port import Input
from ptasync.moml.binding import Loaded
from ptasync.moml.table import define, ptolemy

_GUI = "actor.lib.gui."
_SPACING = {"xInit": "0.0", "xUnit": "1.0"}
_XY_NAMES = {"xInput": "inputX", "yInput": "inputY"}


@traits(saved=("_after_gaps", "_log", "_lanes"))
class Recorder(sinks.Recorder[Any], Loaded):
    """Keeps the tokens of all its channels, in the order of the channels at each firing."""

    input = Input[Any](multi=True)

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._forget_lanes()
        return self

    def _forget_lanes(self) -> None:
        self._lanes: deque[int] = deque()  # the channel of each token in the log

    def preinitialize(self) -> None:
        super().preinitialize()
        self._lanes = deque(
            self._lanes if self.lowlevel.task.initialized else (), maxlen=self.limit
        )

    def postfire(self) -> None:
        for index, lane in enumerate(self.lowlevel.task.inputs):
            for token in lane.values:
                self._keep(index, token)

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

    def _keep(self, lane: int, token: Any) -> None:
        timeline = self.lowlevel.task.timeline
        self._log.append((timeline.ticks, timeline.microstep, token))
        self._lanes.append(lane)
        self._note_gap(lane)

    def _by_channel(self) -> list[list[tuple[float, int, Any]]]:
        channels: list[list[Any]] = [[] for _ in range(max(self._lanes, default=0) + 1)]
        for lane, event in zip(self._lanes, self.events, strict=True):
            channels[lane].append(event)
        return channels

    def _style(self, kind: sinks.PlotKind, origin: float = 0, unit: float = 1) -> sinks.PlotStyle:
        names = (self.origin.source.text("legend") or "").split(",")
        return sinks.PlotStyle(kind, tuple(name.strip() for name in names), origin, unit)

    def _number(self, name: str) -> float:
        value = self.origin.scope[name]
        if not isinstance(value, int | float) or not math.isfinite(value):
            source = self.origin.source
            raise source.place.error(f"{source.full_name}.{name} must be a number, not {value!r}.")
        return float(value)


@ptolemy(f"{_GUI}TimedPlotter", f"{_GUI}TimedScope", f"{_GUI}RealTimePlotter")
class TimedPlotter(Recorder):
    """Its tokens are plotted against model time."""

    def _plot_style(self) -> sinks.PlotStyle:
        return self._style("timed")


@ptolemy(f"{_GUI}SequencePlotter", f"{_GUI}SequenceScope", parameters=_SPACING)
class SequencePlotter(Recorder):
    """Its tokens are plotted `xUnit` apart, from `xInit` on."""

    def _plot_style(self) -> sinks.PlotStyle:
        return self._style("sequence", self._number("xInit"), self._number("xUnit"))


@ptolemy(f"{_GUI}ArrayPlotter", parameters=_SPACING)
class ArrayPlotter(Recorder):
    """The elements of its last array are plotted `xUnit` apart, from `xInit` on."""

    def _plot_style(self) -> sinks.PlotStyle:
        return self._style("array", self._number("xInit"), self._number("xUnit"))


@ptolemy(f"{_GUI}BarGraph")
class BarGraph(Recorder):
    """The elements of its last array are plotted as bars."""

    def _plot_style(self) -> sinks.PlotStyle:
        return self._style("bars")


@ptolemy(f"{_GUI}HistogramPlotter", parameters={"binWidth": "1.0", "binOffset": "0.5"})
class HistogramPlotter(Recorder):
    """Its tokens are counted in bins of `binWidth`, one of which is centred on `binOffset`."""

    def _plot_style(self) -> sinks.PlotStyle:
        width = abs(self._number("binWidth"))
        return self._style("histogram", self._number("binOffset") - width / 2, width)


@ptolemy(f"{_GUI}XYPlotter", f"{_GUI}XYScope", f"{_GUI}ArrayPlotterXY", old_names=_XY_NAMES)
class XYPlotter(Recorder):
    """Keeps a pair (x, y) for each channel."""

    input_x = Input[Any](multi=True)
    input_y = Input[Any](multi=True)

    def postfire(self) -> None:
        for index, (x, y) in enumerate(zip(self.input_x, self.input_y, strict=False)):
            if x.present and y.present:
                self._keep(index, (x.value, y.value))

    def _plot_style(self) -> sinks.PlotStyle:
        return self._style("xy")


define(
    "actor.lib.Recorder",
    actor=Recorder,
    parameters={"capacity": "-1"},
    rename={"capacity": "limit"},
    convert={"capacity": lambda capacity: None if capacity < 0 else int(capacity)},
)
define(
    *(f"{_GUI}{name}" for name in ("Display", "MatrixViewer", "MonitorValue")),
    "actor.lib.MonitorValue",
    "domains.sr.lib.NonStrictDisplay",
    "domains.sr.lib.gui.NonStrictDisplay",
    actor=Recorder,
)
