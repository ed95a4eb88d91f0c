"""What all the tasks of one run share: the event loop, fairness, failures, and the mechanisms."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Token
from threading import active_count
from time import perf_counter, sleep, thread_time
from typing import TYPE_CHECKING, Any, Self

import anyio
import anyio.lowlevel

from ptasync.kernel.backend import Backend, Waker
from ptasync.kernel.outside import Outside
from ptasync.kernel.probe import Probe, Probes
from ptasync.kernel.rest import Rest
from ptasync.kernel.task import CURSOR, Cursor, Task
from ptasync.kernel.time import Resolution

if TYPE_CHECKING:
    from anyio.abc import TaskGroup

_SLICE = 0.01  # seconds of model work between two turns of the event loop
_LOOK = _SLICE / 5  # seconds between two looks at the clock
_MOST_CREDIT = 256  # operations between two looks at the clock


class Engine:
    """One run's shared state.

    Every channel operation and instant spends one `credit`. Whoever overdraws it asks whether the
    event loop `needs_turn`, and whether the run is held. So a single comparison on the hot path
    serves fairness, pausing and stopping.
    """

    backend: Backend
    group: TaskGroup

    def __init__(self, resolution: Resolution, seed: int | None = None) -> None:
        self.resolution = resolution
        self.seed = seed
        self.credit = 0
        self.outside = Outside(self)
        self.rest = Rest(self)
        self.probes = Probes()
        self.runner: Any = None  # what has started the run, if it is not just being checked
        self.revision = 0  # counts the changes of structure
        self.errors: list[BaseException] = []
        self.stopping = False  # the run is being cancelled
        self.concluding = False  # an actor has asked to end the run after this instant
        self.interrupted = False  # it has failed or been stopped, short of its own end
        self.ending = Waker()  # woken at a failure or a conclusion
        self.deferred: list[tuple[Task, Callable[[], Any]]] | None = None  # see `defer`
        self.unsettled = False  # an actor has asked for something: a burst of firings must end
        self.turns = 0  # that it has given the event loop
        self._grant = 1
        self._looked = 0.0
        self._turn_at = 0.0
        self._share_at = 0.0
        self._shared = 0.0  # by this thread's processor time

    def needs_turn(self) -> bool:
        """Renew the credit, and say whether the event loop needs a turn."""
        now = perf_counter()
        # Slow actors get little credit, so that they too return to the loop in time.
        took = now - self._looked
        if took >= 2 * _LOOK:
            self._grant = 1
        elif took >= _LOOK:  # only just too slow: steady work should not start over
            self._grant = (self._grant + 1) // 2
        elif self._grant < _MOST_CREDIT:
            self._grant *= 2
        self._looked = now
        if now >= self._share_at:
            self._share_at = now + _SLICE
            self._share_the_gil()
        self.credit = -1 if self.rest.held or self.stopping or self.rest.limit else self._grant
        return self.stopping or now >= self._turn_at

    def renew(self, task: Task) -> bool:
        """Renew the credit, unless the task has to give way. It is then left overdrawn."""
        if task.fiber is None or task.fiber.cancelled or self.needs_turn():
            self.credit = -1
        return self.credit >= 0

    def _share_the_gil(self) -> None:
        """Let other threads in, once for each slice of work.

        A loop whose turns are quick drops the GIL to poll, and has it back before a waiting thread
        wakes. Each drop also restarts that thread's switch interval, so it can wait for seconds.
        """
        if active_count() > 1 and (used := thread_time()) >= self._shared + _SLICE / 2:
            self._shared = used
            sleep(1e-6)  # which takes tens of microseconds

    async def give_turn(self) -> None:
        turns = self.turns
        await anyio.lowlevel.checkpoint()
        if turns == self.turns:  # one slice for each turn of the loop, however many tasks gave it
            self.turns += 1
            self.had_turn()

    def had_turn(self) -> None:
        """The event loop has just had a turn."""
        self._looked = perf_counter()
        self._turn_at = self._looked + _SLICE

    def fail(self, error: BaseException) -> None:
        self.errors.append(error)
        self.interrupted |= not self.stopping
        self.probes.failure(error)
        self.ending.wake()

    def defer(self, task: Task, step: Callable[[], Any]) -> None:
        """Take a step after the top level's instant, or now if that level has no instants."""
        if self.deferred is None:
            step()
        else:
            self.deferred.append((task, step))
            self.unsettled = True

    def conclude(self) -> None:
        """End the run once the present instant is complete."""
        self.concluding = self.unsettled = True
        if self.deferred is None:  # no instant will ever end, so bring the tasks to rest
            self.rest.hold(self)
        self.outside.wake()
        self.ending.wake()

    def new_cursor(self, task: Task | None = None) -> Token[Cursor]:
        """Each task of the event loop that calls actors begins with this."""
        switch = self.probes.switch
        return CURSOR.set(_HeardCursor(task, switch) if switch else Cursor(task))

    def observed(self, work: Awaitable[Any]) -> Awaitable[Any]:
        """The work of a task of the event loop, with its switches heard if anyone listens."""
        cursor = CURSOR.get()
        if isinstance(cursor, _HeardCursor) and isinstance(work, Coroutine):
            return _HeardWork(work, cursor)
        return work


class _HeardCursor(Cursor):
    """Directors point their cursor at each actor anyway, so only a listener pays for this."""

    __slots__ = ("_task", "stepping", "switch")

    def __init__(self, task: Task | None, switch: Probe[Task | None]) -> None:
        self._task, self.switch, self.stepping = task, switch, False

    @property
    def task(self) -> Task | None:
        return self._task

    @task.setter
    def task(self, task: Task | None) -> None:
        self._task = task
        if self.stepping:
            self.switch(task)


class _HeardWork:
    """Passes a coroutine's steps through, so that its waits count as nobody's."""

    def __init__(self, work: Any, cursor: _HeardCursor) -> None:
        self.__wrapped__, self._cursor = work, cursor

    def __getattr__(self, name: str) -> Any:
        """The search for deadlock walks `cr_await` through here."""
        return getattr(self.__wrapped__, name)

    def __await__(self) -> Any:
        return self

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        return self._step(self.__wrapped__.send, None)

    def send(self, value: object) -> Any:
        return self._step(self.__wrapped__.send, value)

    def throw(self, kind: Any, error: BaseException | None = None, traceback: object = None) -> Any:
        return self._step(self.__wrapped__.throw, kind if error is None else error)

    def _step(self, resume: Any, value: object) -> Any:
        cursor = self._cursor
        cursor.stepping = True
        cursor.switch(cursor.task)
        try:
            return resume(value)
        finally:
            cursor.stepping = False
            cursor.switch(None)


IDLE = Engine(Resolution(1))
"""What a port has for an engine while no model runs."""
