"""Stopping gently: the sources stop, and what is in flight is delivered."""

from __future__ import annotations

from typing import Any

from ptasync.actors.routing import Merge
from ptasync.directors.continuous import has_solver
from ptasync.directors.metronome import Periodic
from ptasync.directors.outside.gateway import Gateway
from ptasync.directors.pn.live import Barrier
from ptasync.directors.pn.remote import Remote
from ptasync.kernel import graph
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import listing
from ptasync.kernel.time import FAR
from ptasync.lowlevel import Fiber, Tag, Task
from ptasync.runtime.snapshot import Snapshot


class Drain:
    """`press` may be called at any moment, and `is_over` is asked between instants."""

    def __init__(self, elaboration: Elaboration, remote: Remote) -> None:
        self._remote = remote
        self._elaboration = elaboration
        self._engine = elaboration.engine
        self._outside = elaboration.engine.outside
        self._told: set[Task] = set()
        self._dismissed = False
        self._horizon: int | None = None
        self._rounds = 0
        self._timed: set[Task] = set()  # seen to wait for a time
        self._perpetual = any(
            s.continuous
            or s.endless
            or has_solver(s.level)
            or s.timeline.polled
            or isinstance(s.level.director, Periodic)
            for s in elaboration.schedulers
        )

    def press(self) -> None:
        """Stop the sources that run by themselves."""
        for fiber in self._outside.sources():
            self._stop_listening(fiber)
        for task in self._remote_sources():
            self._remote.cease(task)
            if _is_server(task):
                self._outside.muted.add(task)
        if self._engine.deferred is None:
            self._stop_network_sources()
        self._outside.wake()

    def _remote_sources(self) -> list[Task]:
        return [t for t in self._remote.outside() if t.is_source and t not in self._outside.muted]

    def cease(self, fiber: Fiber) -> None:
        """On a worker: stop a source that the driver has picked."""
        if not fiber.outside:
            self._stop_after_its_token(fiber)
        elif fiber.task not in self._outside.muted:
            self._stop_listening(fiber)

    def _stop_listening(self, fiber: Fiber) -> None:
        task = fiber.task
        gateway = self._outside.gateways.get(task)
        on_drain = None if task.actor is None else task.actor.lowlevel.traits.on_drain
        if on_drain is not None and on_drain():
            return  # it holds tokens that it has accepted, and ends after them
        if not task.channels_in():
            if isinstance(gateway, Gateway):
                gateway.last_call = True
                self._told.add(task)
            self._stop_after_its_token(fiber)
        elif _is_server(task):
            # A server: it takes no more requests, and stays to write the replies.
            self._outside.muted.add(task)
            for port in task.outputs:
                Barrier(port)
            for channel in task.channels_out() if gateway is None else ():
                channel.end()

    def _stop_after_its_token(self, fiber: Fiber) -> None:
        """A process that is held up in `send` has taken its token from somewhere."""
        task = fiber.task
        if task.stand_in is not None:
            self._remote.cease(task)
        elif not task.is_process or fiber.state() not in ("writing", "ready"):
            fiber.cancel()
        elif task not in self._told:
            self._told.add(task)
            for port in task.outputs:
                port.probe.add(lambda _: fiber.cancel())

    def _stop_network_sources(self) -> None:
        """A constant or a counter goes on while it feeds an actor that has real tokens to come."""
        tasks = self._outside.top.level.tasks
        open_ones = {_outermost(task) for task in self._outside.gateways}
        open_ones |= {_outermost(fiber.task) for fiber in self._outside.fibers}
        open_ones.update(self._remote.outside())
        groups = [
            group
            for group in graph.components(tasks, Task.readers)
            if {c.source.task for task in group for c in task.channels_in()} <= set(group)
        ]
        real = [g for g in groups if any(t.is_process or t.requests or t.inner for t in g)]
        self._timed.update(task for group in real for task in group)
        fed = graph.reachable([t for t in tasks if t in self._timed], Task.readers)
        for group in groups:
            if open_ones.isdisjoint(group) and (group in real or not _is_needed(group, set(fed))):
                for task in group:
                    if task.fiber is not None and task.fiber.alive:
                        self._stop_after_its_token(task.fiber)

    def is_over(self, tag: Tag | None) -> bool:
        outside = self._outside
        if not self._dismissed:
            self._dismissed = True
            self.dismiss_timed_sources()
            if self._remote.dismiss_timed_sources():
                return False
        self.press()
        if self._remote.owes_an_answer():
            return False
        now = outside.top.timeline.ticks
        gateways: list[Any] = list(outside.gateways.values())
        flowing = (o.in_flight and o.route.opening(now) is not None for o in gateways)
        listening = [f.task for f in outside.sources() if not self._is_cut_off(f.task)]
        listening += self._remote_sources()
        if any(flowing) or (listening and (tag is None or outside.pacer is not None)):
            return False
        if tag is None:
            return True
        return self._perpetual and not self._awaits_a_round() and self._is_past_the_horizon(tag[0])

    def _awaits_a_round(self) -> bool:
        endless = (s for s in self._elaboration.schedulers if s.endless and not s.finished)
        running = (s for s in endless if s.level.owner is None or s.level.owner.outcome is None)
        return any(s.size(c) and not c.abandoned for s in running for c in s.level.channels)

    def _is_cut_off(self, task: Task) -> bool:
        gateway = self._outside.gateways.get(task)
        now = self._outside.top.timeline.ticks
        return isinstance(gateway, Gateway) and gateway.route.opening(now) is None

    def dismiss_timed_sources(self) -> None:
        for scheduler in reversed(self._elaboration.schedulers):
            owner = scheduler.level.owner
            if owner is None and self._engine.deferred is None:
                return
            if owner is not None and (owner.outcome is not None or owner.stand_in is not None):
                continue
            for task in scheduler.level.tasks:
                own = task.actor is not None and not self._outside.is_outside(task)
                if own and task.outcome is None and not (task.channels_in() or task.always):
                    self._engine.probes.dismissal(task)
                    scheduler.dismiss(task)
            if owner is not None:
                scheduler.request_deadline()

    def _is_past_the_horizon(self, ticks: int) -> bool:
        """Ticks and solver steps never run out, so wait only for the times that actors ask for.

        A sampler asks for ever. But each round of waiting takes a token through one more timed
        actor, so there need be no more rounds than such actors.
        """
        top = self._outside.top
        if top.eager or (self._horizon is not None and ticks <= self._horizon):
            return False
        waits = self.waits() + self._remote.waits()
        self._timed.update(task for task, _ in waits)
        self._rounds += 1
        if not waits or self._rounds > len(self._timed) + 1:
            return True
        self._horizon = top.timeline.ticks + max(0, *(wait for _, wait in waits))
        return False

    def waits(self) -> list[tuple[Task, int]]:
        """The actors that have asked for a time, and the ticks until then."""
        return [
            (task, request[0] - task.timeline.ticks)
            for task in self._elaboration.tasks
            for request in task.requests
            if task.actor is not None and request[0] < FAR
        ]


