"""A model that runs in a thread with its inspector, and clients for it."""

import socket
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import httpx
from anyio.from_thread import start_blocking_portal

import ptasync as pt

TOKEN = "a-token-for-the-tests"


def endless(name="ramp"):
    model = pt.Composite("m", director=pt.SDF())
    model.chain(model.add(pt.actors.Ramp(), name=name), model.add(pt.actors.Discard(), name="sink"))
    return model


def client(url, token=TOKEN):
    return httpx.Client(
        base_url=f"http://{urlsplit(url).netloc}",
        headers={"Authorization": f"Bearer {token}"},
        trust_env=False,
        verify=False,  # there is no TLS, and loading the certificates is slow
        timeout=30,
    )


@contextmanager
def served(model, backend="asyncio", paused=True):
    inspector = pt.Inspector(token=TOKEN, paused=paused)
    with (
        start_blocking_portal(backend) as portal,
        portal.wrap_async_context_manager(pt.start(model, inspect=inspector)),
        client(inspector.url) as web,
    ):
        yield web


def connect(web):
    return socket.create_connection(("127.0.0.1", web.base_url.port), timeout=30)


def snapshot_when(web, holds):
    deadline = time.monotonic() + 30
    while not holds(snapshot := web.get("/api/snapshot").json()):
        assert time.monotonic() < deadline, snapshot
        time.sleep(0.02)
    return snapshot
