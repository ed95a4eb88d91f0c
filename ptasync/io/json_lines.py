"""JSON Lines files, in and out."""

from __future__ import annotations

import json
import re
from typing import Any

from ptasync.io import _values
from ptasync.io._records import RecordParser, RecordSource
from ptasync.io.plain import plain
from ptasync.io.reading import Parser
from ptasync.io.writing import FileSink
from ptasync.kernel.port import Output


class ReadJSONLines(RecordSource[Any]):
    """Sends the JSON value on each line of a file. Blank lines are passed over.

    With `time`, each is sent at the model time that this key gives.
    """

    output = Output[Any]()

    def _parser(self) -> Parser:
        return _JSONParser(self)


class WriteJSONLines(FileSink):
    """Writes each token as a line of strict JSON."""

    def _line(self, token: Any) -> str:
        return json.dumps(plain(token), ensure_ascii=False).translate(_BREAKS)


# Some readers end a line at these.
_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        seen: set[str] = set()
        for name, _ in pairs:
            if name in seen:
                raise ValueError(f"the key {_values.shown(name)} comes twice")
            seen.add(name)
    return result


class _JSONParser(RecordParser):
    def __init__(self, source: ReadJSONLines) -> None:
        super().__init__(source)
        self._decode = json.JSONDecoder(object_pairs_hook=_object).decode
        self._day_first = source.day_first

    def save(self) -> Any:
        return super().save() | {"day_first": self._day_first}

    def load(self, saved: Any) -> None:
        super().load(saved)
        if self._day_first is None:
            self._day_first = saved["day_first"]

    def feed(self, lines: list[str], first: int, tokens: list[Any]) -> None:
        for number, line in enumerate(lines, first):
            # Joined files have a byte-order mark each, and JSON sequences a record separator.
            if not (text := line.lstrip("\ufeff\x1e").strip()):
                continue
            try:
                value = self._decode(text)
            except (ValueError, RecursionError) as error:
                cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
                if isinstance(error, json.JSONDecodeError):
                    cause = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
                self._reject(
                    f"line {number}: {_values.shown(text)} is not one JSON value: {cause}. "
                    "Put each whole value on a line of its own, or give bad_rows='skip'"
                )
                continue
            try:
                stamp = None if self._source.time is None else self._stamp(value, self._source.time)
            except ValueError as error:
                self._reject(f"line {number}: {error}", error)
                continue
            self._emit(number, value, stamp, tokens)

    def _stamp(self, value: Any, name: str) -> Any:
        record = value if isinstance(value, dict) else {}
        if name not in record:
            alike = [key for key in record if _values.loose(key) == _values.loose(name)]
            if len(alike) != 1:
                raise ValueError(f"{_values.shown(value)} has no key {name!r}. Check time=")
            name = alike[0]
        stamp, form = record[name], self._source.date_format
        if form is not None and type(stamp) is int:
            stamp = str(stamp)
        if not isinstance(stamp, str) or re.fullmatch(r"\d+:\d\d:[\d.,]+", stamp):
            return stamp
        if form is None and re.fullmatch(r"-?\d+(\.\d+)?", stamp):
            return float(stamp) if "." in stamp else int(stamp)
        try:
            moment, self._day_first = _values.read_date(stamp.strip(), self._day_first, form)
        except ValueError as error:
            raise type(error)(f"the time {_values.shown(stamp)} {error}") from None
        return moment
