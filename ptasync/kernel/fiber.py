"""Fibers run a task's coroutine: as a task of the event loop, or resumed by the director."""

from __future__ import annotations

import math
import types
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import anyio

from ptasync.kernel.backend import Future, Waker, call_off, cancel_scopes
from ptasync.kernel.channel import Channel
from ptasync.kernel.task import CURSOR, Task, TaskState

if TYPE_CHECKING:
    from ptasync.kernel.engine import Engine
    from ptasync.kernel.time import Request, Seconds

Wait: TypeAlias = Channel | tuple[Channel, ...] | None
"""One channel, any of several, model time alone (the empty tuple), or the pause gate (None)."""
Body: TypeAlias = Callable[[], Awaitable[object]]

_PARKED, _OUT_OF_TURN = object(), object()
"""What an inline coroutine may yield to the director that resumes it."""


class _Parking:
    """Yields `_PARKED` once each time it is awaited, without the cost of a generator's frame."""

    __await__: Any = (_PARKED,).__iter__


_PARKING: Awaitable[None] = _Parking()


class Pool:
    """Fibers that run together until all of them wait."""

    def __init__(self, engine: Engine, gated: bool = False) -> None:
        self.engine = engine
        self.gated = gated  # whether its fibers stop at their ports while the run is paused
        self.ready: deque[InlineFiber] = deque()
        self.awake = 0  # host fibers that are not parked
        self.waker = Waker()  # woken when there is something to resume, or nothing is awake
        self.forked: set[HostFiber] = set()  # whose subtasks use ports: `awake` undercounts
        self.suspects: list[Fiber] = []  # parked since the director last looked for deadlock
        self.on_suspect: Callable[[], None] = lambda: None
        self.on_end: Callable[[Fiber], None] = lambda fiber: None

    def fiber(self, task: Task, body: Body, inline: bool) -> Fiber:
        """Start `body` as the task's fiber."""
        task.fiber = (InlineFiber if inline else HostFiber)(task, self, body)
        return task.fiber

    def suspect(self, fiber: Fiber) -> None:
        fiber.suspected = True
        self.suspects.append(fiber)
        if len(self.suspects) == 1:
            self.on_suspect()

    def resume_ready(self) -> bool:
        """Resume inline fibers until none is ready. True if the event loop must turn first."""
        ready, cursor = self.ready, CURSOR.get()
        before, out_of_turn = cursor.task, False
        while ready:
            fiber = ready.popleft()
            cursor.task = fiber.task
            try:
                resume = fiber.resume  # a slot is slow to call as if it were a method
                signal = resume(None)
            except BaseException as error:
                fiber.returned(error)
                continue
            if signal is _PARKED:
                if not fiber.suspected:
                    self.suspect(fiber)
            elif signal is _OUT_OF_TURN:
                ready.append(fiber)
                out_of_turn = True
                break
            else:
                fiber.refuse_foreign_await(signal)
        cursor.task = before
        return out_of_turn

    async def drain(self) -> None:
        """Run until every fiber has ended or is parked."""
        while True:
            if self.resume_ready():
                await self.engine.give_turn()
            elif self.awake:
                await self.waker.wait(self.engine.backend)
            else:
                return


