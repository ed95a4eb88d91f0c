"""Runs a process network: at the top until it ends, nested until it is quiet."""

from __future__ import annotations

from collections import Counter
from time import perf_counter
from typing import Any, Protocol

import anyio

from ptasync.directors import saving
from ptasync.directors.pn.changing import PNRefit
from ptasync.directors.pn.deadlock import Search, grow, settings
from ptasync.directors.pn.holding import Hold
from ptasync.directors.pn.live import OpenNetwork, Relay
from ptasync.directors.pn.reactor import Reactor
from ptasync.directors.pn.remote import Remote
from ptasync.directors.pn.streams import Streams
from ptasync.kernel.backend import Waker
from ptasync.kernel.errors import CapacityError, Error, ModelError, ZenoError, listing
from ptasync.kernel.fiber import InlineFiber
from ptasync.kernel.port import Input
from ptasync.kernel.rest import PartialRest
from ptasync.kernel.subtasks import settle
from ptasync.lowlevel import (
    Abort,
    Channel,
    Fiber,
    Level,
    Pool,
    Reason,
    Refit,
    Saved,
    Scheduler,
    Task,
    TaskState,
)

# While some tasks are awake, deadlock among the others is looked for on a timer, in seconds.
_SOONEST, _LATEST = 0.001, 0.05
_LATEST_WHEN_OPEN = 0.25  # each search delays some token that the world is waiting for
# A knot that only a subtask keeps open is looked at again ever more rarely, down to this.
_RAREST = 2.0


class Shortcuts(Protocol):
    """An optimiser, which may hold reactors back where they could go on."""

    def attach(self, reactor: Reactor, task: Task) -> None: ...

    def forget(self) -> None: ...

    def let_go(self, quiet: bool) -> bool:
        """Let those go on that the network may be waiting for. True if there were any."""


