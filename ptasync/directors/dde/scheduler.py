"""Runs the stations of a level in rounds, each as far as its inputs and outputs let it."""

from __future__ import annotations

from functools import partial

from ptasync.directors.dde.deadlock import leap, make_room
from ptasync.directors.dde.line import NEVER, Line, Stamp, capacities
from ptasync.directors.dde.lookahead import lookaheads, readers
from ptasync.directors.dde.station import Station
from ptasync.directors.de import DEScheduler
from ptasync.kernel import graph
from ptasync.kernel.channel import Channel
from ptasync.kernel.director import Level, Reason
from ptasync.kernel.task import State, Task


class DDEScheduler(DEScheduler):
    """Local times part only where nothing needs one time for the whole level.

    An enclosing level, the clock, outside events, a recording, a count of instants and a source
    that is present at every instant all do. No actor may then pass the common instant, and
    conservative simulation under that limit is DE.
    """

    def __init__(self, level: Level, max_microsteps: int) -> None:
        super().__init__(level, max_microsteps)
        self._max_microsteps = max_microsteps
        self._lookaheads = lookaheads(level, self.signals)
        self._stations: dict[Task, Station] = {}
        self._lines: dict[Channel, Line] = {}
        self._groups: list[dict[Station, None]] = []  # loops and lone stations, upstream first
        self._horizon = NEVER  # the first stamp that is not to be reached
        for channel in level.channels if level.owner is None else ():
            capacities(channel)

    async def run(self) -> Reason:
        engine, level = self.engine, self.level
        common = engine.live or engine.world.log or level.director.iterations is not None
        if common or engine.concluding or any(task.always for task in level.tasks):
            return await super().run()
        self._distribute()
        deferred = engine.deferred = []
        while True:
            engine.credit -= len(self._stations) + 1
            if engine.credit < 0:
                await engine.turn()
            if (drained := engine.world.drained) is not None:
                ticks = self._earliest()[0]
                if drained(None if ticks >= NEVER[0] else (ticks, 0)):
                    return "stopped"
            stirred = await self._round()
            self.iterations += 1
            while deferred:
                task, change = deferred.pop(0)
                await task.call(change)
            if not stirred:
                return self._conclude()
            self._follow_the_slowest()

    def _distribute(self) -> None:
        """Give each task its own time, and each channel its queue."""
        stations = self._stations
        for node in self.signals.ordered:
            stations[node.task] = station = Station(node, self._max_microsteps)
            station.outputs = {w: [] for w in node.wires if w.backlog or not w.closed}
        for channel in self.level.channels:
            writer, reader = stations.get(channel.source._task), stations.get(channel.target._task)
            if writer is not None and reader is not None and not channel.ended:
                early, lookahead = (
                    channel.target in reader.node.needs,
                    self._lookaheads.get(channel),
                )
                line = self._lines[channel] = Line(channel, writer, reader, early, lookahead or 0)
                writer.outputs[self.signals.wires[channel.source]].append(line)
                if not channel.abandoned:
                    reader.inputs.append(line)
        for members in reversed(graph.components(self.level.tasks, readers)):
            members.sort(key=lambda task: self.signals.nodes[task].unit.rank)
            self._groups.append(dict.fromkeys(stations[task] for task in members))
        if self.until is not None:
            self._horizon = self.until + 1, 0

    async def _round(self) -> bool:
        """Give every station one instant at most. True if any moved, or sent a null message."""
        stirred = False
        for group in self._groups:
            moved = False
            for station in group:
                moved |= await self._move(station)
                stirred |= station.send_null()
            if not moved and (len(group) > 1 or station.task in readers(station.task)):
                stirred |= leap(group)
            stirred |= moved
        return stirred

    async def _move(self, station: Station) -> bool:
        task, node = station.task, station.node
        if station.open is None and not node.retired and station.is_spent():
            await self._finish(station)
            return True
        stamp = station.next()
        if stamp >= self._horizon and station.open is None:
            return False
        if station.awaited(stamp):
            return False
        if station.open is None and not stamp[1] & 1 and (jams := station.jams()):
            make_room(station, jams)
            return False
        concluding, self.instant.awaiting = self.engine.concluding, task
        if stamp[1] & 1:
            await task.call(partial(station.take_ends, stamp))
        elif station.open is not None:
            await station.commit(stamp)
        else:
            await station.fire(stamp)
            if not station.awaited(stamp):
                await station.commit(stamp)
        self.instant.awaiting = None
        if self.engine.concluding and not concluding:  # those that are behind may catch up
            self._horizon = min(self._horizon, (stamp[0], (stamp[1] | 1) + 1))
        if station.open is None and station.is_spent():
            await self._finish(station)
        return True

    async def _finish(self, station: Station) -> None:
        if not station.node.retired:
            station.node.retired = True
            station.task.finish()
            station.stop_reading()
            self._unclosed.append(station.task)
            await self.retire()
        station.end_outputs()

    def _earliest(self) -> Stamp:
        return min((station.next() for station in self._stations.values()), default=NEVER)

    def _latest(self) -> int:
        times = (s.timeline.ticks for s in self._stations.values() if not s.cut_off)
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

    def dismiss(self, task: Task) -> None:
        if task in self._stations:
            task.finish()
        else:
            super().dismiss(task)

    def state(self, task: Task) -> State:
        station = self._stations.get(task)
        if station is None or task is self.instant.awaiting:
            return super().state(task)
        stamp = station.next()
        if station.jams():
            return "writing"
        if station.awaited(stamp) or (stamp == NEVER and station.inputs):
            return "reading"
        return "delayed" if stamp >= self._horizon else "ready"

    def blocked_on(self, task: Task) -> list[Channel]:
        station = self._stations.get(task)
        if station is None or task is self.instant.awaiting:
            return super().blocked_on(task)
        lines = station.jams() or station.awaited(station.next()) or station.inputs
        return [line.channel for line in lines]

    def size(self, channel: Channel) -> int:
        if (line := self._lines.get(channel)) is None:
            return super().size(channel)
        return min(len(line.queue), channel.capacity) + line.reader.node.stepper.queued(
            channel.target
        )
