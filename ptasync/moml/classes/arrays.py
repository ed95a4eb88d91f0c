"""Ptolemy II's classes for arrays and matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.classes.joining import Joining
from ptasync.moml.inference import (
    Types,
    array_of_input,
    element_of_input,
    like_elements,
    like_input,
)
from ptasync.moml.table import one_of, parameter, ptolemy
from ptasync.moml.values import Array, Matrix, array_of


def _array(token: Any) -> Array:
    if not isinstance(token, Array):
        raise TypeError(f"it needs an array, and got {values.to_text(token)}.")
    return token


def _matrix(token: Any) -> Matrix:
    return token if isinstance(token, Matrix) else Matrix([[token]])


def _spread(items: Iterable[Any], output: Output[Any]) -> None:
    for lane, item in zip(output, items, strict=False):
        lane.set(item)


@ptolemy("actor.lib.ArrayAppend")
class ArrayAppend(Actor):
    input = Input[Any](multi=True)
    output = Output[Array]()

    def fire(self) -> None:
        if parts := self.input.values:
            filled = [part for part in map(_array, parts) if len(part)]
            self.output.set(Array(chain.from_iterable(filled)) if filled else parts[0])


@ptolemy("actor.lib.ArraySort")
class ArraySort(Actor):
    input = Input[Any]()
    output = Output[Array]()
    allow_duplicates: bool = parameter("true")
    ascending: bool = parameter("true")

    def fire(self) -> None:
        if self.input.present:
            items = sorted(_array(self.input.value), reverse=not self.ascending)
            if not self.allow_duplicates:
                items = [item for item, _ in groupby(items)]
            self.output.set(Array(items) if items else self.input.value)


@ptolemy("actor.lib.ArrayToElements", infer=element_of_input)
class ArrayToElements(Actor):
    input = Input[Any]()
    output = Output[Any](multi=True)

    def fire(self) -> None:
        if self.input.present:
            _spread(_array(self.input.value), self.output)


@ptolemy("actor.lib.ElementsToArray", infer=array_of_input)
class ElementsToArray(Joining):
    input = Input[Any](multi=True)
    output = Output[Any]()

    def needs(self) -> list[Input[Any]]:
        return [lane for lane in self.input if lane.connected]

    def join(self, tokens: list[Any]) -> None:
        self.output.set(Array(tokens))


def _updated_types(types: Types) -> None:
    types.at_least("output", types["input"], array_of(types.parameter("value")))


@ptolemy("actor.lib.ArrayUpdate", infer=_updated_types)
class ArrayUpdate(Actor):
    """An index outside the array changes nothing."""

    input = Input[Any]()
    output = Output[Array]()
    index: int = parameter("0", port=True)
    value: Any = parameter("1", port=True)

    def fire(self) -> None:
        if self.input.present:
            items = enumerate(_array(self.input.value))
            self.output.set(Array(self.value if i == self.index else x for i, x in items))


@ptolemy("actor.lib.LookupTable", infer=like_elements("table"))
class LookupTable(Actor):
    """An index outside the table gives no output."""

    input = Input[int]()
    output = Output[Any]()
    table: Array = parameter("{0, 1}", convert=lambda t: Array([]) if t is None else _array(t))

    def fire(self) -> None:
        if self.input.present and 0 <= self.input.value < len(self.table):
            self.output.set(self.table[self.input.value])


@ptolemy("actor.lib.SubMatrix", infer=like_input())
class SubMatrix(Actor):
    input = Input[Any]()
    output = Output[Matrix]()
    row: int = parameter("0", port=True)
    column: int = parameter("0", port=True)
    row_span: int = parameter("1", port=True)
    column_span: int = parameter("1", port=True)

    def fire(self) -> None:
        if self.input.present:
            matrix = _matrix(self.input.value)
            height, width = matrix.shape
            bottom, right = self.row + self.row_span, self.column + self.column_span
            if not (0 <= self.row < bottom <= height and 0 <= self.column < right <= width):
                raise IndexError(
                    f"a {height} by {width} matrix has no {self.row_span} by {self.column_span} "
                    f"block at row {self.row}, column {self.column}."
                )
            rows = matrix.rows[self.row : bottom]
            self.output.set(Matrix([row[self.column : right] for row in rows]))


@ptolemy("actor.lib.VectorAssembler", declared={"input": "double", "output": "[double]"})
class VectorAssembler(ElementsToArray):
    is_column: bool = parameter("true")

    def join(self, tokens: list[Any]) -> None:
        self.output.set(Matrix([[token] for token in tokens] if self.is_column else [tokens]))


@ptolemy("actor.lib.VectorDisassembler", declared={"input": "[double]"})
class VectorDisassembler(Actor):
    input = Input[Any]()
    output = Output[float](multi=True)

    def fire(self) -> None:
        if self.input.present:
            matrix = _matrix(self.input.value)
            if 1 not in matrix.shape:
                height, width = matrix.shape
                raise ValueError(f"it needs one row or one column, and got {height} by {width}.")
            _spread(chain.from_iterable(matrix.rows), self.output)


# The threshold that lies a given amount above a level (direction 1) or below it (-1).
_Scale = Callable[[float, float, int], float]
_SCALES: dict[str, _Scale] = {
    "absolute": lambda level, amount, direction: amount,
    "relative linear": lambda level, amount, direction: level + direction * amount,
    "relative amplitude decibels": lambda level, db, direction: level * 10 ** (direction * db / 20),
    "relative power decibels": lambda level, db, direction: level * 10 ** (direction * db / 10),
}


@ptolemy(
    "actor.lib.ArrayPeakSearch",
    declared={
        "input": "arrayType(double)",
        "peakValues": "arrayType(double)",
        "peakIndices": "arrayType(int)",
    },
)
class ArrayPeakSearch(Actor):
    """A peak counts once the samples have dipped after it. With none, the start is reported.

    This does what Ptolemy II does, not what its manual says: "relative linear" is a difference,
    a search never runs backwards, and one peak more than the maximum may be reported.
    """

    input = Input[Any]()
    peak_values = Output[Array]()
    peak_indices = Output[Array]()
    dip: float = parameter("0.0", convert=float)
    squelch: float = parameter("-10.0", convert=float)
    scale: _Scale = parameter("absolute", text=True, convert=one_of(_SCALES))
    start_index: int = parameter("0", port=True)
    end_index: int = parameter("MaxInt", port=True)
    maximum_number_of_peaks: int = parameter("MaxInt", convert=int)

    def fire(self) -> None:
        if not self.input.present:
            return
        token = self.input.value
        samples = list(token) if isinstance(token, Array) else [token]
        found: list[int] = []
        if samples:
            first, last = (
                min(max(int(i), 0), len(samples) - 1) for i in (self.start_index, self.end_index)
            )
            peaks = self._peaks(samples, range(first, last + 1))
            found = list(islice(peaks, max(self.maximum_number_of_peaks, 0) + 1)) or [first]
        self.peak_values.set(Array(samples[index] for index in found))
        self.peak_indices.set(Array(map(values.Int, found)))

    def _peaks(self, samples: Sequence[float], span: range) -> Iterator[int]:
        floor = self.scale(max(samples), self.squelch, -1)
        summit: int | None = span.start  # None in a valley, whose lowest sample so far is `trough`
        trough = 0.0
        for index in span:
            sample = samples[index]
            if summit is None:
                trough = min(trough, sample)
                if sample > max(floor, self.scale(trough, self.dip, 1)):
                    summit = index
                continue
            if sample > max(floor, samples[summit]):
                summit = index
            if samples[summit] > floor and sample < self.scale(samples[summit], self.dip, -1):
                yield summit
                summit, trough = None, sample
