"""Actors that decide where tokens go, and leave their values alone."""

from __future__ import annotations

from dataclasses import field
from typing import Generic

from ptasync.kernel.actor import Actor
from ptasync.kernel.context import first
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T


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
