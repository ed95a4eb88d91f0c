"""When a change is made: for the host at the next safe point, for an actor after its step."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from types import TracebackType

import anyio
import anyio.lowlevel

from ptasync.kernel.composite import Composite
from ptasync.kernel.context import sleep
from ptasync.kernel.errors import Error, ModelError
from ptasync.kernel.logs import ActorLog
from ptasync.kernel.rest import PartialRest
from ptasync.lowlevel import Busy, RunEnded, Scheduler, Task, current_task
from ptasync.runtime.change.attempt import Attempt
from ptasync.runtime.change.request import Change
from ptasync.runtime.checkpoint.settings import refuse
from ptasync.runtime.runner import Runner

_PATIENCE_SECONDS = 5.0  # for a change that cannot be made just now
_ENDED = "the run has ended, so it cannot be changed. Edit the model, and run it again."


class Job:
    """A change on its way. It is made in one of the run's tasks, so it cannot outlive the run."""

    def __init__(self, run: Runner, change: Change, asker: Task | None = None) -> None:
        self.over = anyio.Event()
        self.scope = anyio.CancelScope()
        self.awaited = True
        self._run, self._change, self._asker = run, change, asker
        self.hold: PartialRest | None = None
        self._home: Composite = run.top.level.composite
        if (
            asker is not None
            and asker.actor is not None
            and asker.actor.lowlevel.parent is not None
        ):
            self._home = asker.actor.lowlevel.parent
        change._close()

    def submit(self) -> None:
        engine, top, asker = self._run.engine, self._run.top, self._asker
        # At once, so that the change comes before the asker's next firing.
        self.hold = None if asker is None else top.hold_part()
        if asker is not None and self.hold is not None:
            if self._run.checkpointer is not None:
                self._run.checkpointer.changes_owed.add(self)
            while asker.level.owner is not None:
                asker = asker.level.owner
            self.hold.brake(asker)
        elif asker is not None and engine.deferred is not None and not _runs_freely(asker):
            engine.defer(top.level.entry, self._after_instant)
            return
        engine.group.start_soon(self._work, name=f"{top.level.name} (change)")

    async def _after_instant(self) -> None:
        try:
            await self._attempt().make()
        except Exception as error:
            self._change.error = error
        finally:
            self._finish()

    async def _work(self) -> None:
        run = self._run
        run.engine.new_cursor()
        deadline = anyio.current_time() + _PATIENCE_SECONDS
        try:
            with self.scope:
                while True:
                    try:
                        async with self._between_saves(), run.changing:
                            return await self._at_a_safe_point()
                    except Busy as error:
                        self._change.error = error
                        if self._asker or run.paused or anyio.current_time() > deadline:
                            return None
                    await anyio.sleep(0.001)
        except RunEnded:
            self._change.error = None
        except Exception as error:
            self._change.error = error
        finally:
            self._let_go()
            self._finish()

    def _between_saves(self) -> AbstractAsyncContextManager[None]:
        saver = self._run.checkpointer
        if saver is None or self._asker is not None or self._run.top.has_instants:
            return nullcontext()
        return saver.between_saves()

    async def _at_a_safe_point(self) -> None:
        run, top = self._run, self._run.top
        if top.has_instants:
            async with run.engine.rest.whole():
                _follow_the_clock(top)
                await self._attempt().make()
            return
        while not top.running:
            await anyio.sleep(0.001)
        if self.hold is None:
            _follow_the_clock(top)
            self.hold = top.hold_part()
        assert self.hold is not None
        try:
            await self._attempt().make(self.hold.settle)
        finally:
            self._let_go()

    def _attempt(self) -> Attempt:
        saver = self._run.checkpointer
        settings = None if saver is None else saver.settings
        return Attempt(self._run.elaboration, self._change, self._home, settings)

    def _let_go(self) -> None:
        if self.hold is not None:
            self.hold.release()
            self.hold = None

    def _finish(self) -> None:
        change, asker = self._change, self._asker
        if change.made and isinstance(change.error, Busy):
            change.error = None
        elif change.made and change.error is not None:  # too late to refuse: the run is at fault
            self._run.engine.fail(change.error)
        elif not change.made and change.error is None:
            change.error = ModelError(_ENDED)
        self.over.set()
        if self._run.checkpointer is not None:
            self._run.checkpointer.changes_owed.discard(self)
        self._run.engine.outside.wake()
        if asker is not None and self.awaited and asker.level.owner is None:
            if not self._run.top.has_instants and asker.fiber is not None:
                asker.fiber.wake()
        elif asker is not None and not self.awaited and change.error is not None:
            ActorLog(asker).error("its change was refused: %s", change.error)


