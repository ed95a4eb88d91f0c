"""CSPDirector, RendezvousDirector, and the actors that coordinate their processes."""

from __future__ import annotations

from collections import deque
from dataclasses import field
from functools import partial
from typing import Any

from ptasync.actors import rendezvous
from ptasync.directors.csp import CSP
from ptasync.directors.csp.meetings import choose, meet, offer
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director
from ptasync.moml.binding import Loaded
from ptasync.moml.build import DIRECTORS, Container
from ptasync.moml.classes.joining import MAX_WAITING
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.directors.rendezvous import PtolemyCSP
from ptasync.moml.inference import Types
from ptasync.moml.parameters import Scope
from ptasync.moml.table import parameter, ptolemy, require_array
from ptasync.moml.values import element_of


def _director(atomic_forks: bool, scope: Scope, container: Container) -> Director:
    clock = LocalClock(scope, container.builder.scopes)
    return PtolemyCSP(on_deadlock="stop", atomic_forks=atomic_forks, **clock.settings())


DIRECTORS["domains.csp.kernel.CSPDirector"] = partial(_director, False)
DIRECTORS["domains.rendezvous.kernel.RendezvousDirector"] = partial(_director, True)


class _Meeting(Loaded):
    inline = True

    def preinitialize(self) -> None:
        if not isinstance(self.lowlevel.task.level.director, CSP):
            raise TypeError("it needs a RendezvousDirector or a CSPDirector.")


class _Storing(_Meeting):
    held: deque[Any] = field(default_factory=deque, init=False)

    def _keep(self, token: Any) -> None:
        if len(self.held) >= MAX_WAITING:
            raise OverflowError(f"it holds {MAX_WAITING} tokens. Have its readers keep up.")
        self.held.append(token)


@ptolemy("domains.rendezvous.lib.Barrier", "domains.csp.lib.Barrier")
class Barrier(_Meeting):
    """Meets all writers, and then all readers. Spare output channels repeat the last token.

    In rendezvous.lib, only old files have the output.
    """

    input = Input[Any](multi=True)
    output = Output[Any](multi=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        if not self.input.connected:
            raise ValueError("a barrier needs at least one input.")

    async def run(self) -> None:
        while True:
            tokens = await meet(self.input)
            tokens += tokens[-1:] * (len(self.output) - len(tokens))
            pairs = zip(self.output, tokens, strict=False)
            if len(self.output) == 1:  # an ordinary send, which differs at a CSPDirector's fork
                await self.output[0].send(tokens[0])
            elif offers := [offer(lane, token) for lane, token in pairs if lane.connected]:
                await meet(*offers)


@ptolemy("domains.rendezvous.lib.Buffer", "domains.csp.lib.Buffer")
class Buffer(_Storing):
    """A negative `capacity` is no limit. Lowering it during a run loses no token."""

    input = Input[Any]()
    output = Output[Any]()
    capacity: int = parameter("1")

    def preinitialize(self) -> None:
        super().preinitialize()
        if type(self.capacity) is bool or not isinstance(self.capacity, int) or not self.capacity:
            raise ValueError(f"capacity must be a whole number other than 0, not {self.capacity}.")

    async def run(self) -> None:
        while True:
            held = self.held
            if held and (0 <= self.capacity <= len(held) or not self.output.connected):
                await self.output.send(held[0])
                held.popleft()
            elif taken := await choose(self.input, bool(held) and offer(self.output, held[0])):
                if taken.index == 0:
                    self._keep(taken.value)
                else:
                    held.popleft()


def _pool_types(types: Types) -> None:
    types.at_least("grant", types["release"], element_of(types.parameter("initialPool")))


@ptolemy("domains.rendezvous.lib.ResourcePool", "domains.csp.lib.ResourcePool", infer=_pool_types)
class ResourcePool(_Storing):
    """A new `initialPool` replaces whatever the pool holds."""

    release = Input[Any](multi=True)
    grant = Output[Any](multi=True)
    initial_pool: Any = parameter("{1}")

    def preinitialize(self) -> None:
        super().preinitialize()
        require_array("initialPool", self.initial_pool)

    def initialize(self) -> None:
        self.held = deque(self.initial_pool)

    def changed(self, name: str) -> None:
        self.initialize()

    async def run(self) -> None:
        while True:
            held = self.held  # an offer that is already out comes from the pool as it was
            taken = await choose(self.release, bool(held) and offer(self.grant, held[0]))
            if taken is not None and taken.index == 0:
                self._keep(taken.value)
            else:
                held.popleft()


@ptolemy("domains.rendezvous.lib.Merge")
class Merge(_Meeting, rendezvous.RendezvousMerge):
    """The writer meets the readers, through any chain of merges."""

    async def run(self) -> None:
        if self.output.connected:
            await super().run()
        while await choose(self.input):
            pass


@ptolemy("domains.csp.lib.Merge")
class HoldingMerge(_Meeting):
    """Takes a token from any writer, and only then looks for its readers."""

    input = Input[Any](multi=True)
    output = Output[Any]()

    async def run(self) -> None:
        while taken := await choose(self.input):
            await self.output.send(taken.value)
