"""Tokens that carry an address, and how any token becomes bytes."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any, Generic

from typing_extensions import TypeVar

from ptasync.io.plain import plain

T_co = TypeVar("T_co", covariant=True, default=Any)
U = TypeVar("U")


@dataclass(frozen=True)
class Message(Generic[T_co]):
    """Data with the peer, or MQTT topic, that it came from or is to go to."""

    data: T_co
    address: str

    def reply(self, data: U) -> Message[U]:
        """Other data with the same address."""
        return Message(data, self.address)


def is_structured(token: Any) -> bool:
    """Whether it has parts, as a container, a dataclass or an array has, and so goes as JSON."""
    return isinstance(plain(token), dict | list)


def payload(token: Any) -> str | bytes:
    """Text and bytes as they are, what has parts as JSON, anything else as `str` gives it."""
    if isinstance(token, str | bytes):
        return token
    if isinstance(token, Message):
        return payload(token.data)
    if isinstance(token, bytearray | memoryview):
        return bytes(token)
    data = plain(token)
    return json.dumps(data) if isinstance(data, dict | list) else str(token)


def to_bytes(token: Any, encoding: str | None) -> bytes:
    data = payload(token)
    return data if isinstance(data, bytes) else data.encode(encoding or "utf-8")
