"""One task with a time of its own."""

from __future__ import annotations

from ptasync.directors import saving
from ptasync.directors.dde.queue import NEVER, Stamp, TimedQueue
from ptasync.directors.fixed_point.signals import Node, Wire
from ptasync.directors.queues import QUEUE_LIMIT, overflow
from ptasync.kernel.errors import SET_IN_POSTFIRE, ZenoError
from ptasync.lowlevel import Saved, Timeline

_SAVED = ("_quiet_until", "cut_off", "open", "promise")
_ALARMS_EACH = 2**40  # no two may share a number: a restore puts them on one timeline at first


class LogicalProcess:
    """Takes its task through its own instants, each once nothing earlier can arrive.

    An instant has two halves. A delay in a loop fires, and so lets its token go round, before it
    can know what comes back in that same instant. It is postfired once it does.
    """

    def __init__(self, node: Node, max_microsteps: int) -> None:
        self.node = node
        self.task = task = node.task
        self.timeline = task.timeline = _own_timeline(node)
        self.inputs: list[TimedQueue] = []  # those that have not ended
        self.outputs: dict[Wire, list[TimedQueue]] = {}  # likewise
        self.promise: Stamp = self.timeline.ticks, 0  # it sends nothing earlier than this
        self.open: Stamp | None = None  # the instant that has been fired and not committed
        self.cut_off = False  # finished for want of readers, however far ahead it was by then
        self._quiet_until = self.promise  # the last input, plus the lookahead
        self._max_microsteps = max_microsteps

    def save(self) -> Saved:
        return saving.pick(self, _SAVED) | {
            "timeline": self.timeline.save(),
            "inputs": [queue.channel.name for queue in self.inputs],
            "outputs": [wire.port.name for wire in self.outputs],
            "firing": {} if self.open is None else saving.save_firing(self.task),
        }

    def load(self, saved: Saved) -> None:
        requests = list(self.task.requests)
        saving.put(self, _SAVED, saved)
        self.timeline.load(saved["timeline"])
        self.timeline.adopt(requests)
        self.inputs = [queue for queue in self.inputs if queue.channel.name in saved["inputs"]]
        self.outputs = {w: q for w, q in self.outputs.items() if w.port.name in saved["outputs"]}
        saving.load_firing(self.task, saved["firing"])
        for wire in self.node.wires:
            wire.count = len(wire.tokens)

    def next(self) -> Stamp:
        """When the first thing that it knows it has to do is for."""
        if self.open is not None:
            return self.open
        timeline = self.timeline
        soonest, stamp = (timeline.ticks, 2 * timeline.microstep + 2), NEVER
        for wire in self.outputs:
            if wire.backlog:
                stamp = soonest
        if self.task.requests and (tag := timeline.earliest()) is not None:
            stamp = min(stamp, max(soonest, (tag[0], 2 * tag[1])))
        for queue in self.inputs:
            stamp = min(stamp, queue.head)
        return stamp

    def awaited(self, stamp: Stamp) -> list[TimedQueue]:
        """The inputs that may yet bring something that must be known before going to `stamp`."""
        if stamp[1] & 1:
            return [queue for queue in self.inputs if queue.time < stamp]
        committing = self.open is not None
        return [
            queue
            for queue in self.inputs
            if queue.silent
            and (queue.time <= stamp if queue.early or committing else queue.time < stamp)
        ]

    def full_outputs(self) -> list[TimedQueue]:
        return [queue for queues in self.outputs.values() for queue in queues if queue.overfull]

    def bound(self) -> Stamp:
        """The soonest that it can send something, if nothing more comes to it."""
        if self.open is not None:
            return self.open[0], self.open[1] + 1
        return self.next()

    def send_null(self) -> bool:
        """Tell the readers how long it will be silent at least. True if that is news."""
        stamp = self.bound()
        for queue in self.inputs:
            stamp = min(stamp, queue.effect(queue.time))
        if stamp <= self.promise:
            return False
        self.promise = stamp
        return True

    async def fire(self, stamp: Stamp) -> None:
        task, timeline = self.task, self.timeline
        timeline.advance(stamp[0], stamp[1] // 2)
        if timeline.microstep > self._max_microsteps:
            raise ZenoError(
                f"time is stuck at {timeline.seconds} in {task.level.name!r}: {task.name} went on "
                f"for {self._max_microsteps} microsteps. Have it let time pass, or raise "
                "max_microsteps if it is meant."
            )
        self.open = stamp
        timeline.take_due()
        if self._read(stamp, early=True) or task.due:
            await task.call(self.node.fire)
        await task.call(self._send)

    def _read(self, stamp: Stamp, early: bool) -> bool:
        got = False
        for queue in self.inputs:
            if queue.early is early and queue.tokens and queue.tokens[0][0] == stamp:
                port = queue.channel.target
                port.token, port.present, got = queue.tokens.popleft()[1], True, True
                self._note(queue, stamp)
        return got

    def _note(self, queue: TimedQueue, stamp: Stamp) -> None:
        if queue.lookahead:
            self._quiet_until = queue.effect(stamp)

    def _send(self) -> None:
        """Each output carries one token in an instant, and the rest at the next microsteps."""
        stamp = self.open
        assert stamp is not None
        for wire, queues in self.outputs.items():
            wire.count, wire.port.cleared = len(wire.tokens), False
            wire.backlog.extend(wire.tokens)
            if not wire.backlog:
                continue
            if stamp < self.promise:
                raise RuntimeError(
                    f"it sent a token on {wire.port.full_name} sooner after an input than its "
                    "lookahead allows. Give it a `lookahead` no greater than its shortest delay."
                )
            token = wire.backlog.popleft()
            for queue in queues:
                queue.put(stamp, token)
            if wire.port.probe:
                wire.port.probe(token)
            waiting = len(wire.backlog)
            if waiting > QUEUE_LIMIT and all(waiting > c.capacity for c in wire.links):
                raise overflow(self.task, wire.port.full_name, waiting)

    async def commit(self, stamp: Stamp) -> None:
        task, postfire = self.task, self.node.postfire
        self._read(stamp, early=False)
        if task.due or any(port.present for port in task.inputs):
            task.firings += 1
            if postfire is not None and task.outcome is None:
                await task.call(postfire)
                if any(len(wire.tokens) != wire.count for wire in self.outputs):
                    await task.call(_set_in_postfire)
        for port in task.inputs:
            port.present = False
        for wire in self.node.wires:
            wire.tokens.clear()
            wire.count = 0
        task.due, self.open = False, None

    def take_ends(self, stamp: Stamp) -> None:
        timeline = self.timeline
        timeline.ticks, timeline.microstep = stamp[0], stamp[1] // 2
        for queue in [queue for queue in self.inputs if queue.head == stamp]:
            self.inputs.remove(queue)
            queue.channel.ended = True
            self._note(queue, stamp)
            self.node.stepper.end_input(queue.channel.target)

    def is_spent(self) -> bool:
        """Whether the task has finished, or nothing can make it fire, or nobody would notice."""
        task = self.task
        if task.outcome is not None:
            return True
        if not (self.inputs or task.is_process or self.node.stepper.has_work):
            return True
        read = False
        for queues in self.outputs.values():
            for queue in queues:
                if not queue.channel.abandoned:
                    return False
                read = True
        self.cut_off = read
        return read

    def stop_reading(self) -> None:
        for queue in self.inputs:
            queue.channel.abandoned = True
            queue.tokens.clear()
        self.inputs = []

    def end_outputs(self) -> None:
        """End each stream that has no backlog. An end too must keep the promises made."""
        timeline = self.timeline
        ticks, phase = max(
            (timeline.ticks, 2 * timeline.microstep), self._quiet_until, self.promise
        )
        for wire in [wire for wire in self.outputs if not wire.backlog]:
            for queue in self.outputs.pop(wire):
                if ticks < NEVER[0]:
                    queue.end = ticks, phase | 1


def _set_in_postfire() -> None:
    raise RuntimeError(SET_IN_POSTFIRE)


def _own_timeline(node: Node) -> Timeline:
    """One that stands where the level's does, and has what the task asked for in initialize()."""
    shared = node.task.timeline
    own = Timeline(shared.resolution)
    own.load((shared.ticks, -1, shared.save()[2]))
    own.skip_alarms(node.task.index * _ALARMS_EACH)
    own.adopt(list(node.task.requests))
    return own
