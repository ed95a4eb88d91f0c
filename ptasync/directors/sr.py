"""Synchronous-reactive: at each tick, every signal is the least fixed point of all the actors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ptasync.directors import saving
from ptasync.directors.fixed_point.changing import FixedPointRefit
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.fixed_point.signals import Node, Wire
from ptasync.directors.metronome import Metronome, Periodic, react_alone
from ptasync.directors.outside.route import EventRules
from ptasync.directors.policy import Policy
from ptasync.directors.zeno import MAX_MICROSTEPS
from ptasync.kernel import graph
from ptasync.kernel.errors import ModelError, ZenoError, suggest
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Director, Level, Refit, Saved, Scheduler, Signal, Tag, Task, UndoLog


@dataclass(frozen=True)
class SR(Periodic):
    """Fires every actor at every tick. Signals start unknown and become a value or absent.

    `enable` names an input of the composite: it then ticks only when that input is true, which
    gives it a slower clock than the level around it.
    """

    enable: str | None = field(default=None, kw_only=True)

    channel_type = Signal

    def schedule(self, level: Level) -> Scheduler:
        return SRScheduler(level, self)

    def absorbs(self, inner: Director) -> bool:
        return super().absorbs(inner) and isinstance(inner, SR) and inner.enable is None

    def inherited(self) -> Director:
        return replace(super().inherited(), enable=None)  # type: ignore[call-arg]

    @property
    def has_solver(self) -> bool | None:
        return None if self.period is None and self.enable is None else False


@dataclass(frozen=True, kw_only=True)
class SRPolicy(Policy):
    period: Callable[[], Seconds | None] | None = None
    """In place of the director's. It is asked at the start, and after every tick."""


_USUAL = SRPolicy()


