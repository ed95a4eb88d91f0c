"""An actor's policy for failures, and the record of a token that it failed on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds

Policy: TypeAlias = Literal["stop", "skip", "restart"]


@dataclass(frozen=True, slots=True)
class DeadLetter:
    """A token that `actor` failed on, at a model `time`, and the `error`'s type and message.

    If the actor has several inputs, `token` is a dict by port name. It is None if there was none.
    """

    actor: str
    time: float
    token: Any
    error: str


@dataclass(frozen=True, eq=False)
class Supervision:
    """One actor's policy, as `supervise` has set it. Connect `dead_letters` like any output."""

    dead_letters: Output[DeadLetter]
    on_error: Policy
    limit: int | None
    within: Seconds | None
    backoff: Seconds
    max_backoff: Seconds