class Fiber:
    """A coroutine that blocks on channels. Wake-ups may be spurious: waiters check again."""

    __slots__ = ("alive", "body", "cancelled", "pool", "runnable", "suspected", "task")

    outside = False
    """Whether it waits on the world, so that model time does not wait for it."""

    def __init__(self, task: Task, pool: Pool, body: Body) -> None:
        self.task = task
        self.pool = pool
        self.body = body
        self.alive = True
        self.cancelled = False
        self.suspected = False
        self.runnable = False  # a task of the event loop that needs only its turn

    def park(self, on: Wait) -> Awaitable[None]:
        raise NotImplementedError

    def wake(self) -> None:
        raise NotImplementedError

    def waits(self) -> list[Wait]:
        """What it is parked on. A host process with subtasks can have several waits."""
        raise NotImplementedError

    def cancel(self) -> None:
        """Have it unwind, running its `finally` blocks, when it next runs."""
        raise NotImplementedError

    async def close(self) -> None:
        """Cancel it, and wait until it has unwound."""
        raise NotImplementedError

    async def alarm(self, duration: Seconds) -> Request | None:
        """Ask to be woken after `duration` of model time."""
        return self.task.timeline.alarm(self.task, duration)

    def is_cancellation(self, error: BaseException) -> bool:
        return isinstance(error, _Cancelled | self.pool.engine.backend.cancelled)

    def give_turn(self) -> Awaitable[None]:
        """Let the event loop have a turn."""
        raise NotImplementedError

    def _unparked_state(self) -> TaskState:
        return "ready"

    async def give_way(self, mover: object) -> None:
        """With the credit spent: give the event loop its turn, and wait while the run is held."""
        engine = self.pool.engine
        if engine.needs_turn() or self.cancelled:
            await self.give_turn()
        while engine.rest.limit is not None and not engine.rest.limit(mover):
            await self.park(None)
        while self.pool.gated and not engine.rest.may_move(mover):
            engine.rest.waiting.append(self)
            await self.park(None)

    def blocked_on(self) -> list[Channel]:
        return [channel for wait in self.waits() for channel in _channels(wait)]

    def state(self) -> TaskState:
        waits = self.waits()
        if not waits:
            return self._unparked_state()
        if channels := self.blocked_on():
            return "writing" if any(channel.buffer for channel in channels) else "reading"
        return "ready" if None in waits else "delayed"

    def end(self, error: BaseException | None) -> None:
        """Its coroutine is over."""
        self.alive = False
        if error is None:
            self.task.finish()
        else:
            self.task.raised(error)
        self.pool.on_end(self)


def _channels(wait: Wait) -> Iterable[Channel]:
    return (wait,) if isinstance(wait, Channel) else wait or ()


class _Cancelled(BaseException):
    """Thrown into an inline coroutine to unwind it."""


class InlineFiber(Fiber):
    """Resumed by its pool, with no trip through the event loop."""

    __slots__ = ("_on", "_parked", "coroutine", "resume")

    def __init__(self, task: Task, pool: Pool, body: Body) -> None:
        super().__init__(task, pool, body)
        self.coroutine: Coroutine[Any, Any, Any] | None = None
        self._parked = False
        self._on: Wait = None
        self.resume: Callable[[None], object] = self._begin
        pool.ready.append(self)

    def _begin(self, _: None) -> object:
        coroutine = self.body()
        if not isinstance(coroutine, Coroutine):
            raise TypeError("run() must be an `async def`")
        self.coroutine, self.resume = coroutine, coroutine.send
        signal = coroutine.send(None)
        # A timeout left open here would later cancel the director in place of the process.
        return None if signal in (_PARKED, _OUT_OF_TURN) and self.holds_timeout() else signal

    def resume_alone(self) -> bool:
        """Resume it, where no other fiber is in its pool. True if the loop must turn first."""
        try:
            resume = self.resume
            signal = resume(None)
        except BaseException as error:
            self.returned(error)
            return False
        if signal is _PARKED:
            return False
        if signal is _OUT_OF_TURN:
            self.wake()
            return True
        self.refuse_foreign_await(signal)
        return False

    def holds_timeout(self) -> bool:
        return self.alive and any(True for _ in cancel_scopes(self.coroutine))

    def park(self, on: Wait) -> Awaitable[None]:
        self._parked = True
        self._on = on
        return _PARKING

    @types.coroutine
    def give_turn(self) -> Generator[object, None, None]:
        yield _OUT_OF_TURN

    def wake(self) -> None:
        if self._parked:
            self._parked = False
            pool = self.pool
            pool.ready.append(self)
            if pool.waker._future is not None:
                pool.waker.wake()

    def waits(self) -> list[Wait]:
        return [self._on] if self._parked else []

    def cancel(self) -> None:
        if self.alive:
            # If it is running now it may yet park, so it is queued whatever its state.
            self.resume, self._parked, self.cancelled = self._unwind, True, True
            self.pool.engine.credit = -1
            self.wake()

    async def close(self) -> None:
        if self.alive:
            self.resume = self._unwind
            cursor = CURSOR.get()
            before, cursor.task = cursor.task, self.task
            try:
                self._unwind(None)
            except BaseException as error:
                self.returned(error)
            cursor.task = before

    def _unwind(self, _: None) -> object:
        self._parked = False
        if self.coroutine is not None:
            for _attempt in range(100):  # each `finally` that awaits is cancelled in its turn
                self.coroutine.throw(_Cancelled())
            raise RuntimeError("it goes on after being stopped. Do not catch BaseException.")
        raise _Cancelled

    def returned(self, error: BaseException) -> None:
        """The coroutine is over: `error` is what resuming it raised."""
        if self.alive:
            self._parked = False
            self.end(None if isinstance(error, StopIteration | _Cancelled) else error)

    def refuse_foreign_await(self, signal: object = None) -> None:
        call_off(signal)
        try:
            self._unwind(None)
        except BaseException as unwound:
            error = RuntimeError(
                "an inline process can await only its ports, pt.first and pt.sleep, and cannot "
                "use timeouts. Remove inline=True to make it a task that can await anything."
            )
            self.returned(error.with_traceback(unwound.__traceback__))


