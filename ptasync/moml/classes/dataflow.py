"""SDFDirector, DTDirector, PNDirector, and the delay that primes their loops."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field
from functools import partial
from typing import Any

from ptasync.directors.pn import PN
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director
from ptasync.moml.binding import Loaded
from ptasync.moml.build import DIRECTORS, Container
from ptasync.moml.directors.dt import PtolemyDT
from ptasync.moml.directors.local_time import LocalClock, number
from ptasync.moml.directors.sdf import Declaration, PtolemySDF, has_queues
from ptasync.moml.inference import Types
from ptasync.moml.objects import Object
from ptasync.moml.parameters import Scope
from ptasync.moml.table import parameter, ptolemy, require_array
from ptasync.moml.values import BOOLEAN, DOUBLE, INT, Int, element_of

_AUTO = -1


def count(scope: Scope, name: str, default: str, least: int | None = None) -> int:
    parameter = scope.declare(name, default)
    value = int(default) if parameter.value is None else parameter.value
    if not isinstance(value, int) or (least is not None and value < least):
        bound = "" if least is None else f", {least} or more"
        raise parameter.error(f"it must be a whole number{bound}, not {value}.")
    return int(value)


def members(container: Container) -> Iterator[Object]:
    """The actors of a container's level, found through transparent composites."""
    pending = container.children()
    for source in pending:
        inner = container.builder.containers.get(source)
        if inner is not None and inner.composite.director is None:
            pending += inner.children()
        else:
            yield source


def declarations(container: Container) -> Iterator[Declaration]:
    """The rates written on the ports of a container's actors."""
    builder = container.builder
    for source in members(container):
        if getattr(builder.entities.get(source), "_sets_rates", False):
            continue  # what old files have saved on its ports only repeats its parameters
        for name, terminal in builder.wiring.terminals[source].items():
            if name not in source.ports:
                continue
            scope = builder.scopes.of(source.ports[name])
            produced = ["tokenProductionRate", "tokenInitProduction"]
            for rate in produced if terminal.is_output else ["tokenConsumptionRate"]:
                if (parameter := scope.own(rate)) is not None and parameter.value is not None:
                    for lane in range(terminal.width() if terminal.multi else 1):
                        yield builder.port((terminal, lane)), parameter


def _scheduled(scope: Scope, container: Container) -> dict[str, Any]:
    """The settings that SDF and DT share."""
    scope.declare("AUTO", str(_AUTO))
    scope.declare("UNBOUNDED", "0")
    iterations = count(scope, "iterations", "0")
    if iterations == _AUTO:
        iterations = int(container.source is container.builder.top)
    clock = LocalClock(scope, container.builder.scopes)
    return dict(
        clock=clock,
        iterations=iterations if iterations > 0 else None,
        vectorization=count(scope, "vectorizationFactor", "1", least=1),
        rates_change=bool(scope["allowRateChanges"]),
        declarations=partial(declarations, container),
        **clock.settings(),
    )


def _sdf(scope: Scope, container: Container) -> Director:
    return PtolemySDF(number(scope.own("period")) or None, **_scheduled(scope, container))


def _zeros(container: Container) -> Iterator[tuple[Output[Any], Any]]:
    builder, zeros = container.builder, {BOOLEAN: False, INT: Int(0), DOUBLE: 0.0}
    for source in members(container):
        for terminal in builder.wiring.terminals[source].values():
            if terminal.is_output and (kind := builder.inference.types[terminal]) in zeros:
                for lane in range(terminal.width() if terminal.multi else 1):
                    yield builder.port((terminal, lane)), zeros[kind]


def _dt(scope: Scope, container: Container) -> Director:
    parameter = scope.declare("period", "1.0")
    if (period := number(parameter)) is None or period <= 0:
        raise parameter.error(f"it must be more than zero, not {period}.")
    return PtolemyDT(period, zeros=partial(_zeros, container), **_scheduled(scope, container))


def _pn(scope: Scope, container: Container) -> Director:
    older = scope["Initial_queue_capacity"]
    capacity = max(count(scope, "initialQueueCapacity", str(int(older or 1))), 1)
    most = count(scope, "maximumQueueCapacity", "65536")
    most = max(most, capacity) if most > 0 else PN.max_capacity
    return PN(capacity, most, "stop", **LocalClock(scope, container.builder.scopes).settings())


DIRECTORS["domains.sdf.kernel.SDFDirector"] = _sdf
DIRECTORS["domains.dt.kernel.DTDirector"] = _dt
DIRECTORS["domains.pn.kernel.PNDirector"] = DIRECTORS["domains.pn.kernel.BasePNDirector"] = _pn


def _delay_types(types: Types) -> None:
    types.at_least("output", types["input"], element_of(types.parameter("initialOutputs")))


@ptolemy("domains.sdf.lib.SampleDelay", "domains.sdf.lib.Delay", infer=_delay_types)
class SampleDelay(Loaded):
    """The initial outputs, and then the input. Outside dataflow they are the first events."""

    input = Input[Any]()
    output = Output[Any]()
    initial_outputs: Any = parameter("{0}")
    owed: tuple[Any, ...] = field(default=(), init=False)
    _sets_rates = True

    def preinitialize(self) -> None:
        require_array("initialOutputs", self.initial_outputs)
        self.output.initial = tuple(self.initial_outputs) if has_queues(self.lowlevel.task) else ()

    def initialize(self) -> None:
        task, tokens = self.lowlevel.task, tuple(self.initial_outputs)
        if isinstance(task.level.director, PtolemySDF):
            for channel in self.output.channels:  # a mode's reset may have come with new values
                channel.buffer.clear()
                channel.buffer.extend(tokens)
        elif tokens and not has_queues(task) and not task.timeline.polled:
            self.owed = tokens
            task.again()

    def fire(self) -> None:
        for token in self.owed:
            self.output.set(token)
        if self.input.present:
            self.output.set(self.input.value)

    def postfire(self) -> None:
        self.owed = ()
