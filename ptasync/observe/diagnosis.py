"""Why a model is slow, stuck or wrong, in a sentence, with the actors and channels to look at."""

from __future__ import annotations

import traceback
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, TypeAlias

from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.kernel import graph
from ptasync.kernel.errors import (
    ActorError,
    CapacityError,
    DeadlockError,
    describe,
    listing,
)
from ptasync.lowlevel import Channel, Task
from ptasync.observe.places import is_machinery
from ptasync.observe.profiler import Hog
from ptasync.observe.texts import cut, scrub
from ptasync.observe.workers import WorkerInfo
from ptasync.runtime.recovery import WorkerLostError

Finding: TypeAlias = dict[str, Any]

_MOST = 8  # findings of one kind
_LONGEST_TEXT, _LONGEST_TRACEBACK = 2000, 20_000
_BUSY = 0.3  # the share of the wall time that makes an actor a bottleneck
_INLINED_SECONDS = 0.2e-6  # a generous time for one firing that is written out in fused code
_BACKLOG = 16  # tokens
_MEMORY_SECONDS = 2.0
_SILENT_SECONDS = 5.0  # without a report from a worker, which sends one every second
_LEAD = 1.25  # of a bottleneck's share over the load of any other process


@dataclass(frozen=True)
class View:
    """One moment of a run. `tasks` and `channels` are those of the snapshot."""

    tasks: dict[str, dict[str, Any]]
    channels: dict[str, dict[str, Any]]
    waits: dict[Task, list[Channel]]
    names: dict[Channel, str]
    by_name: dict[str, Task]
    growing: list[Channel]  # fuller than a while ago, or dropping tokens since then

    def peer(self, task: Task, channel: Channel) -> Task:
        return channel.source.task if self.reads(task, channel) else channel.target.task

    def reads(self, task: Task, channel: Channel) -> bool:
        # The head of a fused region waits on its members' outputs, which may lead back to it.
        if channel.source.task is channel.target.task or task.fused:
            return bool(self.tasks[task.name]["state"] == "reading")
        return channel.target.task is task

    def awaited(self, task: Task) -> list[Task]:
        return [self.peer(task, channel) for channel in self.waits.get(task, ())]


def _finding(
    kind: str,
    text: str,
    actors: Iterable[str] = (),
    channels: Iterable[str] = (),
    trace: str | None = None,
) -> Finding:
    return {
        "kind": kind,
        "text": cut(text, _LONGEST_TEXT),
        "actors": list(actors),
        "channels": list(channels),
        "traceback": trace,
    }


def failure(error: BaseException, knots: list[Finding]) -> Finding:
    """`knots` are the wait cycles at the end of the run, which some errors are about."""
    text = scrub(describe(error)[: 2 * _LONGEST_TEXT])
    if isinstance(error, DeadlockError | CapacityError):
        knot = next((k for k in knots if any(name in text for name in k["channels"])), None)
        where = ((), ()) if knot is None else (knot["actors"], knot["channels"])
        if isinstance(error, DeadlockError):
            return _finding("deadlock", text.removeprefix("DeadlockError: "), *where)
        return _finding("failure", text, *where)
    if isinstance(error, ActorError):
        trace = _traceback(error.__cause__ or error)
        return _finding("failure", text.removeprefix("ActorError: "), [error.actor], (), trace)
    if isinstance(error, WorkerLostError):
        return _finding("failure", text.removeprefix("WorkerLostError: "), error.actors)
    return _finding("failure", text, trace=_traceback(error))


def _traceback(error: BaseException) -> str:
    """From the first frame that is the actor's: the director's say nothing about the fault."""
    frames = error.__traceback__
    while frames and frames.tb_next and is_machinery(frames.tb_frame):
        frames = frames.tb_next
    parts = traceback.format_exception(type(error), error, frames)
    text = "".join(p if len(p) < _LONGEST_TEXT else p[:_LONGEST_TEXT] + "…\n" for p in parts)
    return cut(scrub(text)[-_LONGEST_TRACEBACK:], _LONGEST_TRACEBACK)


