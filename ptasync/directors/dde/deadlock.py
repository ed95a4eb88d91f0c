"""The ways out of needless waiting: for a promise round a loop, and for room in a channel."""

from __future__ import annotations

from collections.abc import Collection
from heapq import heapify, heappop, heappush

from ptasync.directors.dde.process import LogicalProcess
from ptasync.directors.dde.queue import TimedQueue

_PATIENCE = 256  # rounds


def skip_ahead(loop: Collection[LogicalProcess]) -> bool:
    """Give a loop the promises that null messages would reach by going round and round it.

    They would gain one lookahead a lap, so a short one would make idle time very slow to cross.
    Where they stop is the shortest path from any real event. True if any is news.
    """
    agenda = []
    for process in loop:
        given = (queue for queue in process.inputs if not (queue.silent and queue.writer in loop))
        stamp = min([process.bound(), *(queue.effect(queue.time) for queue in given)])
        agenda.append((stamp, process.task.index, process))
    heapify(agenda)
    settled: set[LogicalProcess] = set()
    news = False
    while agenda:
        stamp, _, process = heappop(agenda)
        if process in settled:
            continue
        settled.add(process)
        if stamp > process.promise:
            process.promise = stamp
            news = True
        for queues in process.outputs.values():
            for queue in queues:
                reader = queue.reader
                if reader in loop and queue.silent and not queue.channel.abandoned:
                    heappush(agenda, (queue.effect(process.promise), reader.task.index, reader))
    return news


def make_room(writer: LogicalProcess, full_outputs: list[TimedQueue]) -> None:
    """Count a round in which `writer` lacked only room, and grow a channel that starves others.

    Full channels alone never close a cycle: the process with the earliest work finds its own
    channels read. But a reader whose time stands still would stop its writer, and so the writer's
    other readers. Patience rises with capacity, so a reader that is merely slow needs little room.
    """
    for queue in full_outputs:
        queue.stalled += 1
        if queue.stalled > max(_PATIENCE, queue.channel.capacity):
            others = (other for queues in writer.outputs.values() for other in queues)
            if any(other.silent and not other.channel.abandoned for other in others):
                queue.grow()
