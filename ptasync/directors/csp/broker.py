"""Arranges a level's meetings. One decider for all is why two choosers never disagree."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any

from ptasync.directors.csp.offers import Meeting, Offer, Party, parties
from ptasync.kernel.channel import Channel, read_only
from ptasync.kernel.director import Level
from ptasync.kernel.fiber import PARKED, TIRED, HostFiber, InlineFiber, Pool
from ptasync.kernel.meetings import Branch
from ptasync.kernel.port import Input
from ptasync.kernel.task import Task

_PATIENCE = 16  # turns that it gives to a task which keeps running without ever waiting

Witnesses = dict[Task, Callable[[Branch], None]]
"""For a recording: who is to be told of each branch that a task takes."""


class Broker(InlineFiber):
    """Runs after every task that can, so that all contenders are there when it draws lots."""

    def __init__(self, level: Level, pool: Pool, witnesses: Witnesses) -> None:
        task = Task(level.name, level, level.director)
        task.index, task.fiber = sys.maxsize, self
        nothing: Any = None
        super().__init__(task, pool, nothing)
        self.resume, self.suspected = self._turn, True  # it is never part of a deadlock
        self.direct: set[Channel] = set()  # the channels that are not queues
        self._witnesses = witnesses
        self._fresh: set[Task] = set()  # have begun to wait since its last round
        self._known: dict[Task, list[Party]] = {}
        self._deferred = 0
        self._recorded: tuple[int, int, dict[str, list[str]]] | None = None

    def notice(self, task: Task) -> None:
        self._fresh.add(task)
        self.wake()

    def can_meet(self, tasks: Iterable[Task]) -> bool:
        return any(Meeting(self.direct, parties).gather(p) for t in tasks for p in parties(t))

    def returned(self, error: BaseException) -> None:
        self.pool.engine.fail(error)

    def _turn(self, _: None) -> object:
        if self._deferred < _PATIENCE:
            self._deferred += 1
            if self.pool.ready:
                self.pool.ready.append(self)
                return PARKED
            if self.pool.awake and any(map(_is_runnable, self.task.level.tasks)):
                return TIRED
        fresh, self._fresh = self._fresh, set()
        self._parked, self._on, self._deferred, self.task.due = True, (), 0, False
        choices = self.pool.engine.choices
        if choices is not None and choices.dictates:
            self._follow()
        else:
            self._round(fresh)
        self._known.clear()
        return PARKED

    def _ready(self, task: Task) -> list[Party]:
        if (found := self._known.get(task)) is None:
            found = self._known[task] = parties(task)
            if len(found) > 1:
                self.task.random.shuffle(found)
        return found

    def _round(self, fresh: set[Task]) -> None:
        tasks = sorted(fresh, key=lambda task: task.index)
        self.task.random.shuffle(tasks)
        # Choosers go first, or a partner that has just come would beat one that has long waited.
        tasks.sort(key=lambda task: len(self._ready(task)) < 2)
        for task in tasks:
            for party in self._ready(task):
                if (meeting := Meeting(self.direct, self._ready)).gather(party):
                    self._hold(meeting)
                    break

    def _follow(self) -> None:
        """In a replay, hold the recorded meetings in their order, and no others."""
        choices, timeline = self.pool.engine.choices, self.task.timeline
        assert choices is not None
        while recorded := self._recorded or choices.recall(self.task):
            self._recorded = ticks, microstep, labels = recorded
            if (ticks, microstep) > (timeline.ticks, max(timeline.microstep, 0)):
                timeline.request(self.task, ticks, microstep)
                return
            meeting = Meeting(self.direct, self._as_recorded)
            tasks = (task for task in self.task.level.tasks if task.name in labels)
            if not any(meeting.gather(p) for task in tasks for p in self._as_recorded(task)):
                return
            self._recorded = None
            self._hold(meeting)

    def _as_recorded(self, task: Task) -> list[Party]:
        labels = self._recorded[2].get(task.name, []) if self._recorded else []
        return [party for party in parties(task) if party.branch.label in labels]

    def _hold(self, meeting: Meeting) -> None:
        """Move every token of a meeting in one step."""
        tokens = {channel: read_only(meeting.origin(channel)[0]) for channel in meeting.readers}
        sent = [
            (port, tokens[value._queue] if isinstance(value, Input) else read_only(value))
            for party in meeting.parties
            for port, value in party.branch.sends
        ]
        self._note(meeting)
        for party in meeting.parties:
            if isinstance(offer := party.wait, Offer):
                offer.values = [_take(channel, tokens[channel]) for channel in party.reads]
                offer.taken = party.branch
            assert party.task.fiber is not None
            party.task.fiber.wake()
            self._known[party.task] = []
        for port, token in sent:
            for channel in port._queues:
                handed = channel in self.direct and channel in meeting.readers
                if handed and isinstance(meeting.readers[channel].wait, Offer):
                    channel.sent += 1
                elif not channel.abandoned:
                    channel.put(token)
                    self._known.pop(channel.target._task, None)
            if port._queues is port._links:
                for tap in port._taps:
                    tap(token)

    def _note(self, meeting: Meeting) -> None:
        choices = self.pool.engine.choices
        if choices is not None and not choices.dictates:
            labels: dict[str, list[str]] = {}
            for party in meeting.parties:
                labels.setdefault(party.task.name, []).append(party.branch.label)
                if party.task in self._witnesses:
                    self._witnesses[party.task](party.branch)
            choices.note(self.task, labels)


def _take(channel: Channel, token: Any) -> Any:
    if channel.buffer:
        token = channel.take()
    elif channel.copies:
        token = deepcopy(token)
    channel.target._last = token
    return token


def _is_runnable(task: Task) -> bool:
    return type(task.fiber) is HostFiber and task.fiber._runnable
