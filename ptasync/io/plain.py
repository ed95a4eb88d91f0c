"""Tokens as what JSON and CSV can hold."""

from __future__ import annotations

import dataclasses
import datetime
import enum
import json
import math
import numbers
import sys
from collections import deque
from collections.abc import Mapping, Set
from typing import Any

import numpy

_DEEPEST = 100


def plain(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Any token as what strict JSON can hold. `within` names the containers around it."""
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, float | numpy.floating):
        number = float(value)
        return number if math.isfinite(number) else json.dumps(number)
    if isinstance(value, int) and value.bit_length() > 14_000:  # past Python's limit on digits
        return hex(value)
    if value is None or isinstance(value, str | int):
        return value
    if id(value) in within or len(within) > _DEEPEST:
        return "..."
    within = (*within, id(value))
    if (ptolemy := sys.modules.get("ptasync.moml.values")) is not None:  # else there are none
        if value is ptolemy.NIL:
            return None
        if isinstance(value, ptolemy.Matrix):
            return plain(value.rows, within)
    if isinstance(value, numpy.ndarray | numpy.generic):
        return plain((value.astype(str) if value.dtype.kind == "M" else value).tolist(), within)
    if isinstance(value, complex):
        return {"real": plain(value.real), "imag": plain(value.imag)}
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value).decode("utf-8", "backslashreplace")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {_text(plain(key, within)): plain(item, within) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted((plain(item, within) for item in value), key=_text)
    if isinstance(value, list | tuple | deque):
        return [plain(item, within) for item in value]
    if hasattr(type(value), "tolist"):  # the arrays of other libraries
        return plain(value.tolist(), within)
    return str(value)


def _text(data: Any) -> str:
    return data if isinstance(data, str) else json.dumps(data, ensure_ascii=False)


def cell(value: Any) -> str:
    """Any token as a cell of a CSV file, in which text stays text."""
    data = plain(value)
    if isinstance(data, str) and not isinstance(value, numbers.Number):
        # Spreadsheets take text that begins like this for a formula.
        risky = data.startswith(("\t", "\r")) or data.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{data}" if risky else data
    return _text(data)
