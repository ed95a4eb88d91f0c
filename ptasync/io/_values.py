"""Numbers and dates as people write them. What could mean two things is never guessed."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any


class Unsettled(ValueError):
    """The file cannot be read until an option is given, so skipping a row would not help."""


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TYPESET = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_OWED = re.compile(r"\((\d[\d.,' ]*)\)|(\d[\d.,' ]*)-")  # negative, as accountants write it
CODE = re.compile(r"0\d+|\+\d{9,}")
"""Digits that would lose something as a number: a postcode, a telephone number."""


def numbers(text: str) -> dict[str, str]:
    """For each decimal mark with which `text` is a number, that number as Python writes it."""
    text = text if text.isascii() else text.translate(_TYPESET)
    if owed := _OWED.fullmatch(text):
        text = f"-{owed[1] or owed[2]}"
    found = {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text):
            found[mark] = (text.replace(gap, "") if (gap := match["gap"]) else text).replace(
                mark, "."
            )
    if not found and _NOT_FINITE.fullmatch(text):
        return dict.fromkeys(_NUMBERS, text)
    return found


_MONTHS = {
    spelling: number
    for number, name in enumerate(
        [
            *("january", "february", "march", "april", "may", "june", "july", "august"),
            *("september", "october", "november", "december"),
        ],
        1,
    )
    for spelling in (name, name[:3], name[:4])
}
_YEAR, _DAY = r"(?P<y>\d{4}|\d\d)", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_CLOCK = (
    r"(?:(?:T|,? +(?:at )?)(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<zh>[01]?\d)(?::?(?P<zm>[0-5]\d))?)?)?"
)
_DATES = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{day}{_CLOCK}", re.I | re.A)
    for day in (
        r"(?P<y>\d{4})(?P<s>[-/.])(?P<m>\d\d?|[a-z]{3})(?P=s)(?P<d>\d\d?)",
        r"(?P<a>\d\d?)(?P<s>[-/])(?P<b>\d\d?)(?P=s)(?P<y>\d{4}|(?<=/)\d\d)",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4})",
        r"(?P<d>\d\d)\.(?P<m>\d\d)\.(?P<y>\d\d)",
        rf"{_DAY}\.?[ /-]?(?P<m>[a-z]{{3,9}})\.?,?[ /-]?{_YEAR}",
        rf"(?P<m>[a-z]{{3,9}})\.?[ -]{_DAY},?[ -]{_YEAR}",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.+Z-]*|\d{8}T\d{4}[\d.+Z-]*")


def dates(text: str) -> dict[bool, date] | None:
    """What `text` means with the day first (True) and the month first. None: it is no date.

    The result is empty for what is written like a date but is not in the calendar.
    """
    if _ISO.fullmatch(text):
        try:
            return dict.fromkeys((True, False), datetime.fromisoformat(text))
        except ValueError:
            return {}
    text = text if text.isascii() else text.translate(_TYPESET)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "a" in parts:
        orders = {True: (parts["a"], parts["b"]), False: (parts["b"], parts["a"])}
    else:
        month = parts["m"] if parts["m"].isdigit() else _MONTHS.get(parts["m"].lower())
        if month is None:
            return None
        orders = dict.fromkeys((True, False), (parts["d"], month))
    found = {}
    for day_first, (day, month) in orders.items():
        try:
            found[day_first] = _moment(parts, int(month), int(day))
        except ValueError:
            continue
    return found


def _moment(parts: dict[str, Any], month: int, day: int) -> date:
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900  # as strptime has it
    if parts["H"] is None:
        return date(year, month, day)
    hour, zone = int(parts["H"]), UTC if parts["utc"] else None
    if parts["half"]:
        if hour > 12:
            raise ValueError("no such hour")
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    if parts["sign"]:
        offset = timedelta(hours=int(parts["zh"]), minutes=int(parts["zm"] or 0))
        zone = timezone(-offset if parts["sign"] == "-" else offset)
    micro = int((parts["f"] or "").ljust(6, "0")[:6])
    return datetime(year, month, day, hour, int(parts["M"]), int(parts["S"] or 0), micro, zone)


def as_datetime(value: date) -> datetime:
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)


def read_date(text: str, day_first: bool | None, form: str | None) -> tuple[date, bool | None]:
    """The date, and whether the day comes first, if that is known by now."""
    if form is not None:
        try:
            return datetime.strptime(text, form), day_first
        except ValueError:
            if dates(text) is None:
                raise ValueError(f"does not fit date_format={form!r}") from None
    found = dates(text)
    if found is None and re.fullmatch(r"(19|20)\d{6}", text):
        found = dates(f"{text[:4]}-{text[4:6]}-{text[6:]}")
    if not found:
        raise ValueError("is not a date. If it is one, describe it with date_format=")
    if day_first is None:
        if len(found) == 1:
            return (*found.values(), *found)  # type: ignore[return-value]
        if found[True] != found[False]:
            raise Unsettled(
                f"could be {found[True]:%d %B} or {found[False]:%d %B}. "
                "Say which with day_first=True or day_first=False"
            )
        return found[True], None
    if day_first not in found:
        raise ValueError(
            f"is not a date with the {'day' if day_first else 'month'} first, as the others are. "
            "Correct it, or check day_first="
        )
    return found[day_first], day_first


def key(name: str) -> str:
    """A column's name in lower case, with underscores for spaces."""
    return "_".join(name.lower().split())


def loose(name: str) -> str:
    """Equal for all the ways to write one name: Sensor ID, sensor_id, sensorId."""
    return re.sub(r"[\s_-]", "", name.casefold())


def shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
