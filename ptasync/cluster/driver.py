"""The part that stays in the program. Its director runs time and the end of the run for all.

To that director the workers are one more task that is awake, until all have reported that they
are quiet and every message that was sent has been read.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from functools import partial
from time import monotonic
from typing import Any

import anyio

from ptasync.cluster import shipping
from ptasync.cluster.deadlock import SpanningSearch
from ptasync.cluster.forwarding import ACKNOWLEDGE_EVERY
from ptasync.cluster.messages import Failure, Message, Payload
from ptasync.cluster.mirror import Mirror
from ptasync.cluster.part import Part
from ptasync.cluster.placement import DRIVER, Worker, divide, entity_of, outermost
from ptasync.cluster.remote_tasks import RemoteTasks
from ptasync.cluster.status import Status
from ptasync.cluster.transport import RayTransport
from ptasync.cluster.worker import Assignment, WorkerPart
from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import Error, describe, listing
from ptasync.lowlevel import Abort, Channel, Reason, Task
from ptasync.runtime.options import Options
from ptasync.runtime.recovery import WorkerLostError
from ptasync.runtime.runner import WRAPUP_SECONDS, Runner

_STOPPING_SECONDS = 2.0  # for a worker to say that it is stopping, once a run has been cut short
_WRAPPING_UP_SECONDS = 12 * WRAPUP_SECONDS  # for it to wrap up after that
_FINAL_KINDS = ("stopping", "forwarded", "field", "variable", "left_behind", "over")


class Driver(Part):
    transport_type: Any = RayTransport
    """What starts the workers, and carries their messages."""

    def __init__(self, run: Runner, address: str | None) -> None:
        elaboration = run.elaboration
        self.workers = {worker.number: worker for worker in divide(elaboration)}
        numbers = {task: w.number for w in self.workers.values() for task in w.tasks}
        self._owners = [numbers.get(task, DRIVER) for task in run.top.level.tasks]
        places = ["", *(worker.name for worker in self.workers.values())]
        super().__init__(run, DRIVER, self._owners, places)
        self._models = {n: shipping.pack(elaboration, w) for n, w in self.workers.items()}
        self.statuses: dict[int, Status] = {}
        self._mirror = Mirror(self)
        self._transport = self.transport_type(address, self.arrive, self._lose)
        self._ports = {
            port.full_name: port
            for task in self._mirror.tasks.values()
            for port in (task.outputs if task.stand_in is not None else ())
        }
        self._tapped: dict[int, list[str]] = {}
        self._orders = dict.fromkeys(self.workers, 0)
        self._ready: set[int] = set()
        self._stopping: set[int] = set()
        self._over: set[int] = set()
        self._forwarded = dict.fromkeys(self.workers, 0)  # payloads for the listeners
        self._lost: list[tuple[int, str]] = []
        self._deferred: list[Message] = []  # came before the director had begun
        self._busy = self._begun = self._launched = False
        self._gate: tuple[bool, object] = (False, None)
        self.top.new_search = partial(SpanningSearch, self)  # type: ignore[method-assign]
        self._remote_tasks = self.top.remote = run.remote = RemoteTasks(self)
        self.engine.probes.rest.add(self._pass_on_gate)
        self.engine.probes.growth.add(self._grown)

    def post(self, receiver: int, message: Message) -> None:
        if receiver not in self._over:
            self._transport.send(receiver, message)

    async def prepare(self) -> None:
        """As in one process, every actor is initialized before the director begins."""
        self._gate = self.engine.rest.held, None
        await self._transport.launch([(w, self._assignment(w)) for w in self.workers.values()])
        self._launched = True
        while len(self._ready) < len(self.workers):
            await self._listen(("ready", *_FINAL_KINDS), self._deferred)
            if self.engine.errors:
                raise Abort

    def _assignment(self, worker: Worker) -> Assignment:
        director, engine, fuse = self.top.level.director, self.engine, self.run.options.fuse
        options = Options(
            until=director.until, iterations=director.iterations, seed=engine.seed, fuse=fuse
        )
        self._tapped[worker.number] = self._taps_at(worker.number)
        return Assignment(
            number=worker.number,
            model=self._models.pop(worker.number),
            owners=self._owners,
            places=list(self._places),
            options=options,
            backend=engine.backend.name,
            held=engine.rest.held,
            tapped=self._tapped[worker.number],
            part_type=WorkerPart,
            watched=self._mirror.watched,
        )

    async def _listen(self, kinds: tuple[str, ...], others: list[Message]) -> None:
        """Before and after the run, read just some kinds, and keep the other messages."""
        if not (self.inbox or self._lost):
            await self._waker.wait(self.engine.backend)
        for message in self.messages():
            wanted = [item for item in message.items if item[0] in kinds]
            self.read(Message(message.sender, message.number, message.now, wanted))
            message.items = [item for item in message.items if item[0] not in kinds]
            others.append(message)
        self._fail_if_lost()

    async def begin(self) -> None:
        await super().begin()
        self._begun = True
        self._pass_on_gate()
        for worker in self.workers:
            self.order(worker, "go")

    def messages(self) -> list[Message]:
        earlier: list[Message] = []
        if self._begun:
            earlier, self._deferred = self._deferred, []
        return [*earlier, *super().messages()]

    def notify(self) -> None:
        if self._begun and not self._busy:
            self._busy = True
            self.top.pool.awake += 1
            self.top.gathering.difference_update(self._gathering())
        super().notify()

    def _gathering(self) -> list[Task]:
        return [
            self.tasks[index] for status in self.statuses.values() for index in status.gathering
        ]

    def order(self, worker: int, *item: Any) -> None:
        """Until it has been carried out, the worker's reports prove nothing."""
        self.write(worker, *item)
        self.write(worker, "order")
        self._orders[worker] += 1
        self.notify()

    def order_both_ends(self, channel: Channel, kind: str, *arguments: Any) -> None:
        if channel in self.numbered:
            for worker in set(self.sides(channel)) - {DRIVER}:
                self.order(worker, kind, self.numbered[channel], *arguments)

    def current(self, worker: int) -> Status | None:
        """A worker's report, unless it was made before the worker had heard all the news."""
        status = self.statuses.get(worker)
        if status is None or status.orders != self._orders[worker]:
            return None
        return status if status.events == self.events() else None

    def awaits_workers(self) -> bool:
        """Whether some worker has yet to start, or to carry out an order."""
        return not self._begun or any(
            worker not in self.statuses or self.statuses[worker].orders != self._orders[worker]
            for worker in self.workers.keys() - self._over
        )

    def wake_remote(self, task: Task) -> None:
        worker = self.owners[task]
        status = self.statuses.get(worker)
        if status is not None and task.index in status.gathering:
            self.order(worker, "wake", task.index)
        else:
            self.order(worker, "due")

    def do_own_work(self) -> float:
        self._fail_if_lost()
        for worker, tapped in self._tapped.items():
            if tapped != (wanted := self._taps_at(worker) if self._ports else tapped):
                self._tapped[worker] = wanted
                self.order(worker, "tap", wanted)
        if self._busy and self._is_quiet():
            self._busy = False
            self.top.gathering.update(self._gathering())
            self.top.pool.awake -= 1
            self.top.pool.waker.wake()
        return math.inf

    def _is_quiet(self) -> bool:
        if self._outgoing or self._flush_in < math.inf or self.engine.errors:
            return False
        statuses = map(self.current, self.workers)
        return all(status is not None and status.quiet for status in statuses) and self._all_read()

    def _all_read(self) -> bool:
        """It must have a report from every worker."""
        return self._counts_agree(self.statuses[worker] for worker in self.workers)

    def _counts_agree(self, reports: Iterable[Any]) -> bool:
        """Whether its own counts of messages and the workers', in order, leave none in flight."""
        parts = [self, *reports]
        return all(p.sent == [other.received[n] for other in parts] for n, p in enumerate(parts))

    def workers_rest(self) -> bool:
        statuses = map(self.current, self.workers.keys() - self._over)
        if self._notified or not all(status is not None and status.at_rest for status in statuses):
            return False
        return bool(self._over) or self._all_read()

    def _taps_at(self, worker: int) -> list[str]:
        tapped = (port for port in self._ports.values() if port.probe)
        return [port.full_name for port in tapped if self.owners[outermost(port.task)] == worker]

    def _pass_on_gate(self) -> None:
        held, moved = self.engine.rest.held, self.engine.rest.moved
        if self._begun and (held != self._gate[0] or moved is not self._gate[1]):
            self._gate = held, moved
            for worker in self.workers:
                self.order(worker, "gate", held, moved is not None)

    def _grown(self, channel: Channel) -> None:
        self.order_both_ends(channel, "grow", channel.capacity)

    def _lose(self, worker: int, why: str) -> None:
        """Called from the transport's thread."""
        self._lost.append((worker, why))
        self._wake_from_thread()

    def _fail_if_lost(self) -> None:
        while self._lost and not self.inbox:
            number, why = self._lost.pop(0)
            if number not in self._over:
                self._over.add(number)
                worker = self.workers[number]
                for task in worker.tasks:
                    task.outcome = task.outcome or "failed"
                names = [task.name for task in worker.tasks]
                self.engine.fail(
                    WorkerLostError(
                        f"the worker {worker.name!r} was lost, with {listing(names)}: {why}",
                        worker.name,
                        tuple(names),
                    )
                )

    def _on_ready(self, sender: int) -> None:
        self._ready.add(sender)

    def _on_counted(self, sender: int) -> None:
        super()._on_counted(sender)
        self.notify()

    def _on_status(self, sender: int, status: Status) -> None:
        self.notify()
        self.statuses[sender] = status
        self._mirror.show(status)
        top = self.top
        top.streams.limited |= status.limited
        for number in status.exhausted:
            self.channels[number].exhausted = True
        for task in self.workers[sender].tasks:
            top.timeline.withdraw_all(task)
            if task.index in status.requests and task.outcome is None:
                top.timeline.request(task, *status.requests[task.index])
        for task in self.tasks:  # this report may be what any knot was waiting for
            if (fiber := task.fiber) is not None and fiber.alive and not fiber.suspected:
                top.pool.suspect(fiber)

    def _on_waits(self, sender: int, waits: list[tuple[str, int]]) -> None:
        tasks = self._mirror.tasks
        self._remote_tasks.reported_waits[sender] = [(tasks[name], ticks) for name, ticks in waits]

    def _on_grew(self, sender: int, name: str, capacity: int) -> None:
        channel = self._mirror.channels[name]
        channel.capacity = capacity
        for listener in self.engine.probes.growth:
            if listener != self._grown:
                listener(channel)

    def _on_forwarded(self, sender: int, payload: Payload) -> None:
        self._forwarded[sender] += 1
        if not self._forwarded[sender] % ACKNOWLEDGE_EVERY:
            self.write(sender, "acknowledged")
        try:
            heard = payload.contents()
        except Exception as error:
            raise Error(
                f"tokens that the worker {self.workers[sender].name!r} sent to a listener could "
                f"not be unpickled: {describe(error)}. Their class must be importable here."
            ) from error
        for name, ticks, microstep, token in heard:
            port = self._ports[name]
            timeline = port.task.timeline
            now = timeline.ticks, timeline.microstep
            timeline.ticks, timeline.microstep = ticks, microstep
            try:
                port.probe(read_only(token))
            finally:
                timeline.ticks, timeline.microstep = now

    def _on_field(self, sender: int, task: str, name: str, payload: Payload) -> None:
        try:
            setattr(self._mirror.tasks[task].actor, name, payload.contents())
        except Exception as error:  # its class may exist only on the worker
            self._on_left_behind(sender, task, name, describe(error))

    def _on_variable(self, sender: int, task: str, name: str, payload: Payload) -> None:
        machine: Any = entity_of(self._mirror.tasks[task])
        try:
            machine.lowlevel.variables[name].value = payload.contents()
        except Exception as error:
            self._on_left_behind(sender, task, name, describe(error))

    def _on_left_behind(self, sender: int, task: str, name: str, why: str) -> None:
        logging.getLogger("ptasync").warning(
            "the final value of %s.%s could not be brought back from its worker: %s",
            task,
            name,
            why,
        )

    def _on_stopping(self, sender: int) -> None:
        self._stopping.add(sender)

    def _on_over(self, sender: int, status: Status | None, failures: list[Failure]) -> None:
        self._over.add(sender)
        if status is not None:
            self._mirror.show(status)
        for failure in failures:
            self.engine.fail(failure.restored())
        if not (failures or self.engine.stopping):
            self.engine.conclude()

    async def end(self, reason: Reason | None) -> None:
        self._begun = False
        try:
            drained = self.run.draining and not self.engine.interrupted
            for worker in self.workers if self._launched else ():
                self.send(worker, [("stop", reason, drained)])
            await self._await_results(failed=reason is None)
            for worker in self._unfinished():
                logging.getLogger("ptasync").warning(
                    "the worker %r was busy, and was killed before it had wrapped up.",
                    self.workers[worker].name,
                )
            self.inbox.clear()
            self._fail_if_lost()
        finally:
            await self._transport.close()

    def _unfinished(self) -> list[int]:
        """The workers that have started, and have not sent their results."""
        started = (n for n, worker in self.workers.items() if worker.node or n in self._ready)
        return [number for number in started if number not in self._over]

    async def _await_results(self, failed: bool) -> None:
        """After the run's own end it waits as one process would, for as long as it takes."""
        engine, since = self.engine, monotonic()
        while waiting := self._unfinished():
            if not (failed or engine.interrupted or self.run.signalled):
                since = monotonic()
            most = _STOPPING_SECONDS if self._stopping.isdisjoint(waiting) else _WRAPPING_UP_SECONDS
            if monotonic() > since + most:
                return
            with anyio.move_on_after(0.1):
                await self._listen(_FINAL_KINDS, [])
