"""Actors that act on the run itself: they set a variable, stop it, slow it or fail it."""

from __future__ import annotations

from functools import partial
from typing import Any

import anyio

from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.binding import Loaded
from ptasync.moml.classes.routing import pass_on
from ptasync.moml.inference import Types
from ptasync.moml.parameters import Parameter, Scope
from ptasync.moml.table import define, parameter, ptolemy


def _variable(scope: Scope) -> Parameter | None:
    """The parameter that a SetVariable names. If none is in scope, its container gets one."""
    name, container = scope["variableName"], scope.source.parent
    if not name or container is None:
        return None
    around = scope._scopes.of(container)
    holders = (scope._scopes.of(holder).own(name) for holder in container.upward())
    found = around.find(name) or next(filter(None, holders), None)  # plain text can be set too
    if found is None and ("." in name or "::" in name):
        raise scope.source.place.error(f"{scope.source.full_name}: there is no parameter {name!r}.")
    return found or around.declare(name, "")


def _infer_variable(types: Types) -> None:
    variable = _variable(types.scope)
    types.at_least("output", types["input"])
    if variable is not None and not variable.plain and variable.value is not None:
        types.at_least("output", values.type_of(variable.value))


@ptolemy("actor.lib.SetVariable", infer=_infer_variable)
class SetVariable(Loaded):
    """Gives a parameter the value of `input`: at once, or `delayed` to the top iteration's end.

    `output` is the new value in the first case, and the old one in the second.
    """

    input = Input[Any]()
    output = Output[Any]()
    variable_name: str = parameter("", text=True)
    delayed: bool = parameter("true")

    def preinitialize(self) -> None:
        variable = _variable(self.origin.scope)
        if variable is None:
            raise ValueError("variableName is empty. Name the parameter to set.")
        self._variable = variable

    def _assign(self, value: Any) -> None:
        variable = self._variable
        if variable.plain:
            value = values.to_text(value)
        old = variable.value
        if type(old) is not type(value) or old != value:
            variable.set(value)

    def fire(self) -> None:
        if self.delayed:
            if not self._variable.plain and self._variable.value is not None:
                self.output.set(self._variable.value)
        elif self.input.present:
            self._assign(self.input.value)
            self.output.set(self.input.value)

    def postfire(self) -> None:
        if self.delayed and self.input.present:
            self.lowlevel.task.engine.defer(
                self.lowlevel.task, partial(self._assign, self.input.value)
            )


@ptolemy("actor.lib.Stop")
class Stop(Loaded):
    """Ends its own director's run after an iteration with a true input, or with none connected."""

    input = Input[bool](multi=True)

    def postfire(self) -> None:
        if any(self.input.values) or not self.input.connected:
            owner = self.lowlevel.task.level.owner
            if owner is None or owner.inner is None:
                self.lowlevel.task.engine.conclude()
            else:
                owner.inner.concluded = True
            raise EndOfStream


@ptolemy("actor.lib.Sleep", same_width=[("input", "output")])
class Sleep(Loaded):
    """Passes each lane on, after `sleepTime` milliseconds of real time."""

    input = Input[Any](multi=True)
    output = Output[Any](multi=True)
    sleep_time: int = parameter("0L", port=True)

    async def fire(self) -> None:
        if self.sleep_time < 0:
            raise ValueError(f"sleepTime must be zero or more, not {self.sleep_time!r}.")
        if self.sleep_time and not self.lowlevel.task.timeline.trial:
            await anyio.sleep(int(self.sleep_time) / 1000)
        pass_on(self.input, self.output)


@ptolemy("actor.lib.ThrowException")
class Throw(Loaded):
    """Fails with `message` when any lane of `input` is true."""

    input = Input[bool](multi=True)
    message: str = parameter("Model triggered an exception.", text=True)
    throw_in_postfire: bool = parameter("false")

    def fire(self) -> None:
        if not (self.throw_in_postfire or self.lowlevel.task.timeline.trial):
            self.postfire()

    def postfire(self) -> None:
        if any(self.input.values):
            raise RuntimeError(self.message)


define("actor.lib.ThrowModelError", actor=Throw, parameters={"message": "A model error."})
