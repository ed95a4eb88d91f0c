"""A streaming log analyser: a row for each window of time as it closes, then a summary.

python examples/log_analyser.py /var/log/dpkg.log
journalctl -f | python examples/log_analyser.py - --window 10
"""

#   read -> parse -> split -> window -> report -> write
#                      `----> tally ------^

from __future__ import annotations

import argparse
import re
import sys
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import ptasync as pt
from ptasync import actors

SAMPLE = Path(__file__).with_name("sample.log")
EPOCH = datetime(1970, 1, 1)
NO_YEAR = 1904  # stands in where a log gives none: a leap year, so that 29 February exists
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

MONTH = rf"(?P<month>(?i:{'|'.join(MONTHS)}))"
CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
CLOCK += r"(?: ?(?P<half>[AP]M)\b)?(?:Z| ?[+-]\d\d:?\d\d| UTC| GMT)?"
STAMPS = [
    re.compile(rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?:T|_|\s+){CLOCK}"),
    re.compile(rf"(?P<day>\d\d?)[-/ ]{MONTH}[-/ ](?P<year>\d{{4}})[: ]{CLOCK}"),  # access logs
    re.compile(rf"{MONTH} +(?P<day>\d\d?) {CLOCK}(?: (?P<year>(?:19|20)\d\d)\b)?"),  # syslog
]
UNIX_TIME = re.compile(r'(?:^\[?|"(?:ts|time|timestamp)": ?)(1\d{9})(?:\d{3}|\.\d+)?\b')
REQUEST = re.compile(r'"([A-Z]+) ([^ ?"]+)[^"]*" (\d{3})\b')
PROGRAM = re.compile(r"[\w.-]+ ([\w./@()-]+)(?:\[\d+\])?: ")  # syslog's "host program[pid]: "
JSON_TEXT = re.compile(r'"(?:msg|message|event)": ?"((?:[^"\\]|\\.)*)"')
# Whole words only: a package such as libgpg-error0 is no error.
LEVEL = re.compile(
    r"(?<![\w./-])(?:(?P<error>err(?:or)?|fatal|crit(?:ical)?|panic|severe|emerg|alert)"
    r"|(?P<warning>warn(?:ing)?)|info|notice|debug|trace)(?![\w/-]|\.\w)",
    re.IGNORECASE,
)
FAILURE = re.compile(r"(?<![\w./-])(?:failed|failure|segfault)(?![\w/-])", re.IGNORECASE)
WORD = re.compile(r"[^\W\d][\w./-]*")
VARIABLE = re.compile(r"\b[0-9a-f]{8,}\b|\d+(?:[.:-]\d+)*")


@dataclass(frozen=True)
class Entry:
    time: datetime | None
    level: str  # "error", "warning" or ""
    topic: str  # the program, the request or the first word
    message: str


def find_time(line: str) -> tuple[datetime | None, str]:
    """The line's first time stamp, as written and without its zone, and the text after it."""
    found = min(filter(None, (s.search(line, 0, 200) for s in STAMPS)), key=start, default=None)
    if unix := UNIX_TIME.search(line, 0, found.start() if found else 200):
        return EPOCH + timedelta(seconds=int(unix[1])), line[unix.end() :]
    if found is None:
        return None, line
    month = found["month"].lower()
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "PM")
    try:
        time = datetime(
            int(found["year"] or NO_YEAR),
            MONTHS.index(month) + 1 if month in MONTHS else int(month),
            int(found["day"]),
            hour,
            int(found["minute"]),
            min(int(found["second"] or 0), 59),
        )
    except ValueError:
        return None, line
    return (time, line[found.end() :]) if time.year > 1900 else (None, line)


def start(match: re.Match[str]) -> int:
    return match.start()


def parse(line: str) -> Entry:
    line = re.sub(r"\x1b\[[\d;]*m", "", line[:2000])  # without colours
    time, rest = find_time(line)
    if request := REQUEST.search(rest):
        method, path, status = request.groups()
        level = {"5": "error", "4": "warning"}.get(status[0], "")
        return Entry(time, level, f"{method} {path}", f"HTTP {status} {method} {path}")
    if named := LEVEL.search(line, 0, 200):
        level = named.lastgroup or ""
    else:
        level = "error" if FAILURE.search(line) else ""
    rest = rest.lstrip("]:|,;- \t")
    if text := JSON_TEXT.search(line):
        rest = text[1]
    elif (program := PROGRAM.match(rest)) and not LEVEL.match(rest):
        return Entry(time, level, program[1], rest[program.start(1) :])
    word = WORD.search(LEVEL.sub("", rest, count=1)) or WORD.match(line)
    return Entry(time, level, word[0] if word else "-", rest)


class Top(Counter[str]):
    """Counts in bounded memory. Past 10,000 keys the rarer ones go, so counts are lower bounds."""

    def add(self, key: str) -> None:
        self[key[:100]] += 1
        if len(self) > 10_000:
            for rare, _ in self.most_common()[5_000:]:
                del self[rare]


