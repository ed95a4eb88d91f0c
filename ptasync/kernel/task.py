"""The task: one actor's life in one run, and the four functions that its director calls."""

from __future__ import annotations

import inspect
import random
import re
from collections.abc import Awaitable, Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ptasync.kernel.channel import NO_TOKEN
from ptasync.kernel.errors import Abort, ActorError, EndOfStream, Error, describe, showing
from ptasync.kernel.operations import Interceptor, Operations

if TYPE_CHECKING:
    from ptasync.kernel.actor import Actor
    from ptasync.kernel.channel import Channel
    from ptasync.kernel.director import Director
    from ptasync.kernel.fiber import Fiber
    from ptasync.kernel.port import Input, Output
    from ptasync.kernel.scheduler import Level, Scheduler
    from ptasync.kernel.time import Request

TaskState: TypeAlias = Literal[
    "ready", "running", "reading", "writing", "delayed", "external", "done", "failed"
]
Step: TypeAlias = Callable[[], Awaitable[None] | None]
"""A step that cannot suspend is a plain call. One that can returns something to await."""

_NOT_AWAITABLE = re.compile(r"can't be (used in 'await' expression|awaited)")


class Cursor:
    """Whose code a task of the event loop is running. `Task.call` points it, as do quick loops."""

    __slots__ = ("task",)

    def __init__(self, task: Task | None = None) -> None:
        self.task = task


CURSOR: ContextVar[Cursor] = ContextVar("ptasync.cursor")


def _nothing() -> None:
    return None