class HostFiber(Fiber):
    """A real task of the event loop, so it can await anything and start subtasks."""

    __slots__ = ("_gone", "_parked", "_scope", "_timeouts", "main")

    def __init__(self, task: Task, pool: Pool, body: Body) -> None:
        super().__init__(task, pool, body)
        self.main: object = None
        self._parked: dict[Future, tuple[Wait, object]] = {}
        self.runnable = True
        self._timeouts: dict[Future, bool] | None = None
        self._scope = anyio.CancelScope()
        self._gone = Waker()
        pool.awake += 1
        pool.engine.group.start_soon(self._run, name=task.name)

    async def _run(self) -> None:
        pool = self.pool
        pool.engine.new_cursor(self.task)
        self.main, self.runnable = pool.engine.backend.current_task(), False
        failure: BaseException | None = None
        try:
            with self._scope:
                if not (self._scope.cancel_called or pool.engine.stopping):
                    await pool.engine.observed(self.body())
        except pool.engine.backend.cancelled as error:
            if anyio.current_effective_deadline() == -math.inf:
                pool.engine.stopping = True
                raise
            failure = RuntimeError("it awaited something that was cancelled")
            failure.__cause__ = error
        except BaseExceptionGroup as group:
            failure = group.split(pool.engine.backend.cancelled)[1]
        except BaseException as error:
            failure = error
        finally:
            self.wake()  # lets go of any subtask that outlives it
            self.runnable = False
            self.end(failure)
            self._gone.wake()
            pool.forked.discard(self)
            pool.awake -= 1
            if not pool.awake:
                pool.waker.wake()

    async def park(self, on: Wait) -> None:
        pool, parked = self.pool, self._parked
        backend = pool.engine.backend
        future = backend.future()
        if not parked and self.alive:
            pool.awake -= 1
        if not pool.awake:
            pool.waker.wake()
        waiter = backend.current_task()
        parked[future] = (on, waiter)
        if waiter is not self.main:
            pool.forked.add(self)
            self.task.chooses = True
        if self._timeouts is not None:
            self._timeouts[future] = anyio.current_effective_deadline() != math.inf
        if not self.suspected:
            pool.suspect(self)
        try:
            await future
        except BaseException:
            if parked.pop(future, None) is not None and not parked and self.alive:
                pool.awake += 1
            raise
        finally:
            self.runnable = False

    def wake(self) -> None:
        parked = self._parked
        if parked:
            for future in parked:
                if not future.done():
                    future.set_result(None)
            parked.clear()
            self.runnable, self._timeouts = True, None
            self.pool.awake += self.alive

    async def give_turn(self) -> None:
        self.runnable = True
        try:
            await self.pool.engine.give_turn()
        finally:
            self.runnable = False

    def waits(self) -> list[Wait]:
        return [on for future, (on, _) in self._parked.items() if not future.done()]

    def parked_tasks(self) -> list[object]:
        """The event loop's tasks, its own or its subtasks, that wait on ports or model time."""
        return [task for future, (_, task) in self._parked.items() if not future.done()]

    def under_timeout(self) -> bool | None:
        """Whether a cancel scope's deadline will end a wait, or None until it has been asked.

        Only a task itself can read its deadlines, so asking wakes it, and it answers by
        parking again.
        """
        if self._timeouts is None:
            self.wake()
            self._timeouts = {}
            return None
        self._timeouts = {future: self._timeouts.get(future, True) for future in self._parked}
        return any(self._timeouts.values())

    def _unparked_state(self) -> TaskState:
        return "ready" if self.runnable else "external"

    def cancel(self) -> None:
        if self.alive:
            self.cancelled = True
            self._scope.cancel()
            self.wake()
            self.pool.engine.credit = -1

    async def close(self) -> None:
        self.cancel()
        while self.alive:
            await self._gone.wait(self.pool.engine.backend)