@dataclass
class Totals:
    start: datetime = EPOCH
    lines: int = 0
    unstamped: int = 0
    levels: Counter[str] = field(default_factory=Counter)
    topics: Top = field(default_factory=Top)
    messages: Top = field(default_factory=Top)
    problems: Top = field(default_factory=Top)

    def add(self, entry: Entry) -> None:
        self.lines += 1
        self.unstamped += entry.time is None
        self.levels[entry.level] += 1
        if entry.time is not None:
            self.topics.add(entry.topic)


@pt.process(inline=True)
async def split(input: pt.Input[Entry], stamped: pt.Output[Entry], every: pt.Output[Entry]) -> None:
    async for entry in input:
        await every.send(entry)
        if entry.time is not None:
            await stamped.send(entry)


@pt.process(inline=True)
async def window(input: pt.Input[Entry], output: pt.Output[Totals], seconds: int = 60) -> None:
    """Close a window once the log has moved on from it. Lines may be a few seconds late."""
    if not 0 < seconds <= 366 * 86400:
        raise ValueError(f"a window lasts from 1 second to a year, not {seconds} seconds")
    width, slack = timedelta(seconds=seconds), timedelta(seconds=5)
    windows: dict[datetime, Totals] = {}
    async for entry in input:
        assert entry.time is not None
        for begin in sorted(windows):
            if not -width - slack <= entry.time - begin < width + slack:
                await output.send(windows.pop(begin))
        begin = entry.time - (entry.time - EPOCH) % width
        if begin not in windows:
            windows[begin] = Totals(begin)
        windows[begin].add(entry)
    for begin in sorted(windows):
        await output.send(windows[begin])


@pt.process(inline=True)
async def tally(input: pt.Input[Entry], output: pt.Output[Totals]) -> None:
    totals = Totals()
    async for entry in input:
        totals.add(entry)
        if message := " ".join(entry.message.split()):
            keep = 8 if message.startswith("HTTP ") else 0  # a status is no variable
            pattern = message[:keep] + VARIABLE.sub("#", message[keep:])
            (totals.problems if entry.level else totals.messages).add(pattern)
    await output.send(totals)


def when(time: datetime) -> str:
    return f"{time:%b %d %H:%M:%S}" if time.year == NO_YEAR else f"{time:%Y-%m-%d %H:%M:%S}"


def printable(text: str) -> str:
    """A log's control characters must not reach the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


@pt.process(inline=True)
async def report(
    windows: pt.Input[Totals], whole: pt.Input[Totals], output: pt.Output[str]
) -> None:
    busiest: Totals | None = None
    async for row in windows:
        if busiest is None:
            await output.send(f"{'window':19} {'lines':>7} {'errors':>7} {'warnings':>8}  mostly")
        if busiest is None or row.lines > busiest.lines:
            busiest = row
        mostly = ", ".join(f"{printable(t[:30])} ({n})" for t, n in row.topics.most_common(3))
        counts = f"{row.lines:7} {row.levels['error']:7} {row.levels['warning']:8}"
        await output.send(f"{when(row.start):19} {counts}  {mostly}")
    totals = await whole.receive()
    if busiest is not None:
        await output.send(f"\nbusiest window: {when(busiest.start)} ({busiest.lines})")
    await output.send(
        f"lines: {totals.lines}, without a time stamp: {totals.unstamped}, "
        f"errors: {totals.levels['error']}, warnings: {totals.levels['warning']}"
    )
    if totals.lines and busiest is None:
        await output.send(
            "No time stamps were found. Known forms: 2025-03-14 09:00:02, 14/Mar/2025:09:00:02, "
            "Mar 14 09:00:02 and Unix time. 03/04/2025 is ambiguous, so it is not read."
        )
    for title, top in [
        ("topics", totals.topics),
        ("errors and warnings", totals.problems),
        ("other messages", totals.messages),
    ]:
        if top:
            await output.send(f"\nmost frequent {title}:")
        for text, count in top.most_common(5):
            await output.send(f"{count:7}  {printable(text)}")


def build(path: str | Path = SAMPLE, seconds: int = 60) -> pt.Composite:
    model = pt.Composite("log_analyser", director=pt.PN(capacity=256))
    read = model.add(pt.io.ReadLines(path), name="read")
    splitter, counter, reporter = model.add(split()), model.add(tally()), model.add(report())
    windower = model.add(window(seconds=seconds))
    model.chain(read, model.add(actors.Map(parse), name="parse"), splitter)
    model.connect(splitter.stamped, windower.input)
    model.connect(splitter.every, counter.input)
    model.connect(windower.output, reporter.windows)
    model.connect(counter.output, reporter.whole)
    model.chain(reporter, model.add(pt.io.WriteLines(), name="write"))
    return model


model = build()

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Report on a log, window by window.")
    parser.add_argument("file", nargs="?", default=SAMPLE, help="a log, or - for standard input")
    parser.add_argument("--window", type=int, default=60, metavar="SECONDS")
    arguments = parser.parse_args()
    try:
        pt.run(build(arguments.file, arguments.window))
    except pt.Error as error:
        sys.exit(f"log_analyser: {error}")
