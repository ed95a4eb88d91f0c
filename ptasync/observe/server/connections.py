"""HTTP/1.1 on plain sockets, with a limit on all that a client can use up."""

from __future__ import annotations

import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote

import anyio
import anyio.lowlevel
import h11

from ptasync.observe.server.messages import Refusal, Request, Response

MOST_CONNECTIONS = 64
MOST_HEAD = 32 * 1024  # bytes. Browsers send the cookies of every other server on this machine.
MOST_BODY = 64 * 1024
PATIENCE_SECONDS = 10.0  # for a whole request to come, and for a whole response to be taken
_SEND_BUFFER = 128 * 1024  # or the system would queue megabytes for a stalled client

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "worker-src 'self'; font-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)
_ALWAYS = (
    ("Cache-Control", "no-store"),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Cross-Origin-Opener-Policy", "same-origin"),
    ("Content-Security-Policy", _POLICY),
)


@dataclass(eq=False)
class _Client:
    link: socket.socket
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)
    served: bool = False  # it has shown the token


class Connections:
    """A client's next request is read only when its last response has gone, so nothing queues."""

    def __init__(
        self, listener: socket.socket, answer: Callable[[Request], Awaitable[Response]]
    ) -> None:
        self._listener, self._answer = listener, answer
        self._clients: list[_Client] = []  # the oldest first

    async def serve(self) -> None:
        self._listener.setblocking(False)
        async with anyio.create_task_group() as group:
            while True:
                await anyio.wait_readable(self._listener)
                try:
                    client = _Client(self._listener.accept()[0])
                except OSError:  # it has left, or the process is out of descriptors
                    await anyio.sleep(0.05)
                    continue
                if len(self._clients) >= MOST_CONNECTIONS:
                    # To refuse the newcomer would let idle strangers lock the user out.
                    evicted = min(self._clients, key=lambda other: other.served)
                    self._clients.remove(evicted)
                    evicted.scope.cancel()
                self._clients.append(client)
                group.start_soon(self._attend, client)

    async def _attend(self, client: _Client) -> None:
        with client.link as link, client.scope, suppress(OSError, h11.ProtocolError):
            try:
                link.setblocking(False)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
                http = h11.Connection(h11.SERVER, MOST_HEAD)
                while await self._exchange(client, http):
                    http.start_next_cycle()
                    await anyio.lowlevel.checkpoint()
            finally:
                with suppress(ValueError):
                    self._clients.remove(client)

    async def _exchange(self, client: _Client, http: h11.Connection) -> bool:
        """Answer one request, and say whether another may follow."""
        link, request = client.link, None
        try:
            with anyio.fail_after(PATIENCE_SECONDS):
                request = await _read(link, http)
            if request is None:
                return False
            response = await self._answer(request)
            client.served = True
        except Refusal as refusal:
            response = refusal.response
        headers = [
            ("Content-Type", response.kind),
            ("Content-Length", str(len(response.body))),
            *response.headers,
            *_ALWAYS,
        ]
        if request is None:
            headers.append(("Connection", "close"))
        phrase = HTTPStatus(response.status).phrase
        head = http.send(h11.Response(status_code=response.status, headers=headers, reason=phrase))
        with anyio.fail_after(PATIENCE_SECONDS):
            await _write(link, head)
            if request is None or request.method != "HEAD":
                for piece in http.send_with_data_passthrough(h11.Data(response.body)) or ():
                    await _write(link, piece)
            http.send(h11.EndOfMessage())
        if request is None:
            await _part(link)
        return http.our_state is h11.DONE and http.their_state is h11.DONE


async def _read(link: socket.socket, http: h11.Connection) -> Request | None:
    head, body, received = None, bytearray(), 0
    too_large = f"a request may have {MOST_HEAD} bytes of headers and {MOST_BODY} of body."
    while True:
        try:
            event = http.next_event()
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise Refusal(431, too_large) from None
            raise Refusal(400, "that is not a valid HTTP/1.1 request.") from None
        if event is h11.NEED_DATA:
            await anyio.wait_readable(link)
            with suppress(BlockingIOError):
                data = link.recv(4096)
                received += len(data)
                http.receive_data(data)
        elif isinstance(event, h11.Request):
            head = event
            if int(dict(head.headers).get(b"content-length", 0)) > MOST_BODY:
                raise Refusal(413, too_large)
        elif isinstance(event, h11.Data):
            body += event.data
        elif isinstance(event, h11.EndOfMessage) and head is not None:
            return _parsed(head, bytes(body))
        else:
            return None
        if len(body) > MOST_BODY or received > 2 * (MOST_HEAD + MOST_BODY):
            raise Refusal(413, too_large)


def _parsed(head: h11.Request, body: bytes) -> Request:
    path, _, query = head.target.decode("latin-1").partition("?")
    headers: dict[str, str] = {}
    for key, value in head.headers:
        name, text = key.decode(), value.decode("latin-1")
        headers[name] = f"{headers[name]},{text}" if name in headers else text
    fields = dict(parse_qsl(query, keep_blank_values=True))
    return Request(head.method.decode(), unquote(path), fields, headers, body)


async def _write(link: socket.socket, data: bytes) -> None:
    rest = memoryview(data)  # a stalled client holds a view of the shared answer, and no copy
    while rest:
        try:
            rest = rest[link.send(rest) :]
        except BlockingIOError:
            await anyio.wait_writable(link)


async def _part(link: socket.socket) -> None:
    """Closing on unread bytes resets the connection, and the client would miss the refusal."""
    link.shutdown(socket.SHUT_WR)
    with anyio.move_on_after(1):
        for _ in range(64):
            await anyio.wait_readable(link)
            if not link.recv(65536):
                return
