"""What all network connectors share: parameters, and telling the host that they are ready."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import field
from numbers import Real
from typing import Any, Self

import anyio
from anyio.abc import ByteStream, SocketAttribute

from ptasync.io._backoff import FAULTS, Backoff
from ptasync.io._intake import Intake, Intakes
from ptasync.io._tcp_stream import unread
from ptasync.io._waiters import Waiters
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_count
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Input
from ptasync.lowlevel import traits

SHARED = {"shared": True}  # addresses and secrets: never copied, and never put in a checkpoint
CHUNK = 1 << 16
_UNASKED_SECONDS = 1.0


def require_seconds(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a positive number of seconds, not {value!r}.")


def require_address(host: object, port: object, least: int = 1) -> None:
    if not isinstance(host, str) or not host or "/" in host or "@" in host or host.count(":") == 1:
        raise ValueError('host must be a name or an IP address alone, such as "127.0.0.1".')
    if isinstance(port, bool) or not isinstance(port, int) or not least <= port < 65536:
        raise ValueError(f"port must be a whole number from {least} to 65535, not {port!r}.")


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def intake_of(name: str, stream: ByteStream) -> Intake:
    intake = Intake(name, stream.extra(SocketAttribute.raw_socket, None))
    intake.buffered = lambda: unread(stream)
    return intake


def exhausted(port: Input[Any]) -> bool:
    """Whether a connected input has ended, without taking from it."""
    return port.connected and port.queue.ended and not port.queue.buffer


async def race(*jobs: Callable[[], Awaitable[object]]) -> None:
    """Run jobs until one returns or raises. Its error is raised bare, not in a group."""
    errors: list[Exception] = []

    async def attend(job: Callable[[], Awaitable[object]]) -> None:
        try:
            await job()
        except Exception as error:
            errors.append(error)
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        for job in jobs[1:]:
            group.start_soon(attend, job)
        await attend(jobs[0])
    if errors:
        raise next((error for error in errors if not isinstance(error, FAULTS)), errors[0])


@traits(safe_anywhere=True)
class Connector(Actor):
    outside = True
    resumable = True  # a token that has been taken and not yet written is in a field

    encoding: str | None = field(default="utf-8", kw_only=True)
    max_size: int = field(default=2**20, kw_only=True)

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._make_empty()
        return self

    def _make_empty(self) -> None:
        self._ready: int | None = None
        self._over = False
        self._complaints = (-math.inf, 0)
        self._waiters = Waiters()
        self._intakes = Intakes()
        self.lowlevel.declare(on_drain=self._stop_taking, on_leave=self._leave)

    def preinitialize(self) -> None:
        require_count(type(self).__name__, "max_size", self.max_size)
        if self.encoding is not None:
            "a".encode(self.encoding)
        self._ready, self._over, self._complaints = None, False, (-math.inf, 0)

    def _stop_taking(self) -> bool:
        """A drain leaves it running for as long as it has more to deliver."""
        if self._intakes.caught_up or not self._intakes.open:
            return False
        self._intakes.catch_up()
        return True

    @contextmanager
    def _reading(self, intake: Intake) -> Iterator[Intake]:
        intakes = self._intakes
        intakes.open.add(intake)
        try:
            yield intake
        finally:
            intakes.open.remove(intake)
            draining = intakes.deadline is not None
            if (draining or self.lowlevel.task.engine.interrupted) and (lost := intake.loss()):
                fix = "The drain did not reach it" if draining else "Stop with a drain to keep it"
                if self.lowlevel.task.channels_out():
                    self._complain(intake.name, f"dropped what had arrived: {lost}. {fix}")

    def _decoded(self, data: str | bytes) -> str | bytes:
        if self.encoding is None or isinstance(data, str):
            return data
        return data.decode(self.encoding, "replace").removeprefix("\ufeff")

    def _complain(self, about: str, why: str) -> None:
        """Warn, but not so often that peers could fill the log."""
        since, count = self._complaints
        if (now := anyio.current_time()) - since > 1:
            since, count = now, 0
        self._complaints = since, count + 1
        if count < 20:
            more = " Further warnings in this second are left out." * (count == 19)
            logger().warning("%s: %s.%s", about, why.rstrip("."), more)

    def _announce(self, ready: int | None) -> None:
        self._ready = ready
        self._waiters.notify()

    def _leave(self) -> None:
        self._intakes = Intakes()
        self._over = hasattr(self.lowlevel, "task") and self.lowlevel.task.engine.runner is not None
        self._announce(None)

    async def _until_ready(self, what: str) -> int:
        while (ready := self._ready) is None:
            if self._over:
                raise RuntimeError(f"{self.lowlevel.label!r} is not {what}: its run has ended.")
            await self._waiters.until(lambda: self._ready is not None or self._over)
        return ready


class Listening(Connector):
    """A connector that binds a port."""

    port: int = field(default=0, metadata=SHARED)
    host: str = field(default="127.0.0.1", kw_only=True, metadata=SHARED)
    addressed: bool = field(default=False, kw_only=True)

    _asked = False

    def preinitialize(self) -> None:
        super().preinitialize()
        require_address(self.host, self.port, least=0)

    async def listening(self) -> int:
        """Wait until the port is bound, and return its number."""
        self._asked = True
        return await self._until_ready("listening")

    def _leave(self) -> None:
        super()._leave()
        self._asked = False

    async def _tell_port(self) -> None:
        """Nobody can call a port that the system chose, unless the program or the log tells it."""
        if not self.port:
            await anyio.sleep(_UNASKED_SECONDS)
            if not self._asked and self._ready is not None:
                where = address(self.host, self._ready)
                logger().warning("listening on %s. To choose the port, give port=.", where)
        await anyio.sleep_forever()

    def _bound(self, port: int) -> None:
        logger().info("listening on %s", address(self.host, port))
        self._announce(port)

    def _cannot_bind(self, error: OSError) -> OSError:
        return OSError(
            f"cannot listen on {address(self.host, self.port)}: {error.strerror or error}. "
            "Give an address of this machine and a free port, or port=0 for any."
        )


class Retrying(Connector):
    """A connector that calls a peer, and tries again when that fails."""

    timeout: float = field(default=10.0, kw_only=True)
    backoff: tuple[float, float] = field(default=(0.1, 30.0), kw_only=True)
    retries: int | None = field(default=None, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        require_seconds("timeout", self.timeout)
        if not isinstance(self.backoff, tuple | list) or len(self.backoff) != 2:
            raise ValueError("backoff must be the first and the longest delay, such as (0.1, 30).")
        for delay in self.backoff:
            require_seconds("each delay of backoff", delay)
        if self.retries is not None:
            require_count(type(self).__name__, "retries", self.retries, least=0)


class Reconnecting(Retrying):
    """A client that holds one connection at a time."""

    async def connected(self) -> None:
        """Wait until there is a connection, and for a subscriber, until it has subscribed."""
        await self._until_ready("connected")

    def _where(self) -> str:
        """The peer, with nothing secret in it."""
        raise NotImplementedError

    async def _dial(self) -> ByteStream:
        raise NotImplementedError

    async def _converse(self, stream: ByteStream, established: Callable[[], None]) -> None:
        """Use one connection. Returning finishes the actor, and a fault has it connect again."""
        raise NotImplementedError

    def _nothing_left(self) -> bool:
        return False

    async def run(self) -> None:
        backoff = Backoff(self._where(), self.backoff, self.retries)
        since: float | None = None

        def established() -> None:
            nonlocal since
            since = anyio.current_time()
            logger().info("connected to %s", self._where())
            backoff.succeeded()
            self._announce(1)

        while True:
            since = None
            try:
                with anyio.fail_after(self.timeout):
                    stream = await self._dial()
                try:
                    return await self._converse(stream, established)
                finally:
                    if since is not None and not self._nothing_left():
                        self._announce(None)
                    await anyio.aclose_forcefully(stream)
            except FAULTS as error:
                if self._nothing_left():
                    return None
                # A peer that accepts and hangs up at once is not called ever more often.
                if since is not None and anyio.current_time() - since > 1:
                    backoff.reset_delay()
                await backoff.failed(error)
