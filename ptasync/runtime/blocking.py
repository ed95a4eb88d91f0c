"""`run`: a model from start to end, in an event loop of its own."""

from __future__ import annotations

import asyncio
import dataclasses
import dis
import signal
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from types import FrameType, TracebackType
from typing import TYPE_CHECKING, Literal

import anyio

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import Error, ModelError
from ptasync.kernel.pace import Overrun
from ptasync.kernel.time import Seconds
from ptasync.runtime.entering import ADVICE
from ptasync.runtime.inspection import Inspection, as_inspector, lingering
from ptasync.runtime.listener import Listener
from ptasync.runtime.options import Options
from ptasync.runtime.recovery import Recovery
from ptasync.runtime.signals import Stopper, waking_asyncio
from ptasync.runtime.snapshot import Result
from ptasync.runtime.starting import running

if TYPE_CHECKING:
    from ptasync.runtime.checkpoint import Checkpoints

_OPTIONS = {field.name for field in dataclasses.fields(Options)}
_LISTEN_SECONDS = 0.25
_LOOPS = {"anyio", "asyncio", "trio", "uvloop"}
_MACHINERY = {"ptasync", "contextlib", "concurrent", "threading", *_LOOPS}


def run(
    model: Composite,
    *,
    until: Seconds | None = None,
    iterations: int | None = None,
    backend: Literal["asyncio", "trio"] | str = "asyncio",
    realtime: bool | float = False,
    overrun: Overrun = "catch_up",
    max_lag: float = 0.1,
    drain: bool | float = False,
    checkpoint: str | PathLike[str] | Checkpoints | None = None,
    record_inputs: str | PathLike[str] | None = None,
    replay: str | PathLike[str] | None = None,
    seed: int | None = None,
    fuse: bool = True,
    cluster: str | bool = True,
    listeners: Iterable[Listener] = (),
    inspect: bool | int | Inspection = False,
) -> Result:
    """Run a model to its end.

    `until` is a model time, inclusive. `iterations` counts the top director's instants; under PN
    it limits the tokens of each source. `seed` makes random actors repeat. `fuse` permits
    optimisation, and changes no result.

    `cluster` is for actors marked `remote`: the address of a Ray cluster, or False to keep them
    in this process. By default it is the Ray that is connected, or else a local one. With
    `checkpoint`, a run that loses a worker resumes from its last checkpoint.

    `realtime`, True or a speed, ties model time to the clock. `overrun` says what happens to an
    instant that is over `max_lag` seconds late. With `drain`, True or a timeout in seconds, a
    signal drains the model.

    `inspect`, True, a port or an `Inspector`, serves a page that shows the run. The page outlasts
    the run, and this function returns at Ctrl-C.

    Ctrl-C and SIGTERM shut the model down cleanly, and then raise `KeyboardInterrupt` and
    `SystemExit`. Inside a running event loop, as in Jupyter, the model runs in a thread and that
    loop waits for it: use `start` to run beside it.
    """
    given = {name: value for name, value in locals().items() if name in _OPTIONS}
    if backend not in ("asyncio", "trio"):
        raise ModelError(f"the backend is 'asyncio' or 'trio', not {backend!r}.")
    nested = _loop_is_running()
    if nested and _awaits_the_call(sys._getframe(1)):
        raise TypeError(f"pt.run() is not for `await`. {ADVICE}")
    stopper = Stopper(drain)
    page: AbstractContextManager[None] = nullcontext()
    if inspect is not False:
        given["inspect"] = inspector = as_inspector(inspect)
        page = lingering(inspector)
    options = Options(**given)

    async def main() -> Result | BaseException:
        recovery = Recovery()
        with waking_asyncio() if backend == "asyncio" else nullcontext():
            while True:
                try:
                    return await attempt(recovery)
                except Exception as error:
                    if stopper.signal is not None or not recovery.goes_on_after(error):
                        raise

    async def attempt(recovery: Recovery) -> Result | BaseException:
        try:
            async with running(model, options) as runner:
                stopper.attach(runner)
                recovery.run = runner
                return await runner.wait()
        except (SystemExit, KeyboardInterrupt) as leaving:  # asyncio would tear its loop down
            return leaving

    def run_loop() -> Result | BaseException:
        return anyio.run(main, backend=backend)

    try:
        with page:
            with stopper.handling_signals():
                outcome = _in_a_thread(run_loop, stopper) if nested else run_loop()
            if isinstance(outcome, Result | KeyboardInterrupt):
                stopper.pass_on(nested)
            if isinstance(outcome, BaseException):
                raise outcome
    except (Error, ExceptionGroup) as error:
        _trim(error)
        raise
    return outcome


def _trim(error: BaseException) -> None:
    """Take the frames that only lead to the user's code out of a failure's traceback."""
    if isinstance(error, BaseExceptionGroup):
        error.__traceback__ = _from_users_code(error.__traceback__)
        for each in error.exceptions:
            _trim(each)
    elif isinstance(error, Error):
        error.__traceback__ = _from_users_code(error.__traceback__)
        if (cause := error.__cause__) is not None:
            cause.__traceback__ = _from_users_code(cause.__traceback__) or cause.__traceback__


def _from_users_code(frames: TracebackType | None) -> TracebackType | None:
    while frames and frames.tb_frame.f_globals.get("__name__", "").partition(".")[0] in _MACHINERY:
        frames = frames.tb_next
    return frames


def _awaits_the_call(caller: FrameType) -> bool:
    """Python would otherwise complain only once the whole model had run."""
    later = (s.opname for s in dis.get_instructions(caller.f_code) if s.offset > caller.f_lasti)
    return next(later, None) == "GET_AWAITABLE"


def _loop_is_running() -> bool:
    if "trio" in sys.modules:
        from trio import lowlevel  # which waits, if another thread is still importing it

        if lowlevel.in_trio_run():
            return True
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _in_a_thread(
    run_loop: Callable[[], Result | BaseException], stopper: Stopper
) -> Result | BaseException:
    with ThreadPoolExecutor(1, "ptasync") as pool:
        future = pool.submit(run_loop)
        try:
            while not wait([future], _LISTEN_SECONDS).done:
                pass  # an endless wait could miss a signal that came just before it
            return future.result()
        except KeyboardInterrupt:
            stopper.stop(signal.SIGINT)
            return future.result()
        finally:
            if not future.done():  # the program's own signal handler has raised
                stopper.stop(signal.SIGTERM)
