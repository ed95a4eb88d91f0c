"""The levels between the top of a model and one task, and when they let an event through."""

from __future__ import annotations

from typing import Any

from ptasync.directors.metronome import Periodic
from ptasync.kernel.port import Output
from ptasync.lowlevel import Channel, Request, Scheduler, Task


class EventRules:
    """For a scheduler that lets outside events through in its own way. These are the defaults."""

    is_dataflow = False
    """Whether a schedule decides when a task is fired, and not its tokens or its requests."""

    def lag_of(self, task: Task) -> int | None:
        """How many ticks the task's time is behind the level's. None: it cannot be fired now."""
        return 0

    def firings_in_an_instant(self, task: Task) -> int:
        return 1

    def has_leftovers(self) -> bool:
        """Whether tokens of an earlier tick are still on their way."""
        return False


def _rules(scheduler: Scheduler) -> EventRules:
    return scheduler if isinstance(scheduler, EventRules) else _DEFAULTS


_DEFAULTS = EventRules()


class Route:
    """`tasks` are the composites around a task, outermost first, and then the task itself."""

    def __init__(self, task: Task) -> None:
        self.tasks = [task]
        while (owner := self.tasks[0].level.owner) is not None:
            self.tasks.insert(0, owner)
        inner = (owner.inner for owner in self.tasks[:-1] if owner.inner is not None)
        self._schedulers = [task.engine.outside.top, *inner]
        self._hops = [(s, _rules(s), t) for s, t in zip(self._schedulers, self.tasks, strict=True)]
        self._untimed = [_rules(s) for s in self._schedulers if _ticks_on_demand(s)]
        self._behind = 0  # the task's time, against the top level's, as of the last `opening`
        self.in_dataflow = _rules(self._schedulers[-1]).is_dataflow

    def opening(self, ticks: int) -> int | None:
        """The first top tick from `ticks` on that can carry an event. None: not as things are."""
        behind = 0
        for scheduler, rules, task in self._hops:
            level = scheduler.level
            behind += 0 if level.owner is None else scheduler.lag
            if _has_period(scheduler) and not level.entry.due:
                if not level.entry.requests:
                    return None
                ticks = max(ticks, min(level.entry.requests)[0] + behind)
            if (lag := rules.lag_of(task)) is None:
                return None
            behind += lag
        self._behind = behind
        return ticks

    def make_due(self) -> Request:
        """Make the task due in the top level's present instant, which has yet to be fired."""
        task, now = self.tasks[-1], self._schedulers[0].timeline.ticks
        self.opening(now)
        request = task.timeline.request(task, now - self._behind)
        for scheduler in self._schedulers[:0:-1]:
            scheduler.request_deadline()
        return request

    def quota(self, port: Output[Any]) -> int:
        """The tokens that one instant takes from a port."""
        _, rules, task = self._hops[-1]
        return max(port.rate, 1) * rules.firings_in_an_instant(task)

    def has_room(self, port: Output[Any]) -> bool:
        """Whether those downstream can take a token. This is what holds the world back."""
        if any(map(_is_full, port.channels)):
            return False
        for composite in self.tasks[:-1]:
            # A process network at the top blocks its own writers, and tells nobody of new room.
            if composite.level.owner is not None or composite.engine.deferred is not None:
                links = composite.channels_out()
                if links and all(map(_is_full, links)):
                    return False
        return True

    def has_leftovers(self) -> bool:
        """Whether a level that now ticks only for events needs a tick to finish with the last."""
        return bool(self._untimed) and any(rules.has_leftovers() for rules in self._untimed)


def _has_period(scheduler: Scheduler) -> bool:
    director = scheduler.level.director
    return isinstance(director, Periodic) and director.period is not None


def _ticks_on_demand(scheduler: Scheduler) -> bool:
    director = scheduler.level.director
    enabled = getattr(director, "enable", None) is not None
    return isinstance(director, Periodic) and director.period is None and not enabled


def _is_full(link: Channel) -> bool:
    if link.abandoned or link.drop:
        return False
    inbox = link.target.queue
    return link.full or (bool(inbox.buffer) and inbox.full)
