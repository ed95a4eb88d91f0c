"""Actors that decide where tokens go, and leave their values alone."""

from __future__ import annotations

from dataclasses import field
from typing import Any, Generic

from ptasync.kernel.actor import Actor
from ptasync.kernel.context import first
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T


class Identity(Actor, Generic[T]):
    """output = input."""

    input = Input[T]()
    output = Output[T]()

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.input.value)


class _Steered(Actor):
    control = Input[bool]()
    setting: bool = field(default=False, init=False)

    def _choice(self) -> bool:
        return bool(self.control.value) if self.control.present else self.setting

    def postfire(self) -> None:
        self.setting = self._choice()


class Switch(_Steered, Generic[T]):
    """Sends each input to `true` or to `false`, as `control` says.

    In dataflow each token has a control token of its own. Where `control` can be absent, its
    latest value holds, and before the first it counts as false.
    """

    input = Input[T]()
    true = Output[T]()
    false = Output[T]()

    def fire(self) -> None:
        if self.input.present:
            (self.true if self._choice() else self.false).set(self.input.value)


class Select(_Steered, Generic[T]):
    """output = `true` or `false`, as `control` says. It never waits for the other one.

    In dataflow each control token takes one token from the chosen input, and the other's stay
    queued. That takes two firings and has no fixed rates, so prefer PN to SDF. Where signals
    are not queues the other's token is ignored, and `control` holds as for `Switch`.
    """

    true = Input[T]()
    false = Input[T]()
    output = Output[T]()
    strict = False

    def preinitialize(self) -> None:
        # Undo the last run's: with other rates, a clocked director would queue the inputs.
        self.control.rate = self.true.rate = self.false.rate = 1

    def initialize(self) -> None:
        self._read_next(self.control)

    def fire(self) -> None:
        chosen = self.true if self._choice() else self.false
        if self.control.known and chosen.present:
            self.output.set(chosen.value)
        elif self.control.known and chosen.known:
            self.output.clear()

    def postfire(self) -> None:
        super().postfire()
        chosen = self.true if self.setting else self.false
        self._read_next(self.control if chosen.present else chosen)

    def _read_next(self, wanted: Input[Any]) -> None:
        for port in (self.control, self.true, self.false):
            port.rate = int(port is wanted)


class Merge(Actor, Generic[T]):
    """Passes on the tokens of every lane as they come, taking busy lanes in turn.

    Under PN the interleaving is nondeterministic. Each lane's own order is kept.
    """

    input = Input[T](multi=True)
    output = Output[T]()
    inline = True

    async def run(self) -> None:
        while True:
            await first(self.input)
            for lane in self.input:
                if lane._queue.buffer:
                    await self.output.send(await lane.receive())


class Take(Actor, Generic[T]):
    """Passes the first `count` tokens, and finishes."""

    input = Input[T]()
    output = Output[T]()
    count: int
    passed: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_count("Take", "count", self.count, least=0)

    def initialize(self) -> None:
        if self.count == 0:
            raise EndOfStream

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.input.value)

    def postfire(self) -> None:
        self.passed += self.input.present
        if self.passed == self.count:
            raise EndOfStream
