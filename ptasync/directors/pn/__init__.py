"""Kahn process networks, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.kernel.errors import ModelError, require_count
from ptasync.lowlevel import Director, Level, Scheduler


@dataclass(frozen=True)
class PN(Director):
    """Every actor runs at its own pace. Reads block, and writes block on a full channel.

    A channel starts at `capacity`, and doubles, up to `max_capacity`, when only its being full
    keeps a cycle of actors waiting. A cycle of readers raises `DeadlockError`, or with
    `on_deadlock="stop"` is left waiting while the rest of the model runs out.

    Under another kind of director a PN runs until it is quiet at each firing, and is refused if
    it moves more than `max_burst` tokens in one.
    """

    capacity: int = 64
    max_capacity: int = 2**20
    on_deadlock: Literal["raise", "stop"] = "raise"
    max_burst: int = field(default=500_000, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("capacity", "max_capacity", "max_burst"):
            require_count("PN", name, getattr(self, name))
        if self.on_deadlock not in ("raise", "stop"):
            raise ModelError(f"PN: on_deadlock is 'raise' or 'stop', not {self.on_deadlock!r}.")

    def absorbs(self, inner: Director) -> bool:
        return self.is_like(inner)

    def schedule(self, level: Level) -> Scheduler:
        return PNScheduler(level)
