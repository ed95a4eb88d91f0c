"""Which actors can be part of a region, and which of them a run has shown to be irregular."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ptasync.kernel.port import Output
from ptasync.lowlevel import Task

WARM_UP = 100
"""Passes that a director makes itself first. Compiling one costs about as much as these."""

MOST_MEMBERS = 128


@contextmanager
def without_warm_up() -> Iterator[None]:
    """Compile at once, so that a short test is fused too. Other runs get the same results."""
    global WARM_UP
    usual, WARM_UP = WARM_UP, 0
    try:
        yield
    finally:
        WARM_UP = usual


def own_form(task: Task, form: str, hook: str = "fire") -> Any:
    """A method that does what `hook` does, unless a subclass or a wrapper has changed `hook`."""
    actor = task.actor
    for kind in type(actor).__mro__:
        if form in vars(kind):
            called = getattr(getattr(task, hook), "__func__", None)
            return getattr(actor, form) if called is getattr(kind, hook, None) else None
    return None


class Irregularities:
    """A region bets that each firing gives one token on each port. This keeps the lost bets."""

    def __init__(self) -> None:
        self.intermittent: set[Output[Any]] = set()  # sometimes without a token
        self.unfit: dict[Task, str] = {}

    def objection(self, task: Task) -> str | None:
        """Why a task cannot be fired in a straight line, if it cannot."""
        if task.actor is None:
            return "it is a composite with a director of its own"
        if task.is_process:
            return "it is a process"
        if task.suspends:
            return "its firing awaits"
        late = any(port.connected and not port.feedthrough for port in task.inputs)
        if late and task.interceptors:  # a dead letter would lack that input's token
            return "it is supervised, and reads an input only after it has fired"
        ports = (*(port for port in task.inputs if port.connected), *task.outputs)
        if any(port.rate != 1 for port in ports) or task.actor.lowlevel.traits.varies_rates:
            return "it has a rate other than 1"
        if any(channel.copies for channel in task.channels_out()):
            return "its tokens are copied"
        return "it has finished" if task.outcome is not None else self.unfit.get(task)
