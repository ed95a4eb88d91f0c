"""Arranges a level's meetings. One decider for all is why two choosers never disagree."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any

from ptasync.directors.csp.offers import Branch, Meeting, Offer, Party, parties
from ptasync.kernel.channel import read_only
from ptasync.kernel.fiber import HostFiber, InlineFiber
from ptasync.kernel.port import Input
from ptasync.lowlevel import Channel, Level, Log, Pool, Saved, Task

_PATIENCE = 16  # turns that it gives to a task which keeps running without ever waiting

Witnesses = dict[Task, Callable[[Branch], None]]
"""For a recording: who is to be told of each branch that a task takes."""


class Broker:
    """Runs after every task that can, so that all contenders are there when it draws lots."""

    def __init__(self, level: Level, pool: Pool, witnesses: Witnesses) -> None:
        self.task = task = Task(level.name, level, level.director)
        self.pool, self.fiber = pool, InlineFiber(task, pool, self._serve)
        task.index, task.fiber = sys.maxsize, self.fiber
        self.fiber.suspected = True  # it is never part of a deadlock
        self._witnesses = witnesses
        self._fresh: set[Task] = set()  # have begun to wait since its last round
        self._known: dict[Task, list[Party]] = {}
        self._settled: set[str] = set()  # were waiting already when the run was saved
        self._recorded: tuple[int, int, dict[str, list[str]]] | None = None

    def notice(self, task: Task) -> None:
        self._fresh.add(task)
        self.fiber.wake()

    def can_meet(self, tasks: Iterable[Task]) -> bool:
        return any(Meeting(parties).gather(p) for t in tasks for p in parties(t))

    def save(self) -> Saved:
        tasks = (task for task in self.task.level.tasks if task not in self._fresh)
        waits = ((task.name, task.fiber.waits()) for task in tasks if task.fiber is not None)
        settled = [name for name, each in waits if each and None not in each]
        return {"random": self.task.save_random(), "settled": settled}

    def load(self, saved: Saved) -> None:
        self.task.load_random(saved["random"])
        self._settled = set(saved["settled"])

    async def _serve(self) -> None:
        engine = self.pool.engine
        try:
            while True:
                await self._let_others_go_first()
                fresh = {task for task in self._fresh if task.name not in self._settled}
                self._fresh, self._settled, self.task.due = set(), set(), False
                parking, log = self.fiber.park(()), engine.outside.log  # a meeting may wake it
                if log is not None and log.dictates:
                    self._follow(log)
                else:
                    self._round(fresh)
                self._known.clear()
                await parking
        except Exception as error:
            engine.fail(error)
        await self.fiber.park(None)

    async def _let_others_go_first(self) -> None:
        pool, fiber, rest = self.pool, self.fiber, self.pool.engine.rest
        turns = steps = 0
        while True:
            turns += 1
            if pool.ready and turns <= _PATIENCE:
                behind_them = fiber.park(None)
                fiber.wake()
                await behind_them
            elif (
                pool.awake and turns <= _PATIENCE and any(map(_is_runnable, self.task.level.tasks))
            ):
                await fiber.give_turn()
            elif pool.gated and rest.waiting and self._may_wait(steps):
                steps += rest.moved is not None
                rest.waiting.append(fiber)  # no pause or step may change who is there for the draw
                await fiber.park(None)
                turns = 0
            else:
                return

    def _may_wait(self, steps: int) -> bool:
        """For those at the gate: while the run is held, and for some steps of the whole of it."""
        moved = self.pool.engine.rest.moved
        return moved is None or (self.fiber not in moved and steps < _PATIENCE)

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
                if (meeting := Meeting(self._ready)).gather(party):
                    self._hold(meeting)
                    break

    def _follow(self, log: Log) -> None:
        """Hold the recorded meetings in their order, and no others."""
        timeline = self.task.timeline
        while recorded := self._recorded or log.recall(self.task):
            self._recorded = ticks, microstep, labels = recorded
            if (ticks, microstep) > (timeline.ticks, max(timeline.microstep, 0)):
                timeline.request(self.task, ticks, microstep)
                return
            meeting = Meeting(self._as_recorded)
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
            (port, tokens[value.queue] if isinstance(value, Input) else read_only(value))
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
            for channel in port.queues:
                handed = channel.synchronous and channel in meeting.readers
                if handed and isinstance(meeting.readers[channel].wait, Offer):
                    channel.sent += 1
                elif not channel.abandoned:
                    channel.put(token)
                    self._known.pop(channel.target.task, None)
            if port.queues is port.channels:
                port.probe(token)

    def _note(self, meeting: Meeting) -> None:
        log = self.pool.engine.outside.log
        if log is not None and not log.dictates:
            labels: dict[str, list[str]] = {}
            for party in meeting.parties:
                labels.setdefault(party.task.name, []).append(party.branch.label)
                if party.task in self._witnesses:
                    self._witnesses[party.task](party.branch)
            log.note(self.task, labels)


def _take(channel: Channel, token: Any) -> Any:
    if channel.buffer:
        token = channel.take()
    elif channel.copies:
        token = deepcopy(token)
    channel.target.last_received = token
    return token


def _is_runnable(task: Task) -> bool:
    return type(task.fiber) is HostFiber and task.fiber.runnable
