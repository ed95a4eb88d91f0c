"""DEDirector, and the actors for discrete events: delays, timers, queues and samplers."""

from __future__ import annotations

from dataclasses import field
from typing import Any

from ptasync.actors import events, queueing
from ptasync.directors.de import DE
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director
from ptasync.moml.binding import Loaded
from ptasync.moml.build import DIRECTORS, Container
from ptasync.moml.classes.routing import pass_on
from ptasync.moml.directors.de import LoadedDE
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.inference import Types, like, like_input
from ptasync.moml.parameters import Scope
from ptasync.moml.table import define, parameter, ptolemy


def _bound(capacity: int) -> int | None:
    return int(capacity) if capacity > 0 else None


class _Delay(Loaded, events.CustomDelay):
    delay: float = parameter("1.0")

    def preinitialize(self) -> None:
        for port, _ in self.origin.updates:
            port.feedthrough = False
        if not self.delay >= 0:
            raise ValueError(f"the delay must be zero or more seconds, not {self.delay}.")

    def departure(self) -> tuple[float, int]:
        return self.delay, 0


define("domains.de.lib.TimedDelay", "domains.de.lib.Delay", actor=_Delay, infer=like_input())
_VARIABLE: dict[str, Any] = {
    "port_parameters": ["delay"],
    "declared": {"delay": "double"},
    "infer": like_input(),
}
define(
    "domains.de.lib.VariableDelay", actor=_Delay, old_names={"defaultDelay": "delay"}, **_VARIABLE
)


@ptolemy("actor.lib.TimeDelay", **_VARIABLE)
class TimeDelay(_Delay):
    """An event keeps its microstep, or has the next one if the delay is zero."""

    minimum_delay: float = parameter("delay")

    def departure(self) -> tuple[float, int]:
        timeline = self.lowlevel.task.timeline
        return self.delay, timeline.microstep + (self.delay == 0) if timeline.floor else 0

    def postfire(self) -> None:
        if self.delay < self.minimum_delay:
            raise ValueError(f"the delay {self.delay} is under minimumDelay, {self.minimum_delay}.")
        super().postfire()


define(
    "actor.lib.ResettableTimer",
    actor=events.Timer,
    parameters={"value": "true", "preemptive": "true"},
    rename={"preemptive": "when_busy"},
    convert={"preemptive": lambda preemptive: "restart" if preemptive else "wait"},
    infer=like("value"),
)


@ptolemy("domains.de.lib.Timer", parameters={"value": "true"}, infer=like("value"))
class Timer(events.Timer):
    when_busy: Any = "overlap"

    def postfire(self) -> None:
        if self.input.present and self.input.value < 0:
            raise ValueError(f"a delay must be zero or more seconds, not {self.input.value}.")
        super().postfire()


@ptolemy("domains.de.lib.NonInterruptibleTimer", parameters={"value": "true"}, infer=like("value"))
class NonInterruptibleTimer(Timer):
    when_busy: Any = "wait"


@ptolemy(
    "domains.de.lib.Server",
    declared={"serviceTime": "double"},
    old_names={"newServiceTime": "serviceTime"},
    infer=like_input(),
)
class Server(Loaded, queueing.Server[Any]):
    """It reports its size at a new service time too."""

    service_time: Any = parameter("1.0", port=True)
    capacity: int | None = parameter("0", convert=_bound)

    def preinitialize(self) -> None:
        super().preinitialize()
        # Only `size` depends on the inputs. Without it, a loop has a firing order, as in Ptolemy.
        for port in (self.input, *(port for port, _ in self.origin.updates)):
            port.feedthrough = self.size.connected

    def fire(self) -> None:
        super().fire()
        told = any(port.present for port, _ in self.origin.updates)
        if told and self.input.known and not self.size.present:
            self.size.set(len(self.pending) + len(self.waiting))


@ptolemy("domains.de.lib.Queue", infer=like_input())
class Queue(events.Queue[Any]):
    """When full, it loses even a token that comes together with a trigger."""

    capacity: int | None = parameter("0", convert=_bound)
    persistent: bool = parameter("false", name="persistentTrigger")

    def postfire(self) -> None:
        full, released = len(self.items) == self.capacity, self.armed or self.trigger.present
        super().postfire()
        if full and released and self.input.present:
            self.items.pop()


define("domains.de.lib.TimeGap", actor=events.TimeGap)


@ptolemy("domains.de.lib.Merge")
class Merge(Actor):
    """A microstep passes the tokens of the first busy channel. Others wait or are lost."""

    input = Input[Any](multi=True)
    output = Output[Any]()
    discard_events: bool = parameter("false")
    waiting: dict[int, list[Any]] = field(default_factory=dict, init=False)
    passing: tuple[int, int, int] | None = field(default=None, init=False)  # a tag and a channel

    def _choice(self) -> int | None:
        timeline = self.lowlevel.task.timeline
        if self.passing and self.passing[:2] == (timeline.ticks, timeline.microstep):
            return self.passing[2]
        busy = (i for i, lane in enumerate(self.input) if lane.present or i in self.waiting)
        return next(busy, None)

    def fire(self) -> None:
        if (index := self._choice()) is not None:
            for token in self.waiting.get(index, []) + self.input[index].values:
                self.output.set(token)

    def postfire(self) -> None:
        if (chosen := self._choice()) is None:
            return
        task = self.lowlevel.task
        if isinstance(task.director, DE):  # only it fires an actor twice in a microstep
            self.passing = task.timeline.ticks, task.timeline.microstep, chosen
        for index, lane in enumerate(self.input):
            if lane.present and not self.discard_events:
                self.waiting.setdefault(index, []).append(lane.value)
        self.waiting.pop(chosen, None)
        if self.waiting:
            task.again()


@ptolemy("actor.lib.Sampler", same_width=[["input", "output"]], infer=like_input())
class Sampler(Actor):
    input = Input[Any](multi=True)
    trigger = Input[Any](multi=True)
    output = Output[Any](multi=True)

    def fire(self) -> None:
        if self.trigger.present:
            pass_on(self.input, self.output)


def _like_initial(types: Types) -> None:
    types.at_least("input", types.parameter("initialValue"))
    types.at_least("output", types["input"])


@ptolemy(
    "domains.de.lib.MostRecent",
    "domains.de.lib.Sampler",
    "domains.de.lib.SamplerWithDefault",
    same_width=[["input", "output"]],
    infer=_like_initial,
)
class MostRecent(Actor):
    """A `Register` that is immediate, for each channel."""

    input = Input[Any](multi=True)
    trigger = Input[Any](multi=True)
    output = Output[Any](multi=True)
    initial_value: Any = parameter("")
    latest: dict[int, Any] = field(default_factory=dict, init=False)

    def changed(self, name: str) -> None:
        self.latest.clear()

    def fire(self) -> None:
        if self.trigger.present:
            for index, (lane, output) in enumerate(zip(self.input, self.output, strict=False)):
                token = lane.value if lane.present else self.latest.get(index, self.initial_value)
                if token is not None:
                    output.set(token)

    def postfire(self) -> None:
        self.latest.update((i, lane.value) for i, lane in enumerate(self.input) if lane.present)


def _director(scope: Scope, container: Container) -> Director:
    clock = LocalClock(scope, container.builder.scopes)
    enforced = scope["enforceMicrostepSemantics"] is True
    return LoadedDE(clock=clock, container=container, discrete_only=enforced, **clock.settings())


DIRECTORS["domains.de.kernel.DEDirector"] = _director
