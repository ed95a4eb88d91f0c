"""The result of a sweep."""

from __future__ import annotations

import csv
import json
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from ptasync.cluster.sweeps.grid import OWN_COLUMNS, Grid
from ptasync.io.plain import cell, plain
from ptasync.kernel.errors import ModelError

if TYPE_CHECKING:
    from ptasync.cluster.sweeps.point import Outcome

_SUFFIXES = (".csv", ".jsonl", ".ndjson", ".json")
_WIDEST = 60  # characters of a printed cell
_GLANCE = 10  # rows at each end of a `repr`


class SweepTable(list[dict[str, Any]]):
    """A list with a dict for each point: its settings, seed, reason, time, measures and error."""

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write it as CSV or as JSON Lines, by the file's suffix."""
        as_csv = suffix_of(path) == ".csv"
        with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            if as_csv:
                self._write_csv(file)
            else:
                write_lines(self, file)

    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for row in self for name in row))

    def _write_csv(self, file: TextIO) -> None:
        names = self._names()
        # A spreadsheet may split at other marks than the comma, so all text is quoted.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(cell, names))
        writer.writerows([_cell(row.get(name)) for name in names] for row in self)

    def __str__(self) -> str:
        return _aligned(self._names(), self)

    def __repr__(self) -> str:
        if len(self) <= 3 * _GLANCE:
            return str(self)
        names = self._names()
        rows = [*self[:_GLANCE], dict.fromkeys(names, "..."), *self[-_GLANCE:]]
        return f"{_aligned(names, rows)}\n({len(self)} rows)"


def write_lines(table: SweepTable, file: TextIO) -> None:
    """As JSON Lines."""
    file.writelines(json.dumps(plain(row)) + "\n" for row in table)


def suffix_of(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise ModelError(f"cannot write {os.fspath(path)}: the name must end in .csv or .jsonl.")
    return suffix


def tabulate(grid: Grid, outcomes: Mapping[int, Outcome]) -> SweepTable:
    """Every row gets every column, in an order that does not depend on which point ended first."""
    ordered = [outcomes[number] for number in range(len(grid))]
    measured = dict.fromkeys(name for outcome in ordered for name in outcome.measures)
    taken = {*grid.axes, *OWN_COLUMNS}
    columns = {}
    for name in measured:
        column = name
        while column in taken or (column != name and column in measured):
            column = f"measure.{column}"
        columns[name] = column
        taken.add(column)
    table = SweepTable()
    for number, outcome in enumerate(ordered):
        row, seed = grid.point(number)
        row |= {"seed": seed, "reason": outcome.reason, "time": outcome.time}
        row |= {column: outcome.measures.get(name) for name, column in columns.items()}
        table.append(row | {"error": outcome.error})
    return table


def _cell(value: object) -> object:
    if value is None:
        return ""
    is_number = type(value) in (int, float) and not isinstance(plain(value), str)
    return value if is_number else cell(value)


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    data = "" if value is None else plain(value)
    text = data if isinstance(data, str) else json.dumps(data, ensure_ascii=False)
    text = "".join(mark if mark.isprintable() else " " for mark in text[: _WIDEST + 1])
    return text if len(text) <= _WIDEST else text[: _WIDEST - 3] + "..."


def _aligned(names: list[str], rows: list[dict[str, Any]]) -> str:
    columns = []
    for name in names:
        values = [row.get(name) for row in rows]
        texts = [_shown(value) for value in (name, *values)]
        width = max(map(len, texts))
        right = any(isinstance(value, numbers.Number) for value in values)
        columns.append([text.rjust(width) if right else text.ljust(width) for text in texts])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
