"""The two ways in which stations come to wait for each other in a circle, and the ways out."""

from __future__ import annotations

from collections.abc import Collection
from heapq import heapify, heappop, heappush

from ptasync.directors.dde.line import Line
from ptasync.directors.dde.station import Station
from ptasync.kernel import graph
from ptasync.kernel.errors import CapacityError


def leap(loop: Collection[Station]) -> list[Station]:
    """Give a loop the promises that null messages would reach by going round and round it.

    They would gain one lookahead a lap, so a short one would make idle time very slow to cross.
    Where they stop is the shortest path from any real event. Returns those who have news.
    """
    agenda = []
    for station in loop:
        given = (line for line in station.inputs if not (line.silent and line.writer in loop))
        stamp = min([station.bound(), *(line.effect(line.time) for line in given)])
        agenda.append((stamp, station.task.index, station))
    heapify(agenda)
    settled: set[Station] = set()
    news = []
    while agenda:
        stamp, _, station = heappop(agenda)
        if station in settled:
            continue
        settled.add(station)
        if stamp > station.promise:
            station.promise = stamp
            news.append(station)
        for lines in station.outputs.values():
            for line in lines:
                reader = line.reader
                if reader in loop and line.silent and not line.channel.abandoned:
                    heappush(agenda, (line.effect(station.promise), reader.task.index, reader))
    return news


def make_room(jams: dict[Station, list[Line]], stirred: Collection[Station]) -> None:
    """In each cycle of waiting stations that has full channels, grow the smallest (Parks)."""

    def awaited(station: Station) -> list[Station]:
        if station in stirred:
            return []
        if station in jams:
            return [line.reader for line in jams[station]]
        silent = [line for line in station.inputs if line.silent]
        least = min((line.time for line in silent), default=None)
        return [line.writer for line in silent if line.time == least]

    knots = []
    for members in graph.components(jams, awaited):
        inside = set(members).difference(stirred)
        if full := [line for s in inside for line in jams.get(s, ()) if line.reader in inside]:
            knots.append(full)
    if not (knots or stirred):
        knots.append([line for lines in jams.values() for line in lines])
    for full in knots:
        full.sort(key=lambda line: (line.channel.capacity, line.channel.name))
        if not any(line.grow() for line in full):
            channel = full[0].channel
            raise CapacityError(
                f"{channel.name} is full at {channel.capacity} tokens and may not grow past "
                f"max_capacity, and {full[0].reader.task.name!r} cannot take one until its writer "
                "has gone on. Raise max_capacity."
            )
