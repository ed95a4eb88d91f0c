"""What the inspector sees of a run, as plain data, while it runs and after it has ended."""

from __future__ import annotations

import inspect
import threading
from collections import deque
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import anyio

from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.pn.deadlock import settings
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.directors.sdf.scheduler import SDFScheduler
from ptasync.kernel.composite import UnknownName
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import CapacityError, DeadlockError, ModelError
from ptasync.lowlevel import Channel, Reason, Scheduler, Task
from ptasync.observe import diagnosis, places, texts, tuning
from ptasync.observe.diagnosis import Finding, View
from ptasync.observe.graph import describe, marked_worker
from ptasync.observe.profiler import Profiler
from ptasync.observe.taps import Taps
from ptasync.observe.workers import WorkerInfo, Workers, WorkerSample
from ptasync.runtime.change import transaction
from ptasync.runtime.extension import Extension
from ptasync.runtime.runner import Runner
from ptasync.runtime.snapshot import firings_of, lags, worker_of

_WINDOW_SECONDS = 2.0  # over which rates are averaged
_SHORTEST_WINDOW = 0.1  # less holds too few samples to say who is busy
_HOG_MEMORY_SECONDS = 30.0
_LONGEST_DOC = 2000
_UNUSED = {"sent": 0, "size": 0, "dropped": 0}


@dataclass(frozen=True)
class _Counts:
    at: float
    tasks: dict[str, dict[str, Any]]
    channels: dict[str, dict[str, Any]]
    seconds: dict[str, float]