def wait_cycles(view: View, among: Iterable[Task]) -> list[Finding]:
    """The sets of tasks that wait only for each other, each with one cycle spelled out."""
    found = []
    roots = (task for task in among if isinstance(task.level.director, PN | SDF))
    for members in graph.components(roots, view.awaited):
        inside = set(members)
        if not all(peer in inside for task in members for peer in view.awaited(task)):
            continue
        first = min(members, key=lambda task: task.name)
        if not (cycle := graph.cycle_through(first, view.awaited, inside)):
            continue
        lines, channels = [], []
        for task, peer in zip(cycle, [*cycle[1:], first], strict=True):
            channel = next(c for c in view.waits[task] if view.peer(task, c) is peer)
            need = "to write to" if view.reads(task, channel) else "to make room in"
            channels.append(view.names[channel])
            lines.append(f"{task.name!r} waits for {peer.name!r} {need} {channels[-1]}")
        text = f"deadlock: {listing(lines, '; ')}."
        found.append(_finding("deadlock", text, (task.name for task in cycle), channels))
    return found[:_MOST]


def hogs(recent: dict[str, Hog]) -> Iterator[Finding]:
    for name, hog in sorted(recent.items(), key=lambda item: -item[1].seconds)[:_MOST]:
        at = "" if hog.place is None else f", at {PurePath(hog.place[0]).name}:{hog.place[1]}"
        text = (
            f"{name!r} kept the event loop for {hog.seconds:.1f} s{at}. Nothing else runs "
            "meanwhile: await in place of a blocking call, or move the work to a thread."
        )
        yield _finding("hog", text, [name])


def of_workers(workers: list[WorkerInfo], known: list[Finding], now: float) -> list[Finding]:
    """What only a worker can find, and the workers that have gone silent."""
    told = {name for finding in known for name in finding["channels"]}
    found = []
    for worker in workers:
        if worker.reported_at is not None and (since := now - worker.reported_at) > _SILENT_SECONDS:
            text = (
                f"the worker {worker.name!r} has not reported for {since:.0f} s, so its "
                "figures are from before. An actor keeps its event loop, or it cannot be reached."
            )
            found.append(_finding("hog", text, worker.tasks))
        for finding in () if worker.sample is None else worker.sample.findings:
            if finding["kind"] == "deadlock" and told.isdisjoint(finding["channels"]):
                found.append(finding)
            elif finding["kind"] == "hog" and len(worker.tasks) > 1:  # alone, it delays nobody
                found.append(
                    finding | {"text": f"on the worker {worker.name!r}, {finding['text']}"}
                )
    return found[: 2 * _MOST]


def growth(view: View) -> Iterator[Finding]:
    found = [
        (c["capacity"], name, f"has grown from {c['initial_capacity']} to {c['capacity']} places")
        for name, c in view.channels.items()
        if c["capacity"] > c["initial_capacity"]
    ]
    for channel in view.growing:
        # A network's channel that fills is back-pressure. A timed level has none.
        if _is_backlog(view, channel) and channel.drop is None:
            size = view.channels[view.names[channel]]["size"]
            found.append((size, view.names[channel], f"has a backlog of {size} tokens, and rising"))
    for _, name, what in sorted(found, reverse=True)[:_MOST]:
        yield _finding("growth", f"{name} {what}: its reader is behind its writer.", (), [name])


def _is_backlog(view: View, channel: Channel) -> bool:
    timed = not isinstance(channel.target.task.level.director, PN | SDF)
    return timed and view.channels[view.names[channel]]["size"] >= _BACKLOG


