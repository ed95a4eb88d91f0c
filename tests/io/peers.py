"""Models and real peers on loopback, for the tests of the network connectors."""

import socket
import ssl
from contextlib import asynccontextmanager

import anyio
import trustme
from anyio.abc import SocketAttribute
from anyio.streams.buffered import BufferedByteReceiveStream

import ptasync as pt

HOST = "127.0.0.1"
QUICK = {"backoff": (0.01, 0.05)}


def chain(*members, loop=False, director=None):
    model = pt.Composite("net", director=director or pt.PN())
    model.chain(*map(model.add, members))
    if loop:
        model.connect(members[-1].output, members[0].input)
    return model


@asynccontextmanager
async def running(*members, **options):
    with anyio.fail_after(30):
        async with pt.start(chain(*members, **options)) as run:
            yield run


async def until(condition):
    while not condition():
        await anyio.sleep(0.005)


async def take(outlet, count):
    return [await outlet.receive() for _ in range(count)]


async def read(stream, count):
    return await BufferedByteReceiveStream(stream).receive_exactly(count)


async def rest(stream):
    """All that arrives until the peer closes or resets."""
    data = b""
    try:
        while True:
            data += await stream.receive()
    except (anyio.EndOfStream, anyio.BrokenResourceError):
        return data


@asynccontextmanager
async def listener(port=0):
    async with await anyio.create_tcp_listener(local_host=HOST, local_port=port) as multi:
        yield multi.listeners[0], multi.extra(SocketAttribute.local_port)


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def certificates(folder):
    """The files of a new authority, and of a key and certificate that it made for loopback."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    return folder / "ca.pem", folder / "server.pem"


def trusting_nobody():
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
