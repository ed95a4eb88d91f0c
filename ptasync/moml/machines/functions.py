"""The functions that only guards have: `timeout` and `probability`."""

from __future__ import annotations

import math
from typing import Any

from ptasync.directors.modal.states import State, Transition
from ptasync.lowlevel import Level
from ptasync.moml.java_random import JavaRandom, string_hash
from ptasync.moml.machines.chart import Machine


class Timeout:
    """Whether that long has passed in the current state. If not, it asks to be fired then."""

    def __init__(self, level: Level, asks: bool) -> None:
        self._entered = 0
        self._level = level
        self._asks = asks

    def restart(self) -> None:
        self._entered = self._level.timeline.ticks

    def __call__(self, seconds: Any) -> bool:
        timeline = self._level.timeline
        if math.isinf(seconds):
            return bool(seconds < 0)
        end = self._entered + timeline.resolution.ticks(float(seconds))
        early = self._asks and timeline.microstep < timeline.floor
        if end <= timeline.ticks and not early:
            return True
        if self._asks:
            timeline.request(self._level.entry, max(end, timeline.ticks), timeline.floor)
        return False


class Probability:
    """A state's guards share one draw, and each takes the next stretch of the unit interval."""

    def __init__(self, level: Level, machine: Machine) -> None:
        self.asking: Transition | None = None
        self._level = level
        self._machine = machine
        self._used = any(t.guard and "probability" in t.guard.names for t in machine.transitions)
        self._stream: JavaRandom | None = None
        self._resets = False
        self._draw = 0.0
        self._redrawn: set[Transition] = set()
        self._verdicts: dict[Transition, bool] = {}
        self._spent: dict[State, float] = {}

    def restart(self) -> None:
        if self._used and (self._stream is None or self._resets):
            self._resets = bool(self._shared("resetSeedOnEachRun"))
            if seed := self._shared("seed"):
                seed = int(seed) + string_hash(self._machine.controller.full_name)
            self._stream = JavaRandom(seed or self._level.entry.random.getrandbits(48))
        self.next_reaction()

    def _shared(self, name: str) -> Any:
        """One value serves the whole model, wherever the file has put it."""
        controller, scopes = self._machine.controller, self._machine.scopes
        *_, top = controller.upward()
        sharing = [e for e in top.walk() if name in e.properties]
        sharing = [e for e in sharing if "Shared" in e.properties[name].kind_of]
        return next(filter(None, (scopes.of(e)[name] for e in [controller, *sharing])), None)

    def next_reaction(self) -> None:
        if self._stream is not None:
            self._draw = self._stream.uniform()
            self._redrawn.clear()
            self._verdicts.clear()
            self._spent.clear()

    def passed(self, transition: Transition) -> None:
        """An immediate transition has been chosen, and what follows gets a draw of its own."""
        if self._stream is not None and transition not in self._redrawn:
            self._redrawn.add(transition)
            self._draw = self._stream.uniform()

    def __call__(self, chance: Any) -> bool:
        transition = self.asking
        if transition is None:
            return False
        if transition not in self._verdicts:
            low = self._spent.get(transition.source, 0.0)
            high = self._spent[transition.source] = low + float(chance)
            self._verdicts[transition] = low <= self._draw <= high
        return self._verdicts[transition]
