"""One process's share of a network, and its traffic with the others.

Every part has the whole top level, with a `StandIn` for each task that runs elsewhere. When a
task ends, all parts are told, and each works out for itself which of its own that stops.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any, cast

import anyio
import anyio.lowlevel
from ray.exceptions import RayError

from ptasync.cluster.channel_ends import Counts, Incoming, Outgoing
from ptasync.cluster.messages import Item, Message, Payload, pickles
from ptasync.directors.pn.deadlock import Search
from ptasync.directors.pn.scheduler import PNScheduler
from ptasync.kernel.backend import Waker
from ptasync.kernel.errors import Error, describe, excerpt
from ptasync.kernel.fiber import Wait
from ptasync.lowlevel import Channel, Fiber, Task, TaskState
from ptasync.runtime.extension import Extension
from ptasync.runtime.recovery import WorkerLostError
from ptasync.runtime.runner import Runner


class StandIn(Fiber):
    """The fiber of a task that runs elsewhere. To a local search it is never blocked."""

    def __init__(self, task: Task, part: Part, place: str) -> None:
        super().__init__(task, part.top.pool, anyio.sleep_forever)
        self.part = part
        self.place = place
        self.reported: TaskState = "ready"
        self.awaited: list[Channel] = []

    def park(self, on: Wait) -> Awaitable[None]:
        raise NotImplementedError

    def wake(self) -> None:
        self.task.due = False
        self.part.wake_remote(self.task)

    def waits(self) -> list[Wait]:
        return [None]

    def blocked_on(self) -> list[Channel]:
        return self.awaited

    def state(self) -> TaskState:
        return self.reported

    def cancel(self) -> None:
        """Its own part comes to the same conclusion."""

    async def close(self) -> None:
        """Its own part unwinds it."""


class Part(Extension):
    """`owners` has the number of the part that runs each task of the top level."""

    def __init__(
        self, run: Runner, number: int, owners: Sequence[int], places: Sequence[str]
    ) -> None:
        self.run, self.engine, self.number = run, run.engine, number
        self.top = cast("PNScheduler", run.top)
        self.tasks, self.channels = self.top.level.tasks, self.top.level.channels
        self.numbered = {channel: number for number, channel in enumerate(self.channels)}
        self.owners = dict(zip(self.tasks, owners, strict=True))
        self._places = places
        self.peers = [peer for peer in range(len(places)) if peer != number]
        self.ends: dict[int, Incoming | Outgoing] = {}  # by the channel's number
        self.sent = [0] * len(places)  # messages that may move a task, by part
        self.received = [0] * len(places)
        self.inbox: deque[Message] = deque()
        self._numbers = [0] * len(places)
        self._expected = [0] * len(places)
        self._early: dict[tuple[int, int], Message] = {}
        self._outgoing: defaultdict[int, list[Item]] = defaultdict(list)
        self._finished: list[Task] = []
        self._known_stuck: set[Task] = set()
        self._ended = 0
        self.broken = False  # tokens have been lost, so nothing that follows them may be sent
        self._flush_in = math.inf  # seconds for which it may keep back tokens or credit
        self._waker, self._notified = Waker(), False
        for task, owner in self.owners.items():
            if owner != number:
                task.stand_in = StandIn(task, self, places[owner])
        self.engine.probes.task_end.add(self._task_ended)

    def post(self, receiver: int, message: Message) -> None:
        raise NotImplementedError

    def do_own_work(self) -> float:
        """Do what this kind of part does besides traffic. Return the seconds it can wait."""
        raise NotImplementedError

    def wake_remote(self, task: Task) -> None:
        """The director has woken a task that runs elsewhere."""

    def is_urgent(self) -> bool:
        """Whether others are likely to be waiting for the whole network to be quiet."""
        timeline = self.top.timeline
        return timeline.earliest() is not None or self.engine.rest.held

    def arrive(self, message: Message) -> None:
        """Any thread may bring a message."""
        message.open()
        self.inbox.append(message)
        self._wake_from_thread()

    def notify(self) -> None:
        """Something has happened here that another part must hear of."""
        self._wake()

    def _wake(self) -> None:
        self._notified = True
        self._waker.wake()

    def _wake_from_thread(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.engine.backend.call_from_thread(self._wake)

    async def begin(self) -> None:
        for number, channel in enumerate(self.channels):
            writer, reader = self.sides(channel)
            if writer == self.number != reader:
                self.ends[number] = Outgoing(channel, reader, self.notify)
            elif reader == self.number != writer:
                self.ends[number] = Incoming(channel, writer, self.notify)
        self.engine.group.start_soon(self._serve, name="traffic between workers")

    def sides(self, channel: Channel) -> tuple[int, int]:
        """The parts of its writer and its reader. The model's own ports are the driver's."""
        return self.owners.get(channel.source.task, 0), self.owners.get(channel.target.task, 0)

    def crosses(self, channel: Channel) -> bool:
        writer, reader = self.sides(channel)
        return writer != reader

    def counts(self) -> dict[int, Counts]:
        return {number: end.counts() for number, end in self.ends.items()}

    def events(self) -> tuple[int, int]:
        """How many tasks it knows to have ended, and to be stuck."""
        return self._ended, len(self.top.streams.stuck)

    def write(self, receiver: int, *item: Any) -> None:
        self._outgoing[receiver].append(item)

    def send(self, receiver: int, items: list[Item]) -> None:
        """Post a message that is not counted as traffic."""
        timeline, number = self.top.timeline, self._numbers[receiver]
        self._numbers[receiver] += 1
        self.post(
            receiver, Message(self.number, number, (timeline.ticks, timeline.microstep), items)
        )

    async def _serve(self) -> None:
        self.engine.new_cursor()
        while not self.top.launched:
            await anyio.lowlevel.checkpoint()
        while True:
            self._notified = False
            try:
                for message in self.messages():
                    self.read(message)
                pause = min(self.flush(self.is_urgent()), self.do_own_work())
            except Exception as error:
                self.broken = True
                self.engine.fail(error)
                return
            if self._notified or not pause:
                await anyio.lowlevel.checkpoint()
            else:
                with anyio.move_on_after(pause):
                    await self._waker.wait(self.engine.backend)

    def messages(self) -> list[Message]:
        """Those that have arrived and whose turn has come."""
        found = []
        while self.inbox:
            message = self.inbox.popleft()
            sender = message.sender
            self._early[sender, message.number] = message
            while (due := self._early.pop((sender, self._expected[sender]), None)) is not None:
                self._expected[sender] += 1
                found.append(due)
        return found

    def read(self, message: Message) -> None:
        for kind, *arguments in message.items:
            getattr(self, f"_on_{kind}")(message.sender, *arguments)

    def flush(self, everything: bool) -> float:
        """Send what has come up. Return the seconds until what is kept back needs a look."""
        now, self._flush_in = monotonic(), math.inf
        # The news of an end must not overtake any token.
        everything |= bool(self._finished) or len(self.top.streams.stuck) > len(self._known_stuck)
        for number, end in self.ends.items():
            end.listen()
            channel = end.channel
            last = channel.ended and isinstance(end, Outgoing)
            may_wait = end.pending and not (everything or last or channel.drop)
            if (
                may_wait
                and (wait := end.batch.wait(end.pending, channel.capacity, now)) is not None
            ):
                self._flush_in = min(self._flush_in, wait)
                continue
            end.batch.clear()
            if isinstance(end, Outgoing):
                if tokens := end.take():
                    self.write(end.peer, "tokens", number, _wrapped(tokens, channel))
                if end.has_just_ended():
                    self.write(end.peer, "end", number)
            elif end.pending:
                self.write(end.peer, "credit", number, *end.take_credit())
        self._announce()
        while self._outgoing:
            receiver, items = self._outgoing.popitem()
            self.sent[receiver] += 1
            self.send(receiver, [*items, ("counted",)])
        return self._flush_in

    def _announce(self) -> None:
        streams = self.top.streams
        finished, self._finished = self._finished, []
        items: list[Item] = [("finished", t.index, self.top.firings(t)) for t in finished]
        if stuck := [task.index for task in streams.stuck - self._known_stuck]:
            self._known_stuck |= streams.stuck
            items.append(("stuck", stuck, self.top.deadlocked))
        for peer in self.peers if items else ():
            self._outgoing[peer] += items

    def _task_ended(self, task: Task) -> None:
        if task in self.owners and task.outcome == "done" and not self.engine.stopping:
            self._ended += 1
            self.top.streams.stuck.discard(task)  # one part had stopped it as another left it
            if task.stand_in is None:
                self._finished.append(task)
                self.notify()

    def _on_counted(self, sender: int) -> None:
        self.received[sender] += 1

    def _on_tokens(self, sender: int, number: int, payload: Payload) -> None:
        end = cast("Incoming", self.ends[number])
        try:
            tokens = payload.contents()
        except RayError as error:  # the object store had them from a process that has gone
            place = self._places[sender] or "driver"
            raise WorkerLostError(
                f"tokens on {end.channel.name} were lost on their way from {place!r}: "
                f"{type(error).__name__}",
                place,
                tuple(task.name for task, owner in self.owners.items() if owner == sender),
            ) from error
        except Exception as error:
            raise Error(
                f"tokens on {end.channel.name} could not be unpickled: {describe(error)}. Their "
                "class must be importable on every machine."
            ) from error
        end.deliver(tokens)

    def _on_credit(self, sender: int, number: int, count: int, dropped: int) -> None:
        cast("Outgoing", self.ends[number]).credit(count, dropped)

    def _on_end(self, sender: int, number: int) -> None:
        self.channels[number].end()

    def _on_finished(self, sender: int, index: int, firings: int) -> None:
        task = self.tasks[index]
        task.firings = firings
        if task.outcome is None and task.fiber is not None:
            task.fiber.end(None)
        self.top.pool.waker.wake()

    def _on_stuck(self, sender: int, indexes: list[int], deadlocked: bool) -> None:
        top = self.top
        knot = [self.tasks[index] for index in indexes if self.tasks[index].outcome is None]
        self._known_stuck.update(knot)
        top.deadlocked |= deadlocked
        Search(top.pool, top.streams).leave(knot)
        top.pool.waker.wake()


def _wrapped(tokens: list[Any], channel: Channel) -> Payload:
    try:
        return Payload(tokens)
    except Exception as error:
        culprit = next((token for token in tokens if not pickles(token)), tokens[0])
        raise Error(
            f"{channel.name} crosses to another process, but its token {excerpt(culprit)} cannot "
            f"be pickled: {describe(error)}. Send plain data, or put both actors on one worker."
        ) from error
