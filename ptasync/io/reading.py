"""Lines from a file or standard input."""

from __future__ import annotations

import os
import selectors
import sys
from collections.abc import Generator
from functools import partial

from ptasync.io import _decoding, _files
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_count
from ptasync.kernel.port import Output
from ptasync.kernel.worker import Worker


class ReadLines(Actor):
    """Sends each line of a file, without its line end. The path "-" is standard input.

    gzip, bzip2 and xz are unpacked. Unless `encoding` names one, the text is UTF-16 or UTF-32 if
    it begins like it, and otherwise UTF-8 in which stray bytes are read as Windows-1252. A line
    of more than `max_length` characters is an error.
    """

    output = Output[str]()
    path: str | os.PathLike[str] = "-"
    encoding: str | None = None
    max_length: int = 2**20

    def preinitialize(self) -> None:
        require_count("ReadLines", "max_length", self.max_length)
        if self.encoding is not None:
            "a".encode(self.encoding)
        if self.path != "-":
            _files.check_readable(self.path)
        elif sys.stdin is None:
            raise ValueError("standard input is closed. Give it a path.")
        elif any(r.path == "-" and r is not self for r in _files.in_model(self, ReadLines)):
            raise ValueError(
                "another actor reads standard input too, so each would get a part. "
                "Connect one ReadLines to all the readers."
            )

    async def run(self) -> None:
        stopped, stop = os.pipe()
        batches, worker = self._batches(self.path, stopped), Worker(self._label())
        send = self.output.send
        try:
            while (lines := await worker.submit(lambda: next(batches, None)).result()) is not None:
                for line in lines:
                    await send(line)
        finally:
            os.close(stop)
            worker.submit(batches.close)
            worker.submit(partial(os.close, stopped))
            worker.retire()

    def _batches(self, path: _files.FilePath, stopped: int) -> Generator[list[str], None, None]:
        """Runs in the worker's thread."""
        opened = None
        try:
            if path != "-":
                # Opening a named pipe would otherwise wait for its writer, and not be stoppable.
                flags = os.O_RDONLY | _files.BINARY | getattr(os, "O_NONBLOCK", 0)
                opened = os.open(path, flags)
            source = _files.descriptor(sys.stdin) if opened is None else opened
            if source is not None:
                texts = _decoding.decode(partial(_read, source, stopped), self.encoding)
            elif hasattr(buffer := getattr(sys.stdin, "buffer", None), "read1"):
                texts = _decoding.decode(buffer.read1, self.encoding)  # type: ignore[union-attr]
            else:
                texts = iter(partial(sys.stdin.readline, _decoding.CHUNK), "")
            yield from _decoding.split(texts, self.max_length)
        except Exception as error:  # each decompressor has errors of its own
            name = "standard input" if path == "-" else os.fspath(path)
            kind = ValueError if isinstance(error, ValueError) else OSError
            raise kind(f"cannot read {name}: {error}.") from error
        finally:
            if opened is not None:
                os.close(opened)


def _read(source: int, stopped: int, size: int) -> bytes:
    """Wait for bytes, but once `stopped` closes take none: they belong to the next reader.

    This goes round `sys.stdin`, whose lock a waiting thread would hold at interpreter shutdown.
    """
    while True:
        if hasattr(selectors, "PollSelector"):
            with selectors.PollSelector() as selector:
                for descriptor in (source, stopped):
                    selector.register(descriptor, selectors.EVENT_READ)
                if any(key.fd == stopped for key, _ in selector.select()):
                    return b""
        try:
            return os.read(source, size)
        except BlockingIOError:
            continue
