"""The parts that may ask Ptolemy II's step control for a shorter step."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TypeAlias

from ptasync.directors.continuous import Part, StepLimit
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.modal.watch import GuardWatcher
from ptasync.kernel.errors import NoValue
from ptasync.moml.expression import ExpressionError
from ptasync.moml.machines.chart import LoadedTransition, Machine
from ptasync.moml.machines.names import Names
from ptasync.moml.relations import relations, side

Distances: TypeAlias = list[tuple[str, float | None]]


class StepController(StepLimit):
    """A part that looks at every stage of a step."""

    def longest_step(self, chosen: bool) -> float:
        return math.inf

    def watch_trial(self, first: bool) -> None:
        """Look at the trial just made, which may be the `first` of its step."""

    def shorter_step(self, step: float) -> float | None:
        """After a step's last trial: the step to try instead, or None if this one will do."""
        raise NotImplementedError


class Guards(StepController):
    """Ends a step within the tolerance of where a hybrid machine's guard becomes true."""

    def __init__(self, machine: ModalScheduler, names: Names, tolerance: float) -> None:
        self._names = names
        self._machine = machine
        self._tolerance = tolerance
        transitions = machine.current.transitions
        self._guarded = [
            t for t in transitions if isinstance(t, LoadedTransition) and t.guard is not None
        ]
        self._before: list[Distances] = []

    def _measure(self, transition: LoadedTransition) -> Distances:
        distances: Distances = []
        for symbol, difference in relations(transition.guard.text):
            try:
                value = difference.evaluate(self._names.lookup)
            except (NoValue, ExpressionError):  # an absent signal, or values with no distance
                value = None
            distances.append((symbol, float(value) if isinstance(value, int | float) else None))
        return distances

    def watch_trial(self, first: bool) -> None:
        if first:
            self._before = [self._measure(transition) for transition in self._guarded]

    def shorter_step(self, step: float) -> float | None:
        tolerance, changes = self._tolerance, [(0.0, 0.0)]
        for transition, before in zip(self._guarded, self._before, strict=True):
            flipped, jumped_over = [], False
            for (symbol, was), (_, now) in zip(before, self._measure(transition), strict=True):
                if was is not None and now is not None:
                    old, new = side(symbol, was, tolerance), side(symbol, now, tolerance)
                    flipped += [(abs(now), abs(was))] if old != new else []
                    jumped_over = jumped_over or old * new < 0
            if flipped and (jumped_over or self._machine.actions.holds(transition)):
                changes += flipped
        past, short = max(changes)
        return None if past < tolerance else step * (short + tolerance / 2) / (short + past)


def controllers_among(parts: Iterable[Part], tolerance: float) -> list[StepController]:
    found: list[StepController] = []
    for part in parts:
        if isinstance(part, StepController):
            found.append(part)
        elif isinstance(part, GuardWatcher):
            machine = part.scheduler
            if machine.solved and isinstance(machine.machine, Machine):
                found.append(Guards(machine, machine.machine.names, tolerance))
    return found
