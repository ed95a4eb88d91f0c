"""Checksums of what a run puts out."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.port import Output
from ptasync.lowlevel import Task
from ptasync.runtime.replay.outline import canonical

_EVERY = 256  # tokens between two checks, after those at 1, 2, 4, ...


class Results:
    """Sums up the tokens, with their times, that go to sinks and to the outside world."""

    def __init__(
        self,
        elaboration: Elaboration,
        recorded: Collection[Task],
        check: Callable[[str, int, int], None],
    ) -> None:
        self._check = check
        self._sums: dict[Output[Any], list[int]] = {}
        for channel in elaboration.channels:
            source, reader = channel.source, channel.target.task
            is_sink = reader.actor is not None and not reader.channels_out()
            if (is_sink or reader in recorded) and source.task not in recorded:
                self._sums[source] = [0, 0]
        for port, total in self._sums.items():
            port.probe.add(partial(self._add, port.full_name, port.task, total))

    def _add(self, name: str, task: Task, total: list[int], value: Any) -> None:
        total[0] = count = total[0] + 1
        total[1] = zlib.crc32(b"%d %s" % (task.timeline.ticks, canonical(value)), total[1])
        if not count % _EVERY or not count & (count - 1):
            self._check(name, *total)

    def totals(self) -> dict[str, list[Any]]:
        """By port: its count, its checksum, and whether timing has no say in that count."""
        return {
            port.full_name: [*total, all(c.exhausted or not c.abandoned for c in port.channels)]
            for port, total in self._sums.items()
        }
