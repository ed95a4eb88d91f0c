"""Forwards the tokens of a worker's ports to the listeners, who are with the driver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ptasync.cluster.messages import Payload, pickles
from ptasync.cluster.part import Part
from ptasync.kernel.port import Output
from ptasync.lowlevel import Fiber, Port, Task

ACKNOWLEDGE_EVERY = 4
"""Payloads that the driver's listeners hear before it says so."""
_MOST_UNACKNOWLEDGED = 2 * ACKNOWLEDGE_EVERY


class TokenForwarder:
    """Slow listeners hold the worker's tasks back, as they would in one process."""

    def __init__(self, part: Part) -> None:
        self._part = part
        tasks = part.run.elaboration.tasks
        self._ports = {port.full_name: port for task in tasks for port in task.outputs}
        self._taps: dict[str, Callable[[Any], None]] = {}
        self._heard: list[tuple[str, int, int, Any]] = []
        self._unacknowledged = 0

    def tap(self, names: list[str]) -> None:
        """Forward the tokens of just these ports."""
        for name in self._taps.keys() ^ set(names):
            port = self._ports[name]
            if name in self._taps:
                port.probe.discard(self._taps.pop(name))
            else:
                self._taps[name] = partial(self._hear, name, port)
                port.probe.add(self._taps[name])

    def _hear(self, name: str, port: Output[Any], token: object) -> None:
        timeline = port.task.timeline
        self._heard.append((name, timeline.ticks, timeline.microstep, token))
        self._part.notify()

    def take(self) -> Payload | None:
        """What has been heard since the last time. Tokens that cannot be pickled go as text."""
        heard, self._heard = self._heard, []
        if not heard:
            return None
        self._unacknowledged += 1
        if self._unacknowledged == _MOST_UNACKNOWLEDGED:
            self._part.engine.rest.limit, self._part.engine.credit = self._is_nested, -1
        try:
            return Payload(heard)
        except Exception:
            return Payload([(*at, t if pickles(t) else repr(t)) for *at, t in heard])

    def _is_nested(self, mover: object) -> bool:
        """A composite's firing goes on to its end, or it would be taken for complete."""
        task = mover.task if isinstance(mover, Port) else mover
        task = task.task if isinstance(task, Fiber) else task
        return not isinstance(task, Task) or task.level.owner is not None

    def acknowledge(self) -> None:
        self._unacknowledged -= ACKNOWLEDGE_EVERY
        engine = self._part.engine
        if self._unacknowledged < _MOST_UNACKNOWLEDGED and engine.rest.limit == self._is_nested:
            engine.rest.limit = None
            for task in self._part.tasks:
                if task.stand_in is None and task.fiber is not None and None in task.fiber.waits():
                    task.fiber.wake()
