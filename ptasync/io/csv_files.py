"""CSV files, in and out."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy

from ptasync.io import _decoding, _layout
from ptasync.io._columns import TYPES
from ptasync.io._records import RecordSource
from ptasync.io._table import TableParser
from ptasync.io._values import loose, shown
from ptasync.io.files import option, require_choice
from ptasync.io.plain import cell
from ptasync.io.reading import Parser
from ptasync.io.writing import FileSink
from ptasync.kernel.port import Output


class ReadCSV(RecordSource[dict[str, Any]]):
    """Sends each row of a CSV file as a dict of numbers, dates, truth values, text and None.

    The delimiter, the header, the types, the decimal mark and the order of day and month are
    found from the file. What it leaves open is an error that names the option to give. With
    `time`, each row is sent at the model time that this column gives.
    """

    output = Output[dict[str, Any]]()
    columns: Sequence[str] | None = option(None)
    types: Mapping[str, type] | None = option(None)
    header: int | Sequence[str] | None = option(None)
    delimiter: str | None = option(None)
    decimal: Literal[".", ","] | None = option(None)

    def preinitialize(self) -> None:
        super().preinitialize()
        require_choice("decimal", self.decimal, None, ".", ",")
        _check_names("columns", self.columns)
        if self.delimiter is not None:
            _check_delimiter(self.delimiter)
        if type(self.header) is not int or self.header < 1:
            _check_names("header", self.header, "a line number from 1, or ")
        types = {} if self.types is None else self.types
        if not isinstance(types, Mapping) or not all(isinstance(name, str) for name in types):
            raise ValueError(f"types must map names to types, as {{'zip': str}}, not {types!r}.")
        for name, kind in types.items():
            if kind not in TYPES:
                raise ValueError(
                    f"the type of {name!r} must be one of {', '.join(TYPES.values())}, "
                    f"not {kind!r}."
                )

    def _parser(self) -> Parser:
        return TableParser(self)


class WriteCSV(FileSink):
    """Writes each token as a row: a dict, a dataclass, a named tuple, a sequence or one value.

    The header is `columns`, or that of the file appended to, or the first token's names.
    Text that a spreadsheet would take for a formula gets an apostrophe before it.
    """

    columns: Sequence[str] | None = option(None)
    delimiter: str = option(",")
    decimal: Literal[".", ","] = option(".")
    bom: bool = option(False)
    names: list[Any] | None = dataclasses.field(default=None, init=False)  # empty: no header

    def preinitialize(self) -> None:
        super().preinitialize()
        require_choice("decimal", self.decimal, ".", ",")
        _check_names("columns", self.columns)
        _check_delimiter(self.delimiter)
        self._mark = ""

    def _begin(self, head: bytes) -> None:
        self._mark = "\ufeff" if self.bom and not head else ""
        if self.names is not None:
            return
        lines = _decoding.Splitter().feed(head, True, None)
        if any(lines):
            delimiter, header, _ = _layout.find(lines, None, None, self.columns or ())
            wide = header is not None and len(header.cells) > 1
            if wide and delimiter != self.delimiter:
                raise ValueError(
                    f"cannot append to {self.path}: its delimiter is {delimiter!r}, and not "
                    f"{self.delimiter!r}. Give delimiter={delimiter!r}."
                )
            names = list(self.columns or ()) if header is None else header.cells
            if self.columns and {*map(loose, self.columns)} != {*map(loose, names)}:
                raise ValueError(
                    f"cannot append to {self.path}: its columns are {names}, "
                    f"and not {list(self.columns)}."
                )
            self.names = names
        elif self.columns is not None:
            self.names = list(self.columns)
            self._held.append(self._join(self.names))

    def _line(self, token: Any) -> str:
        row, header = _as_row(token, self.names), ""
        if self.names is None:
            self.names = list(row) if isinstance(row, Mapping) else []
            header = self._join(self.names) + "\n" if self.names else ""
        if isinstance(row, Mapping):
            row = self._in_order(row, self.names)
        elif self.names and len(row) != len(self.names):
            raise ValueError(f"{shown(token)} does not fit the columns {self.names}.")
        return header + self._join(row)

    def _in_order(self, row: Mapping[Any, Any], names: list[Any]) -> list[Any]:
        if len(row) == len(names) and all(name in row for name in names):
            return [row[name] for name in names]
        # Exact names go first: "t" and "T" may be two columns.
        rest, exact, values = dict(row), set(names), []
        alike = {loose(str(name)): name for name in row if name not in exact}
        for name in names:
            if name in row:
                values.append(row[name])
                rest.pop(name, None)
            elif (form := loose(str(name))) in alike:
                values.append(rest.pop(alike.pop(form)))
            else:
                values.append(None)
        if rest and (self.columns is None or len(rest) == len(row)):
            raise ValueError(
                f"{shown(row)} has {next(iter(rest))!r}, which is not among the columns "
                f"{names}. List the columns to write with columns=[...]."
            )
        return values

    def _join(self, values: Sequence[Any]) -> str:
        cells = []
        for value in values:
            text = "" if value is None else cell(value)
            if isinstance(value, numbers.Number):
                text = text if isinstance(value, complex) else text.replace(".", self.decimal)
                risky = self.delimiter
            else:
                risky = self.delimiter + ',;\t"\r\n'  # a spreadsheet may split at any of these
            quoted = any(character in text for character in risky)
            cells.append('"' + text.replace('"', '""') + '"' if quoted else text)
        mark, self._mark = self._mark, ""
        return mark + (self.delimiter.join(cells) or '""')


def _as_row(token: Any, names: list[Any] | None) -> Mapping[Any, Any] | Sequence[Any]:
    if isinstance(token, Mapping):
        return token
    if dataclasses.is_dataclass(token) and not isinstance(token, type):
        return {field.name: getattr(token, field.name) for field in dataclasses.fields(token)}
    if isinstance(token, tuple) and hasattr(token, "_fields"):
        return dict(zip(token._fields, token, strict=True))
    if isinstance(token, list | tuple) or (isinstance(token, numpy.ndarray) and token.ndim):
        return list(token)
    return {"value": token} if names is None else [token]


def _check_names(option: str, names: object, other: str = "") -> None:
    listed = isinstance(names, list | tuple) and names and all(type(n) is str for n in names)
    if names is not None and not listed:
        raise ValueError(f"{option} must be {other}a list of names, not {names!r}.")


def _check_delimiter(delimiter: object) -> None:
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
