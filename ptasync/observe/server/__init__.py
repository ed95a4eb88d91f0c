"""The inspector's HTTP server.

It has a thread and an event loop of its own. So no client can hold the model up, and the page
still answers when an actor blocks the model's loop, or when that loop has ended.
"""

from __future__ import annotations

import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import anyio

from ptasync.kernel.errors import ModelError
from ptasync.observe.sampler import Sampler
from ptasync.observe.server.connections import Connections
from ptasync.observe.server.routes import Routes
from ptasync.runtime.runner import Runner


@contextmanager
def serving(run: Runner, port: int, token: str) -> Iterator[int]:
    """Serve `run`, from the thread of its event loop, and give the port."""
    with ExitStack() as stack:
        try:
            listener = stack.enter_context(socket.create_server(("127.0.0.1", port)))
        except OSError as error:
            raise ModelError(
                f"the inspector cannot listen on port {port}: {error.strerror}. "
                "Choose another, or give none for a free one."
            ) from None
        sampler = Sampler(run)
        stack.callback(sampler.close)
        connections = Connections(listener, Routes(run, sampler, token).answer)
        stop, stopped = map(stack.enter_context, socket.socketpair())

        async def serve() -> None:
            async with anyio.create_task_group() as group:
                group.start_soon(connections.serve)
                await anyio.wait_readable(stopped)
                group.cancel_scope.cancel()

        thread = threading.Thread(
            target=anyio.run, args=(serve,), name="ptasync inspector", daemon=True
        )
        thread.start()
        stack.callback(thread.join, 0.5)  # a user's endless __repr__ must not keep us here
        stack.callback(stop.send, b".")
        yield listener.getsockname()[1]
