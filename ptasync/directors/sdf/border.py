"""The tokens that cross the ports of a nested SDF composite."""

from __future__ import annotations

from typing import Any

from ptasync.directors.sdf.node import put, take
from ptasync.directors.sdf.schedule import initial_tokens
from ptasync.kernel.composite import CompositeInput
from ptasync.kernel.port import Output
from ptasync.kernel.scheduler import Level


class Border:
    """Counts arrivals, so that initial tokens and delays inside never set off an iteration."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self.inputs = [port for port in level.inputs if port.connected]
        self.unspent = {port.inside: 0 for port in self.inputs}
        self.ended: set[Output[Any]] = set()
        self._exits = level.exit.channels_in()

    def admit(self, port: Output[Any], token: Any) -> None:
        self.unspent[port] += 1
        for channel in port.channels:
            put(channel, token)

    def end(self, port: Output[Any]) -> None:
        self.ended.add(port)
        for channel in port.channels:
            channel.ended = True

    def _is_open(self, port: CompositeInput) -> bool:
        links = port.inside.channels
        return port.inside not in self.ended and not (links and all(c.abandoned for c in links))

    @property
    def closed(self) -> bool:
        """Whether it has inputs, and none of them will bring a token that is read."""
        return bool(self.inputs) and not any(map(self._is_open, self.inputs))

    @property
    def fed(self) -> bool:
        """Whether the inputs have brought what one iteration takes, or all that they will."""
        lacking = [port for port in self.inputs if self.unspent[port.inside] < port.rate]
        return not lacking or not (
            len(lacking) == len(self.inputs) or any(map(self._is_open, lacking))
        )

    def spend(self) -> None:
        for port in self.inputs:
            self.unspent[port.inside] = max(self.unspent[port.inside] - port.rate, 0)

    def results(self) -> list[list[Any]]:
        """Take one iteration's tokens for each output."""
        outputs = ((port.inside.channel, port.rate) for port in self._level.outputs)
        return [[] if channel is None else take(channel, rate) for channel, rate in outputs]

    @property
    def owes(self) -> bool:
        """Whether results wait to go out. Initial tokens are owed only once their stream ends."""
        return any(len(c.buffer) > (0 if c.ended else initial_tokens(c)) for c in self._exits)
