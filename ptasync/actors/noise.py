"""Random sources. Each has a stream of its own, which follows from the run's seed and its name."""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from dataclasses import field
from typing import Any, Generic, SupportsFloat

from ptasync.actors._parameters import require_real
from ptasync.actors._streaming import is_plain_function
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output, T


class _Random(Actor):
    """Draws one firing ahead, in postfire, so that a repeated or trial firing draws nothing."""

    trigger = Input[Any](optional=True)
    drawn: Any = field(default=0.0, init=False)

    def _draw(self) -> Any:
        raise NotImplementedError

    def _triggered(self) -> bool:
        return self.trigger.present or not self.trigger.connected

    def initialize(self) -> None:
        self.drawn = self._draw()

    def postfire(self) -> None:
        if self._triggered():
            self.drawn = self._draw()


class Gaussian(_Random):
    """output ~ N(mean, deviation²), at every firing, or whenever a connected `trigger` is present.

    In continuous time, trigger it from a `Clock` and follow it with a `ZeroOrderHold`: otherwise
    the noise depends on the solver's steps.
    """

    output = Output[float]()
    mean: float = 0.0
    deviation: float = 1.0

    def preinitialize(self) -> None:
        require_real("mean", self.mean)
        require_real("deviation", self.deviation)
        if self.deviation < 0:
            raise ValueError(f"deviation must be zero or more, not {self.deviation!r}.")

    def _draw(self) -> float:
        return self.lowlevel.task.random.normalvariate()

    def fire(self) -> None:
        if self._triggered():
            self.output.set(self.mean + self.deviation * self.drawn)


class Bernoulli(_Random):
    """output = True with probability `p`, and otherwise False. `trigger` is as for `Gaussian`."""

    output = Output[bool]()
    p: float = 0.5

    def preinitialize(self) -> None:
        if not (isinstance(self.p, SupportsFloat) and 0 <= self.p <= 1):
            raise ValueError(f"p is a probability, from 0 to 1, not {self.p!r}.")

    def _draw(self) -> float:
        return self.lowlevel.task.random.random()

    def fire(self) -> None:
        if self._triggered():
            self.output.set(self.drawn < self.p)


class Uniform(_Random):
    """output ~ U[lower, upper). `trigger` is as for `Gaussian`."""

    output = Output[float]()
    lower: float = 0.0
    upper: float = 1.0

    def preinitialize(self) -> None:
        require_real("lower", self.lower)
        require_real("upper", self.upper)
        if not 0 <= float(self.upper) - float(self.lower) < math.inf:
            raise ValueError(
                f"it needs finite lower <= upper, not {self.lower!r} and {self.upper!r}."
            )

    def _draw(self) -> float:
        return self.lowlevel.task.random.random()

    def fire(self) -> None:
        if self._triggered():
            self.output.set(self.lower + (float(self.upper) - float(self.lower)) * self.drawn)


class Random(_Random, Generic[T]):
    """output = f(stream), for any other distribution. `trigger` is as for `Gaussian`.

    The stream is the actor's own `random.Random`: `Random(lambda stream: stream.randint(1, 6))`.
    """

    output = Output[T]()
    f: Callable[[random.Random], T]

    def preinitialize(self) -> None:
        if not is_plain_function(self.f):
            raise TypeError(f"f must be a plain function of a random.Random, not {self.f!r}.")

    def _draw(self) -> T:
        return self.f(self.lowlevel.task.random)

    def fire(self) -> None:
        if self._triggered():
            self.output.set(self.drawn)
