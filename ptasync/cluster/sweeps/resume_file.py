"""The file from which a sweep resumes: a header, and a line of JSON for each point."""

from __future__ import annotations

import dataclasses
import json
import logging
import os
import sys
from typing import Any

from ptasync.cluster.sweeps.point import Outcome
from ptasync.kernel.errors import ModelError

FORMAT, VERSION = "ptasync sweep", 1
_LONGEST_HEADER = 1 << 20
_DIFFERENCES = {
    "model": "another model",
    "measure": "another measure",
    "settings": "other settings",
    "seeds": "other seeds",
    "record": "other recorded ports",
}


class ResumeFile:
    def __init__(self, path: str | os.PathLike[str], sweep: dict[str, Any], points: int) -> None:
        self._path = os.fspath(path)
        self.outcomes: dict[int, Outcome] = {}
        if os.path.exists(path) and not os.path.isfile(path):
            raise ModelError(f"cannot keep a journal in {self._path}: it is not a file.")
        try:
            self._file = open(path, "a+b")  # noqa: SIM115
        except OSError as error:
            raise ModelError(f"cannot keep a journal in {self._path}: {error.strerror}.") from None
        try:
            self._lock()
            self._read(sweep, points)
        except BaseException:
            self._file.close()
            raise

    def add(self, number: int, outcome: Outcome) -> None:
        self._write(_line({"point": number, **dataclasses.asdict(outcome)}))

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())

    def _write(self, line: bytes) -> None:
        self._file.write(line)
        self._file.flush()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ModelError(
                    f"another sweep is using {self._path}. Wait for it, or name another file."
                ) from None
            except OSError:
                pass  # some network file systems have no locks

    def _read(self, sweep: dict[str, Any], points: int) -> None:
        header = _line({"format": FORMAT, "version": VERSION, "sweep": sweep})
        self._file.seek(0)
        last = self._file.readline(max(_LONGEST_HEADER, 2 * len(header)))
        if last != header and header.startswith(last):  # new, or killed at its first write
            self._file.truncate(0)
            self._write(header)
            return
        self._check(_parsed(last), sweep)
        whole = self._file.tell()
        for number, last in enumerate(self._file, 2):
            if (entry := _entry(_parsed(last), points)) is not None:
                self.outcomes[entry[0]] = entry[1]
            elif not last.endswith(b"\n"):  # torn: its point runs again
                self._file.truncate(whole)
                return
            elif last.strip():
                logging.getLogger("ptasync").warning(
                    "line %d of %s is damaged, and is passed over.", number, self._path
                )
            whole += len(last)
        if not last.endswith(b"\n"):
            self._write(b"\n")

    def _check(self, header: dict[str, Any], sweep: dict[str, Any]) -> None:
        if header.get("format") == FORMAT and header.get("version") != VERSION:
            raise ModelError(
                f"{self._path} is a journal of format {header.get('version')!r}, and this ptasync "
                f"reads format {VERSION}. Resume it with the ptasync that wrote it."
            )
        if header.get("format") != FORMAT or not isinstance(theirs := header.get("sweep"), dict):
            raise ModelError(f"{self._path} is not the journal of a sweep. Name another file.")
        differences = [
            _DIFFERENCES.get(name) or f"{name}={theirs.get(name)}, not {ours}"
            for name, ours in sweep.items()
            if theirs.get(name) != ours
        ]
        if differences:
            raise ModelError(
                f"{self._path} is the journal of a sweep with {' and '.join(differences)}. "
                "To start afresh, delete it or name another file."
            )


def _line(data: dict[str, Any]) -> bytes:
    return json.dumps(data).encode() + b"\n"


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        data = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}


def _entry(data: dict[str, Any], points: int) -> tuple[int, Outcome] | None:
    match data:
        case {
            "point": int(number),
            "reason": str(reason),
            "time": float() | int() | None as time,
            "measures": dict(measures),
            "error": str() | None as error,
        } if 0 <= number < points:
            return number, Outcome(reason, time, measures, error)
    return None
