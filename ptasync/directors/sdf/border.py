"""The tokens that cross the ports of a nested SDF composite."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any

from ptasync.directors.sdf.node import put, take
from ptasync.directors.sdf.schedule import initial_tokens
from ptasync.kernel.port import Output
from ptasync.lowlevel import CompositeInput, Level


class Border:
    """Counts arrivals, so that initial tokens and delays inside never set off an iteration."""

    def __init__(self, level: Level, awaits: Callable[[CompositeInput], bool]) -> None:
        self._level = level
        self.inputs = [port for port in level.inputs if port.connected]
        self.awaited = [port for port in self.inputs if awaits(port)]
        self.later: list[tuple[int, Output[Any], Any]] = []  # tokens that leave at a time to come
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
        lacking = [port for port in self.awaited if self.unspent[port.inside] < port.rate]
        return not lacking or not (
            len(lacking) == len(self.awaited) or any(map(self._is_open, lacking))
        )

    @property
    def has_spare(self) -> bool:
        """Whether the inputs have brought enough for another iteration."""
        return any(self.unspent[port.inside] for port in self.awaited) and self.fed

    @property
    def is_incomplete(self) -> bool:
        """Whether an input is absent, in a level that takes just one token from each."""
        awaited = self.awaited
        lacks = any(self.unspent[port.inside] + port.present < port.rate for port in awaited)
        return lacks and all(port.rate <= 1 for port in awaited)

    def spend(self) -> None:
        for port in self.inputs:
            self.unspent[port.inside] = max(self.unspent[port.inside] - port.rate, 0)

    def results(self) -> list[list[Any]]:
        """Take one iteration's tokens for each output."""
        outputs = ((port.inside.channel, port.rate) for port in self._level.outputs)
        return [[] if channel is None else take(channel, rate) for channel, rate in outputs]

    def spread(self, results: list[list[Any]], ticks: Fraction) -> None:
        """Have each output's tokens leave at even intervals, from now on."""
        now = self._level.timeline.ticks
        for output, tokens in zip(self._level.outputs, results, strict=False):
            for place, token in enumerate(tokens):
                self.later.append((now + round(ticks * place / output.rate), output, token))

    def _has_come(self, ticks: int) -> bool:
        timeline = self._level.timeline
        real = not timeline.trial and timeline.microstep >= timeline.floor
        return real and ticks <= timeline.ticks

    def leaving(self) -> list[tuple[Output[Any], Any]]:
        """The tokens in `later` whose time has come."""
        return [(output, token) for ticks, output, token in self.later if self._has_come(ticks)]

    def commit(self) -> None:
        """They have left."""
        self.later = [entry for entry in self.later if not self._has_come(entry[0])]

    @property
    def owes(self) -> bool:
        """Whether results wait to go out. Initial tokens are owed only once their stream ends."""
        return any(len(c.buffer) > (0 if c.ended else initial_tokens(c)) for c in self._exits)
