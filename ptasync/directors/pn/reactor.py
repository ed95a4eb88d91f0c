"""The loop that makes a process of a reactive actor or an opaque composite."""

from __future__ import annotations

from collections import deque
from typing import Any

from ptasync.directors import saving
from ptasync.directors.metronome import next_tick
from ptasync.kernel.errors import SET_IN_POSTFIRE, EndOfStream, ZenoError
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Abort, Request, Saved, Step, Task

_MOST_SILENT_FIRINGS = 100_000
_SAVED = ("_ending", "_ready", "sent", "_silent", "timed")


class Reactor:
    """Await a token on each input, fire, send the outputs, postfire, and so on.

    Inputs without feedthrough are awaited after the outputs have gone, so a delay primes its
    loop. A task that has asked for a time is also fired then, with its inputs absent. A
    composite that is due first waits, in `gathering`, for any tokens of that same time.
    """

    def __init__(self, task: Task, most: int | None, gathering: set[Task]) -> None:
        self._gathering = gathering
        self._task = task
        self.most = most
        inputs = [port for port in task.inputs if port.connected]
        self._early = [port for port in inputs if port.feedthrough]
        self._late = [port for port in inputs if not port.feedthrough]
        self._in_hand: dict[Input[Any], list[Any]] = {port: [] for port in inputs}
        self._silent = 0
        self.timed = bool(task.requests) or not (task.actor is not None or task.always)
        # What a wait leaves open is kept here and not in locals, so that it can be saved.
        self.blocked: Input[Any] | None = None  # the ports before it show their tokens already
        self._ready = False  # every port shows its tokens, and `fire` is next
        self.sent: int | None = None  # between `fire` and `postfire`: the tokens that have left
        self._unsent: deque[tuple[Output[Any], Any]] = deque()  # of a firing that is over
        self._ending = False  # those are its last
        self.alarm: Request | None = None
        self._gave_back = False
        self.fire, self.postfire = task.fire, task.postfire
        self._own_fire = self.fire  # any other stands for a firing that has been made
        self._made: dict[Output[Any], list[Any]] | None = None  # the tokens of that firing
        # The optimiser's. Between two firings it may do better than the next, and return that.
        self.shortcut: Step | None = None
        self.brakes = 0  # changes that want it to stand between two firings

    @staticmethod
    def of(task: Task) -> Reactor | None:
        """The reactor that runs a task, if one does now."""
        fiber = task.fiber
        reactor = None if fiber is None or not fiber.alive else getattr(fiber.body, "__self__", 0)
        return reactor if isinstance(reactor, Reactor) else None

    @property
    def sending(self) -> bool:
        """Whether a firing has tokens that are still to leave."""
        tokens = sum(len(port.tokens) for port in self._task.outputs)
        return bool(self._unsent) or (self.sent is not None and self.sent < tokens)

    def take_over(self, tokens: dict[Output[Any], list[Any]]) -> None:
        """Fused code has made the next firing already, and it set `tokens`."""
        self._made, self.fire = tokens, self._set_what_was_made

    def _set_what_was_made(self) -> None:
        made, self._made, self.fire = self._made or {}, None, self._own_fire
        for port, tokens in made.items():
            for token in tokens:
                port.set(token)

    def give_back(self) -> None:
        """Return the tokens taken for a firing that has not begun. It must be waiting."""
        if self.sent is None:
            for port, tokens in self.held().items():
                port.queue.buffer.extendleft(reversed(tokens))
                self._gave_back |= bool(self._in_hand[port])
                self._in_hand[port].clear()
            self.blocked, self._ready = None, False

    def held(self) -> dict[Input[Any], list[Any]]:
        early = self._early
        shown = [] if self.blocked is None else early[: early.index(self.blocked)]
        return self._in_hand | {port: port.values for port in (early if self._ready else shown)}

    def save(self) -> Saved:
        held, made = {} if self._ready else self.held(), self._made
        return saving.pick(self, _SAVED) | {
            "made": None if made is None else {port.name: tokens for port, tokens in made.items()},
            "held": {port.name: tokens for port, tokens in held.items() if tokens},
            "unsent": [(port.name, token) for port, token in self._unsent],
            "lingering": self.alarm is not None,
        }

    def load(self, saved: Saved) -> None:
        """Before it first runs."""
        saving.put(self, _SAVED, saved)
        for port, held in self._in_hand.items():
            held[:] = saving.tokens(saved["held"].get(port.name, ()))
        outputs = {port.name: port for port in self._task.outputs}
        self._unsent.extend((outputs[name], token) for name, token in saved["unsent"])
        self._task.due |= saved["lingering"]
        if (made := saved.get("made")) is not None:
            self.take_over({outputs[name]: tokens for name, tokens in made.items()})

    @property
    def in_a_firing(self) -> bool:
        return self._ready or self.sent is not None

    async def run(self) -> None:
        task, early, late, most = self._task, self._early, self._late, self.most
        fiber, engine = task.fiber, task.engine
        assert fiber is not None
        outputs = [(port, port.tokens) for port in task.outputs]
        atomic = task.actor is not None
        simple = atomic and all(port.rate == 1 for port in early)
        simple = simple and not (task.actor and task.actor.lowlevel.traits.varies_rates)
        own_fire = self._own_fire
        await self._take_up()
        timed, restored = self.timed, self._ready or any(self._in_hand.values())
        while task.firings != most:
            while self.brakes:
                await fiber.park(None)
            if (task.requests and self.fire is own_fire) or timed or not simple or restored:
                timed = self.timed = timed or bool(task.requests)
                if not (restored and self._ready):
                    await self._await_reason(timed)
                restored = self._ready = False
            elif self.shortcut is not None and (waiting := self.shortcut()) is not None:
                await waiting
                continue
            else:
                for port in early:
                    queue = port.queue
                    if not queue.buffer or port.rate != 1:
                        self.blocked = port
                        if port.rate != 1 and task.actor is not None:  # it has changed its rate
                            task.actor.lowlevel.declare(varies_rates=True)
                            self.give_back()
                            simple, restored = False, True
                            break
                        if not await queue.readable(port):
                            return
                        if self.blocked is None:  # what it had taken was given back
                            restored = True
                            break
                        self.blocked = None
                    port.token, port.present = queue.take(), True
                if restored:
                    continue
            engine.credit -= 1
            if engine.credit < 0:
                self._ready = True
                await fiber.give_way(task)
                if not self._ready:
                    continue
                self._ready = False
            try:
                if (waiting := self.fire()) is not None:
                    await waiting
            except EndOfStream:
                self._ending = True
                await self._flush()
                return
            if not atomic:
                await self._commit_and_send()
                continue
            produced = 0
            for output, tokens in outputs:
                for token in tokens:
                    self.sent = produced
                    produced += 1
                    await output.send(token)
            if late and not task.due:
                self.sent = produced
                if not await self._collect(late):
                    self._drop_outputs()
                    continue
            self.sent = None
            task.firings += 1
            if (waiting := self.postfire()) is not None:
                await waiting
            if task.due:
                task.due = False
                self._silent = 0 if produced else self._silent + 1
            for _, tokens in outputs:
                produced -= len(tokens)
                tokens.clear()
            if produced:
                raise RuntimeError(SET_IN_POSTFIRE)

    async def _take_up(self) -> None:
        """Send what `initialize` set, or complete the firing that a checkpoint caught halfway."""
        task = self._task
        if self.sent is not None:
            for port, token in self._produced()[self.sent :]:
                await port.send(token)
                self.sent += 1
            if task.due or await self._collect(self._late):
                self.sent = None
                await self._commit()
            self._drop_outputs()
        await self._flush()
        if self._ending:
            raise EndOfStream

    async def _commit_and_send(self) -> None:
        """A composite must not wait for room in the middle of its instant."""
        produced = self._produced()
        try:
            await self._commit()
        except EndOfStream:
            self._ending = True
            raise
        finally:
            self._drop_outputs()
            self._unsent.extend(produced)
            if self._ending:
                await self._flush()
        await self._flush()

    async def _commit(self) -> None:
        task, produced = self._task, len(self._produced())
        task.firings += 1
        if (waiting := task.postfire()) is not None:
            await waiting
        if task.due:
            task.due = False
            self._silent = 0 if produced else self._silent + 1
        if produced != len(self._produced()):
            raise RuntimeError(SET_IN_POSTFIRE)

    def _produced(self) -> list[tuple[Output[Any], Any]]:
        return [(port, token) for port in self._task.outputs for token in port.tokens]

    async def _flush(self) -> None:
        unsent = self._unsent
        unsent.extend(self._produced())
        self._drop_outputs()
        while unsent:
            await unsent[0][0].send(unsent[0][1])
            unsent.popleft()

    def _drop_outputs(self) -> None:
        self.sent = None
        for port in self._task.outputs:
            port.tokens.clear()

    async def _await_reason(self, timed: bool) -> None:
        """Wait until the task is due, or has a firing's worth of tokens."""
        task = self._task
        assert task.fiber is not None
        for port in self._in_hand:
            port.show([])
        inner = task.inner
        tick = None if inner is None else next_tick(inner)
        if self._in_hand and tick is None and not task.suspended:
            if not self._is_due() and await self._collect(self._early):
                return
            if inner is not None and not inner.eager:
                await self._gather()
            return
        while timed and not self._is_due():
            if task.requests:
                await task.fiber.park(())
            elif task.always and inner is not None and inner.timeline.polled:
                return  # a source that ticks whenever it is fired
            else:
                raise EndOfStream
        # Between its ticks a periodic composite takes nothing, which holds its writers back.
        if self._in_hand and tick is not None and tick <= self._now():
            await self._gather()

    async def _gather(self) -> None:
        """Wait for a firing's worth of tokens, but only until the network is quiet."""
        task = self._task
        # The alarm tells the search for deadlock that this wait will end.
        task.due, alarm = False, task.timeline.alarm(task, 0.0)
        self.alarm = alarm
        self._gathering.add(task)
        try:
            await self._collect(self._early)
        finally:
            self.alarm = None
            self._gathering.discard(task)
            if alarm is not None:
                task.timeline.withdraw(alarm)
            task.due = True

    def _is_due(self) -> bool:
        """A request for the present is served at once: a busy network may never go quiet."""
        task = self._task
        if task.timeline.microstep < task.timeline.floor:  # under CT, events wait for microstep 1
            return task.due
        if not task.due and task.requests and (request := min(task.requests))[0] <= self._now():
            task.timeline.withdraw(request)
            task.due = True
            if self._silent > _MOST_SILENT_FIRINGS:
                message = (
                    f"{task.name!r} has been fired {self._silent} times at time "
                    f"{task.timeline.seconds} with no output. Put a delay in its loop."
                )
                task.engine.fail(ZenoError(message))
                raise Abort
        elif not task.due:
            self._silent = 0
        return task.due

    def _now(self) -> int:
        return self._task.timeline.ticks

    async def _collect(self, ports: list[Input[Any]]) -> bool:
        """Show the task its next tokens on `ports`. False if it came due first."""
        task = self._task
        assert task.fiber is not None
        streaming = task.inner is not None and task.inner.streaming
        for port in ports:
            tokens, queue = self._in_hand[port], port.queue
            while len(tokens) < port.rate:
                if task.due:
                    return False
                if queue.buffer:
                    tokens.append(queue.take())
                elif not queue.ended:
                    queue.waiting_reader = task.fiber
                    await task.fiber.park(queue)
                elif streaming and tokens:
                    break
                elif task.inner is not None and not queue.exhausted:
                    queue.exhausted = True
                    task.inner.close_input(port)
                    if task not in self._gathering:
                        self._is_due()
                elif streaming and not all(other.queue.exhausted for other in ports):
                    break
                elif task.requests:
                    await task.fiber.park(())
                else:
                    queue.exhausted = True
                    raise EndOfStream
        if self._gave_back:
            self._gave_back = False
            return await self._collect(ports)
        for port in ports:
            port.show(self._in_hand[port])
            self._in_hand[port] = []
        return True
