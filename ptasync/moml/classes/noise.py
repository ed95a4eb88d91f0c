"""Random sources, which draw the very numbers that they draw in Ptolemy II."""

from __future__ import annotations

import math
from dataclasses import field
from typing import Any

from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import traits
from ptasync.moml.binding import Loaded
from ptasync.moml.inference import like_elements
from ptasync.moml.java_random import JavaRandom, string_hash
from ptasync.moml.table import parameter, ptolemy, require_array


class _Random(Loaded):
    """Holds its next draw, and replaces it in postfire: repeated and trial firings draw nothing.

    The stream is not a field, because it outlives the reset of a mode unless `resetOnEachRun`.
    """

    seed: int | None = parameter("0L")
    private_seed: int | None = parameter("")
    reset_on_each_run: bool = parameter("false")

    def _draw(self) -> float:
        return self._stream.uniform()

    def _seeds(self) -> tuple[Any, Any]:
        seeds = self.private_seed, self.seed
        for seed in seeds:
            if seed is not None and (isinstance(seed, bool) or not isinstance(seed, int)):
                raise TypeError(f"a seed is a whole number, such as 1L, not {seed!r}.")
        return seeds

    def _restart(self) -> None:
        private, shared = self._seeded_by = self._seeds()
        self._begun = True
        if private is not None:
            self._stream = JavaRandom(private)
        elif shared:
            self._stream = JavaRandom(int(shared) + string_hash(self.origin.source.full_name))
        else:
            self._stream = JavaRandom(self.lowlevel.task.random.getrandbits(48))
        self._drawn = self._draw()

    def preinitialize(self) -> None:
        self._seeded_by, self._begun = self._seeds(), False

    def initialize(self) -> None:
        if self.reset_on_each_run or not self._begun:
            self._restart()

    def changed(self, name: str) -> None:
        if name in ("seed", "privateSeed") and self._seeds() != self._seeded_by:
            self._restart()

    def postfire(self) -> None:
        self._drawn = self._draw()


@ptolemy("actor.lib.Bernoulli", triggered=True)
class Bernoulli(_Random):
    output = Output[bool]()
    true_probability: float = parameter("0.5")

    def fire(self) -> None:
        self.output.set(self._drawn < float(self.true_probability))


@ptolemy("actor.lib.Gaussian", triggered=True)
class Gaussian(_Random):
    output = Output[float]()
    mean: float = parameter("0.0", port=True)
    standard_deviation: float = parameter("1.0", port=True)

    def _draw(self) -> float:
        return self._stream.normal()

    def fire(self) -> None:
        self.output.set(self._drawn * float(self.standard_deviation) + float(self.mean))


@ptolemy("actor.lib.Uniform", triggered=True)
class Uniform(_Random):
    output = Output[float]()
    lower_bound: float = parameter("0.0", port=True)
    upper_bound: float = parameter("1.0", port=True)

    def fire(self) -> None:
        low, high = float(self.lower_bound), float(self.upper_bound)
        if low > high:
            raise ValueError(f"lowerBound, {low}, is above upperBound, {high}.")
        self.output.set(self._drawn * (high - low) + low)


@ptolemy("actor.lib.PoissonClock", "actor.lib.Poisson", infer=like_elements("values"))
@traits(timed=True)
class PoissonClock(_Random):
    """Cycles through `values` at random times. A `trigger` brings the next event forward."""

    trigger = Input[Any](multi=True)
    output = Output[Any]()
    mean_time: float = parameter("1.0")
    values: Any = parameter("{1, 0}")
    fire_at_start: bool = parameter("true")
    stop_time: float = parameter("Infinity")
    index: int = field(default=0, init=False)

    def preinitialize(self) -> None:
        super().preinitialize()
        require_array("values", self.values)
        if not len(self.values):
            raise ValueError("values is empty. Give it at least one.")
        self._mean()

    def _mean(self) -> float:
        if not self.mean_time > 0:
            raise ValueError(f"meanTime must be more than zero, not {self.mean_time!r}.")
        return float(self.mean_time)

    def _wait(self) -> None:
        gap = -math.log(1 - self._drawn) * self._mean()
        super().postfire()
        self._ask(gap)

    def _ask(self, gap: float) -> None:
        task, timeline = self.lowlevel.task, self.lowlevel.task.timeline
        timeline.withdraw_all(task)
        if math.isfinite(gap):
            event = timeline.ticks + timeline.resolution.ticks(gap)
            # It is a discrete event, and microstep 0 is for what is continuous.
            if self._past_stop(event) <= 0:
                timeline.request(task, event, 0 if timeline.polled else 1)

    def _past_stop(self, ticks: int) -> float:
        if self.stop_time == math.inf:
            return -math.inf
        return ticks - self.lowlevel.task.timeline.resolution.ticks(float(self.stop_time))

    def initialize(self) -> None:
        super().initialize()
        if self.fire_at_start:
            self._ask(0.0)
        else:
            self._wait()

    def _ticking(self) -> bool:
        task = self.lowlevel.task
        return (task.due or self.trigger.present) and self._past_stop(task.timeline.ticks) <= 0

    def fire(self) -> None:
        if self._ticking():
            self.output.set(self.values[self.index % len(self.values)])

    def postfire(self) -> None:
        if self._ticking():
            self.index = (self.index + 1) % len(self.values)
            self._wait()
            if self._past_stop(self.lowlevel.task.timeline.ticks) == 0:
                raise EndOfStream
