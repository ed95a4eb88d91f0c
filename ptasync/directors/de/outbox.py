"""The tokens that wait at the outputs of a composite that delivers in rounds."""

from __future__ import annotations

from collections import deque
from typing import Any

from ptasync.directors.queues import QUEUE_LIMIT, overflow
from ptasync.lowlevel import Level


class Outbox:
    """Each round may bring an output a token, but only one a firing leaves."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._queues = {port: deque[Any]() for port in level.outputs}
        self.holds_any = False

    def clear(self) -> None:
        self.holds_any = False
        for queue in self._queues.values():
            queue.clear()

    def collect(self, leaving: bool) -> None:
        """Take what a round has brought. In an instant's first, the oldest token is `leaving`."""
        self.holds_any = False
        for port, queue in self._queues.items():
            if port.inside.present:
                queue.append(port.inside.token)
            if queue and leaving:
                queue.popleft()
            if queue:
                self.holds_any = True
                if len(queue) > QUEUE_LIMIT:
                    raise overflow(self._level.exit, port.full_name, len(queue))

    def show(self) -> None:
        for port, queue in self._queues.items():
            if queue and not self._level.timeline.trial:
                port.tokens[:] = [queue[0]]
