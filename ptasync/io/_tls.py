"""From a connector's `tls` parameter to a context, and from a context to a connection."""

from __future__ import annotations

import os
import socket
from typing import TYPE_CHECKING, TypeAlias

import anyio
from anyio.abc import ByteStream, SocketAttribute

from ptasync.io import _tcp_stream

if TYPE_CHECKING:
    from ssl import SSLContext

Tls: TypeAlias = "bool | str | os.PathLike[str] | SSLContext"


def client_context(tls: Tls) -> SSLContext | None:
    """True trusts the system's authorities, and a path those in that file."""
    if tls is False or tls is None:
        return None
    import ssl

    if isinstance(tls, ssl.SSLContext):
        return tls
    try:
        return ssl.create_default_context(cafile=None if tls is True else os.fspath(tls))
    except (OSError, TypeError) as error:
        raise ValueError(
            f"tls must be True, an ssl.SSLContext or a PEM file of trusted certificates: {error}"
        ) from None


def server_context(tls: Tls) -> SSLContext | None:
    if tls is False or tls is None:
        return None
    import ssl

    if isinstance(tls, ssl.SSLContext):
        return tls
    wanted = "a server's tls must be an ssl.SSLContext, or a PEM file with its key and certificate"
    if tls is True:
        raise ValueError(f"{wanted}.")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls, password="")  # or OpenSSL would prompt on the terminal
    except (OSError, TypeError) as error:
        raise ValueError(f"{wanted}: {error}") from None
    return context


def keep_alive(stream: ByteStream) -> None:
    """Have the system notice, in about a minute, a peer that vanished without a word."""
    raw = stream.extra(SocketAttribute.raw_socket)
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 30), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 3)):
        if hasattr(socket, name):
            raw.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


async def secure(stream: ByteStream, context: SSLContext | None, host: str | None) -> ByteStream:
    """Shake hands, if there is a context: as the client of `host`, or else as the server."""
    keep_alive(stream)
    if context is None:
        return stream
    from anyio.streams.tls import TLSStream

    # Frames show truncation by themselves, and many peers close without TLS's own farewell.
    return await TLSStream.wrap(
        stream,
        server_side=host is None,
        hostname=host,
        ssl_context=context,
        standard_compatible=False,
    )


async def connect(host: str, port: int, context: SSLContext | None) -> ByteStream:
    stream = await _tcp_stream.connect(host, port)
    try:
        return await secure(stream, context, host)
    except BaseException:
        await anyio.aclose_forcefully(stream)
        raise
