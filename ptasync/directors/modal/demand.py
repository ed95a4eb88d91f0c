"""Reading inputs on demand: a reaction begins again each time it needs one more."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from ptasync.kernel.port import Input
from ptasync.lowlevel import Port


class NeedsInputs(BaseException):
    """A reaction has come to inputs that have not been read. No guard's handler may take it."""


class Demand:
    """Asks a dataflow director for one token from each `wanted` input, by their rates."""

    def __init__(self, inputs: Sequence[Input[Any]]) -> None:
        self.wanted: set[Input[Any]] = set()
        self.held: dict[Input[Any], list[Any]] = {}
        self._inputs = inputs

    def receive(self) -> None:
        """Show the tokens that have just come, and those of the reaction's earlier attempts."""
        self.held |= {port: port.values for port in self.wanted}
        self.wanted.clear()
        for port, tokens in self.held.items():
            port.show(tokens)

    def require(self, ports: Iterable[Port]) -> None:
        inputs = (port for port in ports if isinstance(port, Input) and port.connected)
        self.wanted.update(port for port in inputs if port not in self.held)
        if self.wanted:
            raise NeedsInputs

    def ask(self) -> None:
        """After an attempt. If nothing more is wanted, the reaction is over."""
        if not self.wanted:
            self.held.clear()
        for port in self._inputs:
            port.rate = int(port in self.wanted)
