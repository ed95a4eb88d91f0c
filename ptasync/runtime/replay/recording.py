"""The file of a recording: lines that each carry a checksum of all that came before."""

from __future__ import annotations

import json
import os
import stat
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO

from ptasync.kernel.errors import Error, ModelError

FORMAT = 1
LONGEST_LINE = 1 << 26
_MAGIC = b"ptasync recording "
to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class ReplayError(Error):
    """A recording cannot be written or read, or the run that replays it has gone another way."""


class RecordingWriter:
    """Hands each record to the operating system at once, so that a killed run has lost none."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._sum = self._size = 0
        self._before_mark: tuple[int, int] | None = None
        self.broken = False
        try:
            self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._unwritable(error) from None

    @staticmethod
    def check(path: str) -> None:
        """Refuse a place that cannot take a recording, or holds something else."""
        if not os.path.isdir(folder := os.path.dirname(path) or os.curdir):
            raise ModelError(f"cannot write {path}: there is no directory {folder}. Create it.")
        with suppress(OSError):  # opening it will say why
            if not stat.S_ISREG(os.stat(path or os.curdir).st_mode):
                raise ModelError(f"cannot record to {path}: it is not a regular file. Name one.")
            with open(path, "rb") as file:
                if not _MAGIC.startswith(file.read(len(_MAGIC))):
                    raise ModelError(
                        f"{path} is not a recording, and would be overwritten. Name another file."
                    )

    def begin(self, header: dict[str, Any]) -> None:
        self._append(b"%s%d\n" % (_MAGIC, FORMAT))
        self.write("model", "", header)

    def write(self, kind: str, subject: str, content: Any) -> None:
        line = f"{kind}\t{to_json(subject)}\t{to_json(content)}\n".encode()
        if len(line) > LONGEST_LINE - 9:
            raise ReplayError(
                f"cannot record {subject}: one record may take {LONGEST_LINE >> 20} MiB. "
                "Send smaller tokens."
            )
        self._before_mark = None
        self._sum = zlib.crc32(line, self._sum)
        self._append(b"%08x\t%s" % (self._sum, line))

    def mark(self, content: Any) -> None:
        """Note how far the run is. A mark replaces one just before it: idling fills no disk."""
        if self._before_mark is not None and not self.broken:
            self._size, self._sum = self._before_mark
            try:
                self._file.truncate(self._file.seek(self._size))
            except OSError as error:
                raise self._unwritable(error) from None
        before = self._size, self._sum
        self.write("mark", "", content)
        self._before_mark = before

    def _append(self, data: bytes) -> None:
        if self.broken:  # what is there must stay readable, as a recording cut short
            return
        self._size += len(data)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise self._unwritable(error) from None

    def close(self) -> None:
        with self._file, suppress(OSError):
            os.fsync(self._file)

    def _unwritable(self, error: OSError) -> ReplayError:
        self.broken = True
        return ReplayError(f"cannot write the recording {self._path}: {error.strerror}.")


class Recording:
    """A recording that has been checked from end to end. Only its records' places are in memory."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._places: defaultdict[tuple[bytes, bytes], array[int]] = defaultdict(lambda: array("q"))
        self._file: BinaryIO | None = None
        self.reads = 0  # of records other than checks, which say nothing of what is left to play
        try:
            if not stat.S_ISREG(os.stat(path).st_mode):
                raise ReplayError(f"cannot replay {path}: it is not a regular file.")
            with open(path, "rb") as file:
                self._scan(file)
        except OSError as error:
            raise ReplayError(f"cannot read the recording {path}: {error.strerror}.") from None

    def _scan(self, file: BinaryIO) -> None:
        first = file.readline(64)
        if not first.startswith(_MAGIC):
            raise ReplayError(f"{self.path} is not a recording. Make one with --record-inputs.")
        if (version := first[len(_MAGIC) :].strip().decode("ascii", "replace")) != str(FORMAT):
            raise ReplayError(
                f"{self.path} is a recording of format {version!r}, and this version of ptasync "
                f"reads format {FORMAT}. Upgrade ptasync."
            )
        place, total = len(first), 0
        for number, line in enumerate(iter(partial(file.readline, LONGEST_LINE), b""), 2):
            if not line.endswith(b"\n") and len(line) < LONGEST_LINE:
                break  # the writer was killed here
            total = zlib.crc32(line[9:], total)
            parts = line.split(b"\t", 3)
            if len(parts) != 4 or parts[0] != b"%08x" % total:
                raise ReplayError(
                    f"{self.path} is damaged at line {number}. To replay what comes before, "
                    f"keep only its first {number - 1} lines."
                )
            self._places[parts[1], parts[2]].append(place)
            place += len(line)
        if not self.count("model"):
            raise ReplayError(f"{self.path} was cut off before its run began.")

    def _of(self, kind: str, subject: str) -> array[int]:
        return self._places.get((kind.encode(), to_json(subject).encode()), array("q"))

    def count(self, kind: str, subject: str = "") -> int:
        return len(self._of(kind, subject))

    def records(self, kind: str, subject: str = "") -> Iterator[Any]:
        return map(self._read, self._of(kind, subject))

    def last(self, kind: str, subject: str = "") -> Any:
        places = self._of(kind, subject)
        return self._read(places[-1]) if places else None

    def _read(self, place: int) -> Any:
        try:
            if self._file is None:
                self._file = open(self.path, "rb")  # noqa: SIM115
            self._file.seek(place)
            _, kind, _, content = self._file.readline(LONGEST_LINE).split(b"\t", 3)
            self.reads += kind != b"check"
            return json.loads(content)
        except (OSError, ValueError, RecursionError) as error:
            raise ReplayError(f"cannot read {self.path} at byte {place}: {error}") from None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
