"""The classes of `domains.sdf.lib` whose rates follow from their parameters."""

from __future__ import annotations

from dataclasses import field
from itertools import accumulate, pairwise, product
from typing import Any

from ptasync.actors.filters import CustomFIR
from ptasync.directors.sdf import SDF
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import traits
from ptasync.moml.binding import Loaded
from ptasync.moml.inference import Types, array_of_input, element_of_input
from ptasync.moml.table import parameter, ptolemy
from ptasync.moml.values import (
    UNKNOWN,
    Array,
    Matrix,
    element_of,
    lub,
    multiply,
    zero,
)


def _whole(name: str, value: Any, least: int = 1, below: int | None = None) -> int:
    if not isinstance(value, int) or value < least or (below is not None and value >= below):
        bounds = f"{least} or more" if below is None else f"from {least} to {below - 1}"
        raise ValueError(f"{name} must be a whole number, {bounds}, not {value}.")
    return int(value)


@traits(varies_rates=True)
class _Rated(Loaded):
    """`set_rates` is called whenever a parameter may have changed."""

    input = Input[Any]()
    output = Output[Any]()
    _sets_rates = True

    def set_rates(self) -> None:
        raise NotImplementedError

    def preinitialize(self) -> None:
        self.set_rates()

    def initialize(self) -> None:
        self.set_rates()

    def changed(self, name: str) -> None:
        self.set_rates()


@ptolemy("domains.sdf.lib.Repeat")
class Repeat(_Rated):
    """Each block of tokens, `numberOfTimes` times over."""

    number_of_times: int = parameter("2", port=True)
    block_size: int = parameter("1")

    def set_rates(self) -> None:
        self.input.rate = _whole("blockSize", self.block_size)
        self.output.rate = self.input.rate * _whole("numberOfTimes", self.number_of_times, 0)

    def fire(self) -> None:
        for token in self.input.values * int(self.number_of_times):
            self.output.set(token)


@ptolemy("domains.sdf.lib.UpSample")
class UpSample(_Rated):
    """Of every `factor` outputs, number `phase` is the input and the others are zero."""

    factor: int = parameter("2")
    phase: int = parameter("factor-1")

    def set_rates(self) -> None:
        self.output.rate = _whole("factor", self.factor)

    def fire(self) -> None:
        if self.input.present:
            phase, token = _whole("phase", self.phase, 0, self.factor), self.input.value
            for place in range(self.factor):
                self.output.set(token if place == phase else zero(token))


@ptolemy("domains.sdf.lib.DownSample")
class DownSample(_Rated):
    """Of every `factor` inputs, the one that is `phase` before the last."""

    factor: int = parameter("2")
    phase: int = parameter("0")

    def set_rates(self) -> None:
        self.input.rate = _whole("factor", self.factor)

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.input.values[-1 - _whole("phase", self.phase, 0, self.factor)])


def _filtered_type(types: Types) -> None:
    if types["input"] != UNKNOWN:
        types.at_least("output", lub(types["input"], element_of(types.parameter("taps"))))


@ptolemy("domains.sdf.lib.FIR", infer=_filtered_type)
class FIR(_Rated, CustomFIR):
    """`decimationPhase` counts back from the latest sample, as DownSample's `phase` does."""

    decimation: int = parameter("1")
    decimation_phase: int = parameter("0")
    interpolation: int = parameter("1")
    taps: Any = parameter("{1.0}")

    def set_rates(self) -> None:
        if not isinstance(self.taps, Array) or not len(self.taps):
            raise ValueError(f"taps must be an array with an element, not {self.taps}.")
        up, down = (
            _whole("interpolation", self.interpolation),
            _whole("decimation", self.decimation),
        )
        back = _whole("decimationPhase", self.decimation_phase, 0, down)
        self.design(list(self.taps), up, down, down - 1 - back)

    def zero(self, sample: Any) -> Any:
        return zero(multiply(self.taps[0], sample))


@ptolemy("domains.sdf.lib.ArrayToSequence", infer=element_of_input)
class ArrayToSequence(_Rated):
    """The elements of each array, one by one."""

    array_length: int = parameter("1")
    enforce_array_length: bool = parameter("true")

    def set_rates(self) -> None:
        self.output.rate = _whole("arrayLength", self.array_length, 0)

    def fire(self) -> None:
        if self.input.present:
            array = self.input.value
            if self.enforce_array_length and len(array) != self.array_length:
                raise ValueError(
                    f"arrayLength is {self.array_length}, but the input has {len(array)} elements."
                )
            for element in array:
                self.output.set(element)


@ptolemy("domains.sdf.lib.SequenceToArray", infer=array_of_input)
class SequenceToArray(_Rated):
    """An array of every `arrayLength` tokens. In PN, its port is read once for each array."""

    output = Output[Any](multi=True)
    array_length: int = parameter("1", port=True)
    held: list[Any] = field(default_factory=list, init=False)

    def set_rates(self) -> None:
        length = _whole("arrayLength", self.array_length, 0)
        scheduled = isinstance(self.lowlevel.task.level.director, SDF)
        self.input.rate = length if scheduled else 1
        self.origin.ports["arrayLength"].rate = int(scheduled or not self.held)

    def _complete(self) -> bool:
        return len(self.held) + len(self.input.values) >= self.array_length

    def fire(self) -> None:
        if self._complete():
            self.output.set(Array((self.held + self.input.values)[: self.array_length]))

    def postfire(self) -> None:
        used = self.array_length if self._complete() else 0
        self.held += self.input.values
        del self.held[:used]
        self.set_rates()


def _spans(sizes: Any) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(map(int, sizes), initial=0))]


@ptolemy("domains.sdf.lib.MatrixSplit")
class MatrixSplit(_Rated):
    """The tiles of a matrix, row by row. Beyond its edges are zeros."""

    row_split: Any = parameter("{1}")
    column_split: Any = parameter("{1}")

    def set_rates(self) -> None:
        for size in (*self.row_split, *self.column_split):
            _whole("each element of rowSplit and columnSplit", size)
        self.output.rate = len(self.row_split) * len(self.column_split)

    def fire(self) -> None:
        if self.input.present:
            cells, (height, width) = self.input.value.rows, self.input.value.shape
            blank = zero(cells[0][0])
            for rows in _spans(self.row_split):
                for columns in _spans(self.column_split):
                    tile = [
                        [cells[r][c] if r < height and c < width else blank for c in columns]
                        for r in rows
                    ]
                    self.output.set(Matrix(tile))


@ptolemy("domains.sdf.lib.MatrixJoin")
class MatrixJoin(_Rated):
    """Lays tiles row by row, on the grid that the top row and the left column make.

    Gaps are zero, and where tiles overlap the later one shows.
    """

    rows: int = parameter("1")
    columns: int = parameter("1")

    def set_rates(self) -> None:
        self.input.rate = _whole("rows", self.rows) * _whole("columns", self.columns)

    def fire(self) -> None:
        if tiles := self.input.values:
            down = _spans(tile.shape[0] for tile in tiles[:: self.columns])
            across = _spans(tile.shape[1] for tile in tiles[: self.columns])
            cells = {
                (r, c): value
                for tile, (rows, columns) in zip(tiles, product(down, across), strict=True)
                for r, row in enumerate(tile.rows, rows.start)
                for c, value in enumerate(row, columns.start)
            }
            blank, height, width = zero(cells[0, 0]), down[-1].stop, across[-1].stop
            self.output.set(
                Matrix([[cells.get((r, c), blank) for c in range(width)] for r in range(height)])
            )
