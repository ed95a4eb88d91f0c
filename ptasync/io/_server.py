"""A server that sends and receives frames, whatever the protocol that carries them."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import field
from functools import partial
from typing import Any

import anyio
from anyio.abc import ByteStream, SocketAttribute, TaskGroup

from ptasync.io import _tls
from ptasync.io._backoff import FAULTS, describe
from ptasync.io._connector import SHARED, Listening, address, intake_of, race, require_seconds
from ptasync.io._framing import Link
from ptasync.io._intake import Intake
from ptasync.io._tcp_stream import accept
from ptasync.io._tls import Tls
from ptasync.io.message import Message
from ptasync.kernel.errors import require_count
from ptasync.kernel.port import Input, Output


class _Peer:
    def __init__(self, name: str) -> None:
        self.name = name
        self.link: Link | None = None  # until the handshake is over
        self.scope = anyio.CancelScope()
        self.gone = anyio.Event()
        self.finished = False  # it sends no more, but may still read
        self.written = 0  # odd during a write


class Server(Listening):
    input = Input[Any](optional=True, feedthrough=False)
    output = Output[Any]()

    tls: Tls = field(default=False, kw_only=True, metadata=SHARED)
    max_connections: int = field(default=100, kw_only=True)
    timeout: float = field(default=10.0, kw_only=True)
    linger: float = field(default=5.0, kw_only=True)
    wait_for_peer: bool = field(default=True, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        require_count(type(self).__name__, "max_connections", self.max_connections)
        require_seconds("timeout", self.timeout)
        require_seconds("linger", self.linger)
        self._context = _tls.server_context(self.tls)

    async def _link(self, stream: ByteStream) -> Link:
        raise NotImplementedError

    def _frame(self, token: Any) -> str | bytes:
        raise NotImplementedError

    async def run(self) -> None:
        self._peers: dict[str, _Peer] = {}
        self._joined = anyio.Event()
        self._turn = anyio.Lock(fast_acquire=True)  # so that a busy peer cannot starve the others
        try:
            listener = await anyio.create_tcp_listener(local_host=self.host, local_port=self.port)
        except OSError as error:
            raise self._cannot_bind(error) from None
        try:
            self._bound(listener.extra(SocketAttribute.local_port))
            accepting = (partial(self._accept, one) for one in listener.listeners)
            await race(self._write, *accepting, self._tell_port)
        finally:
            for one in listener.listeners:
                await anyio.aclose_forcefully(one)

    async def _accept(self, listener: Any) -> None:
        backlog = Intake(self.host, listener.extra(SocketAttribute.raw_socket), listens=True)
        with self._reading(backlog):
            async with anyio.create_task_group() as group:
                while True:
                    try:
                        await self._admit(await accept(listener), group)
                    except (OSError, anyio.BrokenResourceError) as error:  # no descriptors, say
                        self._complain("cannot accept a connection", describe(error))
                        await anyio.sleep(0.05)
                    backlog.take(0)

    async def _admit(self, stream: ByteStream, group: TaskGroup) -> None:
        remote: Any = stream.extra(SocketAttribute.remote_address, ("?", 0))
        # Ports are used again, and a late reply must not reach the next peer that has this one.
        peer = _Peer(f"{address(*remote[:2])}#{secrets.token_hex(4)}")
        if len(self._peers) >= self.max_connections:
            idle = next((other for other in self._peers.values() if other.finished), None)
            if idle is None:
                self._complain(peer.name, f"refused, as max_connections is {self.max_connections}")
                await anyio.aclose_forcefully(stream)
                return
            self._drop(idle)
        self._peers[peer.name] = peer
        group.start_soon(self._serve, peer, stream)

    def _drop(self, peer: _Peer) -> None:
        self._peers.pop(peer.name, None)
        peer.scope.cancel()

    async def _serve(self, peer: _Peer, stream: ByteStream) -> None:
        try:
            with peer.scope:
                with self._reading(intake_of(peer.name, stream)) as intake:
                    with anyio.fail_after(self.timeout):
                        link = await self._link(await _tls.secure(stream, self._context, None))
                    peer.link, intake.unfinished = link, link.unfinished
                    self._joined.set()
                    while frames := await link.receive():
                        if self.output.connected:
                            await self._deliver(peer, frames, intake)
                peer.finished = True
                if link.half_closes and self.input.connected and peer.link is not None:
                    await self._linger(peer)
        except FAULTS as error:
            self._complain(peer.name, f"disconnected: {describe(error)}")
        finally:
            self._drop(peer)
            peer.gone.set()
            await anyio.aclose_forcefully(stream)

    async def _deliver(self, peer: _Peer, frames: Sequence[str | bytes], intake: Intake) -> None:
        intake.take(len(frames))
        try:
            self._turn.acquire_nowait()  # `acquire` would first search every cancel scope
        except anyio.WouldBlock:
            await self._turn.acquire()
        try:
            for data in frames:
                token = self._decoded(data)
                await self.output.send(Message(token, peer.name) if self.addressed else token)
                intake.frames -= 1
        finally:
            self._turn.release()

    async def _linger(self, peer: _Peer) -> None:
        if not self.output.connected:  # it only listens, so its silence means nothing
            await anyio.sleep_forever()
        written = None
        while written != peer.written or peer.written % 2:
            written = peer.written
            await anyio.sleep(self.linger)

    async def _write(self) -> None:
        if not self.input.connected:
            await anyio.sleep_forever()
        async for token in self.input:
            try:
                data = self._frame(token)
            except ValueError as error:  # it may well be made of what a peer sent
                self._complain("a token is dropped", str(error))
                continue
            if not isinstance(token, Message):
                while not await self._broadcast(data) and self.wait_for_peer:
                    if not any(peer.link for peer in self._peers.values()):
                        self._joined = anyio.Event()
                        await self._joined.wait()
            elif not ((peer := self._peers.get(token.address)) and await self._send(peer, data)):
                lost = "If it closed with replies unread, its last frames may be lost too"
                self._complain(token.address, f"a reply is dropped, as the peer has gone. {lost}")
        if self.output.connected:
            await anyio.sleep_forever()
        await self._part()

    async def _broadcast(self, data: str | bytes) -> bool:
        return any([await self._send(peer, data) for peer in list(self._peers.values())])

    async def _send(self, peer: _Peer, data: str | bytes) -> bool:
        if peer.link is None:
            return False
        peer.written += 1
        try:
            if (rest := peer.link.push(data)) is None:
                return True
            with anyio.move_on_after(self.timeout):
                await peer.link.send(rest)
                return True
            self._complain(peer.name, f"disconnected: it took no frame for {self.timeout} s")
            self._drop(peer)
        except FAULTS:
            if peer.finished:  # otherwise its reader delivers what has arrived, and then reports
                self._drop(peer)
        finally:
            peer.written += 1
        peer.link = None
        return False

    async def _part(self) -> None:
        """Let the peers close first: closing on unread bytes resets, and loses what was sent."""
        peers = [(peer, peer.link) for peer in self._peers.values() if peer.link is not None]
        with anyio.move_on_after(self.linger):
            for peer, link in peers:
                peer.link = None
                with suppress(*FAULTS):
                    await link.finish()
            for peer, _ in peers:
                if not peer.finished:
                    await peer.gone.wait()
