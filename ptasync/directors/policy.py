"""The ways in which a director may have its scheduler depart from the usual."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ptasync.kernel.scheduler import Clock


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What DE, SR and the dataflow schedulers share. The defaults are the papers' semantics."""

    clock: Clock | None = None

    streams_end: bool = True
    """If not, an actor that finishes only falls silent, and its neighbours are not told."""

    first_microstep: int = 0
    """At the top of a model: where the instants of each time begin."""

    only_ticks: bool = False
    """Nobody is fired between two ticks, and at the top only the period moves time."""

    keeps_inputs: bool = True
    """Whether a token that comes in too early for a tick or an iteration waits for one."""

    on_start: Callable[[Any], None] = lambda scheduler: None
    """Called once the actors are initialized. It may ask for a firing, or add initial tokens."""