class Bottleneck:
    """Remembers recent moments, so that one chance moment neither names nor clears an actor."""

    def __init__(self) -> None:
        self._votes: deque[tuple[float, Finding | None]] = deque(maxlen=32)

    def find(self, view: View, now: float, moving: bool) -> Finding | None:
        votes = self._votes
        if moving:
            while votes and votes[0][0] < now - _MEMORY_SECONDS:
                votes.popleft()
            votes.append((now, _busiest(view) or _holding_back(view) or _holding_time(view)))
        named = [vote for _, vote in votes if vote and vote["actors"][0] in view.tasks]
        for actor, count in Counter(vote["actors"][0] for vote in named).most_common(1):
            if 2 * count >= len(votes):
                return next(vote for vote in reversed(named) if vote["actors"][0] == actor)
        return None


def _busiest(view: View) -> Finding | None:
    """On one thread, full channels show only whose turn it is. Time spent shows who is slow."""
    atomic = (name for name, task in view.by_name.items() if task.actor is not None)
    shares = sorted(((view.tasks[name]["busy"] or 0.0, name) for name in atomic), reverse=True)
    if not shares or shares[0][0] < _BUSY:
        return None
    share, name = shares[0]
    worker = view.tasks[name]["worker"]
    loads: dict[str | None, float] = {}  # of the other processes, which run meanwhile
    for other_share, other in shares[1:]:
        if (place := view.tasks[other]["worker"]) != worker:
            loads[place] = loads.get(place, 0.0) + other_share
        elif share < 2 * other_share:
            return None
    if share < _LEAD * max(loads.values(), default=0.0):
        return None
    if view.by_name[name].fused:
        # A thread cannot sample inlined arithmetic, whose time lands on the next actor called.
        fused = sum(task.fused for task in view.by_name[name].level.tasks)
        if share < view.tasks[name]["rate"] * fused * _INLINED_SECONDS:
            return None
    where = "" if worker is None else f" on the worker {worker!r}"
    text = f"{name!r} is the bottleneck: it takes {share:.0%} of the time{where}."
    return _finding("bottleneck", text, [name])


def _holding_back(view: View) -> Finding | None:
    """Follow each full channel along the waits to an actor that waits for no channel."""
    full = [c for task, waits in view.waits.items() for c in waits if not view.reads(task, c)]
    full += (c for c in view.growing if c.drop is not None or _is_backlog(view, c))
    ends: dict[Task, Task | None] = {}
    behind: dict[Task, list[str]] = {}
    for channel in dict.fromkeys(full):
        end = _end_of_waits(view, channel.target.task, ends)
        if end is not None and end.name in view.tasks:
            # A composite stands still for an actor inside it.
            end = next((t for t in _inside(end) if view.tasks[t.name]["state"] == "external"), end)
            if view.tasks[end.name]["state"] in ("external", "delayed"):
                behind.setdefault(end, []).append(view.names[channel])
    if not behind:
        return None
    task, channels = max(behind.items(), key=lambda item: len(item[1]))
    on = "the outside world" if view.tasks[task.name]["state"] == "external" else "model time"
    text = (
        f"{task.name!r} is the bottleneck: it waits on {on} while tokens pile up in "
        f"{listing(channels, most=3)}."
    )
    return _finding("bottleneck", text, [task.name], channels)


def _end_of_waits(view: View, task: Task, ends: dict[Task, Task | None]) -> Task | None:
    path = []
    while task not in ends:
        path.append(task)
        ends[task] = None  # as it stays, for a cycle
        if peers := view.awaited(task):
            task = peers[0]
        else:
            ends[task] = task
    ends.update(dict.fromkeys(path, ends[task]))
    return ends[task]


def _inside(task: Task) -> Iterator[Task]:
    for inner in () if task.inner is None else task.inner.level.tasks:
        if not getattr(inner.fiber, "outside", False):
            yield inner
            yield from _inside(inner)


def _holding_time(view: View) -> Finding | None:
    """Under a director with instants, everything waits for an actor that awaits in a firing."""
    for name, task in view.by_name.items():
        if view.tasks[name]["state"] != "external" or getattr(task.fiber, "outside", False):
            continue
        if task.level.owner is not None or not isinstance(task.level.director, PN):
            text = f"{name!r} is the bottleneck: model time stands still while it awaits."
            return _finding("bottleneck", text, [name])
    return None
