"""A worker's part: it runs its actors, and leaves time, and what spans workers, to the driver."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic, perf_counter
from typing import Any

import anyio

from ptasync.cluster import shipping
from ptasync.cluster.deadlock import InnerSearch
from ptasync.cluster.forwarding import TokenForwarder
from ptasync.cluster.messages import Failure, Item, Message
from ptasync.cluster.part import Part
from ptasync.cluster.placement import DRIVER
from ptasync.cluster.status import Status, ViewMaker
from ptasync.directors.pn.deadlock import Search
from ptasync.directors.pn.live import Barrier
from ptasync.kernel.fiber import HostFiber
from ptasync.kernel.subtasks import Subtasks
from ptasync.lowlevel import Channel, Fiber, Reason
from ptasync.runtime.drain import Drain
from ptasync.runtime.options import Options
from ptasync.runtime.runner import Runner
from ptasync.runtime.starting import conduct, elaborate

_STILL_SECONDS = 0.01  # without traffic, before it says that it is quiet
_REPORT_SECONDS = 0.25  # between two reports of a part that is busy, or that the world may wake
_ANSWER_SECONDS = 0.005  # until a busy part reports after an order, and between two drain steps
_LONGEST_PAUSE = 0.1  # between two looks at tasks that are not quiet


@dataclass
class Assignment:
    """All that a worker needs to know."""

    number: int
    model: bytes
    owners: list[int]
    places: list[str]
    options: Options
    backend: str
    held: bool
    tapped: list[str]
    part_type: type[WorkerPart]
    saved: Any = None  # what a run with checkpoints adds
    watched: bool = False  # by an inspector


class WorkerPart(Part):
    def __init__(
        self, run: Runner, assignment: Assignment, post: Callable[[int, Message], None]
    ) -> None:
        super().__init__(run, assignment.number, assignment.owners, assignment.places)
        self._post = post
        self._orders = 0
        self._reported: Status | None = None
        self._report_at = self._traffic_at = 0.0
        self._traffic = -1
        self._drain: Drain | None = None
        self._go = anyio.Event()
        self.sent_results = False
        self._timed = False
        self._forwarder = TokenForwarder(self)
        self._forwarder.tap(assignment.tapped)
        self.top.new_search = partial(InnerSearch, self)  # type: ignore[method-assign]
        self.engine.probes.growth.add(self._grew)
        if assignment.held:
            self.engine.rest.hold(self)
        self._views = ViewMaker(self)
        if assignment.watched:
            self._views.watch()

    def post(self, receiver: int, message: Message) -> None:
        self._post(receiver, message)

    async def prepare(self) -> None:
        self.engine.group.start_soon(self._await_the_driver)

    async def _await_the_driver(self) -> None:
        """Its first message says that all the model's actors are initialized, or never will be."""
        while (first := next(filter(_is_first_order, list(self.inbox)), None)) is None:
            await self._waker.wait(self.engine.backend)
        if any(item[0] == "stop" for item in first.items):
            self.run.stop()
        else:
            self._go.set()

    async def begin(self) -> None:
        self.send(DRIVER, [("ready",)])
        await self._go.wait()
        await super().begin()
        self.top.pool.awake += 1  # for good: only the driver can tell that all are quiet

    def is_urgent(self) -> bool:
        away = sum(task.stand_in is not None and task.outcome is None for task in self.tasks)
        done = self.top.alive - len(self.top.streams.stuck) <= away
        return self._timed or done or super().is_urgent()

    def read(self, message: Message) -> None:
        timeline = self.top.timeline
        if message.now > (timeline.ticks, timeline.microstep):
            timeline.ticks, timeline.microstep = message.now
            self._timed = True
            self.top.wake_due()
        super().read(message)

    def flush(self, everything: bool) -> float:
        if (heard := self._forwarder.take()) is not None:
            self.write(DRIVER, "forwarded", heard)
        return super().flush(everything)

    def do_own_work(self) -> float:
        now, traffic = monotonic(), sum(self.sent) + sum(self.received)
        if traffic != self._traffic:
            self._traffic, self._traffic_at = traffic, now
        still = self.is_urgent() or now >= self._traffic_at + _STILL_SECONDS
        quiet = still and self._is_quiet()
        engine = self.engine
        if quiet or now >= self._report_at or (engine.rest.held and self._has_come_to_rest()):
            # Tasks at the gate have work to do at this instant, so time must not move on.
            self._report(quiet and not (engine.rest.waiting or engine.concluding))
        if quiet:
            return _REPORT_SECONDS
        if not still:
            return _STILL_SECONDS
        # Nothing tells it when its tasks go quiet. Looking delays that news by a fraction at most.
        return min((now - self._traffic_at) / 8, _LONGEST_PAUSE)

    def _has_come_to_rest(self) -> bool:
        last = self._reported
        told = last and last.at_rest and (last.sent, last.received) == (self.sent, self.received)
        return not told and self.top.at_rest()

    def _is_quiet(self) -> bool:
        """Whether none of its tasks can go on until another part, or the world, lets it."""
        top, pool = self.top, self.top.pool
        if pool.ready or pool.awake > 1 or self.engine.errors:
            return False
        if any(fiber.runnable for fiber in self.engine.outside.fibers):
            return False
        if top.shortcuts is not None and top.shortcuts.let_go(quiet=True):
            return False
        if pool.forked and self.is_urgent() and not all(map(Subtasks().all_parked, pool.forked)):
            return False
        if pool.suspects:
            top.search()
        return not (pool.ready or pool.awake > 1 or pool.suspects)

    def _report(self, quiet: bool) -> None:
        began = perf_counter()
        self.flush(everything=True)
        if (status := self._status(quiet)) != self._reported:
            self._reported = status
            items: list[Item] = [("status", status)]
            if self._drain is not None:
                inner = [(t.name, ticks) for t, ticks in self._drain.waits() if t.level.owner]
                items.append(("waits", inner))
            self.send(DRIVER, items)
        self._report_at = monotonic() + max(_REPORT_SECONDS, 50 * (perf_counter() - began))

    def _status(self, quiet: bool) -> Status:
        top, at_rest = self.top, self.top.at_rest()
        own = [task for task in self.tasks if task.stand_in is None]
        seen = self._views.view()
        search, subtasks = Search(top.pool, top.streams), Subtasks()
        blocked, may_go_on = {}, set()
        for task in own:
            waits, fiber = search.waits(task), task.fiber
            if waits is None or (isinstance(fiber, HostFiber) and not subtasks.all_parked(fiber)):
                continue
            if any(channel not in self.numbered for channel in waits):
                continue
            blocked[task.index] = [self.numbered[channel] for channel in waits]
            if isinstance(fiber, HostFiber):
                timeout = fiber.under_timeout()
                if timeout is None:  # asking has woken it, and it answers as it parks again
                    quiet = False
                    self.notify()
                if timeout is not False or subtasks.strays_at_work(fiber):
                    may_go_on.add(task.index)
        return Status(
            sent=self.sent[:],
            received=self.received[:],
            orders=self._orders,
            events=self.events(),
            quiet=quiet,
            at_rest=at_rest,
            limited=top.streams.limited,
            counts=self.counts(),
            blocked=blocked,
            may_go_on=may_go_on,
            requests={task.index: min(task.requests)[:2] for task in own if task.requests},
            gathering={task.index for task in top.gathering},
            exhausted={self.numbered[c] for t in own for c in t.channels_in() if c.exhausted},
            view=seen,
        )

    def _grew(self, channel: Channel) -> None:
        self.write(DRIVER, "grew", channel.name, channel.capacity)
        self.notify()

    def _on_go(self, sender: int) -> None:
        """It has been waited for."""

    def _on_order(self, sender: int) -> None:
        self._orders += 1
        self._report_at = min(self._report_at, monotonic() + _ANSWER_SECONDS)

    def _on_watch(self, sender: int) -> None:
        self._views.watch()

    def _on_tap(self, sender: int, names: list[str]) -> None:
        self._forwarder.tap(names)

    def _on_acknowledged(self, sender: int) -> None:
        self._forwarder.acknowledge()

    def _draining(self) -> Drain:
        self._drain = self._drain or Drain(self.run.elaboration, self.run.remote)
        self.engine.outside.ends_before = self._drain.is_over
        return self._drain

    def _on_cease(self, sender: int, index: int) -> None:
        drain = self._draining()

        async def insist(fiber: Fiber) -> None:
            while fiber.alive:
                drain.cease(fiber)
                await anyio.sleep(_ANSWER_SECONDS)

        if (fiber := self.tasks[index].fiber) is not None and fiber.alive:
            drain.cease(fiber)
            self.engine.group.start_soon(insist, fiber)

    def _on_dismiss(self, sender: int) -> None:
        self._draining().dismiss_timed_sources()

    def _on_due(self, sender: int) -> None:
        self.top.wake_due()

    def _on_wake(self, sender: int, index: int) -> None:
        task = self.tasks[index]
        if task in self.top.gathering and task.fiber is not None:
            self.top.gathering.remove(task)
            task.due = True
            task.fiber.wake()

    def _on_grow(self, sender: int, number: int, capacity: int) -> None:
        self.channels[number].grow(capacity)

    def _on_dry(self, sender: int, number: int) -> None:
        self.channels[number].end()
        self.channels[number].abandon()

    def _on_gate(self, sender: int, held: bool, step: bool) -> None:
        engine = self.engine
        engine.rest.moved = set() if step else None
        if held:
            engine.rest.hold(self)
        else:
            engine.rest.release(self)
        if step:
            engine.rest.open()

    def _on_stop(self, sender: int, reason: Reason | None, drained: bool) -> None:
        """Outside writers finish their work first, unless the run has been cut short."""

        async def stop() -> None:
            outside = self.engine.outside
            if reason is not None and (reason != "stopped" or drained):
                for port in (port for fiber in outside.sources() for port in fiber.task.outputs):
                    if reason == "limit":
                        Barrier(port)
                await outside.flush(reason)
            self.engine.concluding |= reason in ("finished", "limit", "deadlock")
            self.run.stop()

        self.send(DRIVER, [("stopping",)])
        self.engine.group.start_soon(stop)

    def halt(self) -> None:
        if not self._go.is_set():
            self.send(DRIVER, [("stopping",)])
        elif not (self.broken or self.engine.stopping):
            try:
                self.flush(everything=True)
            except Exception as error:
                self.engine.errors.append(error)

    async def end(self, reason: Reason | None) -> None:
        heard = self._forwarder.take()
        items: list[Item] = [] if heard is None else [("forwarded", heard)]
        for task in self.run.elaboration.tasks:
            if task.stand_in is None and task.initialized:
                items += shipping.results(task)
        failures = [Failure(error) for error in self.engine.errors]
        self.send(DRIVER, [*items, ("over", self._status(False), failures)])
        self.sent_results = True


def _is_first_order(message: Message) -> bool:
    return message.sender == DRIVER and message.number == 0


def serve(
    assignment: Assignment,
    post: Callable[[int, Message], None],
    opened: Callable[[WorkerPart], None],
) -> None:
    """Run a worker's part to its end, in the calling thread. Its errors go to the driver."""

    part: WorkerPart | None = None

    async def main() -> None:
        nonlocal part
        model = pickle.loads(assignment.model)
        run = Runner(elaborate(model, assignment.options), assignment.options)
        part = assignment.part_type(run, assignment, post)
        run.extensions.append(part)
        opened(part)
        async with conduct(run):
            await run.over.wait()
            run.reported = part.sent_results

    try:
        anyio.run(main, backend=assignment.backend)
    except BaseException as error:
        last: list[Item] = [("over", None, [Failure(error)])]
        if part is None:
            post(DRIVER, Message(assignment.number, 0, (0, 0), last))
        else:
            part.send(DRIVER, last)
