"""What watchers need to know of a run whose tasks are not all in this process."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ptasync.runtime.extension import Extension


@dataclass
class Sight:
    """What a worker's own sampler has seen of its tasks, and of the channels that they write to."""

    beat: int  # differs every second, so that a worker with no news is still heard from
    final: bool
    tasks: dict[str, dict[str, Any]]
    channels: dict[str, dict[str, Any]]
    actors: dict[str, dict[str, Any]]
    findings: list[dict[str, Any]]


@dataclass
class Outpost:
    """One worker. `node` is None until it has started."""

    name: str
    tasks: list[str]  # of the top level
    node: str | None = None
    heard: float | None = None  # by perf_counter, while more is expected
    sight: Sight | None = field(default=None, repr=False)


class Afar(Extension):
    """A run on workers has one among its companions."""

    only_watches = True

    def outposts(self) -> list[Outpost]:
        raise NotImplementedError

    def modes(self) -> dict[str, str]:
        """The active state of each machine on a worker."""
        raise NotImplementedError

    def watch(self) -> None:
        """From now on, have the workers send a `Sight` with their reports."""
        raise NotImplementedError

    def follow_taps(self) -> None:
        """A port on a worker may have gained a tap, or lost one."""
        raise NotImplementedError