def _runs_freely(task: Task) -> bool:
    return task.fiber is not None and task.fiber.outside


def _follow_the_clock(top: Scheduler) -> None:
    """A real-time model that is waiting stands at its last instant, which may be long past."""
    if top.engine.outside.pacer is not None:
        top.catch_up()


def refuse_fixed_runs(run: Runner) -> None:
    if run.done or run.engine.stopping:
        raise ModelError(_ENDED)
    if run.top.level.composite.lowlevel.origin:
        raise ModelError(
            "a model that was loaded from MoML cannot be changed while it runs: its types and "
            "parameters were worked out from the whole file."
        )
    if any(task.stand_in is not None for task in run.top.level.tasks):
        raise ModelError(
            "a run on workers cannot be changed: each of them has its own copy of the model. "
            "Give cluster=False to run it in one process."
        )
    if not all(c.only_watches or c is run.checkpointer for c in run.extensions):
        raise ModelError(
            "a run that is recorded or replayed cannot be changed: the recording would no longer "
            "fit the model that it is started with."
        )


@asynccontextmanager
async def transaction(run: Runner) -> AsyncIterator[Change]:
    if (task := current_task()) is not None and task.engine is run.engine:
        async with change() as asked:  # the actor would otherwise wait for itself
            yield asked
        return
    refuse_fixed_runs(run)
    asked = Change()
    try:
        yield asked
    finally:
        asked._close()
    while not (hasattr(run.engine, "group") or run.done):
        await anyio.lowlevel.checkpoint()
    refuse_fixed_runs(run)
    job = Job(run, asked)
    job.submit()
    try:
        await job.over.wait()
    finally:
        job.scope.cancel()
    if asked.error is not None:
        raise asked.error


class Asking:
    """The block of `change()`."""

    def __init__(self, task: Task) -> None:
        self._task, self._change = task, Change()
        self._run: Runner = task.engine.runner

    def __enter__(self) -> Change:
        run, task = self._run, self._task
        if not run.top.running or task.timeline.trial or task in run.elaboration.joining:
            raise RuntimeError(
                "change() is for postfire() and run(): not for an actor that is being initialized, "
                "nor for fire(), which may be tried and taken back."
            )
        refuse_fixed_runs(run)
        if task.is_process and run.checkpointer is not None:
            refuse(f"be changed by the process {task.name!r}", "resumed, it might ask again")
        return self._change

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        job = Job(self._run, self._change, self._task)
        if kind is None:
            job.awaited = False
            job.submit()

    async def __aenter__(self) -> Change:
        if not self._task.is_process or self._task.fiber is None:
            raise TypeError("only a process can await a change. Write `with pt.change()`.")
        return self.__enter__()

    async def __aexit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        task, top = self._task, self._run.top
        job = Job(self._run, self._change, task)
        if kind is not None:
            return
        job.submit()
        if job.hold is not None and task.level is top.level:
            await job.hold.wait(task, job.over.is_set)
        elif _runs_freely(task):
            await job.over.wait()
        while not job.over.is_set():
            await sleep(0)
        if self._change.error is not None:
            raise self._change.error


def change() -> Asking:
    """Change the model from inside an actor.

    A process writes `async with`, and goes on once the change is made, or gets the refusal. A
    reactive actor writes `with` in `postfire`: the change follows this firing or instant, and a
    refusal is logged and kept as the change's `error`.
    """
    if (task := current_task()) is None:
        raise RuntimeError("change() can only be called from inside a running actor")
    if task.engine.runner is None:
        raise Error("change() needs a running model. Call it in postfire() or run().")
    if not task.engine.backend.is_current:
        raise RuntimeError(
            "change() was called in another thread than that of its run. Let that thread return, "
            "and ask for the change in the actor's own code."
        )
    return Asking(task)
