"""Steppers for processes, which are resumed once an instant."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection
from typing import Any

from ptasync.directors.outside.gateway import Gateway, Outbox
from ptasync.directors.queues import admit, new_inbox, new_inboxes, nominal_reader
from ptasync.directors.stepping.reactive import Stepper
from ptasync.kernel.port import Input, Output
from ptasync.kernel.subtasks import settle
from ptasync.kernel.time import FAR, FOREVER
from ptasync.lowlevel import Abort, Channel, Fiber, Pool, Saved, Tag, Task


class ProcessStepper(Stepper):
    """Resumes a process at most once an instant, and only at instants that will be committed.

    Tokens queue for it while it is busy. Each output takes its rate of tokens an instant, and
    a further send waits for the next. Tokens at `late` inputs are seen one instant later, which
    is what lets processes talk in a loop. Nothing wakes it outside `fire`, unless it is an
    outside process, which is left to a `gateway`.
    """

    def __init__(self, task: Task, late: Collection[Input[Any]] = ()) -> None:
        super().__init__(task)
        self.inboxes = new_inboxes(task)
        self._early = [(p, box) for p, box in self.inboxes.items() if p not in late]
        self._late = [(p, box) for p, box in self.inboxes.items() if p in late]
        self.outboxes = [(port, _new_outbox(port)) for port in task.outputs]
        for port, inbox in self.inboxes.items():
            port.read_from(inbox)
        self._pool = Pool(task.engine)
        self._fiber: Fiber | None = None
        self._inline = False
        self._ran: Tag | None = None  # the instant, not yet committed, that it has been run in
        self.gateway: Gateway | None = None
        self.on_caught_up: Callable[[Task], Awaitable[None]] | None = None  # see `_fetches_ahead`
        self._fetching = False

    def start(self) -> None:
        task = self.task
        if task.engine.outside.is_outside(task) and task.outcome is None:
            self.gateway = self.gateway or Gateway(task, self.inboxes)
            self.outboxes = list(self.gateway.outboxes.items())
            self.gateway.start()
            self._ask_to_fire()
            return
        self._pool = Pool(task.engine)
        self._fiber = task.fiber = None
        self._ran = None
        for inbox in self.inboxes.values():
            inbox.buffer.clear()
            inbox.ended, inbox.waiting_reader = False, None
        for port, outbox in self.outboxes:
            outbox.buffer.clear()
            outbox.waiting_writer = None
            port.send_into([outbox])
        if task.outcome is None:
            self._ask_to_fire()

    def _ask_to_fire(self) -> None:
        self.busy = True
        self.task.again()

    def queued(self, port: Input[Any]) -> int:
        if self.gateway is not None and self.gateway.route.in_dataflow:
            return 0  # a schedule must not wait for the world to take them
        return len(port.queue.buffer)

    def fire(self) -> Awaitable[None] | None:
        task = self.task
        timeline = task.timeline
        if timeline.trial:
            return None
        if self.gateway is not None:
            return self.gateway.fire(task.due or (self.busy and timeline.polled))
        # A lazy director may try a composite and never commit it, so a flag would not do.
        if self._ran != (tag := (timeline.ticks, timeline.microstep)):
            wake = task.due or (self.busy and timeline.polled)
            for port, inbox in self._early:
                if port.present:
                    admit(task, inbox, port.batch or [port.token])
                    if inbox.waiting_reader is not None:
                        inbox.waiting_reader, wake = None, True
            self._ran = tag
            if wake:
                return self._resume()
        self._offer()
        return None

    def _resume(self) -> Awaitable[None] | None:
        self.busy = False
        if self._fiber is None:
            actor: Any = self.task.actor
            self._inline = actor.inline
            self._fiber = self._pool.fiber(self.task, self.task.operations.run, actor.inline)
        else:
            self._fiber.wake()
        if not self._inline or self._pool.resume_ready():
            return self._fire_patiently()
        self._offer()
        return None

    async def _fire_patiently(self) -> None:
        if self._inline:
            await self.task.engine.give_turn()
        if self.on_caught_up is None or self._inline or not await self._fetches_ahead():
            await settle(self._pool)
        self._offer()

    async def _fetches_ahead(self) -> bool:
        """Wait for a source, but not past its last token of this instant.

        The rest of the wait comes after the instant, which changes no result: it only lets the
        readers have the token while the source is fetching another.
        """
        task, pool = self.task, self._pool
        deferred = task.engine.deferred
        if self.inboxes or not self.outboxes or deferred is None:
            return False
        while pool.awake and not pool.forked:
            if all(outbox.full for _, outbox in self.outboxes):
                self._fetching = self.busy = True
                deferred.insert(0, (task, self._catch_up))
                return True
            for _, outbox in self.outboxes:
                outbox.waiting_reader = self  # type: ignore[assignment]
            await pool.waker.wait(task.engine.backend)
        return False

    def wake(self) -> None:
        self._pool.waker.wake()

    async def _catch_up(self) -> None:
        assert self.on_caught_up is not None
        await settle(self._pool)
        self._fetching = self.busy = False
        if self.task.outcome == "failed":
            raise Abort
        for _, outbox in self.outboxes:
            outbox.buffer.clear()
            if outbox.waiting_writer is not None and self.task.outcome is None:
                outbox.waiting_writer = None
                self._ask_to_fire()
        await self.on_caught_up(self.task)

    def _offer(self) -> None:
        if self.task.outcome == "failed":
            raise Abort
        for port, outbox in self.outboxes:
            if outbox.buffer:
                port.tokens.extend(outbox.buffer)

    def postfire(self) -> Awaitable[None] | None:
        if (gateway := self.gateway) is not None:
            waiting = gateway.postfire()
            if self.task.due or self.task.timeline.polled:
                self.busy = gateway.route.in_dataflow and gateway.owes
            return waiting
        self._ran = None
        for port, outbox in () if self._fetching else self.outboxes:
            if port.tokens:
                for _ in port.tokens:
                    outbox.buffer.popleft()
                if outbox.waiting_writer is not None:
                    outbox.waiting_writer = None
                    self._ask_to_fire()
        self._admit_late()
        return None

    def _admit_late(self) -> None:
        for late, inbox in self._late:
            if late.present:
                admit(self.task, inbox, late.values)
                self._ask_if_reading(inbox)

    def end_input(self, port: Input[Any]) -> None:
        if self.gateway is not None:
            if self.gateway.end_input(port):
                self._ask_to_fire()
            return
        port.queue.ended = True
        self._ask_if_reading(port.queue)

    def _ask_if_reading(self, inbox: Channel) -> None:
        if self._fiber is not None and inbox in self._fiber.blocked_on():
            self._ask_to_fire()

    @property
    def has_unsent(self) -> bool:
        return any(outbox.buffer for _, outbox in self.outboxes)

    @property
    def is_at_work(self) -> bool:
        fiber = self.task.fiber
        if fiber is None or not fiber.alive:
            return False
        return self.has_unsent or all(q.target.task is not self.task for q in fiber.blocked_on())

    def save(self) -> Saved:
        if self.gateway is not None:
            return {"busy": self.busy, "outpost": self.gateway.save()}
        return super().save() | {
            "outboxes": {port.name: outbox.save() for port, outbox in self.outboxes},
            "ran": self._ran,
            "started": self._fiber is not None and self.task.outcome is None,
        }

    def load(self, saved: Saved) -> None:
        if "outpost" in saved:
            self.busy = saved["busy"]
            if self.gateway is not None:
                self.gateway.load(saved["outpost"])
            return
        super().load(saved)
        self._ran = saved["ran"]
        for port, outbox in self.outboxes:
            if port.name in saved["outboxes"]:
                outbox.load(saved["outboxes"][port.name])

    async def revive(self, saved: Saved) -> bool:
        """Start a process that had been started. An outside one starts only in an instant."""
        if self.task.outcome is not None:
            return False
        if self.gateway is not None:
            self._ask_to_fire()
            if self.inboxes and all(inbox.ended for inbox in self.inboxes.values()):
                self.gateway.end_input(next(iter(self.inboxes)))
            return True
        if saved["started"] and self._fiber is None:
            if (waiting := self._resume()) is not None:
                await waiting
            self.busy = saved["busy"]
            for output in self.task.outputs:
                output.tokens.clear()
        return False

    def reconnect(self, late: Collection[Input[Any]]) -> None:
        """After a change, bring its queues in line with its ports. Those that stay keep tokens."""
        task, differs = self.task, self._reconnect_inputs()
        self._early = [(port, box) for port, box in self.inboxes.items() if port not in late]
        self._late = [(port, box) for port, box in self.inboxes.items() if port in late]
        outboxes, gateway = dict(self.outboxes), self.gateway
        for port in task.outputs:
            if port not in outboxes:
                if gateway is None:
                    outboxes[port] = _new_outbox(port)
                else:
                    outboxes[port] = gateway.outboxes[port] = Outbox(port, gateway)
                port.send_into([outboxes[port]])
        for port in outboxes.keys() - set(task.outputs):
            port.send_into(())
            if gateway is not None:
                del gateway.outboxes[port]
        self.outboxes[:] = [(port, outboxes[port]) for port in task.outputs]
        if gateway is not None and task.outcome is None:
            if task.is_source and not any(request[0] > FAR for request in task.requests):
                task.timeline.request(task, FOREVER)
            if task.fiber is not None:
                task.fiber.wake()
        elif differs and task.outcome is None:
            self._ask_to_fire()

    def _reconnect_inputs(self) -> bool:
        inboxes, differs = self.inboxes, False
        for port in [port for port in inboxes if port.channel is None]:
            inbox, differs = inboxes.pop(port), True
            inbox.buffer.clear()
            inbox.ended = True
        for port in self.task.inputs:
            if (link := port.channel) is not None:
                if port not in inboxes:
                    inboxes[port], differs = new_inbox(port), True
                    port.read_from(inboxes[port])
                inbox = inboxes[port]
                inbox.source, inbox.capacity = link.source, new_inbox(port).capacity
                inbox.ended = inbox.ended and link.ended
        return differs


class FinalStepper(ProcessStepper):
    """An inline process whose every firing stands, so that it keeps nothing to offer again."""

    def __init__(self, task: Task, late: Collection[Input[Any]] = ()) -> None:
        super().__init__(task, late)
        self.commits = bool(self._late)

    def fire(self) -> Awaitable[None] | None:
        wake = self.task.due
        for port, inbox in self._early:
            if port.present:
                if len(inbox.buffer) < inbox.high_water:  # room, and no new mark to record
                    inbox.buffer.append(port.token)
                else:
                    admit(self.task, inbox, [port.token])
                if inbox.waiting_reader is not None:
                    inbox.waiting_reader, wake = None, True
        if not wake:
            return None
        fiber: Any = self._fiber
        if fiber is None:
            return self._resume()
        self.busy = False
        if fiber.resume_alone():
            return self._fire_patiently()
        if not fiber.alive:
            self._offer()
            return None
        for output, outbox in self.outboxes:  # `_offer`, less a call for every event
            if buffer := outbox.buffer:
                if outbox.waiting_writer is not None:
                    self._offer()
                    break
                output.tokens += buffer
                buffer.clear()
        return None

    def reconnect(self, late: Collection[Input[Any]]) -> None:
        super().reconnect(late)
        self.commits = bool(self._late)

    def _offer(self) -> None:
        if self.task.outcome == "failed":
            raise Abort
        for port, outbox in self.outboxes:
            if buffer := outbox.buffer:
                port.tokens.extend(buffer)
                buffer.clear()
                if outbox.waiting_writer is not None:
                    outbox.waiting_writer = None
                    self._ask_to_fire()

    def postfire(self) -> None:
        self._admit_late()


def _new_outbox(port: Output[Any]) -> Channel:
    return Channel(port, nominal_reader("the next instant"), max(port.rate, 1))