class Sampler(Extension):
    """Make it and use it in the run's event loop. Its answers share parts: do not change them.

    A name that is not in the model raises an error that is both a KeyError and a ModelError.
    """

    only_watches = True

    def __init__(self, run: Runner) -> None:
        self._run, self._engine, self._elaboration = run, run.engine, run.elaboration
        self._model = run.top.level.composite
        self._began = perf_counter()
        self._profiler = Profiler(self._engine)
        self._taps = Taps()
        self._bottleneck = diagnosis.Bottleneck()
        self._history: deque[_Counts] = deque()
        self._graph: dict[str, Any] | None = None
        self._last: dict[str, Any] | None = None  # once the run is over
        self._places: dict[str, places.Place | None] = {}
        self._knots: list[Finding] = []
        self._failures: list[Finding] = []
        self._closed = False
        self._workers = next((c for c in run.extensions if isinstance(c, Workers)), None)
        self._index()
        self._look()
        if not run.done:
            run.extensions.append(self)
            self._engine.probes.change.add(self._changed)
            self._profiler.start()
            if self._workers is not None and not run.halted:
                self._workers.watch()
        if run.halted or run.done:
            self.halt()

    def graph(self) -> dict[str, Any]:
        if self._graph is None or self._graph["version"] != self._run.revision:
            self._follow()
            self._graph = graph = describe(self._model, self._run.revision)
            # A connection from a composite's port that nothing feeds has no channel.
            graph["edges"] = [edge for edge in graph["edges"] if edge["id"] in self._channels]
            for node in graph["nodes"] if self._workers is None else ():
                node["worker"] = None  # its mark is being ignored
        return self._graph

    def snapshot(self) -> dict[str, Any]:
        seen = self._last or self._look()[0]
        status, tasks = self._status(), seen["tasks"]
        if self._last is not None and self._workers is not None:
            self._take_last_samples(seen)
        if self._last is not None:  # a wrapup may have failed since
            for name, task in self._tasks.items():
                if task.outcome == "failed" or status == "finished":
                    state = "failed" if task.outcome == "failed" else "done"
                    tasks[name] = tasks[name] | {"state": state, "waiting_on": []}
        failures = self._failed()
        told = {name for finding in failures for name in finding["channels"]}
        others = (
            f for f in seen["findings"] if f["kind"] != "deadlock" or not told & {*f["channels"]}
        )
        return seen | {"status": status, "findings": [*failures, *others]}

    def actor(self, name: str) -> dict[str, Any]:
        entity, task = self._entity(name), self._tasks.get(name)
        state, firings = None, None
        if task is not None and self._last is not None:
            seen = self.snapshot()["tasks"][name]
            state, firings = seen["state"], seen["firings"]
        elif task is not None:
            scheduler = self._schedulers[task]
            state = self._state(task, scheduler, self._profiler.running())
            firings = firings_of(task, scheduler)
        worker = None if self._workers is None else marked_worker(entity)
        node = next((info.node for info in self._infos() if info.name == worker), None)
        traces = (f["traceback"] for f in self._failed() if f["actors"] == [name])
        return {
            "name": name,
            "class": type(entity).__name__,
            "doc": texts.cut(inspect.cleandoc(type(entity).__doc__ or ""), _LONGEST_DOC),
            "state": state,
            "fused": task is not None and task.fused,
            "firings": firings,
            "worker": worker,
            "node": node,
            **(self.details(name) if worker is None else self._reported_details(name)),
            "traceback": next(traces, None),
        }

    def details(self, name: str) -> dict[str, Any]:
        """The part of `actor` that only the process that runs it can know."""
        entity, task, place = self._entity(name), self._tasks.get(name), self._places.get(name)
        if self._last is None and task is not None:
            state = self._state(task, self._schedulers[task], self._profiler.running())
            place = self._place(task, state)
        return {
            "seconds": self._profiler.seconds.get(name, 0.0),
            "parameters": tuning.shown(entity, self._run if self._last is None else None),
            "where": places.show(place),
        }

    def channel(self, id: str, after: int = 0) -> dict[str, Any]:
        """The tokens numbered above `after`. Asking starts a tap, which lapses unless renewed."""
        self._follow()
        if id not in self._channels:
            raise UnknownName(f"the model has no channel {texts.cut(id, texts.LONGEST)!r}.")
        live = self._last is None and not self._closed
        tokens = self._taps.read(self._channels[id], after, live)
        if live and self._workers is not None:
            self._workers.follow_taps()
        return {"id": id, "tokens": tokens}

    async def set(self, actor: str, parameter: str, text: str) -> None:
        """Read `text` as data, and change the running model. A refusal is a ModelError."""
        entity = self._entity(actor)
        value = tuning.read(entity, parameter, text)
        if self._workers is not None:
            raise ModelError(
                f"{actor}.{parameter} cannot be set, because a run on workers cannot be changed. "
                "Start it again with the new value, or in one process with cluster=False."
            )
        async with transaction(self._run) as change:
            change.set(entity, **{parameter: value})

    def close(self) -> None:
        """Stop the thread and the taps. The end of the run does so too."""
        self._closed = True
        self._profiler.stop()
        self._taps.close()

    def halt(self) -> None:
        if self._last is not None:
            return
        seen, view = self._look()
        self._places = {n: self._place(t, view.tasks[n]["state"]) for n, t in self._tasks.items()}
        if any(isinstance(e, DeadlockError | CapacityError) for e in self._engine.errors):
            self._knots = diagnosis.wait_cycles(view, view.waits)
        for counts in (*seen["tasks"].values(), *seen["channels"].values()):
            counts["rate"] = 0.0
        self._last, self._failures = seen, []

    async def end(self, reason: Reason | None) -> None:
        try:
            self.halt()
        finally:
            self.close()

    def _infos(self) -> list[WorkerInfo]:
        return [] if self._workers is None else self._workers.infos()

    def _samples(self) -> list[WorkerSample]:
        return [worker.sample for worker in self._infos() if worker.sample is not None]

    def _reported_details(self, name: str) -> dict[str, Any]:
        """Until its worker has told, nothing: the fields here are those from before the run."""
        reported = (sample.actors[name] for sample in self._samples() if name in sample.actors)
        return next(reported, {"seconds": None, "parameters": [], "where": None})

    def _take_last_samples(self, seen: dict[str, Any]) -> None:
        """Workers halt after the driver has, or before it with a failure."""
        assert self._workers is not None
        seen["modes"] |= self._workers.modes()
        for sample in (sample for sample in self._samples() if sample.final):
            for name, task in sample.tasks.items():
                seen["tasks"][name] = task | {"worker": seen["tasks"][name]["worker"]}
            seen["channels"] |= sample.channels
            knots = (f for f in sample.findings if f["kind"] in ("deadlock", "failure"))
            if new := [knot for knot in knots if knot["channels"] and knot not in self._knots]:
                self._knots, self._failures = [*self._knots, *new], []

    def _take_samples(self, counts: _Counts) -> None:
        """A worker's own averages do not jump with the arrival of its reports."""
        for sample in self._samples():
            for name, task in sample.tasks.items():
                counts.tasks[name] |= {"rate": task["rate"], "busy": task["busy"]}
            for name, channel in sample.channels.items():
                counts.channels[name] |= {key: channel[key] for key in ("rate", "initial_capacity")}

    def _index(self) -> None:
        """Names are slow to make, so they are made once for each revision."""
        schedulers = self._elaboration.schedulers
        self._schedulers = {task: s for s in schedulers for task in s.level.tasks}
        self._tasks = {task.name: task for task in self._schedulers}
        self._names = {channel: channel.name for channel in self._elaboration.channels}
        self._channels = {name: channel for channel, name in self._names.items()}
        self._revision = self._run.revision

    def _changed(self, tasks: list[Task]) -> None:
        if not self._closed:
            self._taps.follow(set(self._elaboration.channels))

    def _entity(self, name: str) -> Entity:
        self._follow()
        found = self._model[name] if name else self._model
        if not isinstance(found, Entity):
            raise UnknownName(f"{name!r} is a port, not an actor.")
        return found

    def _follow(self) -> None:
        if self._revision != self._run.revision:
            self._index()

    def _status(self) -> str:
        if errors := self._engine.errors:
            if all(isinstance(error, KeyboardInterrupt) for error in errors):
                return "stopped"
            return "deadlock" if all(isinstance(e, DeadlockError) for e in errors) else "failed"
        if self._last is not None:
            return self._run.reason or "stopped"
        return "paused" if self._run.paused else "running"

    def _failed(self) -> list[Finding]:
        errors = [error for error in self._engine.errors if isinstance(error, Exception)]
        self._failures += (
            diagnosis.failure(e, self._knots) for e in errors[len(self._failures) : 8]
        )
        return self._failures

    def _state(self, task: Task, scheduler: Scheduler, running: Task | None) -> str:
        return task.outcome or ("running" if task is running else scheduler.state(task))

    def _place(self, task: Task, state: str | None) -> places.Place | None:
        in_the_loop = threading.get_ident() == self._profiler.loop_thread
        if state == "running" and not in_the_loop:
            return places.running_place(self._profiler.loop_thread)
        if state == "external" and task.fiber is None and in_the_loop and not self._run.done:
            outer = task  # its `fire` is awaited by the task that runs its level
            while outer.fiber is None and outer.level.owner is not None:
                outer = outer.level.owner
            if outer.fiber is not None:
                return places.waiting_place(outer)
            name = f"{self._run.top.level.name} (director)"
            ours = (info.coro for info in anyio.get_running_tasks() if info.name == name)
            return places.suspended_place(next(ours, None))
        return None if task.actor is None else places.waiting_place(task)

    def _look(self) -> tuple[dict[str, Any], View]:
        self._follow()
        now, history = perf_counter(), self._history
        while len(history) > 1 and history[1].at <= now - _WINDOW_SECONDS:
            history.popleft()
        counts = _Counts(now, {}, {}, self._profiler.seconds.copy())
        before = history[0] if history else counts
        view = View(counts.tasks, counts.channels, {}, self._names, self._tasks, [])
        self._count_tasks(view, counts, before)
        self._count_channels(view, counts, before)
        self._take_samples(counts)
        if not history or now - history[-1].at > _WINDOW_SECONDS / 8:
            history.append(counts)
        schedulers = self._elaboration.schedulers
        machines = (s for s in schedulers if isinstance(s, ModalScheduler))
        seen = {
            "version": self._revision,
            "time": self._run.top.timeline.seconds,
            "lag": None if self._engine.outside.pacer is None else lags(self._elaboration)[0],
            "uptime": now - self._began,
            "tasks": counts.tasks,
            "channels": counts.channels,
            "modes": {s.machine.lowlevel.path: s.current.name for s in machines}
            | ({} if self._workers is None else self._workers.modes()),
            "workers": {worker.name: {"node": worker.node} for worker in self._infos()},
            "findings": self._diagnose(view, now) if before is not counts else [],
        }
        return seen, view

    def _count_tasks(self, view: View, counts: _Counts, before: _Counts) -> None:
        span, running = counts.at - before.at, self._profiler.running()
        for task, scheduler in self._schedulers.items():
            name, state = task.name, self._state(task, scheduler, running)
            waits = scheduler.blocked_on(task) if state in ("reading", "writing") else []
            waits = [c for c in map(self._real, waits) if c in self._names] if waits else waits
            if waits:
                view.waits[task] = waits
            firings, earlier = firings_of(task, scheduler), before.tasks.get(name)
            fired = max(firings - (earlier["firings"] if earlier else 0), 0)
            spent = counts.seconds.get(name, 0.0) - before.seconds.get(name, 0.0)
            share = min(spent / span, 1.0) if span > _SHORTEST_WINDOW else 0.0
            counts.tasks[name] = {
                "state": state,
                "worker": worker_of(task),
                "fused": task.fused,
                "firings": firings,
                "rate": fired / span if span else 0.0,
                "busy": share if task.stand_in is None else None,
                "waiting_on": [self._names[channel] for channel in waits],
            }

    def _real(self, channel: Channel) -> Channel | None:
        """Under a director with instants, a process waits on an inbox in its channel's place."""
        return channel if channel in self._names else channel.target.channel

    def _count_channels(self, view: View, counts: _Counts, before: _Counts) -> None:
        span = counts.at - before.at
        for scheduler in self._elaboration.schedulers:
            for channel in scheduler.level.channels:
                name, size, sent = self._names[channel], scheduler.size(channel), channel.sent
                earlier = before.channels.get(name, _UNUSED)
                first = earlier.get("initial_capacity")
                if first != channel.capacity:
                    first = _first_capacity(channel, scheduler)
                if size > earlier["size"] or channel.dropped > earlier["dropped"]:
                    view.growing.append(channel)
                counts.channels[name] = {
                    "size": size,
                    "capacity": channel.capacity,
                    "initial_capacity": first,
                    "high_water": max(channel.high_water, size, min(sent, 1)),
                    "sent": sent,
                    "rate": max(sent - earlier["sent"], 0) / span if span else 0.0,
                    "dropped": channel.dropped,
                }

    def _diagnose(self, view: View, now: float) -> list[Finding]:
        networks = (s for s in self._elaboration.schedulers if isinstance(s, PNScheduler))
        found = diagnosis.wait_cycles(view, [task for s in networks for task in s.streams.stuck])
        hogs = self._profiler.hogs.copy().items()
        recent = {n: h for n, h in hogs if now - h.seen < _HOG_MEMORY_SECONDS and n in view.tasks}
        found += diagnosis.hogs(recent)
        found += diagnosis.of_workers(self._infos(), found, now)
        moving = not (self._engine.rest.held or self._engine.errors)
        if (bottleneck := self._bottleneck.find(view, now, moving)) is not None:
            found.append(bottleneck)
        return [*found, *diagnosis.growth(view)]


def _first_capacity(channel: Channel, scheduler: Scheduler) -> int:
    """Worked out, not remembered, since a channel may grow before anyone looks."""
    if isinstance(scheduler, PNScheduler):
        planned = channel.requested_capacity or settings(channel.target.task).capacity
        if channel.target.task is scheduler.level.exit:
            planned = max(
                planned, scheduler.level.composite.lowlevel.ports[channel.target.name].rate
            )
    elif isinstance(scheduler, SDFScheduler):
        planned = max(
            scheduler.schedule.capacities.get(channel, 1), channel.requested_capacity or 1
        )
    else:
        return channel.capacity
    return min(max(planned, len(channel.initial) + len(channel.source.initial)), channel.capacity)
