"""Actors that decide where tokens go, and leave their values alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import field
from heapq import heappop, heappush
from typing import Any, Generic, TypeVar

import numpy as np

from ptasync.actors._parameters import as_count
from ptasync.actors._streaming import require_function
from ptasync.kernel.actor import Actor
from ptasync.kernel.context import first
from ptasync.kernel.errors import EndOfStream, require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.lowlevel import Port, traits

P = TypeVar("P", bound=Port)
_WHOLE = (int, np.integer, np.bool_)
_Ends = Callable[[int], tuple[Input[Any], Output[Any]]]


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
    latest value holds, and before the first it counts as false. `Demultiplexer` has any
    number of outputs.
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
    `Multiplexer` has any number of inputs, and drops the tokens that it does not choose.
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


class _Indexed(Actor):
    control = Input[int]()
    setting: int | None = field(default=None, init=False)

    def _choice(self) -> int | None:
        return self.control.value if self.control.present else self.setting

    def _lane(self, port: P) -> P | None:
        if (index := self._choice()) is None and not self.control.present:
            return None
        if not isinstance(index, _WHOLE):
            raise TypeError(f"control must be a whole number, not {index!r:.60}")
        if not 0 <= int(index) < len(port):
            raise IndexError(f"control is {index}, but {port.name} has {len(port)} lane(s).")
        return port[int(index)]

    def postfire(self) -> None:
        self.setting = self._choice()


class Multiplexer(_Indexed, Generic[T]):
    """output = input[control]. The other lanes' tokens are dropped, so the rates are fixed.

    Where `control` can be absent, its latest value holds, and before the first nothing passes.
    It does not wait for the other lanes to be known. `Select` keeps the unchosen tokens.
    """

    input = Input[T](multi=True)
    output = Output[T]()
    strict = False

    def fire(self) -> None:
        if self.control.known:
            lane = self._lane(self.input)
            if lane is not None and lane.present:
                self.output.set(lane.value)
            elif lane is None or lane.known:
                self.output.clear()


class Demultiplexer(_Indexed, Generic[T]):
    """output[control] = input. `control` holds as for `Multiplexer`. See also `Switch`."""

    input = Input[T]()
    output = Output[T](multi=True)

    def fire(self) -> None:
        if self.input.present and (lane := self._lane(self.output)) is not None:
            lane.set(self.input.value)


@traits(safe_anywhere=True)
class _Relay(Actor):
    """A process that keeps its place, and the token that it is sending, in fields."""

    inline = resumable = True
    turn: int = field(default=0, init=False)  # the lane
    moved: int = field(default=0, init=False)  # in this turn
    held: list[Any] = field(default_factory=list, init=False)

    async def _take_turns(self, lanes: Port, size: Callable[[], int], ends: _Ends) -> None:
        held = self.held
        while len(lanes):
            source, target = ends(self.turn % len(lanes))
            while self.moved < size():  # which may change while it waits
                if not held:
                    held.append(await source.receive())
                await target.send(held[0])
                held.clear()
                self.moved += 1
            self.turn, self.moved = (self.turn + 1) % len(lanes), 0


class Commutator(_Relay, Generic[T]):
    """a, b, ... and x, y, ... become a, x, b, y, ...: `size` tokens from each lane in turn."""

    input = Input[T](multi=True)
    output = Output[T]()
    size: int = 1

    def preinitialize(self) -> None:
        size = as_count("Commutator", "size", self.size)
        self.input.rate, self.output.rate = size, size * len(self.input)

    async def run(self) -> None:
        await self._take_turns(
            self.input, lambda: self.size, lambda n: (self.input[n], self.output)
        )


class Distributor(_Relay, Generic[T]):
    """a, x, b, y, ... becomes a, b, ... and x, y, ...: `size` tokens to each lane in turn."""

    input = Input[T]()
    output = Output[T](multi=True)
    size: int = 1

    def preinitialize(self) -> None:
        size = as_count("Distributor", "size", self.size)
        self.input.rate, self.output.rate = size * len(self.output), size

    async def run(self) -> None:
        await self._take_turns(
            self.output, lambda: self.size, lambda n: (self.input, self.output[n])
        )


class OrderedMerge(_Relay, Generic[T]):
    """Merges sorted streams into one sorted stream. Of equals, the earlier lane's comes first.

    It waits until every lane has a token or has ended, so the result is deterministic. `key`
    is as for `sorted`. With `unique`, a token whose key equals the one before is dropped.
    """

    input = Input[T](multi=True)
    output = Output[T]()
    key: Callable[[T], Any] | None = field(default=None, kw_only=True)
    unique: bool = field(default=False, kw_only=True)
    heads: list[tuple[Any, int, T]] = field(default_factory=list, init=False)
    previous: list[Any] = field(default_factory=list, init=False)
    wanted: list[int] = field(default_factory=list, init=False)  # lanes to read, last first

    def preinitialize(self) -> None:
        require_function("key", self.key)

    def initialize(self) -> None:
        self.wanted = list(reversed(range(len(self.input))))

    async def run(self) -> None:
        heads, held, wanted = self.heads, self.held, self.wanted
        while True:
            if held:
                await self.output.send(held[0])
                held.clear()
            while wanted:
                lane = wanted[-1]
                with suppress(EndOfStream):
                    token = await self.input[lane].receive()
                    heappush(heads, (token if self.key is None else self.key(token), lane, token))
                wanted.pop()
            if not heads:
                return
            key, lane, token = heappop(heads)
            if not (self.unique and key in self.previous):
                held.append(token)
            self.previous = [key]
            wanted.append(lane)


class Merge(_Relay, Generic[T]):
    """Passes on the tokens of every lane as they come, taking busy lanes in turn.

    Under PN the interleaving is nondeterministic. Each lane's own order is kept.
    """

    input = Input[T](multi=True)
    output = Output[T]()

    async def run(self) -> None:
        held, lanes = self.held, self.input.lanes
        while True:
            while self.turn < len(lanes):
                if not held and self.lowlevel.task.operations.has_token(lane := lanes[self.turn]):
                    held.append(await lane.receive())
                if held:
                    await self.output.send(held[0])
                    held.clear()
                self.turn += 1
            self.turn = 0
            await first(self.input)


class Take(Actor, Generic[T]):
    """Passes the first `limit` tokens, and finishes."""

    input = Input[T]()
    output = Output[T]()
    limit: int
    passed: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_count("Take", "limit", self.limit, least=0)

    def initialize(self) -> None:
        if self.limit == 0:
            raise EndOfStream

    def fire(self) -> None:
        if self.passed >= self.limit:  # it has been lowered
            raise EndOfStream
        if self.input.present:
            self.output.set(self.input.value)

    def postfire(self) -> None:
        self.passed += self.input.present
        if self.passed == self.limit:
            raise EndOfStream
