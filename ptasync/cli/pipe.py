"""Writing to a pipe or a terminal whose reader may stall."""

from __future__ import annotations

import os
import select
import stat
from collections.abc import Callable
from typing import TextIO

_PIECE = 4096  # bytes: what a pipe with any room takes whole, without blocking
_PATIENCE = 0.25  # seconds


def may_stall(stream: TextIO) -> bool:
    try:
        return hasattr(select, "poll") and not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except (OSError, AttributeError):  # the program has replaced the stream, or has none
        return False


def write(stream: TextIO, data: bytearray, give_up: Callable[[], bool]) -> None:
    """Write `data`, removing what is written. `give_up` is asked while the reader takes nothing."""
    poll = select.poll()
    poll.register(stream, select.POLLOUT)
    flushed = False
    while data:
        if not poll.poll(_PATIENCE * 1000):
            if give_up():
                return
        elif not flushed:
            stream.flush()  # what actors have printed comes first
            flushed = True
        else:
            end = data.rfind(b"\n", 0, _PIECE) + 1 or _PIECE
            del data[: os.write(stream.fileno(), data[:end])]
