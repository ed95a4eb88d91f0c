"""What watchers need to know of a run whose tasks are not all in this process."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ptasync.runtime.extension import Extension


@dataclass
class WorkerSample:
    """What a worker's own sampler has seen of its tasks, and of the channels that they write to."""

    heartbeat: int  # differs every second, so that a worker with no news is still heard from
    final: bool
    tasks: dict[str, dict[str, Any]]
    channels: dict[str, dict[str, Any]]
    actors: dict[str, dict[str, Any]]
    findings: list[dict[str, Any]]


@dataclass
class WorkerInfo:
    """One worker. `node` is None until it has started."""

    name: str
    tasks: list[str]  # of the top level
    node: str | None = None
    reported_at: float | None = None  # by perf_counter, while more is expected
    sample: WorkerSample | None = field(default=None, repr=False)


class Workers(Extension):
    """A run on workers has one among its extensions."""

    only_watches = True

    def infos(self) -> list[WorkerInfo]:
        raise NotImplementedError

    def modes(self) -> dict[str, str]:
        """The active state of each machine on a worker."""
        raise NotImplementedError

    def watch(self) -> None:
        """From now on, have the workers send a `WorkerSample` with their reports."""
        raise NotImplementedError

    def follow_taps(self) -> None:
        """A port on a worker may have gained a tap, or lost one."""
        raise NotImplementedError
