"""Actors that choose or meet several partners at once. They need the CSP director."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any, Generic

from ptasync.actors._parameters import require_list
from ptasync.directors.csp.meetings import choose, meet, offer
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.lowlevel import traits


class Barrier(Actor):
    """Under CSP, meets all its writers at once, so that none goes on until all have come."""

    input = Input[Any](multi=True)
    inline = True

    async def run(self) -> None:
        while True:
            await meet(self.input)


class Buffer(Actor, Generic[T]):
    """Under CSP, a queue of up to `capacity` tokens, or of any number if that is None."""

    input = Input[T]()
    output = Output[T]()
    capacity: int | None = 1
    inline = True

    def preinitialize(self) -> None:
        if self.capacity is not None:
            require_count("Buffer", "capacity", self.capacity)

    async def run(self) -> None:
        held: deque[T] = deque()
        while taken := await choose(
            len(held) != self.capacity and self.input,
            offer(self.output, held[0]) if held else None,
        ):
            if taken.port is self.input:
                held.append(taken.value)
            else:
                held.popleft()


@traits(safe_anywhere=True)
class RendezvousMerge(Actor, Generic[T]):
    """Under CSP, lets one writer at a time meet the readers. It never holds a token itself."""

    input = Input[T](multi=True)
    output = Output[T]()
    inline = resumable = True

    async def run(self) -> None:
        branches = [(lane, offer(self.output, lane)) for lane in self.input]
        while await choose(*branches):
            pass


class ResourcePool(Actor, Generic[T]):
    """Under CSP, grants each of `resources` to one reader, and again once it is released."""

    release = Input[T](multi=True, optional=True)
    grant = Output[T](multi=True)
    resources: Sequence[Any] = (1,)
    inline = True

    def preinitialize(self) -> None:
        require_list("resources", self.resources)

    async def run(self) -> None:
        free = deque(self.resources)
        while taken := await choose(self.release, offer(self.grant, free[0]) if free else None):
            if taken.index == 0:
                free.append(taken.value)
            else:
                free.popleft()
