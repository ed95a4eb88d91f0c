"""Service that tokens queue for, in model time."""

from __future__ import annotations

import math
from bisect import insort
from collections import deque
from collections.abc import Callable
from dataclasses import field
from heapq import heapify, heappop, heappush
from numbers import Real
from operator import itemgetter
from typing import Any, Generic

from ptasync.actors._streaming import require_function
from ptasync.actors.timed import require_duration
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import require_count
from ptasync.kernel.port import Input, Output, T
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import traits


@traits(timed=True)
class Server(Actor, Generic[T]):
    """Serves up to `servers` tokens at once, each for `service_time` seconds. The rest wait.

    They wait in order of arrival, or with the lowest `priority(token)` first; a service is never
    interrupted. A token whose service has not begun after `patience` seconds goes to `abandoned`.
    `service_time` and `patience` may be functions of the token, called once as it arrives.

    With `capacity` tokens inside, counting those being served and one that is just leaving, the
    next goes to `refused`. `size` is the number inside, after each arrival or departure.
    """

    input = Input[T](feedthrough=False)
    output = Output[T]()
    abandoned = Output[T]()
    refused = Output[T]()
    size = Output[int]()
    service_time: Seconds | Callable[[T], Seconds]
    servers: int = field(default=1, kw_only=True)
    capacity: int | None = field(default=None, kw_only=True)
    priority: Callable[[T], Any] | None = field(default=None, kw_only=True)
    patience: Seconds | Callable[[T], Seconds] | None = field(default=None, kw_only=True)
    # The tokens whose tick of leaving is known, in that order. With one server and none of the
    # options, it is known on arrival, so nothing is ever `waiting`.
    pending: deque[tuple[int, T]] = field(default_factory=deque, init=False)
    # By serial number: the tick of arrival, the ticks of service and the token.
    waiting: dict[int, tuple[int, int, T]] = field(default_factory=dict, init=False)
    turns: list[tuple[Any, int]] = field(default_factory=list, init=False)  # a lazy heap
    deadlines: list[tuple[int, int]] = field(default_factory=list, init=False)  # another
    serial: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        require_count("Server", "servers", self.servers)
        if self.capacity is not None:
            require_count("Server", "capacity", self.capacity, least=self.servers)
        require_function("priority", self.priority)
        for name, value in (("service_time", self.service_time), ("patience", self.patience)):
            if callable(value):
                require_function(name, value)
            elif name == "service_time" or value not in (None, math.inf):
                require_duration(name, value)
        self._seconds: object = None
        # Only `size` and `refused` depend on the input of the same instant.
        reports = self.size.connected or self.capacity is not None
        self.input.feedthrough, self.strict = reports, not reports
        options = self.priority is not None or self.patience is not None
        self._general = reports or options or self.servers > 1 or callable(self.service_time)

    @property
    def lookahead(self) -> Seconds:
        """The least time that a token spends in it, or zero if a function decides that."""
        times = (self.service_time, self.patience)
        return min(0 if callable(time) else time for time in times if time is not None)

    @property
    def _inside(self) -> int:
        return len(self.pending) + len(self.waiting)

    def fire(self) -> None:
        if self._general or self.waiting:
            self._fire_in_general()
        elif self.lowlevel.task.due:
            self.output.set(self.pending[0][1])

    def postfire(self) -> None:
        if self._general or self.waiting:
            self._postfire_in_general()
            return
        task, pending = self.lowlevel.task, self.pending
        if task.due:
            pending.popleft()
        if self.input.present:
            if self.service_time is not self._seconds:
                self._ticks = self._in_ticks("service_time", self.service_time)
                self._seconds = self.service_time
            now = task.timeline.ticks
            start = pending[-1][0] if pending and pending[-1][0] > now else now
            pending.append((start + self._ticks, self.input.token))
        if pending and not task.requests:
            task.timeline.request(task, pending[0][0])
        if self.size.probe:
            self._tell_size()

    def _tell_size(self) -> None:
        """A listener comes after the analysis, which found no need to fire with the input known."""
        if self.lowlevel.task.due or self.input.present:
            self.size.probe(self._inside)

    def _in_ticks(self, name: str, seconds: Any) -> int:
        require_duration(name, seconds)
        return self.lowlevel.task.timeline.resolution.ticks(seconds)

    def _admits(self) -> bool:
        return self.input.present and (self.capacity is None or self._inside < self.capacity)

    def _gives_up_next(self) -> bool:
        """A server that comes free at the very deadline is in time."""
        return bool(self.deadlines) and self.deadlines[0][0] < self.pending[0][0]

    def _fire_in_general(self) -> None:
        leaving = self.lowlevel.task.due
        if leaving and self._gives_up_next():
            self.abandoned.set(self.waiting[self.deadlines[0][1]][2])
            self.output.clear()
        else:
            self.abandoned.clear()
            if leaving:
                self.output.set(self.pending[0][1])
            else:
                self.output.clear()
        if self.strict:
            return
        if self.input.present and not self._admits():
            self.refused.set(self.input.value)
        if self.input.present or (leaving and self.input.known):
            self.size.set(self._inside + self._admits() - leaving)

    def _postfire_in_general(self) -> None:
        admits, free_since = self._admits(), self.lowlevel.task.timeline.ticks
        if self.lowlevel.task.due and self._gives_up_next():
            del self.waiting[self.deadlines[0][1]]
        elif self.lowlevel.task.due:
            free_since = self.pending.popleft()[0]
        try:
            if admits:
                self._enqueue(self.input.value)
        finally:  # under supervision, the others go on even if a function fails on this token
            self._serve(free_since)
            self._ask()
        if self.strict:
            self._tell_size()

    def _enqueue(self, token: T) -> None:
        now = self.lowlevel.task.timeline.ticks
        service = self.service_time(token) if callable(self.service_time) else self.service_time
        ticks = self._in_ticks("service_time", service)
        patience = self.patience(token) if callable(self.patience) else self.patience
        rank = 0 if self.priority is None else self.priority(token)
        if isinstance(rank, Real) and rank != rank:  # it would put the others out of order too
            raise ValueError("a priority cannot be NaN.")
        self.serial += 1
        if patience not in (None, math.inf):
            heappush(self.deadlines, (now + self._in_ticks("patience", patience), self.serial))
        heappush(self.turns, (rank, self.serial))
        self.waiting[self.serial] = now, ticks, token

    def _serve(self, free_since: int) -> None:
        waiting = self.waiting
        while waiting and len(self.pending) < self.servers:
            if (job := waiting.pop(heappop(self.turns)[1], None)) is not None:
                arrived, ticks, token = job
                insort(self.pending, (max(free_since, arrived) + ticks, token), key=itemgetter(0))
        for heap in (self.turns, self.deadlines):
            while heap and heap[0][1] not in waiting:
                heappop(heap)
            if len(heap) > 2 * len(waiting) + 64:
                heap[:] = [entry for entry in heap if entry[1] in waiting]
                heapify(heap)

    def _ask(self) -> None:
        task = self.lowlevel.task
        if self.pending:
            ticks = (self.deadlines if self._gives_up_next() else self.pending)[0][0]
            if not any(request[0] == ticks for request in task.requests):
                task.timeline.withdraw_all(task)
                task.timeline.request(task, ticks)