class SRScheduler(FixedPoint, EventRules):
    synchronous = True
    policy: SRPolicy

    def __init__(self, level: Level, director: SR, policy: SRPolicy = _USUAL) -> None:
        super().__init__(level, policy=policy)
        self.metronome = Metronome(level, director.period)
        self._enable = _enable_port(level, director.enable)
        self._sources = self._find_sources()
        self.early: set[Wire] = set()  # holding an event from between two ticks
        self._ticked = False
        self._open_ended = policy.streams_end and not _has_limit(level)
        # Only actors' requests can bring it to `until`, and they may never come.
        self.may_never_end = level.owner is None and self.until is not None and self._open_ended

    def _find_sources(self) -> list[list[Node]]:
        """The actors without inputs or, in a level that nothing else feeds, the unfed loops."""
        nodes = self.signals.ordered
        sources = [[node] for node in nodes if not node.task.channels_in()]
        if sources or self.level.entry.channels_out():
            return sources

        def writers(node: Node) -> set[Node]:
            return {self.signals.wires[c.source].node for c in node.task.channels_in()}

        groups = [(loop, set(loop)) for loop in graph.components(nodes, writers)]
        return [loop for loop, inside in groups if all(writers(n) <= inside for n in loop)]

    async def start(self) -> None:
        if self.policy.period is not None:
            self.metronome = Metronome(self.level, self.policy.period())
        self.metronome.start()
        self.early.clear()
        self.ends_forward, self.ends_backward = False, self._open_ended
        await super().start()
        self._update_status()

    async def fire(self) -> None:
        if self.policy.only_ticks:
            self.metronome.skip_missed()
        self.open_instant()
        enable = self._enable
        if enable is not None and not enable.known:
            return
        enabled = enable is None or (enable.present and bool(enable.value))
        self._ticked = enabled and self.metronome.ticking
        if self._ticked:
            await self.instant.evaluate()
        else:
            self.instant.retract()
        self.let_out()

    async def postfire(self) -> None:
        is_a_tick = self.metronome.ticking
        self.metronome.commit()
        if self._ticked:
            for wire in self.early:
                if wire.count and not wire.port.continuous:
                    raise self.metronome.collision(wire.port)
            self.early.clear()
            await super().postfire()
            if self.policy.period is not None:
                self._set_period(self.policy.period())
        else:
            await self._between_ticks(keep_inputs=self.policy.keeps_inputs and not is_a_tick)
        self._update_status()
        if self.instant.retiring:
            await self.retire()
            self._update_status()
        endless = self.may_never_end and not self.engine.outside.gateways
        if endless and self.timeline.microstep >= MAX_MICROSTEPS:
            raise ZenoError(
                f"{self.level.name!r} has ticked {MAX_MICROSTEPS} times at time "
                f"{self.timeline.seconds}, and comes no nearer to `until`. Give SR a period, or "
                "limit the run with `iterations`."
            )

    def _set_period(self, period: Seconds | None) -> None:
        if period is not self.metronome.period and period != self.metronome.period:
            self.timeline.withdraw_all(self.level.entry)
            self.metronome = Metronome(self.level, period)
            self.metronome.start()
            self.metronome.skip(1)  # the new cadence begins with the tick just made

    async def _between_ticks(self, keep_inputs: bool) -> None:
        """Serve the tasks that are due. Events, theirs and the outside's, wait for the tick."""
        instant, signals = self.instant, self.signals
        self._opened = None
        for port, token in self.metronome.early_arrivals() if keep_inputs else ():
            instant.hold_back(signals.wires[port], [token])
        if self.policy.only_ticks:
            return
        due, instant.due = instant.due, []
        for node in sorted((signals.nodes[t] for t in due if t in signals.nodes), key=_rank):
            for port, token in await react_alone(node.stepper):
                wire = signals.wires[port]
                if wire.backlog:
                    raise self.metronome.collision(port)
                self.early.add(wire)
                instant.hold_back(wire, [token])
            if node.task.outcome is not None:
                instant.retiring.append(node)
        if self.timeline.microstep > self.zeno.alert:
            self.zeno.check(due)

    def _update_status(self) -> None:
        """With no limit set, the level ends once its sources have, and all is delivered."""
        level, nodes = self.level, self.signals.ordered
        self.eager, self.finished = False, self._spent()
        if self._open_ended and not self.ends_forward and all(map(_is_exhausted, self._sources)):
            feeds = level.entry.channels_out()
            if (self._sources or feeds) and all(c.ended or c.abandoned for c in feeds):
                self.ends_forward = True
                for node in nodes:
                    self.review(node)
        waiting = bool(self.instant.backlogged)
        if self.ends_forward:
            waiting = waiting or any(n.stepper.has_work for n in nodes if not n.retired)
            self.finished = not waiting
        if self.metronome.period is None and self._enable is None:
            self.eager = waiting and self.deadline() is None

    def lag_of(self, task: Task) -> int | None:
        """No more gets through while an event of the task is waiting for the next tick."""
        return None if any(wire.node.task is task for wire in self.early) else 0

    def has_leftovers(self) -> bool:
        nodes = (node for node in self.signals.ordered if node.task.inputs and not node.retired)
        busy = (n.stepper.busy or (n.task.inner is not None and n.task.inner.eager) for n in nodes)
        return bool(self.instant.backlogged) or any(busy)

    def can_fast_forward(self) -> bool:
        """Whether it is the top level, and nothing happens between two ticks."""
        return self.level.owner is None and self.policy == _USUAL

    def _lets_sources_fetch_ahead(self) -> bool:
        return self.can_fast_forward()

    async def _caught_up(self, task: Task) -> None:
        await super()._caught_up(task)
        self._update_status()
        if self.instant.retiring:
            await self.retire()
            self._update_status()

    def end_input(self, port: Any) -> None:
        if self.policy.streams_end:
            self._end(self.signals.wires[port.inside])
            self._update_status()
            self.instant.retiring.clear()  # they take part in the next tick, if there is one

    def deadline(self) -> Tag | None:
        if not self.policy.only_ticks:
            return self.timeline.earliest()
        tag = self.metronome.next_tick() or self.timeline.earliest()
        return tag and (tag[0], max(tag[1], self.timeline.floor))

    def next_instant(self) -> Tag | None:
        timeline = self.timeline
        if self.policy.only_ticks:
            if self.metronome.period is not None:
                return self.deadline()
            timeline.microstep = self.policy.first_microstep - 1  # all its ticks have the one tag
            return timeline.ticks, self.policy.first_microstep
        if timeline.microstep < 0 and any(t.always or t.is_process for t in self.level.tasks):
            return timeline.ticks, 0
        return self.deadline() or (timeline.ticks, 0)

    def feedthrough(self, output: Output[Any]) -> Iterable[Input[Any]]:
        return super().feedthrough(output) if self._enable is None else [self._enable]

    def save(self) -> Saved:
        early = sorted(saving.port_key(wire.port) for wire in self.early)
        return super().save() | {"metronome": self.metronome.save(), "early": early}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        ports = saving.writers(self.level)
        self.metronome.load(saved["metronome"])
        self.early = {self.signals.wires[ports[key]] for key in saved["early"]}

    def refit(self) -> Refit:
        return _Refit(self)


