"""Runs an outside process beside the model's instants, and carries its tokens in and out."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable
from typing import Any, Literal

from ptasync.directors import saving
from ptasync.directors.outside.route import Route
from ptasync.directors.queues import QUEUE_LIMIT, nominal_reader, overflow
from ptasync.kernel.backend import Waker
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.outside_fiber import OutsideFiber
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import FOREVER
from ptasync.lowlevel import Abort, Channel, Mark, Pool, Request, Saved, Task

_STAGED = 64  # tokens that a port may be ahead of the model
_MOST_EXTRA_TICKS = 1000  # at one time, before an arrival goes first


class Outbox(Channel):
    """Holds the tokens that the model has admitted, and behind them `staged` others."""

    __slots__ = ("_gateway", "staged")

    def __init__(self, port: Output[Any], gateway: Gateway) -> None:
        model = nominal_reader("the model", port.task.level.exit)
        super().__init__(port, model, max(_STAGED, port.rate))
        self._gateway = gateway
        self.staged = 0

    @property
    def admitted(self) -> int:
        return len(self.buffer) - self.staged

    def put(self, token: Any) -> None:
        self.buffer.append(token)
        self.staged += 1
        self._gateway.arrive(self)


class Gateway:
    """What the process does is queued with its time of arrival, and admitted in that order."""

    def __init__(self, task: Task, inboxes: dict[Input[Any], Channel]) -> None:
        self.task = task
        self.inboxes = inboxes
        self.outboxes = {port: Outbox(port, self) for port in task.outputs}
        self.route = Route(task)
        self.fiber: OutsideFiber | None = None
        self.last_call = False  # a drain lets it complete one more send
        self._outside = task.engine.outside
        self._arrivals: deque[tuple[int, Outbox | Literal["end", "step", "stop"]]] = deque()
        self._request: Request | None = None
        self._waker = Waker()
        self._open = False
        self._fresh = False  # a source that has not had its first instant
        self._stepping = self._stopping = self._ending = False  # admitted, and not yet acted on
        self._failure: BaseException | None = None

    @property
    def survives(self) -> bool:
        fiber = self.fiber
        return self._open and fiber is not None and fiber.lasting and not self._ending

    @property
    def owes(self) -> bool:
        """Whether admitted tokens are still to be delivered."""
        return any(len(box.buffer) > box.staged for box in self.outboxes.values())

    @property
    def in_flight(self) -> bool:
        return bool(self._arrivals) or self.owes

    def start(self) -> None:
        task = self.task
        if not self.survives:
            self._forget()
        task.fiber, self._open, self._fresh = self.fiber, True, task.is_source
        for port, outbox in self.outboxes.items():
            port.send_into([outbox])
        self._outside.open(task, self)
        if self._fresh:
            task.timeline.request(task, FOREVER)

    def _forget(self) -> None:
        """A process that starts again keeps only the tokens that the world has given it."""
        fiber, self.fiber = self.fiber, None
        if fiber is not None:
            fiber.cancel()
        keep = fiber is not None and fiber.lasting
        self._arrivals = deque(a for a in self._arrivals if keep and isinstance(a[1], Outbox))
        self._stepping = self._stopping = self._ending = False
        self._failure = None
        for outbox in self.outboxes.values():
            outbox.abandoned, outbox.waiting_writer = False, None
            if not keep:
                outbox.buffer.clear()
                outbox.staged = 0
        for inbox in self.inboxes.values():
            inbox.buffer.clear()
            inbox.ended, inbox.waiting_reader = False, None

    def save(self) -> Saved:
        """Its tokens. Whatever else the process had asked for, it asks for again."""
        arrivals = self._arrivals
        return {
            "inboxes": {port.name: inbox.save() for port, inbox in self.inboxes.items()},
            "outboxes": {port.name: list(box.buffer) for port, box in self.outboxes.items()},
            "staged": [(at, box.source.name) for at, box in arrivals if isinstance(box, Outbox)],
        }

    def load(self, saved: Saved) -> None:
        outboxes = {port.name: outbox for port, outbox in self.outboxes.items()}
        for port, inbox in self.inboxes.items():
            inbox.load(saved["inboxes"][port.name])
        for name, waiting in saved["outboxes"].items():
            if name in outboxes:
                outboxes[name].buffer.extend(saving.tokens(waiting))
        for at, name in saved["staged"]:
            if name in outboxes:
                outboxes[name].staged += 1
                self._arrivals.append((at, outboxes[name]))

    # The process's side.

    def arrive(self, what: Outbox | Literal["end", "step", "stop"]) -> None:
        outside, fiber = self._outside, self.fiber
        in_step = fiber is not None and fiber.in_step
        self._arrivals.append((outside.top.timeline.ticks if in_step else outside.stamp(), what))
        if self.last_call and fiber is not None:
            fiber.cancel()
        outside.wake()
        self._waker.wake()

    async def rejoin(self, fiber: OutsideFiber) -> bool:
        asked = False
        while self._open and not fiber.in_step:
            if not asked or not (self._stepping or any(a[1] == "step" for a in self._arrivals)):
                self.arrive("step")
            asked = True
            await fiber.park(())
        return self._open

    def conclude(self) -> None:
        if self._open:
            self.arrive("stop")
        else:
            self.task.engine.conclude()

    def takes_end(self, fiber: OutsideFiber, error: BaseException | None) -> bool:
        self._waker.wake()
        if isinstance(error, BaseExceptionGroup):
            error = error.split(EndOfStream)[1]
        failed = error is not None and not isinstance(error, EndOfStream)
        if fiber is not self.fiber or not self._open or self.task.engine.stopping:
            return not failed
        if failed and not (isinstance(error, Exception) and self._is_caught()):
            return False
        if fiber.lasting or self.last_call or not fiber.cancelled or failed:
            self._failure = error if failed else None
            self.arrive("end")
        return True

    def _is_caught(self) -> bool:
        """An error transition can take a failure only within a reaction."""
        return any(task.catch is not None for task in self.route.tasks)

    def wake(self) -> None:
        self._waker.wake()

    # The top director's side, between instants.

    def due(self) -> int | None:
        if self._request is not None and self._request in self.task.requests:
            return None
        timeline, route, arrivals = self._outside.top.timeline, self.route, self._arrivals
        stamp = None
        if arrivals:
            stamp, what = self._first_arrival(), arrivals[0][1]
            if isinstance(what, Outbox) and not route.has_room(what.source):
                stamp = None
        patient = stamp is None or timeline.microstep < _MOST_EXTRA_TICKS
        if self._fresh or self.owes or (patient and route.has_leftovers()):
            stamp = timeline.ticks
        return None if stamp is None else route.opening(max(stamp, timeline.ticks))

    def _first_arrival(self) -> int:
        """Its time. That may never come while the top level has work left, so it is then now."""
        top, stamp = self._outside.top, self._arrivals[0][0]
        stands_still = top.eager and top.timeline.microstep >= _MOST_EXTRA_TICKS
        return min(stamp, top.timeline.ticks) if stands_still else stamp

    def admit(self) -> None:
        self._take_arrivals()
        self._request = self.route.make_due()

    def _take_arrivals(self) -> int:
        """Admit what has come by now, as far as one instant can carry it. Return the events."""
        outside, route, arrivals = self._outside, self.route, self._arrivals
        now, events = outside.top.timeline.ticks, 0
        while arrivals and self._first_arrival() <= now:
            what = arrivals[0][1]
            if isinstance(what, Outbox):
                port, admitted = what.source, what.admitted
                if admitted >= route.quota(port) or not route.has_room(port):
                    break
                what.staged -= 1
                outside.record(port, what.buffer[admitted])
                events += 1
            elif what == "end":
                self._ending = True
                for port in self.outboxes if self._failure is None else ():
                    outside.record(port, Mark.END)
            elif what == "step":
                self._stepping = True
            else:
                self._stopping = True
            arrivals.popleft()
        return events

    def inject(self, port: Output[Any], value: object) -> None:
        if value is Mark.END:
            self._ending = True
        elif value is not Mark.NOTHING:
            self.outboxes[port].buffer.append(value)
        self._request = self.route.make_due()

    def task_ended(self, task: Task) -> None:
        """With the model done with it, a process may still finish what it was given."""
        if task not in self.route.tasks:
            return
        self._open = False
        del self._outside.gateways[self.task]
        self.task.timeline.withdraw_all(self.task)
        self._waker.wake()
        if (fiber := self.fiber) is None or task.engine.stopping:
            return
        if task.outcome == "failed" or (self.task.is_source and not self._unread()):
            fiber.cancel()
            return
        for outbox in self.outboxes.values():
            outbox.abandoned = True
        for inbox in self.inboxes.values():
            inbox.end()
        fiber.wake()

    def _unread(self) -> bool:
        return any(inbox.buffer for inbox in self.inboxes.values())

    # The side of its own level's director, within an instant.

    def fire(self, called: bool) -> Awaitable[None] | None:
        """Offer the admitted tokens, if the task is `called` for in this instant."""
        task, fiber = self.task, self.fiber
        if not called or not self._open:
            return None
        self._fresh = False
        if fiber is None and task not in self._outside.scripted:
            fiber = self.fiber = OutsideFiber(task, Pool(task.engine), self)
            fiber.lasting = task.actor is not None and task.actor.outside
            return self._fire_in_step(fiber, first=True)
        if fiber is not None and ((fiber.alarms and fiber.take_rung_alarms()) or self._stepping):
            fiber.wake()
            return self._fire_in_step(fiber, first=False)
        self._offer()
        return None

    async def _fire_in_step(self, fiber: OutsideFiber, first: bool) -> None:
        self._stepping = False
        await fiber.take_turn()
        now = self._outside.top.timeline.ticks
        events = self._take_arrivals() if self.route.opening(now) == now else 0
        if not (events or first) and self.outboxes and self.task.is_source:
            self._outside.record(self.task.outputs[0], Mark.NOTHING)
        self._offer()

    def _offer(self) -> None:
        if self.task.outcome == "failed":
            raise Abort
        for port, outbox in self.outboxes.items():
            if (count := len(outbox.buffer) - outbox.staged) > 0:
                port.tokens.extend(outbox.buffer[n] for n in range(min(count, port.rate or 1)))

    def postfire(self) -> Awaitable[None] | None:
        for port, outbox in self.outboxes.items():
            for _ in port.tokens:
                outbox.take()
        congested = False
        for port_in, inbox in self.inboxes.items():
            if port_in.present:
                congested |= self.hand_over(inbox, port_in.values)
        self.settle()
        return self.wait_for_room() if congested else None

    def hand_over(self, inbox: Channel, tokens: list[Any]) -> bool:
        """Give tokens to the process. True if the model must now wait for it to take some."""
        link = inbox.target.channel
        assert link is not None
        if self.task in self._outside.scripted or (self.fiber is not None and not self.fiber.alive):
            return False
        inbox.buffer.extend(tokens)
        if link.drop:
            link.shed(link, inbox.buffer, inbox.capacity)
        link.high_water = max(link.high_water, len(inbox.buffer))
        inbox.wake_reader()
        return inbox.full and not link.drop

    def settle(self) -> None:
        """Act on an end or a stop, once the tokens before it have been delivered."""
        if (self._stopping or self._ending) and not self.owes:
            if self._stopping:
                self._stopping = False
                self.task.engine.conclude()
            if self._failure is not None and self._ending:
                failure, self._failure = self._failure, None
                raise failure
            if self._ending:
                self.task.finish()

    async def wait_for_room(self) -> None:
        """Hold the model while an inbox is full, unless the process is waiting for the model."""
        for inbox in self.inboxes.values():
            while inbox.full and self._open and self.fiber is not None and self.fiber.alive:
                wanting = any(what == "step" for _, what in self._arrivals) or self.fiber.alarms
                if wanting or any(outbox.full for outbox in self.outboxes.values()):
                    if len(inbox.buffer) > inbox.capacity + QUEUE_LIMIT:
                        raise overflow(self.task, inbox.target.full_name, len(inbox.buffer))
                    break
                inbox.waiting_writer = self  # type: ignore[assignment]
                await self._waker.wait(self.task.engine.backend)

    def end_input(self, port: Input[Any]) -> bool:
        """True if that was all for a sink, which the model need not wait for: fire it once more."""
        self.inboxes[port].end()
        if self.task.is_source or not all(inbox.ended for inbox in self.inboxes.values()):
            return False
        self._ending = True
        return True
