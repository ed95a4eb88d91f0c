"""One MQTT 3.1.1 connection: paho keeps the protocol, and anyio moves the bytes."""

from __future__ import annotations

from collections import deque
from typing import Any

import anyio
from anyio.abc import ByteStream
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from ptasync.io._backoff import Refused
from ptasync.io._connector import CHUNK
from ptasync.io._framing import BadFrame

_PING = b"\xc0\x00"
_HEADER = 2 + 65535 + 2  # the most that a topic and a packet identifier take


class _BufferSocket:
    """Stands where paho expects a socket."""

    def __init__(self) -> None:
        self.incoming, self.outgoing = bytearray(), bytearray()

    def recv(self, size: int) -> bytes:
        if not self.incoming:
            raise BlockingIOError
        data = bytes(self.incoming[:size])
        del self.incoming[:size]
        return data

    def send(self, data: bytes) -> int:
        self.outgoing += data
        return len(data)

    def setblocking(self, flag: bool) -> None:
        """It never blocks."""

    def close(self) -> None:
        """The stream's owner closes it."""


class _Client(paho.Client):
    # paho's own socket would block while it connects, and take in a packet of any size.
    buffers: _BufferSocket

    def _create_socket(self) -> Any:
        return self.buffers


class Session:
    def __init__(
        self, stream: ByteStream, client_id: str, clean: bool, keepalive: int, max_size: int
    ) -> None:
        self._stream, self._unread = stream, bytearray()
        self._keepalive, self._most = keepalive, max_size + _HEADER + 1
        self._socket, self._writing = _BufferSocket(), anyio.Lock(fast_acquire=True)
        self._answers: list[Any] = []
        self.messages: deque[paho.MQTTMessage] = deque()
        self.acknowledged: deque[int] = deque()
        self.resumed = False
        self.client = client = _Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=clean,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.buffers = self._socket
        # The callbacks must not refer to the session, or each would wait for the cycle collector.
        answers, messages, acknowledged = self._answers, self.messages, self.acknowledged
        client.on_publish = lambda _c, _u, mid, _r, _p: acknowledged.append(mid)
        client.on_connect = lambda _c, _u, flags, reason, _p: answers.append((flags, reason))
        client.on_subscribe = lambda _c, _u, _m, reasons, _p: answers.append(reasons)
        client.on_message = lambda _c, _u, message: messages.append(message)

    async def open(self, username: str | None, password: str | None) -> None:
        if username is not None:
            self.client.username_pw_set(username, password)
        self.client.connect("unused", keepalive=self._keepalive)
        await self.flush()
        while not self._answers:
            await self.read()
        flags, reason = self._answers.pop()
        if reason == "Server unavailable":
            raise ConnectionError("the broker is unavailable")
        if reason.is_failure:
            raise Refused(f"the broker refused ({reason}). Check username, password and client_id")
        self.resumed = flags.session_present

    def unread(self) -> int:
        return len(self._unread)

    def granted(self) -> list[Any] | None:
        """The broker's answer to a subscription, once."""
        return self._answers.pop() if self._answers else None

    async def flush(self) -> None:
        async with self._writing:
            self.client.loop_write()
            if data := bytes(self._socket.outgoing):
                self._socket.outgoing.clear()
                await self._stream.send(data)

    async def ping(self) -> None:
        # Not paho's timer: it would hang up when the model keeps the answer from being read.
        while True:
            await anyio.sleep(self._keepalive / 2)
            self._socket.outgoing += _PING
            await self.flush()

    async def read(self) -> None:
        """Give paho one packet. Of one that is too large it gets only enough to tell so."""
        kind, size = await self._take(1), 0
        for shift in (0, 7, 14, 21):
            (byte,) = await self._take(1)
            size |= (byte & 127) << shift
            if byte < 128:
                break
        else:
            raise BadFrame("the peer does not speak MQTT. Check port and tls")
        body = bytearray()
        while size:
            part = await self._take(min(size, CHUNK))
            size -= len(part)
            body += part[: self._most - len(body)]
        self._socket.incoming += kind + _length(len(body)) + body
        try:
            failed = self.client.loop_read()
        except Exception:  # paho lets errors of any kind out of a malformed packet
            failed = paho.MQTT_ERR_PROTOCOL
        if failed and not self._answers:
            raise BadFrame("the peer sent a packet that is not MQTT 3.1.1. Check port and tls")

    async def _take(self, most: int) -> bytes:
        if not self._unread:
            with anyio.fail_after(1.5 * self._keepalive):
                self._unread += await self._stream.receive(CHUNK)
        data = bytes(self._unread[:most])
        del self._unread[:most]
        return data


def _length(size: int) -> bytes:
    return bytes([size]) if size < 128 else bytes([size & 127 | 128]) + _length(size >> 7)
