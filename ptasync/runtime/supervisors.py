"""What carries out an actor's supervision during a run."""

from __future__ import annotations

import inspect
import math
from collections import deque
from collections.abc import Awaitable
from logging import DEBUG
from typing import Any

import anyio

from ptasync.directors.ct import CT
from ptasync.directors.de import DE
from ptasync.directors.metronome import Periodic
from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.kernel.channel import NO_TOKEN
from ptasync.kernel.context import sleep
from ptasync.kernel.errors import EndOfStream, describe, showing
from ptasync.kernel.logs import ActorLog
from ptasync.lowlevel import Interceptor, Level, Request, Task
from ptasync.runtime.supervision import DeadLetter, Supervision

_LONGEST_ERROR = 1000  # characters, in a log record or a dead letter
_CLOSING_SECONDS = 5.0


def supervisor_for(task: Task, policy: Supervision) -> Supervisor:
    return (_OfProcess if task.is_process else _OfReactive)(task, policy)


class Supervisor(Interceptor):
    """One supervised task in one run."""

    sees_waits = False

    def __init__(self, task: Task, policy: Supervision) -> None:
        assert task.actor is not None
        super().__init__(task)
        self._actor, self._policy = task.actor, policy
        self._log = ActorLog(task)
        self._recent: deque[float] = deque()  # the times of the failures that count to the limit
        self._letters: deque[DeadLetter] = deque()  # not sent yet
        self._down_until: int | None = None
        self._cause = ""

    def start(self) -> None:
        self._recent.clear()
        self._letters.clear()
        self._down_until, self.task.suspended = None, False

    def save(self, state: dict[str, Any]) -> None:
        state["supervisor"] = {
            "recent": list(self._recent),
            "letters": list(self._letters),
            "down_until": self._down_until,
            "cause": self._cause,
        }

    def load(self, state: dict[str, Any]) -> None:
        state = state["supervisor"]
        self._recent, self._letters = deque(state["recent"]), deque(state["letters"])
        self._down_until, self._cause = state["down_until"], state["cause"]
        self.task.suspended = self._down_until is not None

    def _now(self) -> float:
        return self.task.timeline.seconds

    def _tolerates(self, error: Exception) -> bool:
        """Whether the policy has room for one more failure."""
        policy, recent = self._policy, self._recent
        if isinstance(error, EndOfStream) or self.task.engine.stopping:
            return False
        if isinstance(error, ExceptionGroup) and error.split(EndOfStream)[1] is None:
            return False
        while recent and policy.within is not None and recent[0] <= self._now() - policy.within:
            recent.popleft()
        if policy.limit is None or len(recent) < policy.limit:
            return True
        if policy.limit and not self.task.timeline.trial:
            note = f"{self.task.name!r} has failed more often than its limit of {policy.limit}."
            error.add_note(note)
            self._log.error("%s Giving up.", note)
        return False

    def _letter(self, error: str, tokens: dict[str, Any]) -> DeadLetter:
        several = sum(port.connected for port in self.task.inputs) > 1
        token = (tokens or None) if several else next(iter(tokens.values()), None)
        return DeadLetter(self.task.name, self.task.model_time(), token, error)

    def _record(self, error: Exception, tokens: dict[str, Any], waits: bool = True) -> None:
        """Count and log a failure that is tolerated, and set the time of any restart."""
        task, policy = self.task, self._policy
        task.failures += 1
        if policy.limit is not None:
            self._recent.append(self._now())
        self._cause, action = _brief(error), "skipped"
        if policy.on_error == "restart":
            delay = self._delay() if waits else 0.0
            self._down_until = task.timeline.ticks + task.timeline.resolution.ticks(delay)
            task.suspended, action = True, f"restarting in {delay:g} s"
        # A stream of bad records would otherwise bury the log in copies of one traceback.
        trace = error if policy.on_error == "restart" or self._log.isEnabledFor(DEBUG) else None
        self._log.warning("%s after %s%s", action, self._cause, showing(tokens), exc_info=trace)

    def _delay(self) -> float:
        doublings = min(max(len(self._recent) - 1, 0), 64)
        return float(min(self._policy.backoff * 2**doublings, self._policy.max_backoff))

    async def _restart(self) -> None:
        task, actor = self.task, self._actor
        self._down_until, task.suspended = None, False
        task.restarts += 1
        if task.is_process and getattr(actor, "resumable", False):
            return
        try:
            if (waiting := actor.wrapup()) is not None:
                with anyio.fail_after(_CLOSING_SECONDS):
                    await waiting
        except Exception as error:  # what it had open is likely to be what broke
            self._log.warning("wrapup() failed before the restart: %s", _brief(error))
        if not task.is_process:  # what is left of a process's requests is its director's
            task.timeline.withdraw_all(task)
        actor.lowlevel.reset()
        if (waiting := actor.initialize()) is not None:
            await waiting


def _brief(error: Exception) -> str:
    text = describe(error)
    return text if len(text) <= _LONGEST_ERROR else text[: _LONGEST_ERROR - 3] + "..."


