"""ContinuousDirector, and the actors whose state it integrates."""

from __future__ import annotations

from dataclasses import field
from typing import Any

import numpy as np

from ptasync.actors import linear
from ptasync.actors.continuous import Jumping
from ptasync.directors.continuous import Dynamic
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director
from ptasync.moml.binding import Loaded
from ptasync.moml.build import DIRECTORS, Container
from ptasync.moml.directors.continuous import Continuous
from ptasync.moml.directors.local_time import LocalClock, number
from ptasync.moml.directors.step_control import METHODS, Subsystem
from ptasync.moml.expression import compile_expression
from ptasync.moml.inference import Types
from ptasync.moml.parameters import Scope
from ptasync.moml.table import parameter, ptolemy
from ptasync.moml.values import DOUBLE, Matrix, to_text

_STEPS = {"initStepSize": "0.1", "maxStepSize": "1.0", "errorTolerance": "1e-4"}


def _director(scope: Scope, container: Container) -> Director:
    for name, default in _STEPS.items():
        if not (number(parameter := scope.declare(name, default)) or 0) > 0:
            raise parameter.error("it must be more than zero.")
    solver = scope.declare("ODESolver", "ExplicitRK23Solver", is_text=True)
    method = METHODS.get(solver.value.strip().strip('"').rpartition(".")[2])
    if method is None:
        raise solver.error(f"there is no solver {solver.value!r}. Use {' or '.join(METHODS)}.")
    if (number(rounds := scope.declare("maxIterations", "20")) or 0) <= len(method.rows):
        raise rounds.error(f"a step of this solver takes {len(method.rows) + 1} rounds.")
    iterations = int(number(scope.own("iterations")) or 0)
    clock = LocalClock(scope, container.builder.scopes)
    return Continuous(
        tableau=method,
        scope=scope,
        clock=clock,
        iterations=iterations if iterations > 0 else None,
        **clock.settings(),
    )


DIRECTORS["domains.continuous.kernel.ContinuousDirector"] = _director


@ptolemy(
    "domains.continuous.lib.Integrator",
    "domains.continuous.kernel.ContinuousIntegrator",
    parameters={"initialState": "0.0"},
    rename={"state": "output"},
)
class Integrator(Dynamic, Loaded):
    """An impulse or a new initial state shows at once. An absent derivative counts as zero."""

    derivative = Input[float](feedthrough=False)
    impulse = Input[float]()
    initial_state = Input[float]()
    output = Output[float]()
    begun: bool = field(default=False, init=False)

    def initialize(self) -> None:
        self.changed("initialState")

    def changed(self, name: str) -> None:
        self.state = float(self.origin.scope["initialState"])

    def _jumped(self) -> float:
        smooth = self.lowlevel.task.timeline.microstep == 0
        if self.initial_state.present:
            if smooth:
                raise ValueError("initialState takes events, and got a continuous signal.")
            return self.initial_state.value
        if smooth and self.begun and self.impulse.value:
            raise ValueError("impulse takes events, and got a continuous signal.")
        return float(self.state + self.impulse.value)

    def fire(self) -> None:
        jumps = self.impulse.present or self.initial_state.present
        self.output.set(self._jumped() if jumps else self.state)

    def postfire(self) -> None:
        if self.impulse.present or self.initial_state.present:
            self.state = self._jumped()
        self.begun = True

    def state_slope(self) -> Any:
        return self.derivative.token if self.derivative.present else 0.0


def _floats(array: Any) -> list[float]:
    return [float(element) for element in array]


class _Linear(Jumping, Loaded):
    """An absent input counts as zero."""

    input = Input[Any]()
    output = Output[Any]()

    def _realize(self, system: linear.Realization) -> None:
        self.system = system
        for port in (self.input, *self.input):
            port.feedthrough = bool(system.d.any())

    def initialize(self) -> None:
        self.state = self.system.initial.copy()

    def _inputs(self) -> Any:
        return np.array([lane.token if lane.present else 0.0 for lane in self.input])

    def _outputs(self) -> Any:
        return self.system.outputs(self.state, self._inputs() if self.input.feedthrough else None)

    def state_slope(self) -> Any:
        return self.system.slope(self.state, self._inputs())


