"""A run as a file in the Chrome trace event format, which Perfetto opens."""

from __future__ import annotations

import json
import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from time import perf_counter
from typing import TextIO, TypeAlias

from ptasync.kernel.errors import ModelError, describe, listing, require_count
from ptasync.kernel.logs import logger
from ptasync.lowlevel import Channel, Reason, Scheduler, Task
from ptasync.observe.texts import LONGEST, cut, scrub
from ptasync.runtime.extension import Extension
from ptasync.runtime.listener import RunListener
from ptasync.runtime.runner import Runner

MOST_EVENTS = 200_000
_BATCH = 1000  # events written at once
_BLOCKS = "(numpy blocks)"  # the thread for them

_Event: TypeAlias = tuple[str, float, float | None, int]
"""An actor, its start, end and ticks. Or a channel, a moment, None and its fill."""


class Trace(RunListener):
    """Writes each actor as a thread, with a slice whenever its code runs, and queues as counters.

    Of more than `most` events, the first half and the last half are kept. The file is completed
    as the run is cleaned up, however it ends.
    """

    def __init__(self, path: str | os.PathLike[str], most: int = MOST_EVENTS) -> None:
        require_count("Trace", "most", most, least=2)
        self._path, self._most = path, most

    def join(self, run: Runner) -> None:
        run.extensions.append(_Tracer(run, self._path, self._most))


class _Tracer(Extension):
    only_watches = True

    def __init__(self, run: Runner, path: str | os.PathLike[str], most: int) -> None:
        self._path = os.fspath(path)
        self._file: TextIO | None = None
        self._prepared = False
        self._run = run
        self._origin = self._since = perf_counter()
        self._task: Task | None = None
        self._ticks = 0
        self._blocks_began: float | None = None
        self._events: deque[_Event] = deque()
        self._room, self._tail = most // 2, most - most // 2  # to write now, and to keep
        self._count = 0
        self._written = 0
        self._threads: dict[str, int] = {}
        self._fills: dict[Channel, int] = {}
        self._queues: dict[Task, list[tuple[Channel, Scheduler, str]]] = {}
        run.engine.probes.switch.add(self._switch)
        run.engine.probes.batch.add(self._batch_begins_or_ends)
        run.engine.probes.change.add(self._changed)

    async def prepare(self) -> None:
        self._prepared = True
        try:
            self._file = open(self._path, "w", encoding="ascii")  # noqa: SIM115
        except OSError as error:
            raise ModelError(f"cannot write the trace {self._path}: {error.strerror}.") from None
        name = json.dumps({"name": self._run.top.level.name})
        self._write(
            ['{"traceEvents":[\n', f'{{"ph":"M","pid":1,"name":"process_name","args":{name}}}']
        )
        if away := [t.name for t in self._run.top.level.tasks if t.stand_in is not None]:
            lack = f"has no slices for what runs on workers: {listing(away)}"
            logger().warning("the trace %s. Run it in one process to see those too.", lack)
            self._write([self._mark(f"This trace {lack}", self._origin)])

    def _changed(self, tasks: list[Task]) -> None:
        self._queues, self._fills = {}, {}

    def _switch(self, task: Task | None) -> None:
        """The code of another actor, or of none, is about to run."""
        if task is (last := self._task):
            return
        if last is not None:
            now, events = perf_counter(), self._events
            events.append((last.name, self._since, now, self._ticks))
            self._count += 1
            for channel, scheduler, name in self._queues_of(last):
                if (size := scheduler.size(channel)) != self._fills.get(channel):
                    self._fills[channel] = size
                    events.append((name, now, None, size))
                    self._count += 1
            self._write_when_due()
        self._task = task
        if task is not None:
            self._ticks, self._since = task.timeline.ticks, perf_counter()

    def _batch_begins_or_ends(self) -> None:
        """A fused region begins or ends a run of blocks, in which the cursor points at no actor."""
        if self._blocks_began is None:
            self._blocks_began, self._ticks = perf_counter(), self._run.top.timeline.ticks
        else:
            self._events.append((_BLOCKS, self._blocks_began, perf_counter(), self._ticks))
            self._count, self._blocks_began = self._count + 1, None
            self._write_when_due()

    def _write_when_due(self) -> None:
        if self._room and len(self._events) >= min(_BATCH, self._room):
            self._write_oldest(min(len(self._events), self._room))

    def _queues_of(self, task: Task) -> list[tuple[Channel, Scheduler, str]]:
        if (queues := self._queues.get(task)) is None:
            owner = task.level.owner
            scheduler = self._run.top if owner is None else owner.inner
            channels = [*task.channels_in(), *task.channels_out()]
            queues = self._queues[task] = [
                (c, scheduler, c.name)
                for c in channels
                if scheduler is not None and (c.high_water or c.capacity > 1 or scheduler.streaming)
            ]
        return queues

    def _write_oldest(self, count: int) -> None:
        self._write([self._line(self._events.popleft()) for _ in range(count)])
        self._written += count
        self._room = max(self._room - count, 0)
        if not self._room:
            self._events = deque(self._events, maxlen=self._tail)

    def _line(self, event: _Event) -> str:
        name, start, end, value = event
        common = f'"pid":1,"name":{json.dumps(name)},"ts":{self._micros(start)}'
        if end is None:
            return f',\n{{"ph":"C",{common},"args":{{"tokens":{value}}}}}'
        head = ""
        if (thread := self._threads.get(name)) is None:
            thread = self._threads[name] = len(self._threads) + 2  # 1 would be the process's own
            args = json.dumps({"name": name or self._run.top.level.name})
            head = f',\n{{"ph":"M","pid":1,"tid":{thread},"name":"thread_name","args":{args}}}'
        time, length = self._run.engine.resolution.seconds(value), (end - start) * 1e6
        rest = f'"tid":{thread},"dur":{length:.3f},"args":{{"time":{time}}}'
        return f'{head},\n{{"ph":"X",{common},{rest}}}'

    def _micros(self, moment: float) -> float:
        return round((moment - self._origin) * 1e6, 3)

    def _mark(self, text: str, moment: float) -> str:
        mark = {"ph": "i", "s": "g", "pid": 1, "tid": 1, "name": text, "ts": self._micros(moment)}
        return f",\n{json.dumps(mark)}"

    def _write(self, lines: Iterable[str]) -> None:
        """A full disk ends the trace, and is no failure of the actor that was running."""
        if (file := self._file) is not None:
            try:
                file.write("".join(lines))
                file.flush()
            except OSError as error:
                logger().warning("the trace %s is cut short: %s", self._path, error.strerror)
                self._file = None
                with suppress(OSError):
                    file.close()

    async def end(self, reason: Reason | None) -> None:
        if not self._prepared:  # it was stopped before it began
            await self.prepare()
        self._switch(None)
        now, events = perf_counter(), self._events
        if omitted := self._count - self._written - len(events):
            moment = events[0][1] if events else now
            self._write([self._mark(f"{omitted} events before this are left out", moment)])
        self._write(map(self._line, events))
        errors = (scrub(describe(error)[: 2 * LONGEST]) for error in self._run.engine.errors[:8])
        self._write(
            self._mark(cut(text, LONGEST), now) for text in ([reason] if reason else errors)
        )
        self._write([f'\n],"otherData":{{"omitted_events":{omitted}}}}}\n'])
        if self._file is not None:
            self._file.close()
