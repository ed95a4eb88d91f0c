"""DDFDirector, and the selects that change their rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field
from functools import partial
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director, traits
from ptasync.moml.build import DIRECTORS, Container
from ptasync.moml.classes.dataflow import count, declarations, members
from ptasync.moml.directors.ddf import DDF
from ptasync.moml.directors.local_time import LocalClock
from ptasync.moml.directors.sdf import Declaration
from ptasync.moml.parameters import Parameter, Scope
from ptasync.moml.table import ptolemy


def _boundary(container: Container) -> Iterator[Declaration]:
    ports = container.source.ports
    for (terminal, _), port in container.lanes.items():
        if terminal.name in ports:
            name = "tokenProductionRate" if terminal.is_output else "tokenConsumptionRate"
            parameter = container.builder.scopes.of(ports[terminal.name]).own(name)
            if parameter is not None and parameter.value is not None:
                yield port, parameter


def _quotas(container: Container) -> Iterator[tuple[object, Parameter]]:
    builder = container.builder
    for source in members(container):
        if (parameter := builder.scopes.of(source).own("requiredFiringsPerIteration")) is not None:
            yield builder.entities[source], parameter


def _ddf(scope: Scope, container: Container) -> Director:
    clock = LocalClock(scope, container.builder.scopes)
    return DDF(
        clock=clock,
        iterations=max(count(scope, "iterations", "0"), 0) or None,
        capacity=max(count(scope, "maximumReceiverCapacity", "0"), 0) or None,
        until_deadlock=bool(scope["runUntilDeadlockInOneIteration"] or scope["runUntilDeadlock"]),
        declarations=partial(declarations, container),
        boundary=partial(_boundary, container),
        quotas=partial(_quotas, container),
        **clock.settings(),
    )


DIRECTORS["domains.ddf.kernel.DDFDirector"] = _ddf


@traits(varies_rates=True)
class _Selecting(Actor):
    """One firing takes a control token, and the next passes a token from the input it names."""

    control = Input[Any]()
    output = Output[Any]()
    choice: int | None = field(default=None, init=False)
    _sets_rates = True

    def _lanes(self) -> list[Input[Any]]:
        raise NotImplementedError

    def _set_rates(self) -> None:
        self.control.rate = int(self.choice is None)
        for index, lane in enumerate(self._lanes()):
            lane.rate = int(index == self.choice)

    def preinitialize(self) -> None:
        self._set_rates()

    def initialize(self) -> None:
        self._set_rates()

    def fire(self) -> None:
        if self.choice is not None and (lane := self._lanes()[self.choice]).present:
            self.output.set(lane.value)

    def postfire(self) -> None:
        if self.choice is None and self.control.present:
            self.choice, width = int(self.control.value), len(self._lanes())
            if not 0 <= self.choice < width:
                raise ValueError(f"control is {self.choice}, and the input has {width} channels.")
        elif self.output.present:
            self.choice = None
        self._set_rates()


@ptolemy("domains.ddf.lib.DDFBooleanSelect", declared={"control": "boolean"})
class DDFBooleanSelect(_Selecting):
    true_input = Input[Any]()
    false_input = Input[Any]()

    def _lanes(self) -> list[Input[Any]]:
        return [self.false_input, self.true_input]


@ptolemy("domains.ddf.lib.DDFSelect", declared={"control": "int"})
class DDFSelect(_Selecting):
    input = Input[Any](multi=True)

    def _lanes(self) -> list[Input[Any]]:
        return list(self.input)
