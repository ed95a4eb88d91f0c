"""Lines to a file or standard output."""

from __future__ import annotations

import logging
import os
import select
import stat
import sys
from contextlib import suppress
from dataclasses import field
from functools import partial
from time import monotonic
from typing import Any

import anyio
import anyio.lowlevel

from ptasync.actors.threads import ActorThread, Job
from ptasync.io import _decoding, files
from ptasync.io.reading import FileSource
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input

_MOST_HELD = 1 << 16  # characters
_LONGEST_HELD = 0.02  # seconds
_PATIENCE = 0.5  # seconds that a stopped run waits on a pipe that takes nothing
_PIECE = 4096  # bytes: what a pipe takes whole, so that writers' lines do not mix


class FileSink(Actor):
    """What the writers share: each token becomes text in a file, which a restore cuts back."""

    resumable = True

    input = Input[Any]()
    path: str | os.PathLike[str] = files.option("-", positional=True)
    append: bool = files.option(False)
    length: int | None = field(default=None, init=False)  # in bytes, at the last checkpoint

    def _line(self, token: Any) -> str:
        raise NotImplementedError

    def _begin(self, head: bytes) -> None:
        """Learn what the file begins with, before the first token."""

    def preinitialize(self) -> None:
        self._file: _File | None = None
        self._held: list[str] = []
        self._job: Job[None] | None = None
        self._closed = self._begun = self._refused = False
        files.require_path(self.path, "standard output")
        if self.path != "-":
            files.check_writable(self.path)
        if (file := files.identity(self.path, sys.stdout)) is None:
            return
        name = "standard output" if self.path == "-" else os.fspath(self.path)
        for reader in files.in_model(self, FileSource):
            if files.identity(reader.path, sys.stdin) == file:
                raise ValueError(
                    f"{name} is the file that {reader.lowlevel.label!r} reads. "
                    "Write to another file."
                )
        for other in files.in_model(self, FileSink):
            if other is self or self.path == "-":
                continue
            if files.identity(other.path, sys.stdout) == file:
                if not (self.append and other.append):
                    raise ValueError(
                        f"{other.lowlevel.label!r} writes {name} too. Merge the streams into one "
                        "writer, or give both append=True."
                    )
                self.resumable = False
                why = f"a restore would cut what {other.lowlevel.label!r} appends"
                self.lowlevel.declare(not_resumable=why)

    async def run(self) -> None:
        self._closed = False
        file, queue, as_line = self._open(), self.input.queue, self._line
        await self._flush()
        self._begin_once(file)
        size, since = 0, 0.0
        async for token in self.input:
            line = as_line(token)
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
        await (self._flush() if self.length is None else self.before_checkpoint())

    def _begin_once(self, file: _File) -> None:
        if not self._begun:
            self._refused = True  # unless the file passes, so that wrapup adds nothing to it
            if self.append and (what := _decoding.not_utf8(file.head)):
                raise ValueError(
                    f"cannot append to {self.path}: it is {what}, and the new lines would be "
                    "plain UTF-8. Convert it, or write to another file."
                )
            self._begin(file.head)
            self._begun, self._refused = True, False

    async def before_checkpoint(self) -> None:
        if self._closed:  # to open it again would cut it back
            return
        file = self._open()
        await self._flush()
        self.length = await self._worker.call(file.commit)

    def _open(self) -> _File:
        if self._file is None:
            if self.path == "-" and sys.stdout is not None:
                with suppress(BrokenPipeError):
                    sys.stdout.flush()  # what the program printed earlier comes first
            self._file = _File(self.path, self.append, self.length)
            self._worker, self._begun = ActorThread(self.lowlevel.label), False
        return self._file

    async def _flush(self) -> None:
        file, lines, self._held = self._open(), self._held, []
        job = self._job = self._worker.submit(partial(file.write, lines))
        try:
            await job.result()
        except OSError:
            self._job = None  # reported now, so not again by wrapup
            raise

    async def wrapup(self) -> None:
        waiting = self.input.queue.buffer
        if self._file is None and not waiting:
            return
        file = self._open()
        try:
            if waiting and not (self._begun or self._refused):
                with anyio.move_on_after(_PATIENCE):
                    await self._flush()
                self._begin_once(file)
            while waiting and not self._refused:
                self._held.append(self._line(waiting.popleft()))
        finally:
            jobs = [self._job, self._worker.submit(partial(file.write, self._held))]
            jobs.append(self._worker.submit(file.close))
            self._worker.retire()
            self._file, self._held, self._closed = None, [], True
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
                    self.lowlevel.label,
                )
                file.reader_gone = True
                return


class WriteLines(FileSink):
    """Writes each token as a line of UTF-8 text. The path "-" is standard output.

    Lines are flushed whenever no more are waiting, and when the run ends, however it ends.
    If the reader of a pipe goes away, the actor finishes.
    """

    def _line(self, token: Any) -> str:
        if type(token) is str:
            return token
        if isinstance(token, bytes | bytearray):
            return token.decode("utf-8", "backslashreplace")
        return str(token)


class _File:
    """The blocking side, which only the worker's thread calls. The first write opens it."""

    def __init__(self, path: files.FilePath, append: bool, length: int | None) -> None:
        self._path, self._append, self._length = path, append, length
        self._unended = False  # whether the last line that was there has no line end
        self._synced = False
        self.head = b""
        self._stream = sys.stdout
        self._descriptor = files.descriptor(sys.stdout) if path == "-" else None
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
            self._descriptor = self._open()
        if text and self._unended:
            text, self._unended = "\n" + text, False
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

    def _open(self) -> int:
        kept = self._append or self._length is not None
        if self._length:
            size = os.path.getsize(self._path) if os.path.exists(self._path) else 0
            if size < self._length:
                raise OSError(
                    f"it had {self._length} bytes at the checkpoint, and now has {size}. "
                    "Put the file back, or remove the checkpoints to start afresh"
                )
        flags = os.O_WRONLY | os.O_CREAT | files.BINARY | (os.O_APPEND if kept else os.O_TRUNC)
        if kept and os.path.isfile(self._path):
            if self._length is not None:
                os.truncate(self._path, self._length)
            with suppress(PermissionError), open(self._path, "rb") as existing:
                self.head = existing.read(_MOST_HELD)
                if self.head.removeprefix(b"\xef\xbb\xbf"):
                    existing.seek(-1, os.SEEK_END)
                    self._unended = existing.read(1) not in b"\r\n"
        return os.open(self._path, flags, 0o666)

    def commit(self) -> int | None:
        """Put what was written on the disk, and return its length if it can be cut back to that."""
        if self._failed:
            raise OSError(f"cannot save {os.fspath(self._path)}: a write to it has failed.")
        if self._path == "-" or self._descriptor is None or not self.regular:
            return None
        os.fsync(self._descriptor)
        if not self._synced:  # a new file's name must survive a power cut too
            self._synced = True
            with suppress(OSError):  # not every system can open a directory
                folder = os.open(os.path.dirname(self._path) or os.curdir, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)
        return os.fstat(self._descriptor).st_size

    def close(self) -> None:
        if self._path != "-" and self._descriptor is not None:
            try:
                if self._synced and not self._failed:  # a last checkpoint may count on it
                    os.fsync(self._descriptor)
            finally:
                os.close(self._descriptor)
