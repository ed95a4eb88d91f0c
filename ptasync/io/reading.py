"""Lines from a file or standard input, and what all readers of files share."""

from __future__ import annotations

import math
import os
import selectors
import stat
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import field
from functools import partial
from io import BufferedIOBase
from typing import Any, Generic, cast

from ptasync.actors.threads import ActorThread
from ptasync.io import _decoding, _following, files
from ptasync.io.files import option
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_count
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Output, T
from ptasync.lowlevel import traits

Position = dict[str, Any]


class Parser:
    """Turns lines into tokens, in the reader's thread. This one leaves them as they are."""

    def feed(self, lines: list[str], first: int, tokens: list[Any]) -> None:
        """Add to `tokens`, so that those before an error are kept. `first` is a line number."""
        tokens += lines

    def pause(self, tokens: list[Any]) -> None:
        """No more lines are to be had for now."""

    def end(self, tokens: list[Any]) -> None:
        """The file is over. A rotation may bring another."""

    def save(self) -> Any:
        """A copy of its state, as plain data."""

    def load(self, saved: Any) -> None:
        """Go on from what `save` returned."""


@traits(safe_anywhere=True)
class FileSource(Actor, Generic[T]):
    """A thread reads and parses a piece of the file at a time, and the process sends the tokens.

    `position` is always just after the tokens in `pending`, so it can be saved at any await.
    """

    resumable = True

    output = Output[T]()
    path: str | os.PathLike[str] = option("-", positional=True)
    encoding: str | None = option(None)
    max_length: int = option(2**20)
    follow: bool = option(False)
    poll: float = option(0.1)
    pending: deque[Any] = field(default_factory=deque, init=False)
    position: Position | None = field(default=None, init=False)

    def preinitialize(self) -> None:
        files.require_path(self.path, "standard input")
        require_count(type(self).__name__, "max_length", self.max_length)
        if self.encoding is not None:
            "a".encode(self.encoding)
        self.outside = self.follow
        if self.follow:
            self._check_followable()
        elif self.path != "-":
            files.check_readable(self.path)
        elif sys.stdin is None:
            raise ValueError("standard input is closed. Give it a path.")
        elif any(r.path == "-" and r is not self for r in files.in_model(self, FileSource)):
            raise ValueError(
                "another actor reads standard input too, so each would get a part. "
                "Connect one source to all the readers."
            )

    def _check_followable(self) -> None:
        if not (isinstance(self.poll, int | float) and 0 < self.poll < math.inf):
            raise ValueError(f"poll must be a positive number of seconds, not {self.poll!r}.")
        folder, exists = os.path.dirname(self.path) or os.curdir, os.path.exists(self.path)
        if exists:
            files.check_readable(self.path)
        if self.path == "-" or (exists and not os.path.isfile(self.path)):
            raise ValueError("only a regular file can be followed. Pipes need no follow=True.")
        if not os.path.isdir(folder):
            raise ValueError(f"cannot follow {self.path}: there is no directory {folder}.")

    def _parser(self) -> Parser:
        return Parser()

    async def run(self) -> None:
        reading = _Reading(self, self._parser())
        batches, worker = reading.batches(), ActorThread(self.lowlevel.label)
        try:
            while True:
                await self._send_pending()
                if (batch := await worker.call(next, batches, None)) is None:
                    return
                self.pending.extend(batch[0])
                self.position = batch[1]
        finally:
            drained = self.lowlevel.task.engine.outside.ends_before is not None
            if drained and self.pending and not os.path.isfile(self.path):
                logger().warning(
                    "the drain drops %d token(s) that it had taken from its pipe. "
                    "To have them all, close the pipe's other end instead.",
                    len(self.pending),
                )
            reading.stop()
            worker.submit(batches.close)
            worker.submit(reading.close)
            worker.retire()

    async def _send_pending(self) -> None:
        pending, send = self.pending, self.output.send
        while pending:
            await send(pending[0])
            pending.popleft()


class ReadLines(FileSource[str]):
    """Sends each line of a file, without its line end. The path "-" is standard input.

    gzip, bzip2 and xz are unpacked. Unless `encoding` names one, the text is UTF-16 or UTF-32 if
    it begins like it, and otherwise UTF-8 in which stray bytes are read as Windows-1252. A line
    of more than `max_length` characters is an error. With `follow` it waits for more lines,
    through rotations of the file, and looks at least every `poll` seconds.
    """

    output = Output[str]()


