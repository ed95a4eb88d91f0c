"""Recorders, displays and plotters: all keep their tokens, and a plotter says how to show them."""

from __future__ import annotations

import math
from typing import Any

from ptasync.actors import sinks
from ptasync.actors.blocks import Declined
from ptasync.kernel.port import Input
from ptasync.moml.binding import Loaded
from ptasync.moml.converting import changes
from ptasync.moml.table import define, ptolemy

_GUI = "actor.lib.gui."
_SPACING = {"xInit": "0.0", "xUnit": "1.0"}
_XY_NAMES = {"xInput": "inputX", "yInput": "inputY"}


class Recorder(sinks.MultiRecorder, Loaded):
    def fire_block(self, count: int) -> None:
        super().fire_block(count)
        lanes: list[Any] = self.lowlevel.task.inputs
        if any(lane.present and changes(lane, lane.batch.tokens(slice(1))[0]) for lane in lanes):
            raise Declined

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

    def plot_style(self) -> sinks.PlotStyle:
        return self._style("timed")


@ptolemy(f"{_GUI}SequencePlotter", f"{_GUI}SequenceScope", parameters=_SPACING)
class SequencePlotter(Recorder):
    """Its tokens are plotted `xUnit` apart, from `xInit` on."""

    def plot_style(self) -> sinks.PlotStyle:
        return self._style("sequence", self._number("xInit"), self._number("xUnit"))


@ptolemy(f"{_GUI}ArrayPlotter", parameters=_SPACING)
class ArrayPlotter(Recorder):
    """The elements of its last array are plotted `xUnit` apart, from `xInit` on."""

    def plot_style(self) -> sinks.PlotStyle:
        return self._style("array", self._number("xInit"), self._number("xUnit"))


@ptolemy(f"{_GUI}BarGraph")
class BarGraph(Recorder):
    """The elements of its last array are plotted as bars."""

    def plot_style(self) -> sinks.PlotStyle:
        return self._style("bars")


@ptolemy(f"{_GUI}HistogramPlotter", parameters={"binWidth": "1.0", "binOffset": "0.5"})
class HistogramPlotter(Recorder):
    """Its tokens are counted in bins of `binWidth`, one of which is centred on `binOffset`."""

    def plot_style(self) -> sinks.PlotStyle:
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
                self.keep(index, (x.value, y.value))

    def plot_style(self) -> sinks.PlotStyle:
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
