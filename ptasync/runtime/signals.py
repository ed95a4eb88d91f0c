"""Ctrl-C and SIGTERM become a clean stop."""

from __future__ import annotations

import asyncio
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic
from types import FrameType, TracebackType

from ptasync.kernel.errors import require_time
from ptasync.lowlevel import Abort, Task, current_task
from ptasync.runtime.runner import DRAIN_SECONDS, Runner

_BLOCKED_SECONDS = 0.3  # for an actor to return to the event loop before it is broken into
_MACHINERY = ("ptasync.kernel.", "ptasync.directors.", "asyncio.", "anyio.", "trio.")


class _Interrupted(KeyboardInterrupt, SystemExit):
    """Ctrl-C, after a clean shutdown. Uncaught, it ends the program without a traceback."""


class _Quietly:
    """As `sys.excepthook`. Newer Pythons take an `_Interrupted` for a mere KeyboardInterrupt."""

    def __init__(self) -> None:
        self._before = sys.excepthook

    def __call__(
        self, kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, _Interrupted):
            raise SystemExit(error.code)
        self._before(kind, error, traceback)


@contextmanager
def waking_asyncio() -> Iterator[None]:
    """Have any signal wake the running loop, as trio does by itself.

    Python calls a handler only when the main thread runs. A signal that comes just as an idle
    loop begins to poll, or that another thread receives, would wait for the loop's next event.
    """
    if threading.current_thread() is not threading.main_thread() or sys.platform == "win32":
        yield
        return
    loop, (reader, writer) = asyncio.get_running_loop(), socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        # Handlers run only along with Python code, of which uvloop has none of its own.
        loop.add_reader(reader, lambda: reader.recv(4096))
        before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            loop.remove_reader(reader)


class Stopper:
    """Stops a run from a signal handler or from another thread."""

    def __init__(self, drain: bool | float = False) -> None:
        if not isinstance(drain, bool):
            require_time("run", "drain", drain, positive=True)
        self._drain = bool(drain)
        self._timeout = DRAIN_SECONDS if isinstance(drain, bool) else drain
        self._patient_until = 0.0
        self.signal: int | None = None
        self._run: Runner | None = None
        self._over = threading.Event()
        self._watchdog: threading.Thread | None = None
        self._resent = False
        self._broken_into: set[Task] = set()

    def attach(self, run: Runner) -> None:
        self._run = run
        if self.signal is not None:
            run.stop()

    def stop(self, number: int) -> None:
        self.signal = number
        if self._run is not None:
            self._be_patient(self._run)
            engine = self._run.engine
            self._run.signalled = True
            # A run that is to be saved must first come to a safe point.
            engine.stopping |= self._run.checkpointer is None and not self._drain
            engine.credit = -1
            with suppress(RuntimeError):  # the loop has closed
                engine.backend.call_from_thread(partial(self._hear, self._run))

    def _hear(self, run: Runner) -> None:
        self._be_patient(run)  # the time of a drain or a save counts from here
        run.stop(drain=self._drain, timeout=self._timeout)

    def _be_patient(self, run: Runner) -> None:
        """Breaking into an actor loses the drain or the save, so they first get all their time."""
        if run.checkpointer is not None:
            seconds = run.checkpointer.patience if run.checkpointer.live else 0
        else:
            seconds = float(self._timeout) if self._drain else 0
        if seconds and not self._broken_into:
            self._patient_until = monotonic() + seconds + _BLOCKED_SECONDS

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._resent:
            self._resent = False
            self._break_in(frame)
        elif self.signal is None:
            self.stop(number)
            if hasattr(signal, "pthread_kill") and not self._over.is_set():
                self._watchdog = threading.Thread(target=self._resend, args=(number,), daemon=True)
                self._watchdog.start()
        elif number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the clean-up

    def _goes_on(self) -> bool:
        return self._run is not None and not self._run.halted

    def _resend(self, number: int) -> None:
        """Only a signal gets the main thread out of a blocking call."""
        while not self._over.wait(_BLOCKED_SECONDS) and self._goes_on():
            if monotonic() >= self._patient_until:
                self._resent = True
                signal.pthread_kill(threading.main_thread().ident or 0, number)

    def _break_in(self, frame: FrameType | None) -> None:
        """Unwind an actor that keeps the event loop from ending the run.

        Once for each, so that its `finally` blocks may take their time.
        """
        run, task = self._run, current_task()
        if run is None or run.halted or task is None or task in self._broken_into:
            return
        if frame is None or str(frame.f_globals.get("__name__")).startswith(_MACHINERY):
            return
        self._broken_into.add(task)
        if run.checkpointer is not None:
            run.checkpointer.give_up(task.name)
        elif self._drain:
            run.give_up_draining(self._timeout)
        run.engine.interrupted = True
        raise Abort

    @contextmanager
    def handling_signals(self) -> Iterator[None]:
        """Take over the signals that the program has not given handlers of its own."""
        main = threading.current_thread() is threading.main_thread()
        handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if main}
        taken = {n: handler for n, handler in handlers.items() if _is_default(handler)}
        for number in taken:
            signal.signal(number, self._handle)
        try:
            yield
        finally:
            self._over.set()
            if self._watchdog is not None:
                self._watchdog.join()
            for number, handler in taken.items():
                signal.signal(number, handler)

    def pass_on(self, nested: bool) -> None:
        """Raise what the signal stands for, if one came."""
        if self.signal == signal.SIGINT:
            if nested or hasattr(sys, "ps1") or sys.flags.inspect:
                raise KeyboardInterrupt
            error = _Interrupted()
            error.code = 128 + signal.SIGINT
            if not isinstance(sys.excepthook, _Quietly):
                sys.excepthook = _Quietly()
            raise error
        if self.signal is not None:
            raise SystemExit(128 + self.signal)


def _is_default(handler: object) -> bool:
    # The handler of asyncio.run needs its loop to turn, which a nested run prevents.
    of_asyncio = getattr(getattr(handler, "func", None), "__module__", "") == "asyncio.runners"
    return of_asyncio or handler in (signal.default_int_handler, signal.SIG_DFL)
