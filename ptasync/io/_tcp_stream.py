"""TCP connections. Under asyncio they are streams of our own, which do little for each frame.

anyio's takes the socket out of the selector and puts it back at every `receive`, cannot write
without waiting, and does not say how much it has read ahead.
"""

from __future__ import annotations

import asyncio
import socket
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, cast

import anyio
import anyio.lowlevel
from anyio.abc import ByteStream, SocketAttribute, SocketListener

_HEAD_START_SECONDS = 0.25  # for one address of a host, before the next is tried too (RFC 8305)


def _under_asyncio() -> bool:
    return anyio.get_cancelled_exc_class() is asyncio.CancelledError


async def accept(listener: SocketListener) -> ByteStream:
    if not _under_asyncio():
        return await listener.accept()
    listening = listener.extra(SocketAttribute.raw_socket)
    await anyio.lowlevel.checkpoint()
    while True:
        try:
            connection, peer = listening.accept()
        except BlockingIOError:
            await anyio.wait_readable(listening)
        else:
            return await _wrap(connection, peer)


async def connect(host: str, port: int) -> ByteStream:
    if not _under_asyncio():
        return await anyio.connect_tcp(host, port)
    found: list[Any]
    try:  # an IP address needs no look-up, and so no thread
        found = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
    except (OSError, UnicodeError):
        found = await anyio.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return await _wrap(*await _first_to_answer([(each[0], each[4]) for each in found]))


async def _first_to_answer(addresses: list[tuple[int, Any]]) -> tuple[socket.socket, Any]:
    answered: list[tuple[socket.socket, Any]] = []
    errors: list[OSError] = []

    async def attempt(family: int, peer: Any, failed: anyio.Event) -> None:
        try:
            opened.append(connection := socket.socket(family, socket.SOCK_STREAM))
            connection.setblocking(False)
            await asyncio.get_running_loop().sock_connect(connection, peer)
        except OSError as error:
            errors.append(error)
            failed.set()
        else:
            answered.append((connection, peer))
            group.cancel_scope.cancel()

    opened: list[socket.socket] = []
    try:
        async with anyio.create_task_group() as group:
            for family, peer in addresses:
                group.start_soon(attempt, family, peer, failed := anyio.Event())
                with anyio.move_on_after(_HEAD_START_SECONDS):
                    await failed.wait()
        if not answered:
            raise errors[0] if errors else OSError("the host has no address")
        opened.remove(answered[0][0])
        return answered[0]
    finally:
        for connection in opened:
            connection.close()


async def _wrap(connection: socket.socket, peer: Any) -> TcpStream:
    stream = TcpStream(connection, peer)
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    except OSError:
        connection.close()
        raise
    # It takes one turn of the loop. Cancelled, it would leave open who is to close the socket.
    with anyio.CancelScope(shield=True):
        await asyncio.get_running_loop().create_connection(lambda: stream, sock=connection)
    return stream


def unread(stream: ByteStream) -> int:
    """The bytes that the event loop has taken from the system for a stream's reader."""
    stream = getattr(stream, "transport_stream", stream)
    return sum(map(len, stream._chunks)) if isinstance(stream, TcpStream) else 0


class TcpStream(asyncio.Protocol, ByteStream):
    """Reads at most one chunk more than was asked for, so back-pressure reaches the peer."""

    _transport: asyncio.Transport

    def __init__(self, connection: socket.socket, peer: Any) -> None:
        self._socket, self._peer = connection, peer[:2]
        self._loop = asyncio.get_running_loop()
        self._chunks: deque[bytes] = deque()
        self._reader: asyncio.Future[None] | None = None
        self._flushed = asyncio.Event()
        self._flushed.set()
        self._paused = self._ended = self._closed = False
        self._error: Exception | None = None

    # The event loop's side.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        self._transport.set_write_buffer_limits(0)

    def data_received(self, data: bytes) -> None:
        self._chunks.append(bytes(data))
        if not self._wake_reader():
            self._paused = True
            self._transport.pause_reading()

    def eof_received(self) -> bool:
        self._ended = True
        self._wake_reader()
        return True  # the peer may still read

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended, self._error = True, exc
        self._wake_reader()
        self._flushed.set()

    def pause_writing(self) -> None:
        self._flushed.clear()

    def resume_writing(self) -> None:
        self._flushed.set()

    def _wake_reader(self) -> bool:
        if self._reader is None or self._reader.done():
            return False
        self._reader.set_result(None)
        return True

    # The connector's side.

    async def receive(self, max_bytes: int = 65536) -> bytes:
        chunks = self._chunks
        if chunks or self._ended:
            await anyio.lowlevel.checkpoint()
        elif self._reader is not None:
            raise anyio.BusyResourceError("reading from")
        else:
            if self._paused:
                self._paused = False
                self._transport.resume_reading()
            self._reader = self._loop.create_future()
            try:
                await self._reader
            finally:
                self._reader = None
        if not chunks:
            raise self._fault() if self._closed or self._error else anyio.EndOfStream
        chunk = chunks.popleft()
        if len(chunk) > max_bytes:
            chunks.appendleft(chunk[max_bytes:])
        return chunk[:max_bytes]

    def push(self, item: bytes) -> bool:
        """Write without waiting. Unless that is True, `send(b"")` waits for the rest, or raises."""
        transport = self._transport
        if not transport.is_closing():
            try:
                transport.write(item)
            except RuntimeError as error:  # after send_eof
                raise anyio.BrokenResourceError from error
        return self._flushed.is_set() and not transport.is_closing()

    async def send(self, item: bytes) -> None:
        await anyio.lowlevel.checkpoint_if_cancelled()
        if self.push(item):
            await anyio.lowlevel.cancel_shielded_checkpoint()
            return
        await self._flushed.wait()
        if self._transport.is_closing():
            await anyio.lowlevel.checkpoint()  # the loop tells the cause in its next turn
            raise self._fault()

    def _fault(self) -> Exception:
        fault = anyio.ClosedResourceError() if self._closed else anyio.BrokenResourceError()
        fault.__cause__ = self._error
        return fault

    async def send_eof(self) -> None:
        with suppress(OSError):  # the peer has gone
            if not self._transport.is_closing():
                self._transport.write_eof()

    async def aclose(self) -> None:
        self._closed = True
        self._transport.abort()
        await anyio.lowlevel.checkpoint()

    @property
    def extra_attributes(self) -> Mapping[Any, Callable[[], Any]]:
        return {
            SocketAttribute.raw_socket: lambda: self._socket,
            SocketAttribute.remote_address: lambda: self._peer,
        }
