"""Messages from and to an MQTT broker."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import field
from functools import partial
from typing import TYPE_CHECKING, Any

import anyio
from anyio.abc import ByteStream

from ptasync.io import _tls
from ptasync.io._backoff import FAULTS
from ptasync.io._connector import (
    SHARED,
    Reconnecting,
    address,
    exhausted,
    intake_of,
    race,
    require_address,
)
from ptasync.io._intake import Intake
from ptasync.io._tls import Tls
from ptasync.io.files import in_model
from ptasync.io.message import Message, to_bytes
from ptasync.kernel.errors import require_count
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Input, Output

if TYPE_CHECKING:
    from ptasync.io._mqtt_session import Session

_WINDOW = 20  # messages that may await acknowledgement: what paho and mosquitto allow by default


def _check_topic(topic: object, wildcards: bool) -> None:
    if not isinstance(topic, str) or not 0 < len(topic.encode()) < 65536:
        raise ValueError("a topic must be text of 1 to 65535 bytes.")
    if any(c < " " or "\x7f" <= c <= "\x9f" for c in topic):
        raise ValueError(f"the topic {topic!r} has a control character, which brokers refuse.")
    levels = topic.split("/")
    for index, level in enumerate(levels, 1):
        if "+" in level or "#" in level:
            if not wildcards:
                raise ValueError(f"cannot publish to {topic!r}: + and # are for subscribing.")
            if level != "+" and (level != "#" or index < len(levels)):
                raise ValueError(f"in {topic!r}, + must be a whole level, and # the whole last.")


def _matches(pattern: str, topic: str) -> bool:
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        one in ("+", level) for one, level in zip(wanted, levels, strict=True)
    )


class _Mqtt(Reconnecting):
    host: str = field(default="127.0.0.1", kw_only=True, metadata=SHARED)
    port: int | None = field(default=None, kw_only=True, metadata=SHARED)
    tls: Tls = field(default=False, kw_only=True, metadata=SHARED)
    username: str | None = field(default=None, kw_only=True, metadata=SHARED)
    password: str | None = field(default=None, kw_only=True, metadata=SHARED)
    client_id: str | None = field(default=None, kw_only=True, metadata=SHARED)
    qos: int = field(default=1, kw_only=True)
    keepalive: int = field(default=30, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        try:
            import paho.mqtt.enums  # noqa: F401
        except ImportError:
            raise ValueError(
                "MQTT needs the package paho-mqtt, 2.1 or later. "
                'In your clone of ptasync, run: pip install ".[mqtt]"'
            ) from None
        require_address(self.host, self._port)
        require_count(type(self).__name__, "keepalive", self.keepalive)
        if self.keepalive > 65535:
            raise ValueError("keepalive can be at most 65535 seconds.")
        if self.qos not in (0, 1):
            raise ValueError(
                f"qos must be 0 (at most once) or 1 (at least once), not {self.qos!r}. "
                "Exactly once would not hold across a restart."
            )
        for name in ("username", "password", "client_id"):
            if not isinstance(getattr(self, name), str | None):
                raise ValueError(f"{name} must be text.")
        if self.password is not None and self.username is None:
            raise ValueError("MQTT takes a password only with a username.")
        for other in in_model(self, _Mqtt) if self.client_id else ():
            same = (other.host, other._port) == (self.host, self._port)
            if same and other is not self and other.client_id == self.client_id:
                raise ValueError(
                    f"{other.lowlevel.label!r} has the same client_id, so the broker would "
                    "disconnect each for the other. Give each one of its own."
                )
        self._context = _tls.client_context(self.tls)
        self._identity = self.client_id or f"ptasync{secrets.token_hex(8)}"

    @property
    def _port(self) -> int:
        return (8883 if self.tls else 1883) if self.port is None else self.port

    def _where(self) -> str:
        return address(self.host, self._port)

    async def _dial(self) -> ByteStream:
        return await _tls.connect(self.host, self._port, self._context)

    async def _open(self, stream: ByteStream, clean: bool) -> Session:
        from ptasync.io._mqtt_session import Session

        session = Session(stream, self._identity, clean, self.keepalive, self.max_size)
        with anyio.fail_after(self.timeout):
            await session.open(self.username, self.password)
        return session


class MqttSubscribe(_Mqtt):
    """Sends each message of a topic filter, or of several. Needs the `mqtt` extra.

    With `addressed`, it sends `Message`s whose address is the topic. With a `client_id` the broker
    keeps messages while it is away, and at `qos=1` delivery is then at least once.
    """

    output = Output[Any]()
    topic: str | Sequence[str] = field(metadata=SHARED)
    addressed: bool = field(default=False, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        several = isinstance(self.topic, list | tuple) and self.topic
        self._filters: list[Any] = list(self.topic) if several else [self.topic]
        for topic in self._filters:
            _check_topic(topic, wildcards=True)
        self._subscribed = self._warned = False

    async def _converse(self, stream: ByteStream, established: Callable[[], None]) -> None:
        session = await self._open(stream, clean=not self.client_id)
        if session.resumed and self._subscribed:  # asking again would repeat retained messages
            established()
        else:
            self._subscribed = False
            session.client.subscribe([(topic, self.qos) for topic in self._filters])
            await session.flush()
        with self._reading(intake_of(self._where(), stream)) as intake:
            below = intake.buffered
            intake.buffered = lambda: below() + session.unread()
            read = partial(self._read, session, established, intake)
            await race(read, partial(self._ping, session))

    async def _ping(self, session: Session) -> None:
        with suppress(*FAULTS):
            await session.ping()
        await anyio.sleep_forever()  # the reader finds the fault, after what has arrived

    def _warn_if_unasked(self, topic: str) -> None:
        """It is still delivered: some brokers rename topics, and $share/ is no part of one."""
        if not any(one.startswith("$") or _matches(one, topic) for one in self._filters):
            self._warned = True
            logger().warning(
                "a message on %r fits none of its topics. The broker keeps what this client_id "
                "subscribed to in earlier runs. To be rid of that, give a new client_id.",
                topic,
            )

    async def _read(
        self, session: Session, established: Callable[[], None], intake: Intake
    ) -> None:
        while True:
            await session.read()
            if (granted := session.granted()) is not None:
                for topic, reason in zip(self._filters, granted, strict=False):
                    if reason.is_failure:
                        raise RuntimeError(f"the broker does not let it subscribe to {topic!r}.")
                    if reason.value < self.qos:
                        logger().warning("the broker grants only qos=0 for %r", topic)
                self._subscribed = True
                established()
            while session.messages:
                message = session.messages.popleft()
                if session.resumed and not self._warned:
                    self._warn_if_unasked(message.topic)
                if len(message.payload) > self.max_size:
                    logger().warning(
                        "a message on %r is dropped: it is larger than max_size, %d bytes",
                        message.topic,
                        self.max_size,
                    )
                else:
                    data = self._decoded(bytes(message.payload))
                    intake.take(1)
                    await self.output.send(Message(data, message.topic) if self.addressed else data)
                    intake.frames = 0
                if message.qos:
                    session.client.ack(message.mid, message.qos)
                    await session.flush()


class MqttPublish(_Mqtt):
    """Publishes each token to `topic`, and a `Message` to its address. Needs the `mqtt` extra.

    At `qos=1` a message is kept until the broker acknowledges it, so delivery is at least once.
    """

    input = Input[Any]()
    topic: str | None = field(default=None, metadata=SHARED)
    retain: bool = field(default=False, kw_only=True)
    unsent: list[tuple[str, bytes]] = field(default_factory=list, init=False)

    def preinitialize(self) -> None:
        super().preinitialize()
        if self.topic is not None:
            _check_topic(self.topic, wildcards=False)

    def _nothing_left(self) -> bool:
        return not self.unsent and exhausted(self.input)

    async def _converse(self, stream: ByteStream, established: Callable[[], None]) -> None:
        session = await self._open(stream, clean=True)
        established()
        self._awaited: list[int] = []  # the packet identifiers of `unsent`
        self._progress = anyio.Event()
        await race(partial(self._write, session), partial(self._read, session), session.ping)
        session.client.disconnect()
        with suppress(*FAULTS), anyio.move_on_after(self.timeout):
            await session.flush()
            await stream.receive()  # the broker closes once it has read everything

    def _entry(self, token: Any) -> tuple[str, bytes]:
        topic = self.topic
        if isinstance(token, Message):
            _check_topic(topic := token.address, wildcards=False)
        if topic is None:
            raise ValueError("it has no topic. Give it one, or send it Message(data, topic).")
        data = to_bytes(token, self.encoding)
        if len(data) > self.max_size:  # a broker that hangs up on it would be sent it for ever
            raise ValueError(f"a message of {len(data)} bytes is over max_size, {self.max_size}.")
        return topic, data

    def _publish(self, session: Session, topic: str, data: bytes) -> None:
        mid = session.client.publish(topic, data, self.qos, self.retain).mid
        if self.qos:
            self._awaited.append(mid)
        else:
            session.acknowledged.clear()

    async def _write(self, session: Session) -> None:
        for entry in self.unsent:
            self._publish(session, *entry)
        await session.flush()
        await self._until_fewer_than(_WINDOW)
        async for token in self.input:
            entry = self._entry(token)
            if self.qos:
                self.unsent.append(entry)
            self._publish(session, *entry)
            await session.flush()
            await self._until_fewer_than(_WINDOW)
        await self._until_fewer_than(1)

    async def _until_fewer_than(self, count: int) -> None:
        while len(self._awaited) >= count:
            self._progress = anyio.Event()
            await self._progress.wait()

    async def _read(self, session: Session) -> None:
        while True:
            await session.read()
            while session.acknowledged:
                if (mid := session.acknowledged.popleft()) in self._awaited:
                    index = self._awaited.index(mid)
                    del self._awaited[index], self.unsent[index]
                    self._progress.set()