@ptolemy(
    "domains.continuous.lib.ContinuousTransferFunction",
    "domains.ct.lib.ContinuousTransferFunction",
    declared={"input": "double", "output": "double"},
)
class TransferFunction(_Linear):
    """New coefficients start it again from rest."""

    numerator: Any = parameter("{1.0}", convert=_floats)
    denominator: Any = parameter("{1.0}", convert=_floats)

    def preinitialize(self) -> None:
        super().preinitialize()
        self._realize(linear.from_polynomials(self.numerator, self.denominator))

    def changed(self, name: str) -> None:
        self.system = linear.from_polynomials(self.numerator, self.denominator)
        if self.system.d.any() and not self.input.feedthrough:
            raise ValueError("the numerator cannot reach the denominator's degree during a run.")
        self.state = self.system.initial.copy()

    def fire(self) -> None:
        if len(self.state) or self.input.present:
            self.output.set(float(self._outputs()[0]))


def _rows(matrix: Any) -> list[list[float]]:
    if not isinstance(matrix, Matrix):
        raise TypeError(f"it takes matrices, such as [1.0, 0.0; 0.0, 1.0], not {to_text(matrix)}.")
    return [_floats(row) for row in matrix.rows]


@ptolemy(
    "domains.continuous.lib.LinearStateSpace", declared={"input": "double", "output": "double"}
)
class LinearStateSpace(_Linear):
    """Each number has a channel of its own."""

    input = Input[Any](multi=True)
    output = Output[Any](multi=True)
    state_output = Output[float](multi=True)
    A: Any = parameter("[1.0]", name="A", convert=_rows)
    B: Any = parameter("[1.0]", name="B", convert=_rows)
    C: Any = parameter("[1.0]", name="C", convert=_rows)
    D: Any = parameter("[0.0]", name="D", convert=_rows)
    initial: Any = parameter("[0.0]", name="initialStates", convert=lambda row: _rows(row)[0])

    def preinitialize(self) -> None:
        super().preinitialize()
        self._realize(linear.from_matrices(self.A, self.B, self.C, self.D, self.initial))
        if len(self.input) != (columns := self.system.b.shape[1]):
            raise ValueError(f"B has {columns} columns, so input needs as many channels.")

    def fire(self) -> None:
        for port, numbers in ((self.output, self._outputs()), (self.state_output, self.state)):
            for lane, value in zip(port, numbers.tolist(), strict=False):
                lane.set(value)


def _all_double(types: Types) -> None:
    for name in types.terminals:
        types.at_least(name, DOUBLE)


@ptolemy(
    "domains.continuous.lib.DifferentialSystem",
    parameters={"stateVariableNames": '{""}', "t": "0.0"},
    open=True,
    infer=_all_double,
)
class DifferentialSystem(Subsystem, Loaded):
    """Each state `x` starts at the parameter `x`, and has the derivative `x_dot`.

    Each output is the parameter of its name. All may read the states, the inputs, and `t`.
    """

    def preinitialize(self) -> None:
        super().preinitialize()
        added = self.origin.added
        self._names = [str(name).strip() for name in self.origin.scope["stateVariableNames"]]
        if not (self._names and all(self._names)):
            raise ValueError('stateVariableNames must name its states, such as {"x", "y"}.')
        self._inputs = {name: port for name, port in added.items() if isinstance(port, Input)}
        self._outputs = [(p, self._compiled(n)) for n, p in added.items() if isinstance(p, Output)]
        self._rates = [self._compiled(f"{name}_dot") for name in self._names]
        for name in self._names:
            self._compiled(name)
        for name, port in self._inputs.items():
            port.feedthrough = any(name in formula.names for _, formula in self._outputs)

    def _compiled(self, name: str) -> Any:
        if (parameter := self.origin.scope.own(name)) is None:
            raise ValueError(f"it needs a parameter named {name!r}.")
        return compile_expression(parameter.text)

    def initialize(self) -> None:
        self.state = np.array(_floats(self.origin.scope[name] for name in self._names))

    def _lookup(self, name: str) -> Any:
        if name in self._names:
            return float(self.state[self._names.index(name)])
        if (port := self._inputs.get(name)) is not None:
            return port.value
        if name in ("t", "time"):
            return self.lowlevel.task.timeline.seconds
        return self.origin.scope.lookup(name)

    def _is_fed(self, formula: Any) -> bool:
        return all(port.present for name, port in self._inputs.items() if name in formula.names)

    def fire(self) -> None:
        for port, formula in self._outputs:
            if self._is_fed(formula):
                port.set(float(formula.evaluate(self._lookup)))

    def state_slope(self) -> Any:
        return [float(f.evaluate(self._lookup)) if self._is_fed(f) else 0.0 for f in self._rates]

    def longest_step(self, chosen: bool) -> float:
        return 1.0
