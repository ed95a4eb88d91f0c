"""A refinement during a run, with a time of its own."""

from __future__ import annotations

import builtins
from collections.abc import Awaitable
from contextlib import suppress
from operator import attrgetter
from typing import Any

from ptasync.directors import saving
from ptasync.directors.continuous import solving_level
from ptasync.directors.modal.logic import ModalOutput, ModalPort
from ptasync.directors.modal.policy import Policy
from ptasync.directors.modal.states import State
from ptasync.directors.stepping import Stepper, stepper_for
from ptasync.kernel.errors import SET_IN_POSTFIRE, Error
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Abort, Saved, Tag, Task, Timeline

_SAVED = ("_fired", "lag", "_opened", "finished", "fresh")
_TOKENS = attrgetter("tokens")


class Mode:
    """Its local time passes only while it is active, so its timers freeze when it is left."""

    def __init__(self, task: Task, policy: Policy) -> None:
        level = task.level
        self.task = task
        self.states: list[State] = []  # that it refines
        self._policy = policy
        self.timeline = task.timeline = Timeline(level.engine.resolution)
        self.failures: list[BaseException] = []  # kept for the error transitions
        self.finished: bool = False  # as of the last instant committed
        self.fresh = False  # neither entered nor changed since it was last reset
        ports: dict[str, Any] = level.composite.lowlevel.ports
        self.inputs = [(ports[c.source.name], c) for c in task.channels_in()]
        self.outputs = [(c, ports[c.target.name]) for c in task.channels_out()]
        self.driven: list[ModalOutput] = [output for _, output in self.outputs]
        self.stepper = stepper_for(task)
        self._plain = type(self.stepper) is Stepper
        self._outer = level.timeline
        self._solved = solving_level(level) is not None
        self._awaited = False  # by a termination transition
        self.lag = 0
        self.began = 0  # when the machine did
        self._opened: Tag | None = None
        self._wrote: Tag | None = None  # when it gave tokens before all its inputs were known
        self._fired = False
        self._ended: list[Input[Any]] = []
        self._first_tokens: dict[Output[Any], list[Any]] = {}  # set in initialize()

    def refine(self, state: State) -> None:
        self.states.append(state)
        self._awaited |= any(t.on == "termination" for t in state.transitions)
        if any(t.on == "error" for t in state.transitions):
            self.task.catch = self._catch

    async def start(self) -> None:
        """The machine itself starts afresh, and whoever holds it says again what has ended."""
        self.began = self._outer.ticks
        self._ended.clear()
        await self.reset()

    async def reset(self) -> None:
        """Back to the initial state."""
        task, timeline = self.task, self.timeline
        self.failures.clear()
        if task.fiber is not None:
            await task.fiber.close()
        timeline.restart(self.began if self._policy.rewinds else self._outer.ticks)
        timeline.polled, timeline.floor = self._outer.polled, self._outer.floor
        self._opened, self._wrote, self._fired = None, None, False
        self._clear_outputs()
        await self._surviving(task.initialize())
        self._first_tokens = {port: port.tokens[:] for port in task.outputs if port.tokens}
        self.stepper.start()
        if task.actor is not None and not task.is_process and not self.inputs:
            task.always = task.always or not task.requests
        for port in self._ended if task.outcome is None else ():
            self.stepper.end_input(port)
        self.fresh, self.finished = True, task.outcome == "done"

    def enter(self) -> None:
        """Let local time run again from where it stands."""
        self.fresh = False
        self.lag = self._outer.ticks - self.timeline.ticks
        self.follow()

    def follow(self) -> None:
        """The time update."""
        self.timeline.follow(self._outer, self.lag)

    def replan(self) -> None:
        """An action may have changed the refinement's state, so what it planned is void."""
        if self.task.inner is not None and self.task.outcome is None:
            self.task.inner.reenter()

    def deadline(self) -> Tag | None:
        tag = self.timeline.earliest()
        if (end := self._end()) is not None and (tag is None or tag[0] > end):
            tag = end, 0
        return None if tag is None else (tag[0] + self.lag, tag[1])

    def _end(self) -> int | None:
        """The `until` of the refinement's director, if a termination transition waits for it."""
        inner = self.task.inner
        if not self._awaited or inner is None or inner.until is None or self.task.outcome:
            return None
        return inner.until + inner.lag

    @property
    def has_work_left(self) -> bool:
        """Whether it has work for the next instant that it has not asked for."""
        task = self.task
        if self.failures or self._first_tokens:
            return True
        if task.outcome is not None or not self.timeline.polled:
            return False
        return self.stepper.busy or (task.inner is not None and task.inner.eager)

    @property
    def can_write(self) -> bool:
        return self.task.outcome is None or bool(self._first_tokens)

    def export_rates(self) -> None:
        """Under a dataflow director the machine has the rates of its current refinement."""
        for outer, channel in self.inputs:
            outer.rate = channel.target.rate
        for channel, output in self.outputs:
            output.rate = channel.source.rate

    def end_input(self, port: Input[Any]) -> None:
        for outer, channel in self.inputs:
            if outer is port:
                self._ended.append(channel.target)
                if self.task.outcome is None:
                    self.stepper.end_input(channel.target)

    def has_its_inputs(self) -> bool:
        """Whether every input that the refinement's outputs may depend on is known."""
        for outer, channel in self.inputs:
            if not outer.known and (channel.target.feedthrough or not self._plain):
                return False
        return True

    async def fire(self) -> None:
        """Fire the refinement on the machine's inputs, if it has a reason to."""
        task, timeline = self.task, self.timeline
        self.follow()
        now = timeline.ticks, timeline.microstep
        if not timeline.trial and self._opened != now:
            self._opened = now
            timeline.take_due()
        for outer, channel in self.inputs:
            port = channel.target
            port.known, port.present = outer.known, outer.present
            port.token, port.batch = outer.token, outer.batch
        if task.outcome is not None and self._fired and self._opened == now == self._wrote:
            return  # it finished earlier in this instant, and its last tokens stand
        self._clear_outputs()
        known = self.has_its_inputs()
        self._fired = task.outcome is None and (self._has_reason(now) if known else not task.strict)
        if self._fired:
            await self._surviving(task.call(self.stepper.fire))
            if task.outcome is not None or any(map(_TOKENS, task.outputs)):
                self._wrote = None if timeline.trial else now
        if known or task.outcome is not None:
            for output in task.outputs:
                output.cleared = True

    def _has_reason(self, now: Tag) -> bool:
        task = self.task
        if self.timeline.polled or self._policy.polls or self._solved:
            return True
        if task.due or task.always or self._wrote == now:
            return True
        if task.inner is not None and task.inner.continuous:
            return True
        return any(outer.present for outer, _ in self.inputs)

    def copy_outputs(self, unknown: set[ModalPort]) -> None:
        """Write its outputs over the machine's. An absent one changes nothing."""
        for channel, output in self.outputs:
            source = channel.source
            tokens = source.tokens
            if not (tokens or source.cleared):
                unknown.add(output)
            elif self._first_tokens and not self.timeline.trial:
                tokens = self._first_tokens.get(source, []) + tokens
            if tokens or not output.tokens:
                output.tokens[:], output.continuous = tokens, source.continuous
            if tokens and unknown:
                unknown.discard(output)

    def not_absent(self) -> list[ModalOutput]:
        """The outputs that the firing just made has not shown to be absent."""
        return [port for c, port in self.outputs if c.source.tokens or not c.source.cleared]

    async def postfire(self, fired: bool) -> None:
        """Commit the instant. Unless it `fired` in the reaction, it only lets time pass."""
        task, timeline = self.task, self.timeline
        self.follow()
        if self._opened == (timeline.ticks, timeline.microstep):
            if fired and self._fired and not self.failures:
                self._count()
                if task.outcome is None:
                    await self._surviving(task.call(self._postfire))
            self._first_tokens, task.due = {}, False
        self._opened, self._wrote, self._fired = None, None, False
        for _, channel in self.inputs:
            channel.target.known, channel.target.present = True, False
        if (end := self._end()) is not None and timeline.ticks >= end and not task.requests:
            task.finish()
        self.finished = task.outcome == "done"

    def _count(self) -> None:
        self.task.firings += 1
        for _, channel in self.inputs:
            channel.sent += channel.target.present
        for channel, _ in self.outputs:
            channel.sent += len(channel.source.tokens)
        for output in self.task.outputs:
            for token in output.tokens if output.probe else ():
                output.probe(token)

    async def _postfire(self) -> None:
        outputs = self.task.outputs if self.task.actor is not None else []
        before = [len(port.tokens) for port in outputs]
        if (waiting := self.stepper.postfire()) is not None:
            await waiting
        if before != [len(port.tokens) for port in outputs]:
            raise RuntimeError(SET_IN_POSTFIRE)

    def save(self) -> Saved:
        return (
            saving.pick(self, _SAVED)
            | self.stepper.save()
            | {
                "spoke": self._wrote,
                "timeline": self.timeline.save(),
                "ended": [port.name for port in self._ended],
                "first_tokens": {port.name: tokens for port, tokens in self._first_tokens.items()},
                "failures": [save_error(failure.__cause__ or failure) for failure in self.failures],
            }
        )

    def load(self, saved: Saved) -> None:
        task, first = self.task, saved["first_tokens"]
        saving.put(self, _SAVED, saved)
        self._wrote = saved["spoke"]
        self.stepper.load(saved)
        self.timeline.load(saved["timeline"])
        self._ended = [port for port in task.inputs if port.name in saved["ended"]]
        self._first_tokens = {
            p: saving.tokens(first[p.name]) for p in task.outputs if p.name in first
        }
        self.failures = [load_error(*failure) for failure in saved["failures"]]

    def _clear_outputs(self) -> None:
        for output in self.task.outputs:
            output.tokens.clear()
            output.cleared = False

    async def _surviving(self, step: Awaitable[None]) -> None:
        """Run a step of the refinement, and go on if an error transition may take its failure."""
        try:
            await step
        except Abort:
            if not self.failures:
                raise
        if self.failures:
            self.task.finish("failed")
            self._clear_outputs()
            self._fired = False

    def _catch(self, error: BaseException) -> bool:
        # No transition can follow a trial or a wrapup, so their failures are the run's.
        if self.timeline.trial or self.task.engine.stopping or not isinstance(error, Exception):
            return False
        self.failures.append(error)
        return True


def save_error(error: BaseException) -> tuple[str, str]:
    kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
    return kind.__name__, str(error)


def load_error(name: str, message: str) -> BaseException:
    """Only built-in classes are made again: another's constructor would be code."""
    kind = getattr(builtins, name, None)
    if isinstance(kind, type) and issubclass(kind, Exception):
        with suppress(TypeError):
            return kind(message)
    return Error(message)
