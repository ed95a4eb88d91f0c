"""The one way to bring a run, or a part of it, to a consistent point and hold it there."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import cached_property
from time import perf_counter
from typing import TYPE_CHECKING

import anyio

from ptasync.kernel.backend import Waker
from ptasync.kernel.errors import Error

if TYPE_CHECKING:
    from ptasync.kernel.engine import Engine
    from ptasync.kernel.fiber import Fiber
    from ptasync.kernel.refit import Refit
    from ptasync.kernel.task import Task

_EAGER_TURNS = 20  # of the event loop, before waiting costs too much CPU
_PAUSE = object()


class RunEnded(Error):
    """The run ended before it came to rest."""


class Rest:
    """A gate that stays shut for as long as anybody holds it.

    Whatever can move (the top director, a port, a reactive task) is a *mover*. Each comes to the
    gate when the run's credit is spent, which a hold brings about at once.
    """

    def __init__(self, engine: Engine) -> None:
        self.held = False
        self.moved: set[object] | None = None  # during a step: what has had its turn
        self.waiting: list[Fiber] = []  # at the gate
        self.limit: Callable[[object], bool] | None = None  # whether a mover may go on, held or not
        self._engine = engine
        self._holders: set[object] = set()
        self._gate = Waker()

    def hold(self, holder: object) -> None:
        self._holders.add(holder)
        self.held, self._engine.credit = True, -1
        self._engine.outside.wake()
        self._engine.probes.rest()

    def release(self, holder: object) -> None:
        self._holders.discard(holder)
        if not self._holders:
            self.held = False
            self.open()

    @property
    def paused(self) -> bool:
        return _PAUSE in self._holders

    def pause(self) -> None:
        """The user's hold, which stops the clock too."""
        if (pacer := self._engine.outside.pacer) is not None:
            pacer.pause()
        self.hold(_PAUSE)

    def resume(self) -> None:
        if (pacer := self._engine.outside.pacer) is not None:
            pacer.resume()
        self.release(_PAUSE)

    def open(self) -> None:
        """Have all that waits at the gate ask again."""
        waiting, self.waiting = self.waiting, []
        for fiber in waiting:
            fiber.wake()
        self._gate.wake()
        self._engine.outside.wake()
        self._engine.probes.rest()

    def may_move(self, mover: object) -> bool:
        """While the run is held, a step lets each mover through once."""
        if not self.held:
            return True
        if self.moved is None or mover in self.moved:
            return False
        self.moved.add(mover)
        return True

    @contextmanager
    def step(self, only: Iterable[object] | None = None) -> Iterator[set[object]]:
        """Let every mover through once, and give those that have come. Or `only` some, freely."""
        self.moved = moved = set[object]() if only is None else _AllBut(only)
        self.open()
        try:
            yield moved
        finally:
            self.moved = None
            self._engine.probes.rest()

    async def between_instants(self) -> None:
        """The top director's stop at the gate, where it also gives the event loop a turn."""
        engine = self._engine
        if engine.needs_turn():
            await engine.give_turn()
        while not self.may_move(engine):
            await self._gate.wait(engine.backend)

    @property
    def director_waits(self) -> bool:
        return self._gate.waiting

    @cached_property
    def lock(self) -> anyio.Lock:
        """No `whole` rest begins while this is held."""
        return anyio.Lock()

    @asynccontextmanager
    async def whole(self, ready: Callable[[], bool] | None = None) -> AsyncIterator[None]:
        """Hold the run for a block, at a point where its state is whole. They take turns.

        Unless it is paused, the model is stepped until `ready` holds as well. Raises `RunEnded`
        if the run ends first.
        """
        async with self.lock:
            self.hold(self)
            try:
                await self._reach(ready)
                yield
            finally:
                self.release(self)

    async def _reach(self, ready: Callable[[], bool] | None) -> None:
        engine, turns, stepped = self._engine, 0, 0.0
        while True:
            await anyio.sleep(0 if turns < _EAGER_TURNS else min(0.0005 * turns, 0.05))
            if engine.stopping or engine.errors:
                raise RunEnded("the run has ended.")
            turns += 1
            self.moved = None
            if not engine.outside.top.is_still():
                continue
            if ready is None or ready():
                return
            # What is not ready gets some turns first: it may only be waiting for the disk.
            if not self.paused and turns > _EAGER_TURNS and perf_counter() > stepped + 0.01:
                self.moved, stepped = set(), perf_counter()
                self.open()


class PartialRest:
    """Holds some tasks of a level that has no instants, and its time, while the others run on."""

    def brake(self, task: Task) -> None:
        """Have a reactive task stand between two firings."""
        raise NotImplementedError

    async def settle(self, refit: Refit, doomed: set[Task]) -> None:
        """Bring the tasks that a change concerns to rest, but for those whose work may be lost."""
        raise NotImplementedError

    async def wait(self, task: Task, over: Callable[[], bool]) -> None:
        """For the process that has asked for this: wait, at rest, until it is woken and `over`."""
        raise NotImplementedError

    def release(self) -> None:
        raise NotImplementedError


class _AllBut(set[object]):
    """As the movers that have had their turn: all but these, however often these come."""

    def __contains__(self, mover: object) -> bool:
        return not super().__contains__(mover)
