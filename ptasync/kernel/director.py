"""The settings of a model of computation, and how it takes to the levels inside its own."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import require_count, require_time
from ptasync.kernel.time import Seconds

if TYPE_CHECKING:
    from ptasync.kernel.scheduler import Level, Scheduler


@dataclass(frozen=True, kw_only=True)
class Director:
    """The settings of a model of computation. It holds no state, so it can be used many times.

    `start` is the time at which its level begins: by default 0, or the enclosing level's time.
    `until` (inclusive) and `iterations` end its level. The top director's `resolution`, the
    length of a tick, serves the whole model.
    """

    start: Seconds | None = None
    until: Seconds | None = None
    iterations: int | None = None
    resolution: Seconds = 1e-10

    channel_type: ClassVar[type[Channel]] = Channel
    """What each connection in its level becomes."""

    writes_outputs: ClassVar[bool] = False
    """Whether the director itself writes its composite's outputs."""

    def __post_init__(self) -> None:
        owner = type(self).__name__
        require_time(owner, "resolution", self.resolution, positive=True)
        if self.start is not None:
            require_time(owner, "start", self.start)
        if self.until is not None and self.until != math.inf:
            require_time(owner, "until", self.until)
        if self.iterations is not None:
            require_count(owner, "iterations", self.iterations, least=0)

    def schedule(self, level: Level) -> Scheduler:
        """Analyse a level, whose inner levels have their schedulers already, or refuse it."""
        raise NotImplementedError

    def absorbs(self, inner: Director) -> bool:
        """Whether a composite under `inner` means the same as its actors placed in this level."""
        return False

    def is_like(self, inner: Director) -> bool:
        """Whether `inner` is of this very kind, and has no start or end of its own."""
        unbounded = inner.start is None and inner.until is None and inner.iterations is None
        return type(inner) is type(self) and unbounded

    def lend(self, level: Level) -> Director | None:
        """The director for a composite in `level` that has none. None makes it transparent."""
        return None

    def inherited(self) -> Director:
        """These settings, for an inner level that is to run as long as this one lets it."""
        return replace(self, start=None, until=None, iterations=None)

    def advice(self, error: Exception) -> str:
        """A sentence to add when a reactive actor under it, at any depth, raises `error`."""
        return ""