class Task:
    """An atomic `actor`, or an opaque composite run by its `inner` scheduler.

    Upward, both offer `fire` and `postfire`. The deadline is whatever the task has requested on
    its `timeline`, and the time update is that timeline's advance.
    """

    __slots__ = (
        "_random",
        "actor",
        "always",
        "catch",
        "chooses",
        "director",
        "due",
        "engine",
        "failures",
        "fiber",
        "fire",
        "firings",
        "fused",
        "index",
        "initialized",
        "inner",
        "inputs",
        "intercepted",
        "interceptors",
        "is_process",
        "level",
        "name",
        "operations",
        "outcome",
        "outputs",
        "postfire",
        "requests",
        "restarts",
        "stand_in",
        "strict",
        "suspended",
        "suspends",
        "timeline",
    )

    def __init__(self, name: str, level: Level, director: Director, actor: Actor | None = None):
        self.name = name
        self.level = level
        self.engine = level.engine
        self.timeline = level.timeline
        self.director = director  # the nearest one declared, which may have been absorbed
        self.actor = actor
        self.inner: Scheduler | None = None
        self.index = -1
        self.inputs: list[Input[Any]] = []  # single ports, and the lanes of multiports
        self.outputs: list[Output[Any]] = []
        self.fire: Step = _nothing if actor is None else actor.fire
        self.postfire: Step = _nothing if actor is None else actor.postfire
        self.is_process = hasattr(type(actor), "run")
        self.strict = True
        self.always = False  # has outputs at every instant, whether or not it has inputs
        self.suspends = any(map(inspect.iscoroutinefunction, (self.fire, self.postfire)))
        self.catch: Callable[[BaseException], bool] | None = None  # may take over a failure
        self.fiber: Fiber | None = None
        self.stand_in: Fiber | None = None  # shows its state, if this run does not run it itself
        self.requests: set[Request] = set()
        self.due = False
        self.firings = 0
        self.fused = False  # generated code fires it, along with its neighbours
        self.initialized = False
        self.outcome: Literal["done", "failed"] | None = None
        self._random: random.Random | None = None
        self.failures = self.restarts = 0
        self.suspended = False  # it is out of action for a while, and its tokens stay queued
        self.chooses = False  # it has been seen to wait for whichever of its inputs comes first
        self.operations = Operations(self)  # or the outermost of its interceptors
        self.interceptors: tuple[Interceptor, ...] = ()  # innermost first
        self.intercepted = False  # one of them sees its waits

    def __repr__(self) -> str:
        return f"<task {self.name!r}>"

    @property
    def random(self) -> random.Random:
        """A stream that depends only on the run's seed and this task's name."""
        if self._random is None:
            seed = self.engine.seed
            self._random = random.Random(None if seed is None else f"{seed}:{self.name}")
        return self._random

    def save_random(self) -> Any:
        return None if self._random is None else self._random.getstate()

    def load_random(self, saved: Any) -> None:
        self._random = None
        if saved is not None:
            self._random = random.Random(0)
            self._random.setstate(saved)

    def intercept(self, interceptor: Interceptor) -> None:
        """Put `interceptor` in front of any others, for the rest of the run."""
        interceptor.inner, self.operations = self.operations, interceptor
        self.interceptors += (interceptor,)
        self.intercepted |= interceptor.sees_waits
        for port in (*self.inputs, *self.outputs):
            port.reroute()

    def overrides(self, hook: str) -> bool:
        """Whether its "fire" or "postfire" is other than an actor's that does nothing."""
        function = getattr(getattr(self, hook), "__func__", _nothing)
        return getattr(function, "does_nothing", None) is not function

    def channels_in(self) -> list[Channel]:
        return [port.channel for port in self.inputs if port.channel is not None]

    def channels_out(self) -> list[Channel]:
        return [channel for port in self.outputs for channel in port.channels]

    def readers(self) -> Iterator[Task]:
        return (channel.target.task for channel in self.channels_out())

    @property
    def is_source(self) -> bool:
        """Whether it does more than take tokens out of the model."""
        return any(port.channels or port.probe for port in self.outputs) or not self.channels_in()

    def in_hand(self) -> dict[str, Any]:
        """By port, the tokens of this firing, or those that a process has received last."""
        if self.is_process:
            last = {port.name: port.last_received for port in self.inputs}
            return {name: token for name, token in last.items() if token is not NO_TOKEN}
        return {port.name: port.batch or port.token for port in self.inputs if port.present}

    def again(self) -> None:
        """Ask for the next instant, unless the director fires this task at every tick anyway."""
        if not self.timeline.polled:
            self.timeline.request(self, self.timeline.ticks)

    async def initialize(self) -> None:
        """Start afresh: at the start of a run, and when a mode is reset."""
        if self.stand_in is not None:
            return
        self.outcome, self.due = None, False
        self.timeline.withdraw_all(self)
        if self.engine.outside.spares(self):
            return
        if self.actor is not None and self.initialized:
            self.actor.lowlevel.reset()
        self.initialized = True
        for interceptor in self.interceptors:
            interceptor.start()
        await self.call((self.inner or self.operations).initialize)

    async def call(self, step: Step) -> None:
        """Run one step with this task as the current one. A failure aborts the run."""
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self
        try:
            if (waiting := step()) is not None:
                await waiting
        except Exception as error:
            if not self.raised(error):
                raise Abort from None
        finally:
            cursor.task = before

    def raised(self, error: BaseException) -> bool:
        """Record what the actor raised. True if that was only its way to finish."""
        if isinstance(error, BaseExceptionGroup):
            rest = error.split(EndOfStream)[1]
            error = EndOfStream() if rest is None else rest
        if isinstance(error, EndOfStream):
            self.finish()
            return True
        if not isinstance(error, Abort):
            self.failures += 1
            self.report(self._blamed(error))
        self.finish("failed")
        return False

    def report(self, error: BaseException) -> None:
        """Fail the run, unless this task or a composite around it has a use for the error."""
        task: Task | None = self
        while task is not None:
            if task.catch is not None and task.catch(error):
                return
            task = task.level.owner
        self.engine.fail(error)

    def finish(self, outcome: Literal["done", "failed"] = "done") -> None:
        if self.outcome not in (outcome, "failed"):
            self.outcome = outcome
            if (heir := self.timeline.heir) is not None and self.actor is not None:
                for ticks, microstep, _, _ in self.requests:
                    self.timeline.request(heir, ticks, microstep)
            self.timeline.withdraw_all(self)
            self.engine.probes.task_end(self)

    def model_time(self) -> float:
        """Its time as the whole model counts it. A mode, or a level with a `start`, has its own."""
        timeline = self.timeline
        for level in self._levels():
            if level.director.writes_outputs:
                timeline = level.timeline
            if (owner := level.owner) is not None and owner.inner is not None and owner.inner.lag:
                timeline = owner.timeline
        return timeline.seconds

    def _levels(self) -> list[Level]:
        """Its own level, and those around it from the inside out."""
        levels = [self.level]
        while (owner := levels[-1].owner) is not None:
            levels.append(owner.level)
        return levels

    def _advice(self, error: Exception) -> str:
        if self.is_process:
            return ""
        for level in self._levels():
            if advice := level.director.advice(error):
                return f" {advice}"
        if type(error) is TypeError and not self.suspends and _NOT_AWAITABLE.search(str(error)):
            return ". A hook such as fire() returns nothing: call .set() on an output."
        return ""

    def _blamed(self, error: BaseException) -> BaseException:
        if not isinstance(error, Exception) or (self.actor is None and isinstance(error, Error)):
            return error
        what = describe(error) + showing(self.in_hand()) + self._advice(error)
        time, local = self.model_time(), self.timeline.seconds
        when = f"{time}" if time == local else f"{time} (its local time is {local})"
        place = (
            f"{self.actor.lowlevel.origin}: "
            if self.actor is not None and self.actor.lowlevel.origin
            else ""
        )
        blamed = ActorError(f"{place}{self.name!r} failed at time {when}: {what}", self.name, time)
        blamed.__cause__ = error
        return blamed


def current_task() -> Task | None:
    """The task whose actor's code is running, if the caller is such code."""
    cursor = CURSOR.get(None)
    return None if cursor is None else cursor.task
