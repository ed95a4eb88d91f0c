"""Frames over TCP."""

from __future__ import annotations

from dataclasses import field
from typing import Any

from anyio.abc import ByteStream

from ptasync.io import _tls
from ptasync.io._client import Client
from ptasync.io._connector import SHARED, address, require_address
from ptasync.io._framing import FramedLink, Framing, Link, check_framing, frame
from ptasync.io._server import Server
from ptasync.io._tls import Tls


class TcpClient(Client):
    """Connects to a server, writes each token of `input` as a frame, and sends each frame it reads.

    A frame is a line, or with `framing="length"` follows its length in four big-endian bytes.
    After a fault it connects again. Frames that were under way may be lost.
    """

    host: str = field(metadata=SHARED)
    port: int = field(metadata=SHARED)
    framing: Framing = field(default="lines", kw_only=True)
    tls: Tls = field(default=False, kw_only=True, metadata=SHARED)

    def preinitialize(self) -> None:
        super().preinitialize()
        require_address(self.host, self.port)
        check_framing(self.framing, self.encoding)
        self._context = _tls.client_context(self.tls)

    def _where(self) -> str:
        return address(self.host, self.port)

    async def _dial(self) -> ByteStream:
        return await _tls.connect(self.host, self.port, self._context)

    async def _link(self, stream: ByteStream) -> Link:
        return FramedLink(stream, self.framing, self.max_size, self.encoding is not None)

    def _frame(self, token: Any) -> bytes:
        return frame(token, self.framing, self.encoding)


class TcpServer(Server):
    """Sends each frame that any peer writes, and writes each token of `input` to every peer.

    With `addressed`, it sends `Message`s, and a `Message` on `input` goes to its peer alone.
    `await server.listening()` gives the port. Delivery is at most once.
    """

    framing: Framing = field(default="lines", kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        check_framing(self.framing, self.encoding)

    async def _link(self, stream: ByteStream) -> Link:
        return FramedLink(stream, self.framing, self.max_size, self.encoding is not None)

    def _frame(self, token: Any) -> bytes:
        return frame(token, self.framing, self.encoding)
