"""The ways out of needless waiting: for a promise round a loop, and for room in a channel."""

from __future__ import annotations

from collections.abc import Collection
from heapq import heapify, heappop, heappush

from ptasync.directors.dde.line import Line
from ptasync.directors.dde.station import Station

_PATIENCE = 256  # rounds


def leap(loop: Collection[Station]) -> bool:
    """Give a loop the promises that null messages would reach by going round and round it.

    They would gain one lookahead a lap, so a short one would make idle time very slow to cross.
    Where they stop is the shortest path from any real event. True if any is news.
    """
    agenda = []
    for station in loop:
        given = (line for line in station.inputs if not (line.silent and line.writer in loop))
        stamp = min([station.bound(), *(line.effect(line.time) for line in given)])
        agenda.append((stamp, station.task.index, station))
    heapify(agenda)
    settled: set[Station] = set()
    news = False
    while agenda:
        stamp, _, station = heappop(agenda)
        if station in settled:
            continue
        settled.add(station)
        if stamp > station.promise:
            station.promise = stamp
            news = True
        for lines in station.outputs.values():
            for line in lines:
                reader = line.reader
                if reader in loop and line.silent and not line.channel.abandoned:
                    heappush(agenda, (line.effect(station.promise), reader.task.index, reader))
    return news


def make_room(writer: Station, jams: list[Line]) -> None:
    """Count a round in which `writer` lacked only room, and grow a channel that starves others.

    Full channels alone never close a cycle: the station with the earliest work finds its own
    channels read. But a reader whose time stands still would stop its writer, and so the writer's
    other readers. Patience rises with capacity, so a reader that is merely slow needs little room.
    """
    for line in jams:
        line.stalled += 1
        if line.stalled > max(_PATIENCE, line.channel.capacity):
            others = (other for lines in writer.outputs.values() for other in lines)
            if any(other.silent and not other.channel.abandoned for other in others):
                line.grow()
