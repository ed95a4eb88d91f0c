"""`--record` and `--output`: tokens as JSON Lines or CSV."""

from __future__ import annotations

import csv
import io
import json
import os
import select
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import ptasync as pt
from ptasync.cli import pipe
from ptasync.cli.failures import UsageError, writing
from ptasync.io import files
from ptasync.io.plain import cell, plain
from ptasync.io.reading import FileSource
from ptasync.io.writing import FileSink
from ptasync.kernel.backend import Backend
from ptasync.runtime.listener import RunListener
from ptasync.runtime.runner import Runner

_COLUMNS = ("port", "time", "microstep", "value")


class Recording(RunListener):
    """Writes once for each turn of the event loop, so it is both buffered and live."""

    def __init__(self, ports: Sequence[str], path: str | None) -> None:
        self.ports = ports
        self._path = None if path == "-" else path
        suffix = ".jsonl" if self._path is None else Path(self._path).suffix.lower()
        if suffix not in (".csv", ".jsonl", ".ndjson", ".json"):
            raise UsageError(f"--output {path}: the name must end in .csv or .jsonl.")
        self._held = io.StringIO()
        self._csv = csv.writer(self._held) if suffix == ".csv" else None
        self._file: TextIO | None = None
        self._backend: Backend | None = None
        self._error: OSError | None = None
        self._unwritten = bytearray()  # for a pipe that was full when the run was told to stop
        self._run: Runner | None = None

    def check(self, model: pt.Composite) -> None:
        for name in self.ports or ():
            try:
                found = model[name]
            except pt.ModelError as error:
                raise UsageError(f"--record {name}: {error}") from None
            if not isinstance(found, pt.Output):
                owner: Any = found.owner if isinstance(found, pt.Input) else found
                ports = owner.lowlevel.ports.values()
                outputs = [port.full_name for port in ports if isinstance(port, pt.Output)]
                fix = " or ".join(outputs) or "the output that feeds it"
                raise UsageError(f"--record {name}: it is not an output port. Record {fix}.")
        if self._path is None:
            return
        try:
            files.check_writable(self._path)
        except ValueError as error:
            raise UsageError(f"--output: {error}") from None
        require_unused("--output", self._path, model)

    def join(self, run: Runner) -> None:
        """As a file writer does, a resumed run cuts the file back to the checkpoint's length."""
        self._run = run
        path, saver = self._path, run.checkpointer
        if saver is not None and path and (os.path.isfile(path) or not os.path.exists(path)):
            # The file is still the same if the checkpoints have moved, with it or without it.
            names = [os.path.abspath(path)]
            with suppress(ValueError):  # on another drive
                names.append(os.path.relpath(path, saver.directory))
            saver.bookmark([f"--output {name}" for name in names], self._length, self._cut_back)

    def _length(self) -> int:
        self._flush()
        if self._error is not None:  # the file has a gap, which a checkpoint must not keep
            raise self._error
        (file := self.open()).flush()
        os.fsync(file.fileno())
        return os.fstat(file.fileno()).st_size

    def _cut_back(self, length: int | None) -> None:
        assert self._path is not None
        size = os.path.getsize(self._path) if os.path.exists(self._path) else 0
        if length is None and size:
            raise pt.CheckpointError(
                f"cannot resume: the saved run was not writing {self._path}, and this one would "
                "replace it with only the later records. Remove it, or give --output a new name."
            )
        if length is not None and size < length:
            raise pt.CheckpointError(
                f"cannot resume: {self._path} had {length} bytes at the checkpoint, and now has "
                f"{size}. Put the file back, or give --output a new name for the later records."
            )
        self._held.seek(0)
        self._held.truncate()
        if self._file is not None:
            self._file.close()
            self._file = None
        if length:
            os.truncate(self._path, length)
            self._file = open(  # noqa: SIM115
                self._path, "a", encoding="utf-8", errors="backslashreplace", newline=""
            )

    def on_token(self, port: str, time: float, microstep: int, value: Any) -> None:
        if self._error is not None:
            error, self._error = self._error, None
            raise error
        if not self._held.tell():
            self._backend = self._backend or Backend()
            self._backend.call_from_thread(self._flush)
        if self._csv is not None:
            self._csv.writerow([cell(port), time, microstep, cell(value)])
        else:
            record = dict(zip(_COLUMNS, (port, time, microstep, plain(value)), strict=True))
            self._held.write(json.dumps(record) + "\n")

    def open(self) -> TextIO:
        """Not done earlier than it must be, so that a refused model leaves the file alone."""
        if self._path is None:
            return sys.stdout
        if self._file is None:
            self._file = open(  # noqa: SIM115
                self._path, "w", encoding="utf-8", errors="backslashreplace", newline=""
            )
            if self._csv is not None:
                csv.writer(self._file).writerow(_COLUMNS)
        return self._file

    def _stopping(self) -> bool:
        """The event loop waits with us for a slow reader, so it cannot hear a signal itself."""
        return self._run is None or self._run.signalled or self._run.engine.stopping

    def _flush(self, give_up: Callable[[], bool] | None = None) -> None:
        if (text := self._held.getvalue()) or self._unwritten:
            self._held.seek(0)
            self._held.truncate()
            try:
                with writing(self._path):
                    if pipe.may_stall(stream := self.open()):
                        self._unwritten += text.encode("utf-8", "backslashreplace")
                        pipe.write(stream, self._unwritten, give_up or self._stopping)
                    else:
                        print(text, end="", file=stream, flush=True)
            except OSError as error:
                self._error = error
                self._unwritten.clear()

    def close(self, interrupted: bool = False) -> None:
        """Write what is left. After Ctrl-C or SIGTERM, a reader that has stalled goes without."""
        self._flush(lambda: interrupted)
        if lines := self._unwritten.count(b"\n"):
            pt.logger().warning("the last %d records were not written: nothing reads them.", lines)
        if self._file is not None:
            with writing(self._path):
                self._file.close()
        if self._error is not None and not isinstance(self._error, BrokenPipeError):
            raise self._error


def require_unused(option: str, path: str, model: pt.Composite) -> None:
    file = files.identity(path, None)
    for kind, standard in ((FileSource, sys.stdin), (FileSink, sys.stdout)):
        for actor in files.in_model(model, pt.Actor):
            used = isinstance(actor, kind) and files.identity(actor.path, standard)
            if file is not None and used == file:
                raise UsageError(
                    f"{option} {path}: {actor.lowlevel.label!r} uses that file. Name another."
                )


def is_closed_output(error: BaseException | None) -> bool:
    """Whether an actor failed only because it printed after a reader such as `head` had left."""
    if not isinstance(error, BrokenPipeError) or not hasattr(select, "poll"):
        return False
    poll = select.poll()
    poll.register(1, select.POLLERR)
    return bool(poll.poll(0))
