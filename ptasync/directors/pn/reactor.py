"""The loop that makes a process of a reactive actor or an opaque composite."""

from __future__ import annotations

from typing import Any

from ptasync.directors.metronome import next_tick
from ptasync.kernel.errors import Abort, EndOfStream, ZenoError
from ptasync.kernel.port import Input
from ptasync.kernel.task import SET_IN_POSTFIRE, Task

_MOST_SILENT_FIRINGS = 100_000


class Reactor:
    """Await a token on each input, fire, send the outputs, postfire, and so on.

    Inputs without feedthrough are awaited after the outputs have gone, so a delay primes its
    loop. A task that has asked for a time is also fired then, with its inputs absent. A
    composite that is due first waits, in `lingering`, for any tokens of that same time.
    """

    def __init__(self, task: Task, most: int | None, lingering: set[Task]) -> None:
        self._lingering = lingering
        self._task = task
        self._most = most
        inputs = [port for port in task.inputs if port.connected]
        self._early = [port for port in inputs if port.feedthrough]
        self._late = [port for port in inputs if not port.feedthrough]
        self._in_hand: dict[Input[Any], list[Any]] = {port: [] for port in inputs}
        self._silent = 0

    async def run(self) -> None:
        task, early, late, most = self._task, self._early, self._late, self._most
        fiber, engine, fire, postfire = task.fiber, task.engine, task.fire, task.postfire
        assert fiber is not None
        outputs = [(port, port._tokens) for port in task.outputs]
        timed = bool(task.requests) or not (task.actor is not None or task.always)
        simple = task.actor is not None and all(port.rate == 1 for port in early)
        simple = simple and not getattr(task.actor, "_varies_rates", False)
        await self._flush()
        while task.firings != most:
            if task.requests or timed or not simple:
                timed = timed or bool(task.requests)
                await self._await_reason(timed)
            else:
                for port in early:
                    queue = port._queue
                    if not queue.buffer and not await port._readable():
                        return
                    port._value, port.present = queue.take(), True
            engine.credit -= 1
            if engine.credit < 0:
                await fiber.breathe(task)
            try:
                if (waiting := fire()) is not None:
                    await waiting
            except EndOfStream:
                await self._flush()
                return
            produced = 0
            for output, tokens in outputs:
                for token in tokens:
                    produced += 1
                    await output.send(token)
            if late and not task.due and not await self._collect(late):
                self._drop_outputs()
                continue
            task.firings += 1
            if (waiting := postfire()) is not None:
                await waiting
            if task.due:
                task.due = False
                self._silent = 0 if produced else self._silent + 1
            for _, tokens in outputs:
                produced -= len(tokens)
                tokens.clear()
            if produced:
                raise RuntimeError(SET_IN_POSTFIRE)

    async def _flush(self) -> None:
        for port in self._task.outputs:
            for token in port._tokens:
                await port.send(token)
        self._drop_outputs()

    def _drop_outputs(self) -> None:
        for port in self._task.outputs:
            port._tokens.clear()

    async def _await_reason(self, timed: bool) -> None:
        """Wait until the task is due, or has a firing's worth of tokens."""
        task = self._task
        assert task.fiber is not None
        for port in self._in_hand:
            port._latch([])
        inner = task.inner
        tick = None if inner is None else next_tick(inner)
        if self._in_hand and tick is None:
            if not self._is_due() and await self._collect(self._early):
                return
            if inner is not None and not inner.eager:
                await self._linger()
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
            await self._linger()

    async def _linger(self) -> None:
        """Wait for a firing's worth of tokens, but only until the network is quiet."""
        task = self._task
        # The alarm tells the search for deadlock that this wait will end.
        task.due, alarm = False, task.timeline.alarm(task, 0.0)
        self._lingering.add(task)
        try:
            await self._collect(self._early)
        finally:
            self._lingering.discard(task)
            if alarm is not None:
                task.timeline.withdraw(alarm)
            task.due = True

    def _is_due(self) -> bool:
        """A request for the present is served at once: a busy network may never go quiet."""
        task = self._task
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
            tokens, queue = self._in_hand[port], port._queue
            while len(tokens) < port.rate:
                if task.due:
                    return False
                if queue.buffer:
                    tokens.append(queue.take())
                elif not queue.ended:
                    queue.starved = task.fiber
                    await task.fiber.park(queue)
                elif streaming and tokens:
                    break
                elif task.inner is not None and not queue.exhausted:
                    queue.exhausted = True
                    task.inner.close_input(port)
                    if task not in self._lingering:
                        self._is_due()
                elif streaming and not all(other._queue.exhausted for other in ports):
                    break
                elif task.requests:
                    await task.fiber.park(())
                else:
                    queue.exhausted = True
                    raise EndOfStream
        for port in ports:
            port._latch(self._in_hand[port])
            self._in_hand[port] = []
        return True