class _Reading:
    """One pass over a source's file. All but `stop` runs in the worker's thread."""

    def __init__(self, source: FileSource[Any], parser: Parser) -> None:
        self._path, self._encoding = os.fspath(source.path), source.encoding
        self._max_length, self._poll = source.max_length, source.poll if source.follow else None
        self._parser, self._saved = parser, source.position
        self._place, self._splitter = _following.Place(), _decoding.Splitter()
        self._sent = 0  # tokens after the position that have been handed over already
        self._stopping = threading.Event()
        self._stopped, self._stop = os.pipe()

    def stop(self) -> None:
        self._stopping.set()
        os.close(self._stop)

    def close(self) -> None:
        os.close(self._stopped)

    def _save(self) -> Position:
        return {
            "place": dict(vars(self._place)),
            "lines": dict(vars(self._splitter)),
            "parser": self._parser.save(),
            "sent": self._sent,
        }

    def _load(self) -> None:
        if self._saved is not None:
            self._place = _following.Place(**self._saved["place"])
            vars(self._splitter).update(self._saved["lines"])
            self._parser.load(self._saved["parser"])
            self._sent = self._saved["sent"]

    def batches(self) -> Generator[tuple[list[Any], Position], None, None]:
        try:
            with ExitStack() as stack:
                pieces = self._open(stack)
                position = self._save()
                for data in pieces:
                    if self._stopping.is_set():
                        return
                    tokens: list[Any] = []
                    try:
                        self._parse(data, tokens)
                    except ValueError:
                        # The position stays before the fault, which a restore must meet again.
                        sent = max(self._sent, len(tokens))
                        yield tokens[self._sent :], position | {"sent": sent}
                        raise
                    tokens, self._sent = tokens[self._sent :], max(self._sent - len(tokens), 0)
                    position = self._save()
                    yield tokens, position
        except Exception as error:  # each decompressor has errors of its own
            name = "standard input" if self._path == "-" else self._path
            kind = ValueError if isinstance(error, ValueError) else OSError
            raise kind(f"cannot read {name}: {error}.") from error

    def _parse(self, data: bytes | None, tokens: list[Any]) -> None:
        if data == b"":
            self._parser.pause(tokens)
            return
        splitter, limit = self._splitter, self._max_length
        first = splitter.count + 1
        if data is None and splitter.partial and self._poll is not None:
            logger().warning(
                "%s was rotated before line %d had a line end. It is taken as it is.",
                self._path,
                first,
            )
        lines = splitter.feed(data or b"", data is None, self._encoding)
        if len(splitter.partial) > limit or max(map(len, lines), default=0) > limit:
            good = next((i for i, line in enumerate(lines) if len(line) > limit), len(lines))
            self._parser.feed(lines[:good], first, tokens)
            raise ValueError(
                f"line {first + good} is longer than {limit} characters. "
                "If this is a text file, raise max_length"
            )
        self._parser.feed(lines, first, tokens)
        if data is None:
            self._parser.end(tokens)
            if self._poll is not None:
                self._splitter = _decoding.Splitter()

    def _open(self, stack: ExitStack) -> Iterator[bytes | None]:
        """Pieces of the file: b"" when no more are ready, and None at its end."""
        if self._poll is not None:
            self._load()
            pieces = _following.follow(self._path, self._place, self._poll, self._stopping)
            return stack.enter_context(closing(pieces))
        if self._path == "-":
            source = files.descriptor(sys.stdin)
        else:
            # Opening a named pipe would otherwise wait for its writer, and not be stoppable.
            source = os.open(self._path, os.O_RDONLY | files.BINARY | getattr(os, "O_NONBLOCK", 0))
            stack.callback(os.close, source)
        if source is None:
            return self._pieces(_decoding.unpack(self._replaced_input())[0], lambda: False)
        read, packed = _decoding.unpack(raw := partial(_read, source, self._stopped))
        if not stat.S_ISREG(os.fstat(source).st_mode):
            # A pipe cannot be wound back: after a restore it is a new stream.
            return self._pieces(read, partial(_is_ready, source))
        self._load()
        if self._place.offset:
            skip = self._place.offset - len(self._place.tail)
            if not (packed or self._path == "-"):
                os.lseek(source, skip, os.SEEK_SET)
                read, skip = raw, 0
            self._wind(read, skip)
        return self._pieces(read, lambda: True)

    def _replaced_input(self) -> Callable[[int], bytes]:
        if hasattr(buffer := getattr(sys.stdin, "buffer", None), "read1"):
            return cast("BufferedIOBase", buffer).read1
        self._encoding = "utf-8"
        return lambda size: sys.stdin.readline(size // 4).encode("utf-8", "replace")

    def _wind(self, read: Callable[[int], bytes], skip: int) -> None:
        tail, seen = self._place.tail, b""
        left = skip + len(tail)
        while left and (data := read(min(left, _decoding.CHUNK))):
            left, seen = left - len(data), (seen + data)[-len(tail) :]
        if left or seen != tail:
            raise ValueError(
                f"it has changed since the checkpoint, which was taken at line "
                f"{self._splitter.count}. Put the file back, or remove the checkpoints"
            )

    def _pieces(
        self, read: Callable[[int], bytes], is_ready: Callable[[], bool]
    ) -> Iterator[bytes | None]:
        while data := read(_decoding.CHUNK):
            self._place.advance(data)
            yield data
            if not is_ready():
                yield b""
        yield None


def _is_ready(source: int) -> bool:
    if not hasattr(selectors, "PollSelector"):
        return False
    with selectors.PollSelector() as selector:
        selector.register(source, selectors.EVENT_READ)
        return bool(selector.select(0))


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
