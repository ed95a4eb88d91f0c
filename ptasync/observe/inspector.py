"""`Inspector`: the settings and the lifetime of the page that shows a run."""

from __future__ import annotations

import os
import re
import secrets
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from ptasync.kernel.errors import ModelError
from ptasync.runtime.inspection import Inspection

if TYPE_CHECKING:
    from ptasync.runtime.runner import Runner

TOKEN_VARIABLE = "PTASYNC_INSPECT_TOKEN"
_TOKEN = re.compile(r"[A-Za-z0-9_-]{16,256}")  # safe as it is in a URL, a header and a script
_CLAIMING = threading.Lock()  # of two threads that give one inspector to their runs, one is refused


class Inspector(Inspection):
    """Serves a live page of a run, on the loopback address. Give it to `run` or `start`.

    Port 0 is any free port. `token` defaults to $PTASYNC_INSPECT_TOKEN, or else is random for each
    run. `paused` starts the run held. With `linger`, `run` goes on serving the last state until
    Ctrl-C; `start` always serves until its block is left.
    """

    def __init__(
        self, port: int = 0, *, token: str | None = None, paused: bool = False, linger: bool = True
    ) -> None:
        if type(port) is not int or not 0 <= port <= 65535:
            raise ModelError(f"the inspector's port is from 0 (any) to 65535, not {port!r}.")
        origin = "the inspector's token"
        if token is None:
            token, origin = os.environ.get(TOKEN_VARIABLE) or None, TOKEN_VARIABLE
        if token is not None and not (isinstance(token, str) and _TOKEN.fullmatch(token)):
            raise ModelError(f"{origin} must be 16 to 256 letters, digits, '-' or '_'.")
        super().__init__(self._watching, self._lingering)
        self.port, self.paused, self.linger = port, paused, linger
        self._token = token
        self._url: str | None = None
        self._run: Runner | None = None
        self._served = 0, ""  # the port and the token
        self._keeper: ExitStack | None = None  # closes the server, if that outlasts the run

    @property
    def url(self) -> str:
        """The page's address, with its token, while it is served."""
        if (url := self._url) is None:
            raise ModelError("this inspector is not serving. Give it to pt.start as inspect=.")
        return url

    @contextmanager
    def _watching(self, run: Runner) -> Iterator[None]:
        """Serve `run`, which is about to begin in this thread's event loop."""
        from ptasync.observe.server import serving

        port, token = self.port, self._token or secrets.token_urlsafe(24)
        if self._keeper is not None and self._is_resumed_by(run):
            port, token = self._served  # so that an open page follows
            self._keeper.close()
        with ExitStack() as own:
            with _CLAIMING:
                if self._run is not None:
                    raise ModelError("this inspector is showing another run. Make one for each.")
                stack = own if self._keeper is None else self._keeper
                port = stack.enter_context(serving(run, port, token))
                self._served = port, token
                self._run, self._url = run, f"http://127.0.0.1:{port}/?token={token}"
                stack.callback(self._forget)
            # A token that the user chose lasts, so it is kept out of logs.
            shown = self._url.replace(token, "YOUR_TOKEN") if self._token else self._url
            _say(f"inspector at {shown}")
            yield

    def _is_resumed_by(self, run: Runner) -> bool:
        """After the loss of a worker, the model goes on in a new run."""
        last = self._run
        if last is None or not last.done or run.checkpointer is None:
            return False
        return last.top.level.composite is run.top.level.composite

    def _forget(self) -> None:
        self._run = self._url = None

    @contextmanager
    def _lingering(self, until: Sequence[int]) -> Iterator[None]:
        """Keep the page of the run made inside until a signal. Only the outermost use waits."""
        if self._keeper is not None or self._run is not None:
            yield
            return
        try:
            with ExitStack() as self._keeper:
                try:
                    yield
                except Exception as error:
                    self._wait(until, error)
                    raise
                self._wait(until, None)
        finally:
            self._keeper = None

    def _wait(self, until: Sequence[int], error: Exception | None) -> None:
        hears_signals = threading.current_thread() is threading.main_thread()
        if (run := self._run) is None or not (self.linger and hears_signals):
            return
        ending = "failed" if run.failure() else f"ended ({run.reason or 'stopped'})"
        heard: list[int] = []
        with ExitStack() as handlers:
            for number in until:
                if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    signal.signal(number, lambda number, _: heard.append(number))
                    handlers.callback(signal.signal, number, before)
            with suppress(OSError, ValueError):
                print(end="", flush=True)  # the model's output must not wait with us
            if error is not None:
                _say(f"error: {error}")
            _say(
                f"the run {ending} at model time {run.snapshot().time:g}. "
                "The inspector still shows it: press Ctrl-C to leave."
            )
            while not heard:
                time.sleep(0.05)


def _say(text: str) -> None:
    with suppress(OSError, ValueError):
        print(f"ptasync: {text}", file=sys.stderr, flush=True)