class _Refit(FixedPointRefit):
    scheduler: SRScheduler

    def plan(self, undo: UndoLog) -> None:
        if (enable := self.scheduler._enable) is not None:
            _enable_port(self.level, enable.name)
        super().plan(undo)

    def commit(self) -> None:
        scheduler, level = self.scheduler, self.level
        scheduler.ends_forward = False  # it may have a new source; if not, `resume` sets it again
        super().commit()
        wires = scheduler.signals.wires
        scheduler.early = {wires[wire.port] for wire in scheduler.early if wire.port in wires}
        scheduler._sources = scheduler._find_sources()
        if level.owner is not None:
            fed = any(port.connected for port in level.inputs)
            level.owner.always = scheduler.metronome.period is None and not fed

    async def resume(self) -> None:
        await super().resume()
        self.scheduler._update_status()
        if self.scheduler.instant.retiring:
            await self.scheduler.retire()
            self.scheduler._update_status()


def _rank(node: Node) -> int:
    return node.unit.rank


def _is_exhausted(source: list[Node]) -> bool:
    """Whether a source has finished. A loop has once it is broken, or is no longer read."""
    if len(source) == 1 and not source[0].open_inputs:
        task = source[0].task  # as under DE, one that lives by its requests ends with them
        timed = task.actor is not None and not (task.always or task.is_process)
        return source[0].retired or (timed and not task.requests)
    unread = any(channel.abandoned for node in source for channel in node.task.channels_out())
    only_itself = sum(n.open_outputs for n in source) == sum(n.open_inputs for n in source)
    return any(node.retired for node in source) or (unread and only_itself)


def _has_limit(level: Level) -> bool:
    """Whether the ticks are counted or timed, here or further out, so that a limit ends them."""
    synchronous, periodic = True, False
    while True:
        director = level.director
        if synchronous and isinstance(director, SR):
            if director.iterations is not None:
                return True
            periodic = periodic or director.period is not None
        else:
            synchronous = False
        if periodic and director.until not in (None, math.inf):
            return True
        if level.owner is None:
            return False
        level = level.owner.level


def _enable_port(level: Level, name: str | None) -> Input[Any] | None:
    inputs = {port.name: port for port in level.inputs}
    if name is not None and name not in inputs:
        raise ModelError(
            f"{level.name!r} has no input {name!r} to enable it. {suggest(name, inputs)}"
        )
    if name is not None and not inputs[name].connected:
        raise ModelError(
            f"{inputs[name].full_name} is not connected, so {level.name!r} never ticks."
        )
    return None if name is None else inputs[name]
