"""Generated code for a level's solver, once the same actors have been tried often enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.ct.solver import FEW
from ptasync.directors.ct.system import System
from ptasync.directors.ct.trials import Trials
from ptasync.fusion import fitness
from ptasync.fusion.continuous.circuit import Circuit, Unfit, configuration
from ptasync.fusion.continuous.equations import CompiledEquations, write_trial
from ptasync.fusion.continuous.step_end import CompiledStepEnd
from ptasync.fusion.reaction import cone
from ptasync.lowlevel import Port

_MOST_CONFIGURATIONS = 64
_MOST_CIRCUITS = 6  # for one configuration, if its signals keep coming and going
_MOST_MISSES = 16


@dataclass(slots=True)
class _Compiled:
    """What there is for one configuration: one set of actors alive, and one of current modes."""

    wait: float  # trials to go before it is compiled
    circuit: Circuit | None = None
    trial: Callable[..., Any] | None = None
    equations: CompiledEquations | None = None
    circuits: list[Circuit] = field(default_factory=list)  # a step may still use an earlier one
    misses: float = 0.0


class CompiledTrials:
    """The optimiser's `Shortcuts` for CT."""

    def __init__(self, scheduler: CTScheduler, trials: Trials) -> None:
        self._scheduler, self._trials = scheduler, trials
        self._composites = [node.task for node in trials.cone if node.task.inner is not None]
        self._known: dict[Hashable, _Compiled] = {}
        self._compiled = _Compiled(fitness.WARM_UP)
        self._step_end: CompiledStepEnd | None = None
        self._step_end_key: Hashable = None

    def refresh(self, changed: bool) -> None:
        if changed or len(self._known) > _MOST_CONFIGURATIONS:
            self._known.clear()
        if changed or self._composites:
            key = tuple(configuration(self._composites))
            self._compiled = self._known[key] = self._known.get(key) or _Compiled(fitness.WARM_UP)
        self._compiled.misses *= 0.75  # what counts is their rate

    def trial(self, ticks: int, fraction: float) -> bool:
        compiled, trials = self._compiled, self._trials
        if (circuit := compiled.circuit) is not None:
            compiled.trial = compiled.trial or write_trial(
                circuit, trials, self._looked_at(circuit)
            )
            if compiled.trial(ticks, fraction, trials.microstep):
                return True
            compiled.misses += 1
            if compiled.misses > _MOST_MISSES:
                compiled.circuit = compiled.trial = compiled.equations = None
                compiled.wait = fitness.WARM_UP * 4 ** len(compiled.circuits)
        self.retract()
        return False

    def learn(self) -> None:
        compiled = self._compiled
        compiled.wait -= 1
        if compiled.wait >= 0 or compiled.circuit or len(compiled.circuits) >= _MOST_CIRCUITS:
            return
        try:
            compiled.circuit = circuit = Circuit(self._trials.alive)
        except Unfit:
            compiled.wait = math.inf
            return
        compiled.circuits.append(circuit)
        compiled.misses = 0
        circuit.connect(self._scheduler.level.exit.inputs)
        for task in circuit.tasks:
            task.fused = True

    def _looked_at(self, circuit: Circuit) -> list[Port]:
        tasks = [*filter(self._scheduler.planner.wants, circuit.tasks), self._scheduler.level.exit]
        return [*(port for task in tasks for port in task.inputs), *circuit.visible_to_guards()]

    def retract(self) -> None:
        for circuit in self._compiled.circuits:
            circuit.hide()

    def equations(self, system: System) -> CompiledEquations | None:
        compiled = self._compiled
        if compiled.circuit is None or not (system.scalar and 0 < len(system.dynamics) <= FEW):
            return None
        if compiled.equations is None or compiled.equations.parts != system.parts:
            solver = self._scheduler.planner.solver
            compiled.equations = CompiledEquations(compiled.circuit, self._trials, system, solver)
        return compiled.equations

    def step_end(self, system: System) -> CompiledStepEnd | None:
        if self.equations(system) is None:
            return None
        instant = self._scheduler.instant
        key = tuple(instant.standing), tuple(port for port in instant.signals.wires if port.probe)
        if key != self._step_end_key:
            alive = [node for node in cone(instant, instant.standing) or () if not node.retired]
            self._step_end = CompiledStepEnd(instant, alive, system.dynamics) if alive else None
            self._step_end_key = key
        return self._step_end if self._step_end and self._step_end.pays() else None