class PNScheduler(Scheduler):
    """Gives each task a fiber, and steps in only when tasks block for good or wait for time."""

    runs_processes = runs_outside_actors = True
    streaming = True
    has_instants = False
    saved = ("deadlocked",)

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.pool = Pool(level.engine)
        self.streams = Streams(level)
        self.network: OpenNetwork  # at the top
        self.relays: dict[Task, Relay] = {}  # nested
        self.shortcuts: Shortcuts | None = None
        self.remote = Remote()
        self.alive = 0
        self.deadlocked = False
        self.launched = False
        self._suspicion = Waker()
        self._doubtful: set[Fiber] = set()
        self._reconsidering = False
        self._watching = False
        self._firing = False
        self.gathering: set[Task] = set()  # due, and waiting for tokens of the same time
        self._admitted: Counter[Channel] = Counter()
        self._moved_before: list[int] | None = None
        self._results: list[list[Any]] | None = None  # of this instant, once it has been run
        for channel in level.channels:
            self.open_channel(channel)

    def open_channel(self, channel: Channel) -> None:
        director = settings(channel.target.task)
        channel.reset(channel.requested_capacity or min(director.capacity, director.max_capacity))
        if channel.target.task is self.level.exit:  # it must hold what one firing hands out
            rate = self.level.composite.lowlevel.ports[channel.target.name].rate
            channel.capacity = max(channel.capacity, rate)
        if channel.capacity > director.max_capacity:
            raise ModelError(
                f"{channel.name} needs room for {channel.capacity} tokens, but max_capacity is "
                f"{director.max_capacity}. Raise max_capacity."
            )

    async def start(self) -> None:
        level = self.level
        self.pool = Pool(self.engine, gated=level.owner is None)
        self.pool.on_end, self.pool.on_suspect = self._ended, self._suspicion.wake
        self.streams = Streams(level)
        self.launched, self._results = False, None
        self._admitted.clear()
        self.gathering.clear()
        for channel in level.channels:
            self.open_channel(channel)
            channel.target.read_from(channel)
        for task in level.tasks:
            task.fiber = None
            for port in task.outputs:
                port.tokens.clear()  # a mode's reset may have caught it halfway through a firing
                port.send_into(port.channels)
        await super().start()
        self.relays = {}
        if level.owner is None:
            self.network = OpenNetwork(self, self.pool)
        for task in level.tasks:
            if level.owner is not None and task.outcome is None:
                self.add_relay(task)
        self.eager = True
        self.timeline.microstep = max(self.timeline.microstep, 0)

    def add_relay(self, task: Task) -> None:
        if task not in self.relays and self.engine.outside.is_outside(task):
            most = self.level.director.iterations
            limited = most is not None and self.streams.is_source(task)
            self.relays[task] = Relay(task, most if limited else None)

    def _launch(self, resumed: bool = False) -> None:
        tasks = self.level.tasks
        self.launched = self.running = True
        self.alive = 0
        for task in tasks:
            if task.outcome is None:
                self.launch(task, resumed)
        for task in tasks:
            if task.outcome is not None:
                self.streams.finished(task)
        if not self._watching:
            self._watching = True
            self.engine.group.start_soon(self._watch, name=f"{self.level.name} (deadlock watch)")

    def launch(self, task: Task, resumed: bool = False) -> None:
        """Set a task going."""
        most = self.level.director.iterations
        limit = most if most is not None and self.streams.is_source(task) else None
        actor: Any = task.actor
        self.alive += 1
        if task.stand_in is not None:
            task.fiber, task.stand_in.pool = task.stand_in, self.pool
            return
        if not task.is_process:
            reactor = Reactor(task, limit, self.gathering)
            self.pool.fiber(task, reactor.run, not task.suspends)
            if self.shortcuts is not None:
                self.shortcuts.attach(reactor, task)
            return
        if not self.engine.outside.is_outside(task):
            self.pool.fiber(task, task.operations.run, actor.inline)
        elif self.level.owner is None:
            self.network.launch(task)
        else:
            self.add_relay(task)
            return
        if limit is not None:
            self.streams.limit(task, limit, resumed)

    def wants_attention(self) -> bool:
        """Whether a quiet network has more to see to than the passing of time."""
        return bool(self.gathering) or self.alive == len(self.streams.stuck)

    def dismiss(self, task: Task) -> None:
        if task.fiber is not None:
            task.fiber.cancel()
            self.eager = True

    def _ended(self, fiber: Fiber) -> None:
        # After a failure the streams stay open: readers must not take a part for the whole.
        self.alive -= 1
        if fiber.task.outcome == "done" and not self.engine.stopping:
            self.streams.finished(fiber.task)
            if fiber.task.firings == self.level.director.iterations:
                self.streams.limited |= self.streams.is_source(fiber.task)

    async def run(self) -> Reason:
        try:
            reason = await self._run()
            if self.engine.outside.fibers:
                await self.engine.outside.flush(reason, self.pool.drain)
            return reason
        finally:
            self._refuse_timeouts()

    def _refuse_timeouts(self) -> None:
        """A timeout in an inline process is really on this task, and must be left from here."""
        fibers = (task.fiber for task in self.level.tasks)
        timed = [f for f in fibers if isinstance(f, InlineFiber) and f.holds_timeout()]
        for fiber in timed:
            fiber.refuse_foreign_await()
        if timed:
            raise Abort

    async def _run(self) -> Reason:
        engine, pool = self.engine, self.pool
        if not self.launched:  # one that was loaded has been
            self._launch()
        while True:
            await self.network.give_turns()
            await self._run_until_blocked(patient=False)
            if self.alive == len(self.streams.stuck):
                if self.deadlocked:
                    return "deadlock"
                return "limit" if self.streams.limited else "finished"
            if engine.outside.live:
                if (reason := await self.network.proceed()) is not None:
                    return reason
                continue
            tag = self.timeline.earliest()
            if tag is None or engine.rest.waiting:
                await pool.waker.wait(engine.backend)
                continue
            if self.past_the_end(tag[0]):
                return "limit"
            await engine.rest.between_instants()
            if (
                not (pool.ready or pool.awake or engine.outside.live)
                and tag == self.timeline.earliest()
            ):
                self.timeline.advance(*tag)
                self.wake_due()

    async def _run_until_blocked(self, patient: bool) -> None:
        """Run until no task can go on, whatever the channels' capacities."""
        pool = self.pool
        while True:
            await pool.drain()
            if pool.forked and (patient or self.timeline.earliest() is not None):
                await settle(pool)
            if self.engine.errors:
                raise Abort
            if self.shortcuts is not None and self.shortcuts.let_go(quiet=True):
                continue
            if pool.suspects:
                self.search()
            elif self.gathering and not self.engine.rest.waiting:
                # One at a time, upstream first: what one sends, the next must see.
                task = max(self.gathering, key=self.streams.height)
                self.gathering.remove(task)
                task.due = True
                if task.fiber is not None:
                    task.fiber.wake()
            else:
                return

    def new_search(self) -> Search:
        return Search(self.pool, self.streams)

    def search(self) -> bool:
        search = self.new_search()
        search.run()
        self.deadlocked |= search.deadlocked
        if search.doubtful and not self._reconsidering:
            self._reconsidering = True
            self.engine.group.start_soon(self._reconsider, name=f"{self.level.name} (subtasks)")
        self._doubtful.update(search.doubtful)
        return search.changed

    async def _reconsider(self) -> None:
        """Neither backend tells when a subtask ends or starts to wait for its children."""
        pause = 10 * _SOONEST
        while self._doubtful and not self.engine.errors:
            await anyio.sleep(pause)
            fibers, self._doubtful = self._doubtful, set()
            self.pool.suspects += [fiber for fiber in fibers if fiber.alive]
            try:
                changed = not self.engine.errors and self.search()
            except Error as error:
                self.engine.fail(error)
                return
            if changed:
                self.pool.waker.wake()
            pause = 10 * _SOONEST if changed else min(2 * pause, _RAREST)
        self._reconsidering = False

    async def _watch(self) -> None:
        """Look for deadlock in one part of the model while another part runs or waits."""
        pause = _SOONEST
        while not self.engine.errors:
            if not (self.pool.suspects or self._firing):
                await self._suspicion.wait(self.engine.backend)
            await anyio.sleep(pause)
            began = perf_counter()
            try:
                if self._firing:
                    self._check_burst()
                changed = not self.engine.errors and self.search()
                if self.shortcuts is not None:
                    self.shortcuts.let_go(quiet=False)
            except Error as error:
                self.engine.fail(error)
                return
            if changed:
                self.pool.waker.wake()
            # Searching takes at most a fiftieth of the time, unless it keeps finding something.
            cost = perf_counter() - began
            latest = _LATEST_WHEN_OPEN if self.engine.outside.fibers else _LATEST
            pause = _SOONEST if changed else max(min(2 * pause, latest), 50 * cost)

    def wake_due(self) -> list[Task]:
        due = self.timeline.take_due()
        for task in due:
            task.due = not task.is_process
            if task.fiber is not None and task not in self.relays:
                task.fiber.wake()
        return due

    async def fire(self) -> None:
        """Tokens cannot be taken back, so an instant is run once, and never as a trial."""
        if self.timeline.trial:
            return
        if self._results is None:
            if not self.launched:
                self._launch()
            for port in self.level.inputs:
                for token in port.values:
                    self._admit(port, token)
            self.wake_due()
            self._firing, self._moved_before = True, None
            self._suspicion.wake()
            if self.relays:
                await self._exchange()
            else:
                await self._run_until_blocked(patient=True)
            self._firing = False
            self._results = [self._take(port.inside, port.rate) for port in self.level.outputs]
        for output, tokens in zip(self.level.outputs, self._results, strict=True):
            output.tokens.extend(tokens)

    async def _exchange(self) -> None:
        """Run until quiet, with outside processes served before and after."""
        for relay in self.relays.values():
            await relay.let_in()
        moved = True
        while moved:
            await self._run_until_blocked(patient=True)
            moved = False
            for task, relay in list(self.relays.items()):
                moved |= await relay.let_out()
                if task.outcome is not None:
                    del self.relays[task]
                    self.alive -= 1
                    self.streams.finished(task)

    def _admit(self, port: Any, token: Any) -> None:
        for channel in port.inside.channels:
            if channel.abandoned or channel.ended:
                continue
            if channel.full and not grow(channel):
                raise CapacityError(
                    f"{channel.name} is full at {channel.capacity} tokens: {self.level.name!r} "
                    "gets tokens faster than it takes them or hands its results on."
                )
            channel.put(token)
            self._admitted[channel] += 1
            if self._admitted[channel] == self.level.director.iterations:
                channel.end()

    def _take(self, port: Input[Any], most: int) -> list[Any]:
        queue = port.queue
        return [queue.take() for _ in range(min(most, len(queue.buffer)))]

    def _check_burst(self) -> None:
        """Counting starts at the first look, so that a short firing pays nothing for it."""
        tasks = self.level.tasks
        counts = [sum(c.sent for c in task.channels_out()) or task.firings for task in tasks]
        if self._moved_before is None:
            self._moved_before = counts
        moved = [now - before for now, before in zip(counts, self._moved_before, strict=True)]
        if sum(moved) > settings(self.level.entry).max_burst:
            busy = [task.name for task, count in zip(tasks, moved, strict=True) if count]
            raise ZenoError(
                f"the process network {self.level.name!r} never goes quiet, so its firing at time "
                f"{self.timeline.seconds} cannot end. Still running: {listing(busy)}. Make its "
                "sources wait for an input or sleep, or raise max_burst."
            )

    def postfire(self) -> None:
        # Firings are not counted: `iterations` limits the tokens of sources and inputs.
        self._results = None
        exits = [port.queue for port in self.level.exit.inputs if port.connected]
        self.eager = any(q.buffer for q in exits) or bool(self.pool.ready or self.pool.awake)
        self.finished = not (self.eager or self.alive) and all(queue.ended for queue in exits)

    def end_input(self, port: Any) -> None:
        for channel in port.inside.channels:
            channel.end()
        self.eager = True

    def state(self, task: Task) -> TaskState:
        if task.fiber is None:
            return "ready"
        state = task.fiber.state()
        return "running" if state == "external" and task.inner is not None else state

    def firings(self, task: Task) -> int:
        """A process has fired as often as its busiest port has moved a token."""
        if not task.is_process:
            return task.firings
        taken = (
            c.sent + len(c.initial) + len(c.source.initial) - len(c.buffer) - c.dropped
            for c in task.channels_in()
        )
        return max((*taken, *(channel.sent for channel in task.channels_out())), default=0)

    def at_rest(self) -> bool:
        fibers = (task.fiber for task in self.level.tasks if task.fiber and task.fiber.alive)
        still = self.launched and all(f.waits() or f.state() != "ready" for f in fibers)
        return still and self.remote.at_rest()

    def is_still(self) -> bool:
        fibers = (t.fiber for t in self.level.tasks if not t.is_process and t.fiber is not None)
        return self.at_rest() and all(fiber.waits() or not fiber.alive for fiber in fibers)

    def hold_part(self) -> PartialRest:
        return Hold(self)

    def catch_up(self) -> None:
        self.network.move_on()

    def expects_events(self) -> bool:
        return any(
            t.is_source and t not in self.engine.outside.muted for t in self.remote.outside()
        )

    def save(self) -> Saved:
        """Who has finished is saved. What follows from that, launching works out again."""
        saved, reactors, firings = super().save(), {}, {}
        for task in self.level.tasks:
            if (reactor := Reactor.of(task)) is not None:
                reactors[task.name] = reactor.save()
                if reactor.alarm is not None and reactor.alarm in task.requests:
                    saved["requests"][task.name].remove(reactor.alarm[:3])
            if reactor is not None and reactor.in_a_firing:
                firings[task.name] = saving.save_firing(task)
            elif not task.is_process and task.actor is not None and task.outcome is None:
                firings[task.name] = {port.name: list(port.tokens) for port in task.outputs}
        return saved | {
            "reactors": reactors,
            "firings": firings,
            "outposts": {task.name: relay.gateway.save() for task, relay in self.relays.items()},
            "launched": self.launched,
            "quiet": not (self.pool.ready or self.pool.awake),
            "limited": self.streams.limited,
            "results": self._results,
            "admitted": {channel.name: count for channel, count in self._admitted.items()},
        }

    def load(self, saved: Saved) -> None:
        super().load(saved)
        self._results, self.streams.limited = saved["results"], saved["limited"]
        for channel in self.level.channels:
            self._admitted[channel] = saved["admitted"].get(channel.name, 0)
            channel.source.reroute()  # it may have been abandoned
        for task in self.level.tasks:
            saving.load_firing(task, saved["firings"].get(task.name, {}))
        for task, relay in list(self.relays.items()):
            if task.outcome is None:
                relay.gateway.load(saved["outposts"][task.name])
            else:
                del self.relays[task]
        self.eager |= bool(self.relays)  # they start in the next firing

    async def revive(self, saved: Saved) -> bool:
        if not saved["launched"] or self.launched:
            return False
        self._launch(resumed=True)
        for task in self.level.tasks:
            if (reactor := Reactor.of(task)) is not None and task.name in saved["reactors"]:
                reactor.load(saved["reactors"][task.name])
        if self.level.owner is not None and saved["quiet"]:
            await settle(self.pool)
        return bool(self.relays)

    def refit(self) -> Refit:
        return PNRefit(self)
