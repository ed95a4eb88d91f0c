"""The actor that evaluates an expression of its inputs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import field
from typing import Any

from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.binding import Loaded
from ptasync.moml.expression import ExpressionError, compile_expression
from ptasync.moml.inference import Types
from ptasync.moml.parameters import Parameter, Scope
from ptasync.moml.table import ptolemy

_BUILT_IN = {"time": values.DOUBLE, "iteration": values.INT}


def _compiled(scope: Scope) -> Any:
    parameter = scope.own("expression")
    assert parameter is not None
    if not parameter.text.strip():
        raise parameter.error("it is empty. Write an expression of the actor's inputs.")
    try:
        return compile_expression(parameter.text)
    except ExpressionError as error:
        raise parameter.error(str(error)) from None


def _infer(types: Types) -> None:
    def type_of(name: str) -> values.Type:
        if name in _BUILT_IN:
            return _BUILT_IN[name]
        if name in types.terminals and types.terminals[name].is_input:
            return types.parameter(name)
        value = types.scope.lookup(name)
        return values.UNKNOWN if value is None else values.type_of(value)

    types.at_least("output", _compiled(types.scope).result_type(type_of))


@ptolemy(
    "actor.lib.Expression",
    parameters={"expression": ""},
    text=["expression"],
    open=True,
    infer=_infer,
)
class Expression(Loaded):
    """Fires when all its connected inputs are present. It can also name `time` and `iteration`."""

    output = Output[Any]()
    iteration: int = field(default=1, init=False)

    def preinitialize(self) -> None:
        self._evaluate = _compiled(self.origin.scope).evaluate
        self._operands: dict[str, Input[Any]] = {
            name: port[0]
            for name, port in self.origin.added.items()
            if isinstance(port, Input) and port.connected
        }
        # Each name is searched for once: most, such as `sin` and `PI`, are in no scope at all.
        self._parameters: dict[str, Parameter | None] = {}
        self._others: dict[str, Any] = {}
        for name in _BUILT_IN.keys() & self._operands.keys():
            raise ValueError(f"its port {name!r} is hidden by the built-in name. Rename the port.")

    def _lookup(self, name: str) -> Any:
        if name in self._operands:
            return self._operands[name].token
        if name == "time":
            return self.lowlevel.task.timeline.seconds
        if name == "iteration":
            return values.Int(self.iteration)
        if name not in self._parameters:
            self._parameters[name] = self.origin.scope.find(name)
            if self._parameters[name] is None:
                with suppress(KeyError):
                    self._others[name] = self.origin.scope.lookup(name)
        if (parameter := self._parameters[name]) is None:
            return self._others[name]
        if (value := parameter.value) is None:
            raise parameter.error("it has no value yet.")
        return value

    def fire(self) -> None:
        for port in self._operands.values():
            if not port.present:
                return
        self.output.set(self._evaluate(self._lookup))

    def postfire(self) -> None:
        self.iteration += all(port.present for port in self._operands.values())
