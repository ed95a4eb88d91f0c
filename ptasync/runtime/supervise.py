"""What happens when an actor fails: the run stops, the token is skipped, or the actor restarts."""

from __future__ import annotations

import math
from numbers import Real

from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import ModelError, require_count
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Task
from ptasync.runtime.supervision import DeadLetter, Policy, Supervision
from ptasync.runtime.supervisors import supervisor_for

_PORT, _MARK = "dead_letters", "supervision"
_RESTARTS = 5  # the limit, unless one is given


def supervise(
    actor: Actor,
    on_error: Policy,
    *,
    limit: int | None = None,
    within: Seconds | None = None,
    backoff: Seconds = 0.1,
    max_backoff: Seconds = 30.0,
) -> Supervision:
    """Choose what happens when `actor` raises, and give it the output `dead_letters`.

    "skip" sets the token aside and goes on. "restart" also starts the actor afresh after
    `backoff` seconds, which double with each failure up to `max_backoff`. A resumable process
    keeps its fields. The run stops after all at the first failure past `limit` (5 for "restart")
    in the last `within` seconds, or in the whole run.
    """
    if not isinstance(actor, Actor):
        raise ModelError(
            f"supervise() takes an atomic actor, and {actor!r} is not one. Supervise the actors "
            'in a composite one by one, or make it a mode with an on="error" transition.'
        )
    owner = f"the supervision of {actor.lowlevel.label!r}"
    if actor.lowlevel.running:
        raise ModelError(f"{owner} cannot change while it runs.")
    if on_error not in ("stop", "skip", "restart"):
        raise ModelError(f'{owner}: on_error is "stop", "skip" or "restart", not {on_error!r}.')
    if limit is not None:
        require_count(owner, "limit", limit, least=0)
    times = {"within": within or 0, "backoff": backoff, "max_backoff": max_backoff}
    for name, value in times.items():
        if not isinstance(value, Real) or not 0 <= value < math.inf:
            raise ModelError(f"{owner}: {name} must be zero or more seconds, not {value!r}.")
    if _MARK not in actor.lowlevel.marks:
        if _PORT in actor.lowlevel.ports or _PORT in actor.lowlevel.fields:
            raise ModelError(f"{owner} needs the name {_PORT!r}. Rename the actor's own.")
        setattr(actor, _PORT, actor.lowlevel.add_port(_PORT, Output[DeadLetter]()))
        actor.lowlevel.on_task += (_attach,)
    if limit is None and on_error == "restart":
        limit = _RESTARTS
    supervision = Supervision(
        getattr(actor, _PORT),
        on_error,
        0 if on_error == "stop" else limit,
        within,
        backoff,
        max(backoff, max_backoff),
    )
    actor.lowlevel.marks[_MARK] = supervision
    return supervision


def is_supervised(actor: Actor) -> bool:
    return _MARK in actor.lowlevel.marks


def _attach(task: Task) -> None:
    assert task.actor is not None
    task.intercept(supervisor_for(task, task.actor.lowlevel.marks[_MARK]))
