"""One run's life, from its first instant to its clean-up. `Run` is the users' view of it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING

import anyio
import anyio.lowlevel

from ptasync.directors.pn.remote import Remote
from ptasync.kernel.backend import Backend
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import ModelError
from ptasync.kernel.logs import logger
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Reason, Task
from ptasync.runtime import snapshot
from ptasync.runtime.extension import Extension
from ptasync.runtime.options import Options
from ptasync.runtime.snapshot import Result, Snapshot
from ptasync.runtime.unread import Unread

if TYPE_CHECKING:
    from anyio.abc import TaskGroup

    from ptasync.runtime.checkpoint import Checkpointer

WRAPUP_SECONDS = 5.0
"""How long one actor's async `wrapup` may take."""
DRAIN_SECONDS = 5.0
_PRESS_SECONDS = 0.01  # between two looks at the sources, during a drain
STANDSTILL_SECONDS = 3.0
_GRACE_SECONDS = 0.1  # for tokens in flight to arrive after a failure
_LONGEST_TURN = 0.01  # a longer turn of the loop was work, and does not count as waiting
_ANSWER_SECONDS = 0.001  # between two looks for the answer of a worker
_PATIENCE_SECONDS = 0.25  # for a pause or a step to wait on the outside world


class Runner:
    """Call it only in the run's event loop."""

    def __init__(self, elaboration: Elaboration, options: Options) -> None:
        self.elaboration, self.options = elaboration, options
        self.engine = elaboration.engine
        self.engine.runner, self.engine.backend = self, Backend()
        self.changing = anyio.Lock()  # changes take turns
        self.top = elaboration.schedulers[0]
        self._scope = anyio.CancelScope()
        self.over = anyio.Event()
        self.reason: Reason | None = None
        self._last: Snapshot | None = None
        self.reported = False
        self.group: TaskGroup
        self.draining = False
        self.begun = False  # the actors have been initialized
        self.unread = Unread(elaboration)
        self.extensions: list[Extension] = [self.unread]
        self.remote = Remote()
        self.checkpointer: Checkpointer | None = None
        self.signalled = False  # Ctrl-C or SIGTERM has come, heard by the event loop or not
        self.halted = False  # unlike the scope's own flag, readable from any thread

    @property
    def done(self) -> bool:
        return self.over.is_set()

    @property
    def paused(self) -> bool:
        return self.engine.rest.paused and not self.done

    @property
    def revision(self) -> int:
        return self.engine.revision

    async def wait(self) -> Result:
        if not self.done:
            await self.over.wait()
        self.reported = True
        if (failure := self.failure()) is not None:
            raise failure
        last = self.snapshot()
        return Result(self.reason or "stopped", last.time, last)

    async def pause(self) -> None:
        if not self.done:
            self.engine.rest.pause()
            await self._until(self.top.at_rest)

    def resume(self) -> None:
        if not self.done:
            self.engine.rest.resume()

    async def step(self) -> None:
        await self.pause()
        if not self.done:
            with self.engine.rest.step() as moved:
                await self._until(lambda: bool(moved) and self.top.at_rest())

    def stop(self, *, drain: bool = False, timeout: float = DRAIN_SECONDS) -> None:
        if self.done:
            return
        if self.checkpointer is not None and self.checkpointer.takes_over_stop():
            return  # what is in flight is saved, and a drain would end the streams for good
        if drain and not (self.halted or self.engine.concluding):
            if not self.draining:
                self.draining, self.reason = True, "stopped"
                self.group.start_soon(self._drain, timeout, name="drain")
            return
        self.engine.interrupted |= not (self.engine.concluding or self.halted)
        self.reason = self.reason or "stopped"
        self.halt()

    async def checkpoint(self) -> None:
        if self.checkpointer is None:
            raise ModelError("this run keeps no checkpoints. Start it with checkpoint=DIRECTORY.")
        await self.checkpointer.save()

    def snapshot(self) -> Snapshot:
        return self._last or snapshot.take(self.elaboration)

    async def _drain(self, seconds: float) -> None:
        from ptasync.runtime.drain import Drain

        engine, drain = self.engine, None
        self.resume()  # any sooner, and a paused model's sources could run on first
        with anyio.move_on_after(seconds):
            while not self.halted:
                if self.begun:
                    drain = drain or Drain(self.elaboration, self.remote)
                    engine.outside.ends_before, engine.outside.live = drain.is_over, True
                    drain.press()
                with anyio.move_on_after(_PRESS_SECONDS if drain else 0):
                    await self.over.wait()
        if not self.halted:
            self.give_up_draining(seconds)
            self.stop()

    def give_up_draining(self, seconds: float) -> None:
        from ptasync.runtime.drain import cut_short

        if not self.engine.interrupted:
            logger().warning("the drain took over %g s. %s", seconds, cut_short(self.snapshot()))

    def halt(self) -> None:
        for extension in () if self.halted else self.extensions:
            extension.halt()
        self.engine.stopping, self.engine.credit = True, -1
        self.halted = True
        self._scope.cancel()

    async def _until(self, settled: Callable[[], bool], most: float = _PATIENCE_SECONDS) -> None:
        """Give the model turns until `settled`, or until it has done nothing for `most` seconds."""
        engine = self.engine
        turn, waited = engine.turns, 0.0
        while True:
            since = perf_counter()
            await anyio.lowlevel.checkpoint()
            took = perf_counter() - since
            waited += took if engine.errors else min(took, _LONGEST_TURN)
            if engine.turns != turn and not engine.errors:
                turn, waited = engine.turns, 0.0
            if not (self.halted or engine.errors) and self.remote.owes_an_answer():
                await anyio.sleep(_ANSWER_SECONDS)
                waited = 0.0
            elif self.done or settled() or waited >= most:
                return

    def failure(self) -> BaseException | None:
        errors = self.engine.errors
        if exits := [error for error in errors if not isinstance(error, Exception)]:
            return exits[0]
        if len(errors) > 1:
            return BaseExceptionGroup(f"{len(errors)} failures", errors)
        return errors[0] if errors else None

    async def live(self) -> None:
        engine = self.engine
        engine.new_cursor()
        try:
            with self._scope:
                async with anyio.create_task_group() as engine.group:
                    engine.group.start_soon(self._direct, name=f"{self.top.level.name} (director)")
                    await engine.ending.wait(engine.backend)
                    await self._until(self.top.at_rest, _GRACE_SECONDS)
                    if engine.deferred is not None:
                        await engine.outside.flush("stopped")
                    self.stop()
        finally:
            engine.stopping = True
            try:
                with anyio.CancelScope(shield=True):
                    await self._clean_up()
            finally:
                self._last = self.snapshot()
                self.elaboration.release()
                self.over.set()

    async def _direct(self) -> None:
        engine = self.engine
        engine.new_cursor()
        await anyio.lowlevel.checkpoint()  # the alarm must have its listener first
        try:
            for extension in self.extensions:
                await extension.prepare()
            await self.top.initialize()
            for extension in self.extensions:
                await extension.begin()
            engine.outside.start()
            self.begun = True
            if self.top.until is not None and engine.outside.pacer is None:
                engine.group.start_soon(self._warn_if_time_stands)
            reason = await engine.observed(self.top.run())
            if engine.deferred is not None:
                await engine.outside.flush(reason)
            self.reason = self.reason or reason
            if reason == "limit" and self.checkpointer is not None:
                await self.checkpointer.at_limit()
            if reason == "deadlock":
                self._last = self.snapshot()
        except Abort:
            pass
        except engine.backend.cancelled:
            raise
        except BaseException as error:
            engine.fail(error)
        self.halt()

    async def _warn_if_time_stands(self) -> None:
        """An untimed model never comes to `until`, and would otherwise just seem to hang."""
        began = self.top.timeline.ticks
        await anyio.sleep(STANDSTILL_SECONDS)
        if self.top.timeline.ticks == began and self.engine.turns > 2:
            logging.getLogger("ptasync").warning(
                "%r is busy, but its time stands still, so it comes no nearer to `until`. "
                "Limit an untimed model with `iterations`.",
                self.top.level.name,
            )

    async def _clean_up(self) -> None:
        for scheduler in reversed(self.elaboration.schedulers):
            await scheduler.close()
        for task in self.elaboration.tasks:
            if task.initialized and task.actor is not None:
                await wrap_up(task)
            task.finish(task.outcome or "done")
        for extension in reversed(self.extensions):
            try:
                await extension.end(None if self.engine.errors else self.reason or "stopped")
            except Exception as error:
                self.engine.fail(error)


async def wrap_up(task: Task) -> None:
    CURSOR.get().task = task
    try:
        if (waiting := task.operations.wrapup()) is not None:
            with anyio.move_on_after(WRAPUP_SECONDS) as timer:
                await waiting
            if timer.cancelled_caught:
                raise TimeoutError(f"wrapup() took more than {WRAPUP_SECONDS:g} s")
    except BaseException as error:  # even sys.exit() must leave the other actors their turn
        task.raised(error)
    finally:
        CURSOR.get().task = None
