"""Runs the processes of a level in rounds, each as far as its inputs and outputs let it."""

from __future__ import annotations

from functools import partial

from ptasync.directors.dde.deadlock import make_room, skip_ahead
from ptasync.directors.dde.lookahead import lookaheads, readers
from ptasync.directors.dde.process import LogicalProcess
from ptasync.directors.dde.queue import NEVER, Stamp, TimedQueue, capacities
from ptasync.directors.de import DEScheduler
from ptasync.kernel import graph
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import Channel, Level, Reason, Saved, Scheduler, Task, TaskState


class DDEScheduler(DEScheduler):
    """Local times part only where nothing needs one time for the whole level.

    An enclosing level, the clock, outside events, a recording, a count of instants and a source
    that is present at every instant all do. No actor may then pass the common instant, and
    conservative simulation under that limit is DE.
    """

    refit = Scheduler.refit  # its actors may each be at another time

    def __init__(self, level: Level, max_microsteps: int) -> None:
        super().__init__(level, max_microsteps)
        self._max_microsteps = max_microsteps
        self._lookaheads = lookaheads(level, self.signals)
        self._processes: dict[Task, LogicalProcess] = {}
        self._queues: dict[Channel, TimedQueue] = {}
        self._groups: list[
            dict[LogicalProcess, None]
        ] = []  # loops and lone processes, upstream first
        self._horizon = NEVER  # the first stamp that is not to be reached
        for channel in level.channels if level.owner is None else ():
            capacities(channel)

    async def run(self) -> Reason:
        engine, level = self.engine, self.level
        counted = level.director.iterations is not None
        common = engine.outside.live or engine.outside.log is not None or counted
        if common and self._processes:
            raise ModelError(
                f"{level.name!r} was saved with a time for each actor, so it cannot go on in real "
                "time or with `iterations`. Resume it as it was run."
            )
        if not self._processes:
            begun = self.iterations or engine.concluding
            if common or begun or any(task.always for task in level.tasks):
                return await super().run()
            self._distribute()
        if self.until is not None:
            self._horizon = self.until + 1, 0
        self.running = True
        deferred = engine.deferred = []
        while True:
            engine.credit -= len(self._processes) + 1
            if engine.credit < 0:
                await engine.rest.between_instants()
            if (drained := engine.outside.ends_before) is not None:
                ticks = self._earliest()[0]
                if drained(None if ticks >= NEVER[0] else (ticks, 0)):
                    return "stopped"
            progress = await self._round()
            self.iterations += 1
            while deferred:
                task, change = deferred.pop(0)
                await task.call(change)
            if not progress:
                return self._conclude()
            self._follow_the_slowest()

    def _distribute(self) -> None:
        """Give each task its own time, and each channel its queue."""
        processes = self._processes
        for node in self.signals.ordered:
            processes[node.task] = process = LogicalProcess(node, self._max_microsteps)
            process.outputs = {w: [] for w in node.wires if w.backlog or not w.closed}
        needed = {port for node in self.signals.ordered for port in node.needs}
        for channel in self.level.channels:
            writer, reader = processes.get(channel.source.task), processes.get(channel.target.task)
            if writer is not None and reader is not None and not channel.ended:
                early, lookahead = channel.target in needed, self._lookaheads.get(channel, 0)
                queue = TimedQueue(channel, writer, reader, early, lookahead)
                self._queues[channel] = queue
                writer.outputs[self.signals.wires[channel.source]].append(queue)
                if not channel.abandoned:
                    reader.inputs.append(queue)
        for members in reversed(graph.components(self.level.tasks, readers)):
            members.sort(key=lambda task: self.signals.nodes[task].unit.rank)
            self._groups.append(dict.fromkeys(processes[task] for task in members))

    async def _round(self) -> bool:
        """Give every process one instant at most. True if any moved, or sent a null message."""
        progress = False
        for group in self._groups:
            moved = False
            for process in group:
                moved |= await self._move(process)
                progress |= process.send_null()
            if not moved and (len(group) > 1 or process.task in readers(process.task)):
                progress |= skip_ahead(group)
            progress |= moved
        return progress

    async def _move(self, process: LogicalProcess) -> bool:
        task, node = process.task, process.node
        if process.open is None and not node.retired and process.is_spent():
            await self._finish(process)
            return True
        stamp = process.next()
        if stamp >= self._horizon and process.open is None:
            return False
        if process.awaited(stamp):
            return False
        if process.open is None and not stamp[1] & 1 and (full_outputs := process.full_outputs()):
            make_room(process, full_outputs)
            return False
        concluding, self.instant.awaiting = self.engine.concluding, task
        if stamp[1] & 1:
            await task.call(partial(process.take_ends, stamp))
        elif process.open is not None:
            await process.commit(stamp)
        else:
            await process.fire(stamp)
            if not process.awaited(stamp):
                await process.commit(stamp)
        self.instant.awaiting = None
        if self.engine.concluding and not concluding:  # those that are behind may catch up
            self._horizon = min(self._horizon, (stamp[0], (stamp[1] | 1) + 1))
        if process.open is None and process.is_spent():
            await self._finish(process)
        return True

    async def _finish(self, process: LogicalProcess) -> None:
        if not process.node.retired:
            process.node.retired = True
            process.task.finish()
            process.stop_reading()
            self._unclosed.append(process.task)
            await self.retire()
        process.end_outputs()

    def _earliest(self) -> Stamp:
        return min((process.next() for process in self._processes.values()), default=NEVER)

    def _latest(self) -> int:
        times = (s.timeline.ticks for s in self._processes.values() if not s.cut_off)
        return max(times, default=self.timeline.ticks)

    def _follow_the_slowest(self) -> None:
        """The level's time is that before which everything has been done."""
        self.timeline.ticks = max(self.timeline.ticks, min(self._earliest()[0], self._latest()))

    def _conclude(self) -> Reason:
        if self.engine.concluding:
            self.timeline.ticks = min(self._latest(), self._horizon[0])
            return "stopped"
        self.timeline.ticks = self._latest()
        ticks = self._earliest()[0]
        return "limit" if ticks < NEVER[0] and self.past_the_end(ticks) else "finished"

    def save(self) -> Saved:
        return super().save() | {
            "processes": {task.name: process.save() for task, process in self._processes.items()},
            "queues": {channel.name: queue.save() for channel, queue in self._queues.items()},
        }

    def load(self, saved: Saved) -> None:
        super().load(saved)
        if saved["processes"]:
            self.instant.backlogged = []  # each process sends its own
            self._distribute()
        for channel, queue in self._queues.items():
            queue.load(saved["queues"][channel.name])
        for task, process in self._processes.items():
            process.load(saved["processes"][task.name])

    def dismiss(self, task: Task) -> None:
        if task in self._processes:
            task.finish()
        else:
            super().dismiss(task)

    def state(self, task: Task) -> TaskState:
        process = self._processes.get(task)
        if process is None or task is self.instant.awaiting:
            return super().state(task)
        stamp = process.next()
        if process.full_outputs():
            return "writing"
        if process.awaited(stamp) or (stamp == NEVER and process.inputs):
            return "reading"
        return "delayed" if stamp >= self._horizon else "ready"

    def blocked_on(self, task: Task) -> list[Channel]:
        process = self._processes.get(task)
        if process is None or task is self.instant.awaiting:
            return super().blocked_on(task)
        queues = process.full_outputs() or process.awaited(process.next()) or process.inputs
        return [queue.channel for queue in queues]

    def size(self, channel: Channel) -> int:
        if (queue := self._queues.get(channel)) is None:
            return super().size(channel)
        return min(len(queue.tokens), channel.capacity) + queue.reader.node.stepper.queued(
            channel.target
        )
