"""Lines to a file or standard output."""

from __future__ import annotations

import logging
import os
import select
import stat
import sys
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

import anyio
import anyio.lowlevel

from ptasync.io import _files
from ptasync.io.reading import ReadLines
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input
from ptasync.kernel.worker import Job, Worker

_MOST_HELD = 1 << 16  # characters
_LONGEST_HELD = 0.02  # seconds
_PATIENCE = 0.5  # seconds that a stopped run waits on a pipe that takes nothing
_PIECE = 4096  # bytes: what a pipe takes whole, so that writers' lines do not mix


class WriteLines(Actor):
    """Writes each token as a line of UTF-8 text. The path "-" is standard output.

    Lines are flushed whenever no more are waiting, and when the run ends, however it ends.
    If the reader of a pipe goes away, the actor finishes.
    """

    input = Input[Any]()
    path: str | os.PathLike[str] = "-"
    append: bool = False

    def preinitialize(self) -> None:
        self._file: _File | None = None
        self._held: list[str] = []
        self._job: Job[None] | None = None
        if self.path != "-":
            _files.check_writable(self.path)
        if (file := _files.identity(self.path, sys.stdout)) is None:
            return
        name = "standard output" if self.path == "-" else os.fspath(self.path)
        for reader in _files.in_model(self, ReadLines):
            if _files.identity(reader.path, sys.stdin) == file:
                raise ValueError(
                    f"{name} is the file that {reader._label()!r} reads. Write to another file."
                )
        for other in _files.in_model(self, WriteLines):
            shared = other is self or (self.append and other.append) or self.path == "-"
            if not shared and _files.identity(other.path, sys.stdout) == file:
                raise ValueError(
                    f"{other._label()!r} writes {name} too. Merge the streams into one "
                    "WriteLines, or give both append=True."
                )

    async def run(self) -> None:
        file, queue = self._open(), self.input._queue
        await self._flush()
        size, since = 0, 0.0
        async for token in self.input:
            line = token if type(token) is str else _text(token)
            self._held.append(line)
            if not size:
                since = monotonic()
            size += len(line) + 1
            if size < _MOST_HELD:
                if not (queue.buffer or queue.ended):
                    # A writer that was only waiting for room gets its turn before a flush.
                    await anyio.lowlevel.checkpoint()
                if queue.buffer and monotonic() - since < _LONGEST_HELD:
                    continue
            await self._flush()
            if file.reader_gone:
                return
            size = 0

    def _open(self) -> _File:
        if self._file is None:
            if self.path == "-" and sys.stdout is not None:
                with suppress(BrokenPipeError):
                    sys.stdout.flush()  # what the program printed earlier comes first
            self._file, self._worker = _File(self.path, self.append), Worker(self._label())
        return self._file

    async def _flush(self) -> None:
        lines, self._held = self._held, []
        job = self._job = self._worker.submit(partial(self._open().write, lines))
        try:
            await job.result()
        except OSError:
            self._job = None  # reported now, so not again by wrapup
            raise

    async def wrapup(self) -> None:
        waiting = self.input._queue.buffer
        if self._file is None and not waiting:
            return
        file = self._open()
        try:
            while waiting:
                self._held.append(_text(waiting.popleft()))
        finally:
            jobs = [self._job, self._worker.submit(partial(file.write, self._held))]
            jobs.append(self._worker.submit(file.close))
            self._worker.retire()
            self._file, self._held = None, []
            await self._finish(file, [job for job in jobs if job is not None])

    async def _finish(self, file: _File, jobs: list[Job[None]]) -> None:
        while jobs:
            written = file.written
            with anyio.move_on_after(_PATIENCE) as timer:
                await jobs[0].result()
                del jobs[0]
            if timer.cancelled_caught and file.written == written and not file.regular:
                logging.getLogger("ptasync").warning(
                    "%s: the last lines were not written, because nothing reads the pipe.",
                    self._label(),
                )
                file.reader_gone = True
                return


def _text(token: object) -> str:
    if isinstance(token, bytes | bytearray):
        return token.decode("utf-8", "backslashreplace")
    return str(token)


class _File:
    """The blocking side, which only the worker's thread calls. The first write opens it."""

    def __init__(self, path: _files.FilePath, append: bool) -> None:
        self._path, self._append = path, append
        self._stream = sys.stdout
        self._descriptor = _files.descriptor(sys.stdout) if path == "-" else None
        self._failed = False
        self.regular = False
        self.reader_gone = False
        self.written = 0

    def write(self, lines: list[str]) -> None:
        if self._failed or self.reader_gone:
            return
        try:
            self._write("\n".join([*lines, ""]))
        except BrokenPipeError:
            self.reader_gone = True
        except OSError as error:
            self._failed = True
            name = "standard output" if self._path == "-" else os.fspath(self._path)
            raise OSError(f"cannot write {name}: {error.strerror or error}.") from error

    def _write(self, text: str) -> None:
        if self._descriptor is None:
            if self._path == "-":
                print(text, end="", file=self._stream, flush=True)
                return
            mode = os.O_APPEND if self._append else os.O_TRUNC
            flags = os.O_WRONLY | os.O_CREAT | _files.BINARY | mode
            self._descriptor = os.open(self._path, flags, 0o666)
        self.regular = stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        data, start = text.encode("utf-8", "backslashreplace"), 0
        while start < len(data) and not self.reader_gone:
            end = len(data)
            if not self.regular:
                end = data.rfind(b"\n", start, start + _PIECE) + 1 or start + _PIECE
            try:
                start += os.write(self._descriptor, data[start:end])
                self.written += 1
            except BlockingIOError:
                select.select([], [self._descriptor], [])

    def close(self) -> None:
        if self._path != "-" and self._descriptor is not None:
            os.close(self._descriptor)
