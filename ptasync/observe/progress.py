"""A progress bar on a terminal's last line.

That line is taken out of the region that scrolls. So whatever the model prints, by any means and
even half a line at a time, stays clear of the bar without passing through us.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

from ptasync.directors.pn import PN
from ptasync.kernel.composite import Composite
from ptasync.lowlevel import Scheduler

DELAY_SECONDS = 1.0  # a shorter run shows no bar
_REFRESH_SECONDS = 0.2
_SAVE, _RESTORE = "\x1b7", "\x1b8"  # the cursor
_ROOM_BELOW = "\x1bD\x1b[A"  # down, scrolling if need be, and up again in the same column


@contextmanager
def progress_bar(model: Composite) -> Iterator[None]:
    """Show how far the model's run has got, if standard error is a terminal."""
    if sys.platform == "win32" or not os.isatty(2) or os.environ.get("TERM") == "dumb":
        yield
        return
    line, over = _LastLine(), threading.Event()
    # A thread goes on drawing while an actor holds the event loop.
    thread = threading.Thread(target=_follow, args=(model, line, over), daemon=True)
    with _cleared_on_suspend(line):
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join(1)
            line.release()


def measure(top: Scheduler) -> tuple[float, float | None, str]:
    """How far a run is, out of how much if that is known, and of what."""
    level, director = top.level, top.level.director
    counted: tuple[float, float | None, str]
    if isinstance(director, PN):
        fed = {id(c.target.owner) for c in level.channels}
        sources = [c for c in level.channels if id(c.source.owner) not in fed]
        if director.iterations and sources:
            counted = max(c.sent for c in sources), director.iterations, "tokens"
        else:
            counted = sum(c.sent for c in level.channels), None, "tokens"
    else:
        counted = top.iterations, director.iterations or None, "iterations"
    if top.until is not None:
        start = float(director.start or 0)
        done, span = top.timeline.seconds - start, top.engine.resolution.seconds(top.until) - start
        if span > 0 and done / span >= (counted[0] / counted[1] if counted[1] else 0):
            return done, span, "s"
    return counted


def _follow(model: Composite, line: _LastLine, over: threading.Event) -> None:
    began = monotonic()
    over.wait(DELAY_SECONDS - _REFRESH_SECONDS)
    while not over.wait(_REFRESH_SECONDS):
        home = getattr(model.lowlevel, "home", None) if model.lowlevel.running else None
        run = home and home[0].engine.runner
        if run is None or run.done:
            line.release()
            continue
        from tqdm import tqdm

        done, total, unit = measure(run.top)
        amount = "{:,.6g}".format if unit == "s" else "{:,}".format
        text = f"{amount(done)} {unit} [{{elapsed}}]"
        if total is not None:
            done = min(max(done, 0), total)
            text = f"{{percentage:3.0f}}%|{{bar}}| {amount(done)}/{amount(total)} {unit} "
            text += "[{elapsed}<{remaining}]"
        plain = "utf" not in (sys.stderr.encoding or "").lower()
        width = _size().columns - 1
        line.show(
            tqdm.format_meter(
                done, total or 0, monotonic() - began, width, ascii=plain, bar_format=text
            )
        )


def _size() -> os.terminal_size:
    with suppress(OSError):
        if min(size := os.get_terminal_size(2)) > 2:
            return size
    return os.terminal_size((80, 24))


class _LastLine:
    def __init__(self) -> None:
        self._row = 0  # the one that is held, if any
        self._lock = threading.RLock()

    def show(self, text: str) -> None:
        with self._lock:
            with suppress(OSError):  # it is not our controlling terminal
                if os.tcgetpgrp(2) != os.getpgrp():
                    return  # a job in the background leaves the screen to the shell
            row, reserve = _size().lines, ""
            if row != self._row:
                reserve = f"{_ROOM_BELOW}\x1b[J{_SAVE}\x1b[1;{row - 1}r{_RESTORE}"
            self._row = row
            self._write(f"{reserve}{_SAVE}\x1b[{row};1H{text}\x1b[K{_RESTORE}")

    def release(self) -> None:
        with self._lock:
            if self._row:
                self._write(f"{_SAVE}\x1b[r\x1b[{self._row};1H\x1b[2K{_RESTORE}")
                self._row = 0

    def _write(self, text: str) -> None:
        with suppress(OSError):  # in one piece, so that nothing lands while the cursor is away
            os.write(2, text.encode())


@contextmanager
def _cleared_on_suspend(line: _LastLine) -> Iterator[None]:
    """After Ctrl-Z the shell must get the whole screen back."""

    def suspend(*_: Any) -> None:
        with line._lock:
            line.release()
            signal.signal(signal.SIGTSTP, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTSTP)
            signal.signal(signal.SIGTSTP, suspend)

    main = threading.current_thread() is threading.main_thread()
    if ours := main and signal.getsignal(signal.SIGTSTP) == signal.SIG_DFL:
        signal.signal(signal.SIGTSTP, suspend)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTSTP, signal.SIG_DFL)