class _OfProcess(Supervisor):
    """A coroutine that has raised is over, so either policy calls `run` again."""

    def _now(self) -> float:
        return anyio.current_time() if self._is_outside() else super()._now()

    def _is_outside(self) -> bool:
        return bool(getattr(self._actor, "outside", False))

    def _delay(self) -> float:
        task = self.task
        if self._is_outside() or not (task.channels_in() and task.channels_out()):
            return super()._delay()
        return min(super()._delay(), _longest_pause(task.level))

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if self._is_outside():  # another process's monotonic clock means nothing here
            self._recent = deque(self._now() for _ in self._recent)

    async def run(self) -> None:
        while True:
            await self._post()
            try:
                if self._down_until is not None:
                    await self._back_off(self._down_until)
                    await self._restart()
                await self.inner.run()
                return
            except Exception as error:
                if not self._take_over(error):
                    raise

    async def set_aside(self, error: Exception) -> bool:
        if self._policy.on_error != "skip" or not self._take_over(error):
            return False
        await self._post()
        return True

    def _take_over(self, error: Exception) -> bool:
        tokens = self.task.in_hand()
        if not self._tolerates(error):
            return False
        if not tokens and self._policy.on_error == "skip":  # it would fail again, for ever
            error.add_note('It had received no token to skip. Supervise it with "restart".')
            return False
        self._record(error, tokens)
        self._letters.append(self._letter(self._cause, tokens))
        for port in self.task.inputs:
            port.last_received = NO_TOKEN
        return True

    async def _post(self) -> None:
        while self._letters:
            await self._policy.dead_letters.send(self._letters[0])
            self._letters.popleft()

    async def _back_off(self, until: int) -> None:
        timeline = self.task.timeline
        if self._is_outside():
            await anyio.sleep(self._delay())
        elif until > timeline.ticks:
            await sleep((until - timeline.ticks) * timeline.resolution.tick)


