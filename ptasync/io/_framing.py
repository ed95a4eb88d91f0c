"""Frames on a stream of bytes: by lines, or each after its length."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import anyio
from anyio.abc import ByteStream, SocketStream

from ptasync.io._connector import CHUNK
from ptasync.io._tcp_stream import TcpStream
from ptasync.io.message import to_bytes

Framing: TypeAlias = Literal["lines", "length"]


class BadFrame(ConnectionError):
    """The peer broke the protocol, or a limit."""


def oversize(max_size: int) -> BadFrame:
    return BadFrame(f"a frame is larger than max_size, {max_size} bytes")


def check_framing(framing: object, encoding: str | None) -> None:
    if framing not in ("lines", "length"):
        raise ValueError(f'framing must be "lines" or "length", not {framing!r}.')
    if framing == "lines" and "\n".encode(encoding or "utf-8") != b"\n":
        raise ValueError(f'lines cannot be told apart in {encoding}. Use framing="length".')


def frame(token: Any, framing: Framing, encoding: str | None) -> bytes:
    data = to_bytes(token, encoding)
    if framing == "length":
        return len(data).to_bytes(4, "big") + data
    data = data.removesuffix(b"\n")
    if b"\n" in data:
        raise ValueError(
            "a token has a line break in it, so it would arrive as several. "
            'Send its lines one by one, or use framing="length".'
        )
    return data + b"\n"


class Splitter:
    """Holds at most one frame and one chunk."""

    def __init__(self, framing: Framing, max_size: int, text: bool) -> None:
        self._lines, self._max_size, self._text = framing == "lines", max_size, text
        self.rule = "a line must end with a line feed" if self._lines else "its length said more"
        self.rest = bytearray()
        self.too_large = False  # the frames before the large one are still returned

    def feed(self, data: bytes) -> list[bytes]:
        self.rest += data
        return self._by_lines(data) if self._lines else self._by_length()

    def _by_lines(self, data: bytes) -> list[bytes]:
        lines = []
        if b"\n" in data:
            lines = bytes(self.rest).split(b"\n")
            self.rest = bytearray(lines.pop())
            if self._text:
                lines = [line.removesuffix(b"\r") for line in lines]
            for index, line in enumerate(lines):
                if len(line) > self._max_size:
                    self.too_large = True
                    return lines[:index]
        self.too_large = len(self.rest) - self.rest.endswith(b"\r") > self._max_size
        return lines

    def _by_length(self) -> list[bytes]:
        frames, rest, at = [], self.rest, 0
        while len(rest) - at >= 4:
            size = int.from_bytes(rest[at : at + 4], "big")
            self.too_large = size > self._max_size
            if self.too_large or len(rest) - at - 4 < size:
                break
            frames.append(bytes(rest[at + 4 : at + 4 + size]))
            at += 4 + size
        del rest[:at]
        return frames


class Link:
    """One connection that carries whole frames."""

    half_closes = False  # whether one side can go on after the other has finished

    def __init__(self, stream: ByteStream) -> None:
        self.stream = stream

    async def receive(self) -> Sequence[str | bytes]:
        """The next frames. There are none once the peer has finished in good order."""
        raise NotImplementedError

    def unfinished(self) -> int:
        """The bytes that it has of a frame whose end has not come."""
        raise NotImplementedError

    def push(self, data: Any) -> Any:
        """Write what needs no waiting. Return what `send` must still be given, or None."""
        return data

    async def send(self, data: Any) -> None:
        raise NotImplementedError

    async def finish(self) -> None:
        """Tell the peer that nothing more will be sent."""
        raise NotImplementedError


class FramedLink(Link):
    def __init__(self, stream: ByteStream, framing: Framing, max_size: int, text: bool) -> None:
        super().__init__(stream)
        self.half_closes = isinstance(stream, SocketStream | TcpStream)
        self._direct = stream if isinstance(stream, TcpStream) else None
        self._splitter, self._max_size = Splitter(framing, max_size, text), max_size

    async def receive(self) -> Sequence[bytes]:
        splitter = self._splitter
        while not splitter.too_large:
            try:
                data = await self.stream.receive(CHUNK)
            except anyio.EndOfStream:
                if splitter.rest:  # "21" of "21.5" must not pass for a reading
                    raise BadFrame(
                        f"the peer closed inside a frame, whose {len(splitter.rest)} bytes are "
                        f"dropped ({splitter.rule})"
                    ) from None
                return ()
            if frames := splitter.feed(data):
                return frames
        raise oversize(self._max_size)

    def unfinished(self) -> int:
        return len(self._splitter.rest)

    def push(self, data: bytes) -> bytes | None:
        if self._direct is None:
            return data
        return None if self._direct.push(data) else b""

    async def send(self, data: bytes) -> None:
        await self.stream.send(data)

    async def finish(self) -> None:
        await getattr(self.stream, "transport_stream", self.stream).send_eof()
