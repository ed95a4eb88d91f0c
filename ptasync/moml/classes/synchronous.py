"""SRDirector, the composite that ticks only when enabled, and actors for synchronous models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ptasync.actors import synchronous
from ptasync.directors.de import DE
from ptasync.directors.sr import SR
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Director
from ptasync.moml.build import CONTAINERS, DIRECTORS, Container
from ptasync.moml.directors.local_time import LocalClock, number
from ptasync.moml.directors.sr import LoadedSR
from ptasync.moml.expression import ExpressionError, parse_type
from ptasync.moml.inference import Types, like_input
from ptasync.moml.parameters import Scope
from ptasync.moml.table import define, one_of, parameter, ptolemy

_INITIAL: dict[str, Any] = {
    "parameters": {"initialValue": ""},
    "rename": {"initialValue": "initial"},
    "infer": like_input("initialValue"),
}


@ptolemy("domains.sr.lib.NonStrictDelay", **_INITIAL)
class NonStrictDelay(synchronous.Delay[Any]):
    strict = False

    def preinitialize(self) -> None:
        # Under DE its ticks are the events at its input.
        self.input.feedthrough = isinstance(self.lowlevel.task.director, DE)

    def initialize(self) -> None:
        super().initialize()
        if self.initial is None:
            self.held = []

    def fire(self) -> None:
        if self.held and (self.input.present or not self.input.feedthrough):
            self.output.set(self.held[0])
        elif not self.held:
            self.output.clear()


@ptolemy("domains.sr.lib.Pre", "domains.de.lib.Previous", **_INITIAL)
class Pre(synchronous.Pre[Any]):
    def fire(self) -> None:
        if self.held or self.initial is not None:
            super().fire()


define("domains.sr.lib.Current", actor=synchronous.Current)
define("domains.sr.lib.When", actor=synchronous.When)
define(
    "actor.lib.Default",
    actor=synchronous.Default,
    rename={"preferred": "input", "alternate": "fallback"},
)


def _as_named(types: Types) -> None:
    try:
        types.at_least("output", parse_type(types.scope["outputType"]))
    except ExpressionError as error:
        raise types.scope.source.place.error(f"outputType: {error}") from None


@ptolemy(
    "domains.sr.lib.Absent", parameters={"outputType": "int"}, text=["outputType"], infer=_as_named
)
class Absent(Actor):
    trigger = Input[Any](multi=True, feedthrough=False)
    output = Output[Any]()


_FUNCTIONS = {
    "and": (False, False),
    "or": (True, False),
    "xor": (None, False),
    "nand": (False, True),
    "nor": (True, True),
    "xnor": (None, True),
}
"""The value with which one input decides alone, and whether the result is inverted."""


@ptolemy("domains.sr.lib.NonStrictLogicFunction")
class NonStrictLogicFunction(Actor):
    input = Input[bool](multi=True)
    output = Output[bool]()
    rule: Any = parameter("and", name="function", text=True, convert=one_of(_FUNCTIONS))
    strict = False

    def fire(self) -> None:
        (decisive, inverted), lanes = self.rule, self.input.values
        if decisive is not None and decisive in lanes:
            self.output.set(decisive != inverted)
        elif lanes and self.input.known:
            result = sum(lanes) % 2 == 1 if decisive is None else not decisive
            self.output.set(result != inverted)


_SR = "domains.sr.kernel.SRDirector"


def _director(scope: Scope, container: Container) -> Director:
    clock = LocalClock(scope, container.builder.scopes)
    iterations = number(scope.own("iterations")) or 0
    return LoadedSR(
        number(scope.own("period")) or None,
        clock=clock,
        scope=scope,
        iterations=int(iterations) if iterations > 0 else None,
        **clock.settings(),
    )


class EnabledComposite(Container):
    def declare(self) -> None:
        self.builder.add_terminal(self.source, "enable", True, False, False)
        super().declare()

    def director(self) -> Director:
        built_in = self.source.ensure("property", "SRDirector")
        built_in.kind_of = built_in.kind_of or _SR
        director = super().director()
        if not isinstance(director, SR):
            raise self.source.place.error(
                f"{self.source.name!r} is an EnabledComposite, so it needs an SRDirector."
            )
        return replace(director, enable="enable")


DIRECTORS[_SR] = _director
CONTAINERS["domains.sr.lib.EnabledComposite"] = EnabledComposite
