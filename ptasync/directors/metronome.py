"""The ticks of a director with a period, and what happens between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ptasync.kernel.errors import ModelError, require_time
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Cadence, Seconds
from ptasync.lowlevel import Director, Level, Saved, Scheduler, Tag, Task

if TYPE_CHECKING:
    from ptasync.directors.stepping import Stepper


@dataclass(frozen=True)
class Periodic(Director):
    """A director that ticks: every `period` seconds, or else whenever it is fired."""

    period: Seconds | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is not None:
            require_time(type(self).__name__, "period", self.period, positive=True)

    def absorbs(self, inner: Director) -> bool:
        return self.is_like(inner) and isinstance(inner, Periodic) and inner.period is None

    def inherited(self) -> Director:
        return replace(super().inherited(), period=None)  # type: ignore[call-arg]


class Metronome:
    """Ticks are requests on the level's timeline, made in the name of its entry."""

    def __init__(self, level: Level, period: Seconds | None) -> None:
        self.period = period
        self._level = level
        self.count = 0
        self.sampled: set[Input[Any]] = set()
        if period is not None:
            try:
                self.cadence = Cadence(level.engine.resolution, 0, period)
            except ValueError as error:
                raise ModelError(f"{level.name!r}: {error}") from None

    def start(self) -> None:
        level = self._level
        level.timeline.polled = True
        level.entry.due = False
        if self.period is not None:
            self.cadence = Cadence(level.engine.resolution, level.timeline.ticks, self.period)
            self.count = 0
            level.timeline.request(level.entry, self.cadence[0])
        if level.owner is not None:
            fed = any(port.connected for port in level.inputs)
            level.owner.always = self.period is None and not fed

    @property
    def ticking(self) -> bool:
        return self.period is None or self._level.entry.due

    def commit(self) -> None:
        entry = self._level.entry
        if entry.due:
            entry.due = False
            if self.period is not None:
                self.count += 1
                entry.timeline.request(entry, self.cadence[self.count])

    def next_tick(self) -> Tag | None:
        """None without a period."""
        requests = () if self.period is None else self._level.entry.requests
        return min(requests)[:2] if requests else None

    def skip(self, count: int) -> None:
        """That many ticks have been run without it."""
        if self.period is not None:
            entry = self._level.entry
            self.count += count
            entry.timeline.withdraw_all(entry)
            entry.timeline.request(entry, self.cadence[self.count])

    def skip_missed(self) -> None:
        """The level around it may have had no instant for a tick, which is then lost."""
        timeline = self._level.timeline
        while (tick := self.next_tick()) and tick[0] < timeline.ticks and not timeline.trial:
            self.skip(1)

    def early_arrivals(self) -> list[tuple[Output[Any], Any]]:
        """The events that come in between ticks, to be kept for the next.

        A signal that is present at microstep 0 of continuous time is no event: ticks sample it.
        """
        level = self._level
        if level.timeline.microstep < level.timeline.floor:
            self.sampled = {port for port in level.inputs if port.present}
        events = (port for port in level.inputs if port not in self.sampled)
        return [(port.inside, token) for port in events for token in port.values]

    def save(self) -> Saved:
        cadence = None if self.period is None else self.cadence
        sampled = sorted(port.name for port in self.sampled)
        return {"count": self.count, "cadence": cadence, "sampled": sampled}

    def load(self, saved: Saved) -> None:
        self.count = saved["count"]
        self.sampled = {port for port in self._level.inputs if port.name in saved["sampled"]}
        if saved["cadence"] is not None:
            self.cadence = saved["cadence"]

    def collision(self, port: Output[Any]) -> ModelError:
        return ModelError(
            f"{port.full_name} has more events than {self._level.name!r} has ticks to carry them, "
            f"at time {self._level.timeline.seconds}. Shorten the period, or use DE."
        )


def next_tick(scheduler: Scheduler) -> int | None:
    """When a nested level with a period ticks next, in the time of the level around it."""
    level = scheduler.level
    if not (isinstance(level.director, Periodic) and level.entry.requests):
        return None
    ticks = min(level.entry.requests)[0]
    return (
        None if scheduler.until is not None and ticks > scheduler.until else ticks + scheduler.lag
    )


async def react_alone(stepper: Stepper) -> list[tuple[Output[Any], Any]]:
    """Fire a task that is due between ticks, with its inputs absent. Return its events."""
    task: Task = stepper.task
    await task.call(stepper.fire)
    events = [(p, token) for p in task.outputs if not p.continuous for token in p.tokens]
    if task.outcome is None:
        task.firings += 1
        await task.call(stepper.postfire)
    task.due = False
    for port in task.outputs:
        port.tokens.clear()
    return events
