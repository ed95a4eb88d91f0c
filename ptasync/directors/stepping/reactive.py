"""Steppers for reactive actors and composites."""

from __future__ import annotations

from collections.abc import Awaitable
from typing import Any

from ptasync.directors.queues import admit, new_inboxes
from ptasync.kernel.port import Input
from ptasync.lowlevel import Channel, Saved, Task


class Stepper:
    """Runs a task on behalf of a clocked director. This base suits a plain reactive one."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.busy = False  # it has work left for its next firing, even without inputs
        self.commits = True  # whether `postfire` has anything to do
        self.inboxes: dict[Input[Any], Channel] = {}  # where tokens wait for it, if they can

    def start(self) -> None:
        """Called after the task has been initialized."""

    def fire(self) -> Awaitable[None] | None:
        return self.task.fire()

    def postfire(self) -> Awaitable[None] | None:
        return self.task.postfire()

    def queued(self, port: Input[Any]) -> int:
        """Tokens that have reached `port` and that the actor has not consumed."""
        return 0

    def waiting_at(self, port: Input[Any]) -> list[Any]:
        return list(self.inboxes[port].buffer) if port in self.inboxes else []

    def end_input(self, port: Input[Any]) -> None:
        if self.task.inner is not None:
            self.task.inner.close_input(port)

    @property
    def has_work(self) -> bool:
        inner = self.task.inner
        return self.busy or bool(self.task.requests) or (inner is not None and inner.eager)

    @property
    def has_unsent(self) -> bool:
        """Whether it has sent tokens that wait for an instant to carry them."""
        return False

    @property
    def is_at_work(self) -> bool:
        """Whether a process has begun, and waits for something other than a token."""
        return False

    def save(self) -> Saved:
        inboxes = {port.name: inbox.save() for port, inbox in self.inboxes.items()}
        return {"busy": self.busy} | ({"inboxes": inboxes} if inboxes else {})

    def load(self, saved: Saved) -> None:
        self.busy = saved["busy"]
        for port, inbox in self.inboxes.items():
            inbox.load(saved["inboxes"][port.name])

    async def revive(self, saved: Saved) -> bool:
        """Once all is loaded. True if it has asked for an instant."""
        return False


class Gatherer(Stepper):
    """Fires a multirate actor once each input has collected its rate of tokens."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.inboxes = new_inboxes(task)
        self._tokens: dict[Input[Any], list[Any]] | None = None

    def start(self) -> None:
        self.busy = False
        for inbox in self.inboxes.values():
            inbox.buffer.clear()

    def queued(self, port: Input[Any]) -> int:
        return len(self.inboxes[port].buffer)

    async def fire(self) -> None:
        self._tokens = None
        if all(len(box.buffer) + len(p.values) >= p.rate for p, box in self.inboxes.items()):
            self._tokens = {
                port: [*inbox.buffer, *port.values][: port.rate]
                for port, inbox in self.inboxes.items()
            }
            await self._call(self.task.fire, self._tokens)

    async def postfire(self) -> None:
        tokens, self._tokens = self._tokens, None
        for port, inbox in self.inboxes.items():
            admit(self.task, inbox, port.values)
            for _ in () if tokens is None else tokens[port]:
                inbox.buffer.popleft()
        if tokens is not None:
            await self._call(self.task.postfire, tokens)
        self.busy = all(len(box.buffer) >= max(p.rate, 1) for p, box in self.inboxes.items())
        if self.busy:
            self.task.again()

    @staticmethod
    async def _call(step: Any, tokens: dict[Input[Any], list[Any]]) -> None:
        arrived = {port: port.values for port in tokens}
        try:
            for port, batch in tokens.items():
                port.show(batch)
            if (waiting := step()) is not None:
                await waiting
        finally:
            for port, batch in arrived.items():
                port.show(batch)
