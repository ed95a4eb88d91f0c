"""When fused code meets something unusual, the director makes that pass itself.

Actors may have side effects, so it must not call them twice. The steps that have been made
already are answered from a record.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from numpy import ndarray

from ptasync.kernel.channel import read_only
from ptasync.kernel.port import Output
from ptasync.lowlevel import Task

Hook: TypeAlias = Literal["fire", "postfire"]


class Unusual(Exception):
    """Raised in fused code where it cannot go on."""


@dataclass
class Call:
    """One call of an actor, and what came of it."""

    task: Task
    hook: Hook
    tokens: dict[Output[Any], list[Any]] = field(default_factory=dict)
    waiting: Awaitable[None] | None = None
    error: BaseException | None = None
    outputs_after: dict[Output[Any], list[Any]] | None = (
        None  # the outputs, as a postfire left them
    )

    def stand_in(self, caller: Any) -> Callable[[], None]:
        """Answer the next call that `caller` makes. Return what withdraws the answer."""
        real = getattr(caller, self.hook)

        def withdraw() -> None:
            setattr(caller, self.hook, real)

        def answer() -> Awaitable[None] | None:
            withdraw()
            for port, tokens in self.tokens.items():
                port.tokens.extend(read_only(t) if type(t) is ndarray else t for t in tokens)
            if self.outputs_after is not None:  # the director has its own way to find that error
                for port, tokens in self.outputs_after.items():
                    port.tokens[:] = tokens
            elif self.error is not None:
                raise self.error
            return self.waiting

        setattr(caller, self.hook, answer)
        return withdraw


def tokens_of(task: Task) -> dict[Output[Any], list[Any]]:
    return {port: port.tokens[:] for port in task.outputs}


@contextmanager
def answering(record: Iterable[Call], caller_of: Callable[[Task], object]) -> Iterator[None]:
    withdrawals = [made.stand_in(caller_of(made.task)) for made in record]
    try:
        yield
    finally:
        for withdraw in withdrawals:
            withdraw()
