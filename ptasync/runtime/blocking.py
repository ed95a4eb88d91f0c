"""`run`: a model from start to end, in an event loop of its own."""

from __future__ import annotations

import asyncio
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Literal

import anyio

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError
from ptasync.kernel.time import Seconds
from ptasync.runtime.listener import Listener
from ptasync.runtime.run import Run, start
from ptasync.runtime.snapshot import Result


class _Interrupted(KeyboardInterrupt, SystemExit):
    """Ctrl-C, after a clean shutdown. Uncaught, it ends the program without a traceback."""


class _Stopper:
    """Stops a run from a signal handler or from another thread."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._run: Run | None = None

    def attach(self, run: Run) -> None:
        self._run = run
        if self.signal is not None:
            run.stop()

    def __call__(self, number: int, frame: FrameType | None = None) -> None:
        if self.signal is not None and number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C breaks into an actor that never yields
        self.signal = number
        if self._run is not None:
            engine = self._run._engine
            engine.stopping, engine.credit = True, -1
            with suppress(RuntimeError):  # the loop has closed
                engine.backend.call_from_thread(self._run.stop)

    @contextmanager
    def handling_signals(self) -> Iterator[None]:
        """Take over the signals that the program has not given handlers of its own."""
        defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        main = threading.current_thread() is threading.main_thread()
        taken = [n for n, default in defaults.items() if main and signal.getsignal(n) == default]
        for number in taken:
            signal.signal(number, self)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, defaults[number])  # type: ignore[arg-type]

    def pass_on(self, nested: bool) -> None:
        if self.signal == signal.SIGINT:
            interactive = nested or hasattr(sys, "ps1") or sys.flags.inspect
            raise KeyboardInterrupt if interactive else _interrupted()
        if self.signal is not None:
            raise SystemExit(128 + self.signal)


def _interrupted() -> _Interrupted:
    error = _Interrupted()
    error.code = 128 + signal.SIGINT
    return error


def run(
    model: Composite,
    *,
    until: Seconds | None = None,
    iterations: int | None = None,
    backend: Literal["asyncio", "trio"] | str = "asyncio",
    realtime: bool = False,
    seed: int | None = None,
    fuse: bool = True,
    listeners: Iterable[Listener] = (),
) -> Result:
    """Run a model to its end.

    `until` is a model time, inclusive. `iterations` counts the top director's instants; under PN
    it limits the tokens of each source. `realtime` keeps model time from running ahead of the
    clock. `seed` makes random actors repeat. `fuse` permits optimisation, and changes no result.

    Ctrl-C and SIGTERM shut the model down cleanly, and then raise `KeyboardInterrupt` and
    `SystemExit`. Inside a running event loop, as in Jupyter, the model runs in a thread and that
    loop waits for it: use `start` to run beside it.
    """
    if backend not in ("asyncio", "trio"):
        raise ModelError(f"the backend is 'asyncio' or 'trio', not {backend!r}.")
    stopper = _Stopper()

    async def main() -> Result | BaseException:
        try:
            async with start(
                model,
                until=until,
                iterations=iterations,
                realtime=realtime,
                seed=seed,
                fuse=fuse,
                listeners=listeners,
            ) as running:
                stopper.attach(running)
                return await running.wait()
        except (SystemExit, KeyboardInterrupt) as leaving:  # asyncio would tear its loop down
            return leaving

    def run_loop() -> Result | BaseException:
        return anyio.run(main, backend=backend)

    nested = _loop_is_running()
    with stopper.handling_signals():
        outcome = _in_a_thread(run_loop, stopper) if nested else run_loop()
    if isinstance(outcome, BaseException):
        raise outcome
    stopper.pass_on(nested)
    return outcome


def _loop_is_running() -> bool:
    if (trio := sys.modules.get("trio")) is not None and trio.lowlevel.in_trio_run():
        return True
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _in_a_thread(
    run_loop: Callable[[], Result | BaseException], stopper: _Stopper
) -> Result | BaseException:
    with ThreadPoolExecutor(1, "ptasync") as pool:
        running = pool.submit(run_loop)
        try:
            return running.result()
        except KeyboardInterrupt:
            stopper(signal.SIGINT)
            return running.result()
