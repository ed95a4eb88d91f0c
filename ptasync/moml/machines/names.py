"""The identifiers of guards and actions: ports by their several names, and then parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from ptasync.directors.modal.logic import ModalOutput, ModalPort
from ptasync.kernel.errors import NoValue
from ptasync.lowlevel import Port
from ptasync.moml.parameters import Scope
from ptasync.moml.values import UNKNOWN, Array, Type, convert


class NotKnown(Exception):
    """An expression has come to a port that is not known yet. Evaluation goes left to right."""


@dataclass(frozen=True)
class Reading:
    """What an identifier such as `in_1_isPresent` asks of which lane of the port `name`."""

    name: str
    port: ModalPort
    aspect: Literal["value", "presence", "array"]


def readings(name: str, lanes: list[ModalPort]) -> Iterator[tuple[str, Reading]]:
    for stem, port in [(name, lanes[0]), *((f"{name}_{i}", lane) for i, lane in enumerate(lanes))]:
        yield stem, Reading(name, port, "value")
        yield f"{stem}_isPresent", Reading(name, port, "presence")
        yield f"{stem}Array", Reading(name, port, "array")


class Names:
    """An output reads as what the refinements have put out, whatever an action makes of it."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.ports: dict[str, Reading] = {}
        self.port_type: Callable[[str], Type] = lambda name: UNKNOWN
        self.given: dict[str, Any] = {}  # `timeout`, `errorMessage` and the like
        self.starting = False  # no port is known before the first reaction
        self.outputs: dict[ModalOutput, list[Any] | None] = {}  # None: not known yet
        self.earlier: dict[Port, list[Any]] = {}  # in this iteration of an HDF model

    def lookup(self, name: str) -> Any:
        reading = self.ports.get(name)
        if reading is None:
            built_in = name in self.given and not self.scope.source.text(name)
            return self.given[name] if built_in else self.scope.lookup(name)
        tokens = self._tokens(reading.port)
        if tokens is not None and reading.aspect == "presence":
            return bool(tokens)
        if tokens:
            kind = self.port_type(reading.name)
            if reading.aspect == "value":
                return convert(tokens[-1], kind)
            return Array(convert(token, kind) for token in reversed(tokens))
        if (tokens is not None or self.starting) and (hidden := self.scope.find(name)) is not None:
            return hidden.value
        raise NotKnown if tokens is None else NoValue(f"{reading.port.full_name} is absent.")

    def _tokens(self, port: ModalPort) -> list[Any] | None:
        if self.starting:
            return None
        if isinstance(port, ModalOutput):
            return self.outputs.get(port, port.tokens)
        if not port.known:
            return None
        tokens: list[Any] = port.values
        return self.earlier[port] + tokens if port in self.earlier else tokens
