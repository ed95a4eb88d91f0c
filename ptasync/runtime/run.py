"""A model inside the caller's event loop, and the handle on it."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial
from os import PathLike
from time import monotonic
from typing import TYPE_CHECKING

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import describe, require_time
from ptasync.kernel.pace import Overrun
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Engine
from ptasync.runtime.entering import only_in_async_with
from ptasync.runtime.inspection import Inspection
from ptasync.runtime.listener import Listener
from ptasync.runtime.options import Options
from ptasync.runtime.runner import DRAIN_SECONDS, Runner
from ptasync.runtime.snapshot import Result, Snapshot
from ptasync.runtime.starting import running

if TYPE_CHECKING:
    from ptasync.runtime.change import Change
    from ptasync.runtime.checkpoint import Checkpoints

_PATIENCE_SECONDS = 5.0  # for the event loop to answer another thread
_LOOK_SECONDS = 0.05


class Run:
    """The handle on a model that `start` has set going.

    Any thread may use its properties and its plain methods. The async ones need its event loop.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    @property
    def done(self) -> bool:
        """Whether the run has ended and been cleaned up."""
        return self._runner.done

    @property
    def paused(self) -> bool:
        return self._runner.paused

    @property
    def revision(self) -> int:
        """How many changes have altered the model's actors, connections or rates in this run."""
        return self._runner.revision

    @property
    def lowlevel(self) -> Engine:
        """For a tool's author: the run's mechanisms. Use them only in its event loop."""
        return self._runner.engine

    async def wait(self) -> Result:
        """Wait for the end of the run. Raises the model's error if it failed."""
        return await self._in_its_loop("wait").wait()

    async def pause(self) -> None:
        """Hold the model: a process network at its ports, any other between two instants."""
        await self._in_its_loop("pause").pause()

    def resume(self) -> None:
        self._submit(self._runner.resume)

    async def step(self) -> None:
        """Pause, and run one instant. In a process network, each port moves at most one token."""
        await self._in_its_loop("step").step()

    def stop(self, *, drain: bool = False, timeout: float = DRAIN_SECONDS) -> None:
        """End the run. `wait` returns once its clean-up is done.

        With `drain`, the sources stop first, and what is in flight has `timeout` seconds to arrive.
        """
        if drain:
            require_time("stop", "timeout", timeout, positive=True)
        self._submit(partial(self._runner.stop, drain=drain, timeout=timeout))

    async def checkpoint(self) -> None:
        """Save a checkpoint now, and wait until it is on the disk."""
        await self._in_its_loop("checkpoint").checkpoint()

    def change(self) -> AbstractAsyncContextManager[Change]:
        """Collect changes to the model in an `async with` block, and make them all at its end."""
        return self._change()

    @asynccontextmanager
    async def _change(self) -> AsyncIterator[Change]:
        from ptasync.runtime.change import transaction  # few runs need it

        async with transaction(self._in_its_loop("change")) as change:
            yield change

    def snapshot(self) -> Snapshot:
        """The present state. Another thread waits for it until the run's event loop turns."""
        answer = Future[Snapshot]()

        def take() -> None:
            try:
                answer.set_result(self._runner.snapshot())
            except Exception as error:
                answer.set_exception(error)

        self._submit(take)
        deadline = monotonic() + _PATIENCE_SECONDS
        while not (answer.done() or wait([answer], _LOOK_SECONDS).done):
            if self.done:  # its loop may never turn again
                return self._runner.snapshot()
            if monotonic() > deadline:
                raise RuntimeError(
                    f"the run's event loop has not turned for {_PATIENCE_SECONDS:g} s, so this "
                    "thread gets no snapshot. Something blocks it: if that is a wait for this "
                    "thread, await it instead, as with anyio.to_thread.run_sync()."
                )
        return answer.result()

    def _submit(self, call: Callable[[], None]) -> None:
        """Make a call at once, or from another thread as soon as the run's event loop can."""
        backend = self._runner.engine.backend
        if backend.is_current or self.done:
            call()
        else:
            with suppress(RuntimeError):  # the loop has just closed, so the run is over
                backend.call_from_thread(call)

    def _in_its_loop(self, method: str) -> Runner:
        if not self.done:
            self._runner.engine.backend.require_current(f"run.{method}()")
        return self._runner


def runner_of(run: Run) -> Runner:
    return run._runner


@only_in_async_with
async def start(
    model: Composite,
    *,
    until: Seconds | None = None,
    iterations: int | None = None,
    realtime: bool | float = False,
    overrun: Overrun = "catch_up",
    max_lag: float = 0.1,
    checkpoint: str | PathLike[str] | Checkpoints | None = None,
    record_inputs: str | PathLike[str] | None = None,
    replay: str | PathLike[str] | None = None,
    seed: int | None = None,
    fuse: bool = True,
    cluster: str | bool = True,
    listeners: Iterable[Listener] = (),
    inspect: bool | int | Inspection = False,
    paused: bool = False,
) -> AsyncIterator[Run]:
    """Run a model beside the body of an `async with` block. The arguments are those of `run`.

    Leaving the block stops the run and waits for its clean-up. It then raises the model's error,
    unless `wait` has done so.
    """
    given = dict(locals())
    async with running(given.pop("model"), Options(**given)) as runner:
        runner.engine.probes.failure.add(_log_failure)
        yield Run(runner)


def _log_failure(error: BaseException) -> None:
    """The block may go on for days, as a web server does, before it comes to raise this."""
    if isinstance(error, Exception):
        logging.getLogger("ptasync").error(
            "the run has failed: %s", describe(error), exc_info=error
        )