def _is_server(task: Task) -> bool:
    return task in graph.reachable(task.readers(), Task.readers)


def cut_short(left: Snapshot) -> str:
    """What is lost if the run stops now."""
    queued = [f"{channel.size} at {channel.target}" for channel in left.channels if channel.size]
    busy = [name for name, task in left.tasks.items() if task.state not in ("done", "failed")]
    return (
        f"Tokens that are lost in channels: {listing(queued) or 'none'}. Whatever these actors "
        f"hold, such as open windows, is lost too: {listing(busy) or 'none'}. Give it more time "
        "with drain=SECONDS, --drain-timeout, or the timeout of stop()."
    )


def _is_needed(source: list[Task], fed: set[Task]) -> bool:
    """Whether real tokens, which come through the `fed` tasks, may yet wait for this source's.

    A merge waits for no one lane, so past it only the real tokens that join later count.
    """

    def merges(task: Task) -> bool:
        return task in fed and (isinstance(task.actor, Merge) or _has_merged(task, fed))

    direct = graph.reachable(source, lambda task: (t for t in task.readers() if not merges(t)))
    reached = graph.reachable(source, Task.readers)
    others = fed.difference(reached)
    return any(
        task in direct or any(c.source.task in others for c in task.channels_in())
        for task in fed.intersection(reached)
        if task.outcome is None and not merges(task)
    )


def _has_merged(task: Task, fed: set[Task]) -> bool:
    """Whether a process takes whichever input has a token, and has taken all the real ones."""
    real = [channel for channel in task.channels_in() if channel.source.task in fed]
    if not (task.is_process and real and all(c.ended and not c.buffer for c in real)):
        return False
    others = (channel for channel in task.channels_in() if channel not in real)
    if not (all(c.exhausted for c in real) or all(c.buffer for c in others)):
        return False  # it may hold the last real token, and wait for one to go with it
    return task.chooses


def _outermost(task: Task) -> Task:
    while task.level.owner is not None:
        task = task.level.owner
    return task
