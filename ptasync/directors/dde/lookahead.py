"""How long a token takes at least to get through an actor, and the loops where that is no time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

from ptasync.directors.fixed_point.signals import Signals
from ptasync.kernel import graph
from ptasync.kernel.errors import CausalityError, ModelError, listing
from ptasync.lowlevel import Channel, Level, Task


def lookaheads(level: Level, signals: Signals) -> dict[Channel, int]:
    """The ticks by which each channel's reader holds back its effects. Only loops need any."""
    found: dict[Channel, int] = {}
    for members in graph.components(level.tasks, readers):
        if len(members) > 1 or members[0] in readers(members[0]):
            for task in members:
                if ticks := _declared(task):
                    # An input that fire() reads can show in the outputs at once.
                    read = () if task.is_process else set(signals.nodes[task].needs)
                    found |= {c: ticks for c in task.channels_in() if c.target not in read}
    _refuse_loops_without(found, level)
    return found


def readers(task: Task) -> Iterator[Task]:
    targets = (channel.target.task for channel in task.channels_out())
    return (target for target in targets if target is not task.level.exit)


def _declared(task: Task) -> int:
    seconds: object = getattr(task.actor, "lookahead", 0)
    if not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise ModelError(
            f"{task.name!r}: lookahead must be a finite number of seconds, zero or more, "
            f"not {seconds!r}."
        )
    return task.engine.resolution.ticks(seconds)  # type: ignore[arg-type]


def _refuse_loops_without(lookahead: dict[Channel, int], level: Level) -> None:
    def at_once(task: Task) -> list[Task]:
        if task.actor is not None and task.actor.outside:  # what it sends are the world's events
            return []
        return [c.target.task for c in task.channels_out() if c not in lookahead]

    for members in graph.components(level.tasks, at_once):
        first = min(members, key=lambda task: task.index)
        if cycle := graph.cycle_through(first, at_once, set(members)):
            loop = listing([task.name for task in (*cycle, first)], " -> ", most=40)
            raise CausalityError(
                f"loop without lookahead in {level.name!r}: {loop}. Put a TimeDelay or a Server "
                "that takes more than zero seconds in it, or give one of these actors a "
                "`lookahead`. That of a reactive actor covers its inputs with feedthrough=False."
            )
