"""The tokens that cross the ports of a nested SDF composite."""

from __future__ import annotations

from typing import Any

from ptasync.directors.sdf.node import put, take
from ptasync.directors.sdf.schedule import initial_tokens
from ptasync.kernel.composite import CompositeInput
from ptasync.kernel.director import Level
from ptasync.kernel.port import Output


class Border:
    """Counts arrivals, so that initial tokens and delays inside never set off an iteration."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self.inputs = [port for port in level.inputs if port.connected]
        self.unspent = {port._inner: 0 for port in self.inputs}
        self._ended: set[Output[Any]] = set()
        self._exits = level.exit.channels_in()

    def admit(self, port: Output[Any], token: Any) -> None:
        self.unspent[port] += 1
        for channel in port._links:
            put(channel, token)

    def end(self, port: Output[Any]) -> None:
        self._ended.add(port)
        for channel in port._links:
            channel.ended = True

    def _is_open(self, port: CompositeInput) -> bool:
        links = port._inner._links
        return port._inner not in self._ended and not (links and all(c.abandoned for c in links))

    @property
    def closed(self) -> bool:
        """Whether it has inputs, and none of them will bring a token that is read."""
        return bool(self.inputs) and not any(map(self._is_open, self.inputs))

    @property
    def fed(self) -> bool:
        """Whether the inputs have brought what one iteration takes, or all that they will."""
        lacking = [port for port in self.inputs if self.unspent[port._inner] < port.rate]
        return not lacking or not (
            len(lacking) == len(self.inputs) or any(map(self._is_open, lacking))
        )

    def spend(self) -> None:
        for port in self.inputs:
            self.unspent[port._inner] = max(self.unspent[port._inner] - port.rate, 0)

    def results(self) -> list[list[Any]]:
        """Take one iteration's tokens for each output."""
        outputs = ((port._inner._link, port.rate) for port in self._level.outputs)
        return [[] if channel is None else take(channel, rate) for channel, rate in outputs]

    @property
    def owes(self) -> bool:
        """Whether results wait to go out. Initial tokens are owed only once their stream ends."""
        return any(len(c.buffer) > (0 if c.ended else initial_tokens(c)) for c in self._exits)
