"""The generated functions of a circuit. Each returns None if it meets anything unusual.

Their arithmetic is the director's, operation for operation, so the results are the same bits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from ptasync.actors.continuous import Integrator
from ptasync.directors.continuous import Watcher
from ptasync.directors.ct.crossings import Gaps
from ptasync.directors.ct.explicit import RungeKutta
from ptasync.directors.ct.shortcuts import Sampler
from ptasync.directors.ct.solver import Curve, Step, as_list
from ptasync.directors.ct.system import System
from ptasync.directors.ct.trials import Trials
from ptasync.fusion.code import Code
from ptasync.fusion.continuous.circuit import NAMES, Circuit
from ptasync.fusion.handover import Unusual
from ptasync.lowlevel import Port


def _real(slope: object) -> float:
    if isinstance(slope, float | int):
        return float(slope)
    raise Unusual


_NAMES = NAMES | {"real": _real, "isfinite": math.isfinite, "sqrt": math.sqrt, "inf": math.inf}


def _row(letter: str, count: int) -> str:
    return f"[{', '.join(f'{letter}{index}' for index in range(count))}]"


def _weighed(weights: Sequence[float], index: int) -> str:
    return " + ".join(f"k{n}_{index} * {float(weight)!r}" for n, weight in enumerate(weights))


@contextmanager
def _guarded(code: Code, calls: bool, otherwise: str = "None") -> Iterator[None]:
    if calls:
        code.add("cursor = CURSOR.get(); before = cursor.task")
    with code.block("try"):
        yield
    with code.block("except Exception"):
        code.add(f"{'cursor.task = before; ' * calls}return {otherwise}")
    if calls:
        code.add("cursor.task = before")


def write_trial(circuit: Circuit, trials: Trials, shown: list[Port]) -> Callable[..., Any]:
    """For any solver and any states: fire the circuit, and leave the ports `shown` set."""
    code = Code("def trial(at, fraction, microstep):", **_NAMES)
    readers = [task.timeline for task in circuit.tasks] + [m.timeline for m in circuit.machines]
    with _guarded(code, calls=True):
        circuit.write_time(code, trials.timeline, [trials.timeline, *readers])
        circuit.write_presence(code, shown)
        circuit.write(code, {}, shown)
    code.add("return True")
    return code.build()


class CompiledEquations:
    """For a few states that are floats. Vectors are lists here."""

    def __init__(self, circuit: Circuit, trials: Trials, system: System, solver: Any) -> None:
        self.parts = system.parts
        self.circuit, self._trials, self._solver = circuit, trials, solver
        self._dynamics, self._watchers = system.dynamics, system.watchers
        self.count = len(system.dynamics)
        self._states = {part: f"s{index}" for index, part in enumerate(system.dynamics)}
        # The variables that hold the slopes of plain integrators.
        self._direct: dict[object, str | None] = {
            part: circuit.variable(part.input)
            for part in system.dynamics
            if isinstance(part, Integrator) and type(part).state_slope is Integrator.state_slope
        }
        self._asked = [part.lowlevel.task for part in system.dynamics if not self._direct.get(part)]
        within = [*(task.actor for task in circuit.tasks), *(m.watcher for m in circuit.machines)]
        self._outside_watchers = any(watcher not in within for watcher in system.watchers)
        self._inputs: list[Port] = [port for task in self._asked for port in task.inputs]
        self.calls = bool(circuit.called or self._asked)

    @cached_property
    def slope(self) -> Callable[..., Any]:
        """The slope at `seconds` into a step."""
        code = self._begin("def slope(seconds, y):")
        self._write_window(code)
        code.add(f"{_row('s', self.count)} = y")
        with _guarded(code, self.calls):
            self.circuit.write_presence(code, self._inputs)
            self._write_slope(code, "k", "seconds")
        code.add(f"slope = {_row('k', self.count)}")
        code.add("return slope if isfinite(sum(slope)) else None")
        return code.build()

    @cached_property
    def stages(self) -> Callable[..., Any]:
        """Every stage of one step: its end, its slopes, its error, and the norm of that."""
        solver: RungeKutta = self._solver
        count, rows, error = self.count, solver.tableau.rows, solver.tableau.error
        code = self._begin("def stages(h, y, slope):")
        self._write_window(code)
        code.add(f"{_row('y', count)} = y; {_row('k0_', count)} = slope")
        with _guarded(code, self.calls):
            self.circuit.write_presence(code, self._inputs)
            for stage, (row, fraction) in enumerate(zip(rows, solver.fractions, strict=True), 1):
                for index in range(count):
                    code.add(f"s{index} = y{index} + h * ({_weighed(row, index)})")
                self._write_slope(code, f"k{stage}_", f"{fraction!r} * h")
        slopes = [_row(f"k{stage}_", count) for stage in range(1, len(rows) + 1)]
        # Every slope is in one of these sums, and even a weight of zero hands a NaN on.
        total = " + ".join(f"s{index} + k{len(rows)}_{index}" for index in range(count))
        with code.block(f"if isfinite({total})"):
            code.add(f"slopes = [slope, {', '.join(slopes)}]")
            size = self._write_error(code, error) if error else "[], 0.0"
            code.add(f"return {_row('s', count)}, slopes, {size}")
        return code.build()

    def _write_error(self, code: Code, weights: Sequence[float]) -> str:
        """Return the expressions for the error and its norm."""
        tolerance = self._solver.tolerance
        atol, rtol = code.name(tolerance.atol), code.name(tolerance.rtol)
        for i in range(self.count):
            code.add(f"e{i} = h * ({_weighed(weights, i)}); before = abs(y{i}); after = abs(s{i})")
            code.add(
                f"q{i} = e{i} / ({atol} + {rtol} * (before if before > after else after) + 1e-300)"
            )
        code.add(f"total = {' + '.join(f'q{i} * q{i}' for i in range(self.count))}")
        return f"{_row('e', self.count)}, sqrt(total / {self.count}) if total == total else inf"

    def sampler(self, now: int, step: Step, general: Sampler) -> Sampler:
        curve = step.at
        if self._outside_watchers or not isinstance(curve, Curve) or len(curve.terms) < 4:
            return general

        async def instead(ticks: int) -> Gaps:
            gaps = await general(ticks)
            self._trials.retract()
            return gaps

        *vectors, h = curve.terms[:4]
        sample: Sampler = self._make_sampler(instead, now, step.ticks, *map(as_list, vectors), h)
        return sample

    @cached_property
    def _make_sampler(self) -> Callable[..., Any]:
        """Makes the function that gives the watched values within a step, or asks `general`."""
        circuit, count, bulge = self.circuit, self.count, self._solver.tableau.bulge
        code = self._begin("def sampler(general, now, length, y, end, slopes, h):")
        stages = len(self._solver.fractions)
        code.add(f"{_row('y', count)} = y; fraction = 0.0")
        code.add(f"{', '.join(_row(f'k{n}_', count) for n in range(stages + 1))} = slopes")
        for i in range(count):
            code.add(f"r{i} = end[{i}] - y{i}; a{i} = h * k0_{i} - r{i}")
            code.add(f"b{i} = h * k{stages}_{i} - r{i}; c{i} = {_weighed(bulge, i) or 0}")
        watching = [task for task in circuit.tasks if isinstance(task.actor, Watcher)]
        shown = [*(port for task in watching for port in task.inputs), *circuit.visible_to_guards()]
        readers = [*(t.timeline for t in watching), *(m.timeline for m in circuit.machines)]
        with code.block("async def sample(ticks)"):
            with code.block("if 0 < ticks < length"):
                code.add("x = ticks / length; u = 1 - x")
                code.add("w = (x * u) ** 2 * h" if bulge else "pass")
                for i in range(count):
                    cubic = f"y{i} + x * (r{i} + u * (u * a{i} - x * b{i}))"
                    code.add(f"s{i} = {cubic} + w * c{i}" if bulge else f"s{i} = {cubic}")
            code.add(f"else: {_row('s', count)} = end if ticks else y")
            with _guarded(code, bool(circuit.called), "await general(ticks)"):
                code.add("at = now + ticks")
                circuit.write_presence(code, shown)
                self._write_firings(code, shown, readers)
            code.add(
                f"return {''.join(f'{code.name(w.crossing_gap)}(), ' for w in self._watchers)}"
            )
        code.add("return sample")
        return code.build()

    def _begin(self, header: str) -> Code:
        return Code(header, tick=self._solver.tick, microstep=0, **_NAMES)

    def _write_window(self, code: Code) -> None:
        if self.calls:
            code.add(f"now, first, last = {code.name(self._trials)}.window")

    def _write_firings(self, code: Code, shown: list[Port], readers: Iterable[Any]) -> None:
        circuit = self.circuit
        if readers := [*readers, *(task.timeline for task in circuit.called)]:
            circuit.write_time(code, self._trials.timeline, readers)
            for part, variable in self._states.items():
                code.add(f"{code.name(part)}.state = {variable}")
        circuit.write(code, self._states, shown)

    def _write_slope(self, code: Code, letter: str, seconds: str) -> None:
        if self.calls:
            code.add(f"ticks = {seconds} / tick")
            code.add("ticks = first if ticks < first else last if ticks > last else ticks")
            code.add("whole = int(ticks); at = now + whole; fraction = ticks - whole")
        self._write_firings(code, self._inputs, (task.timeline for task in self._asked))
        for index, part in enumerate(self._dynamics):
            if (value := self._direct.get(part)) is None:
                code.add(f"cursor.task = {code.name(part.lowlevel.task)}")
                code.add(f"{(value := 'value')} = {code.name(part.state_slope)}()")
            code.add(f"{letter}{index} = {value} if {value}.__class__ is float else real({value})")