class _OfReactive(Supervisor):
    """`fire` may be repeated or taken back, so a failure in it counts only at `postfire`.

    A failure in `postfire` comes after the outputs have left, so its letter needs one more firing,
    as does a restart. The actor does not see the firings that only its supervisor has asked for.
    """

    def __init__(self, task: Task, policy: Supervision) -> None:
        super().__init__(task, policy)
        self._fire, self._postfire = task.fire, task.postfire
        task.fire, task.postfire = self.fire, self.postfire
        self._failure: tuple[Exception, dict[str, Any]] | None = None
        self._alarm: Request | None = None
        self._own: Request | None = None  # the actor's first request, while there is an alarm
        self._fired = False
        self._waits = True

    def start(self) -> None:
        super().start()
        task, actor = self.task, self._actor
        self._failure = self._alarm = self._own = None
        if self._policy.on_error == "restart":
            task.suspends |= any(map(inspect.iscoroutinefunction, (actor.initialize, actor.wrapup)))
            self._waits = isinstance(task.level.director, PN) or _time_passes(task.level)

    def save(self, state: dict[str, Any]) -> None:
        super().save(state)
        state["supervisor"]["alarm"] = self._alarm and self._alarm[0]

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        requests = sorted(self.task.requests)
        self._alarm = next((r for r in requests if r[0] == state["supervisor"]["alarm"]), None)
        self._own = next((r for r in requests if r is not self._alarm), None)

    def fire(self) -> Awaitable[None] | None:
        task = self.task
        self._failure, self._fired = None, False
        if self._down_until is not None:
            if task.timeline.trial or task.timeline.ticks < self._down_until:
                self._offer()
                return None
            return self._restart_and_fire()
        if self._alarm is not None and task.due:
            task.due = self._own is not None and self._own not in task.requests
            self._fired = task.due or self._has_reason()
            return self._fire_unasked()
        self._fired = True
        try:
            if (waiting := self._fire()) is not None:
                return self._finish_firing(waiting)
        except Exception as error:
            if not self._fire_failed(error):
                raise
        if self._letters or self._failure:
            self._offer()
        return None

    def _has_reason(self) -> bool:
        task = self.task
        if not any(port.connected for port in task.inputs):
            return task.always or task.timeline.polled
        ticked = task.timeline.polled and not isinstance(task.level.director, SDF)
        return ticked or any(port.present for port in task.inputs)

    async def _fire_unasked(self) -> None:
        try:
            await self._finish_firing(self._fire_if_wanted())
        finally:
            self.task.due = True

    async def _fire_if_wanted(self) -> None:
        if self._fired and (waiting := self._fire()) is not None:
            await waiting

    async def _restart_and_fire(self) -> None:
        async def both() -> None:
            await self._restart()
            for port in task.outputs:  # its initial tokens went out when the run began
                port.tokens.clear()
            self._own, self._fired = None, self._has_reason()
            await self._fire_if_wanted()

        task = self.task
        due, task.due = task.due, False
        try:
            await self._finish_firing(both())
        finally:
            task.due = due

    async def _finish_firing(self, waiting: Awaitable[None]) -> None:
        try:
            await waiting
        except Exception as error:
            if not self._fire_failed(error):
                raise
        self._offer()

    def _fire_failed(self, error: Exception) -> bool:
        task = self.task
        if not self._tolerates(error):
            self._offer()
            return False
        self._failure = error, task.in_hand()
        for port in task.outputs:
            # What a non-strict actor has said may already have been heard.
            if port is not self._policy.dead_letters and (task.strict or not port.tokens):
                port.clear()
        return True

    def _new_letter(self) -> DeadLetter | None:
        if self._failure is not None:
            return self._letter(_brief(self._failure[0]), self._failure[1])
        if self._down_until is not None and (tokens := self.task.in_hand()):
            return self._letter(f"waiting to restart after {self._cause}", tokens)
        return None

    def _offer(self) -> None:
        """One letter a firing, the oldest: that is all that a signal or a schedule has room for."""
        letter = self._letters[0] if self._letters else self._new_letter()
        if letter is not None:
            self._policy.dead_letters.set(letter)

    def postfire(self) -> Awaitable[None] | None:
        if self._alarm or self._failure or self._letters or not self._fired:
            return self._commit()
        try:
            if (waiting := self._postfire()) is not None:
                return self._finish_commit(waiting)
        except Exception as error:
            if not self._postfire_failed(error):
                raise
            self._arm()
        return None

    async def _finish_commit(self, waiting: Awaitable[None]) -> None:
        try:
            await waiting
        except Exception as error:
            if not self._postfire_failed(error):
                raise
            self._arm()

    async def _commit(self) -> None:
        task, due = self.task, self.task.due
        if (letter := self._new_letter()) is not None:
            self._letters.append(letter)
        if self._letters and self._policy.dead_letters.tokens:
            self._letters.popleft()
        if self._alarm is not None:
            task.timeline.withdraw(self._alarm)
            task.due = due and self._own is not None and self._own not in task.requests
        self._alarm = None
        try:
            if (failure := self._failure) is not None:
                self._failure = None
                self._record(*failure, self._waits)
                if self._down_until is None:
                    await self._keep_time()
            elif self._fired and (waiting := self._postfire()) is not None:
                await waiting
        except Exception as error:
            if not self._postfire_failed(error):
                raise
        finally:
            task.due = due
        self._arm()

    async def _keep_time(self) -> None:
        """Postfire without the skipped tokens, or a source or a timer would never move on."""
        task = self.task
        early = [port for port in task.inputs if port.connected and port.feedthrough]
        if early and not task.due:
            return
        hidden = [port for port in early if port.present]
        for port in hidden:
            port.present = False
        try:
            if (waiting := self._postfire()) is not None:
                await waiting
        except EndOfStream:
            raise
        except Exception as error:  # most likely the failure that has just been counted
            self._log.debug("postfire() failed too: %s", _brief(error))
        finally:
            for port in hidden:
                port.present = True

    def _postfire_failed(self, error: Exception) -> bool:
        if not self._tolerates(error):
            return False
        tokens = self.task.in_hand()
        self._record(error, tokens, self._waits)
        self._letters.append(self._letter(self._cause, tokens))
        return True

    def _arm(self) -> None:
        """Ask for the firing that the next letter, or the restart, needs."""
        task, timeline = self.task, self.task.timeline
        director, fed = task.level.director, any(port.connected for port in task.inputs)
        if timeline.polled:
            if self._letters and fed and isinstance(director, SDF):  # no more tokens may come
                self._own = min(task.requests, default=None)
                self._alarm = timeline.alarm(task, director.period or 0)
            return
        if not (fed or task.requests or task.due):
            # A request would turn a source that is fired all the time into a timed one.
            if self._down_until is not None and not task.always:
                self._down_until = timeline.ticks
            return
        if self._down_until is not None:
            timeline.withdraw_all(task)
        if self._letters:
            ticks = timeline.ticks
        elif self._down_until is not None:
            ticks = max(self._down_until, timeline.ticks)
        else:
            return
        self._own = min(task.requests, default=None)
        self._alarm = timeline.alarm(task, (ticks - timeline.ticks) * timeline.resolution.tick)


def _longest_pause(level: Level) -> float:
    """A tick carries one firing, so a process that had missed some would never catch up."""
    if isinstance(level.director, Periodic) and level.director.period is None and level.owner:
        return 0.0  # its next tick may come at any time
    while not isinstance(director := level.director, Periodic) or director.period is None:
        if level.owner is None:
            return math.inf
        level = level.owner.level
    if (tick := min(level.entry.requests, default=None)) is None:  # it is ticking now
        return float(director.period)
    return level.timeline.resolution.seconds(tick[0] - level.timeline.ticks)


def _time_passes(level: Level) -> bool:
    """Whether model time moves on while tokens flow. If not, a back-off would cost all of them."""
    while not isinstance(director := level.director, PN):
        if isinstance(director, DE | CT) or getattr(director, "period", None) is not None:
            return True
        if level.owner is None:
            break
        level = level.owner.level
    return False
