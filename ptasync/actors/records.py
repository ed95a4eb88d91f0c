"""Actors with a port for each named field of a record, or of a line of text."""

from __future__ import annotations

import re
import string
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Port

_P = TypeVar("_P", bound=Port)


def _named_ports(actor: Actor, names: Collection[str], declared: _P) -> dict[str, _P]:
    kind, ports = type(actor).__name__, dict[str, _P]()
    if isinstance(names, str):
        raise ModelError(f"{kind} takes a list of names, such as [{names!r}].")
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{kind} takes a list of names, not {names!r:.60}.")
    for name in names:
        if not name.isidentifier() or name == "run" or (name != "name" and hasattr(actor, name)):
            raise ModelError(f"{kind} cannot have a port named {name!r}. Choose another name.")
        ports[name] = actor.lowlevel.add_port(name, declared)
        setattr(actor, name, ports[name])
    if not ports:
        raise ModelError(f"{kind} has no fields, so it would have no ports. Name at least one.")
    return ports


def _require_ports(what: str, names: Iterable[str], ports: Collection[str]) -> None:
    """The ports are made with the actor, so a later assignment cannot change them."""
    if set(names) != set(ports):
        raise ValueError(
            f"its ports are {', '.join(ports)}, and the new {what} cannot change them. "
            "Make a new actor."
        )


class Assemble(Actor):
    """output = {"a": a, "b": b, ...}, with an input for each of `labels`, when all are present."""

    output = Output[dict[str, Any]]()
    labels: Sequence[str]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Input[Any]: ...

    def __post_init__(self) -> None:
        self._inputs = _named_ports(self, self.labels, Input[Any]())

    def preinitialize(self) -> None:
        _require_ports("labels", self.labels, self._inputs)

    def fire(self) -> None:
        if all(port.present for port in self._inputs.values()):
            self.output.set({name: port.value for name, port in self._inputs.items()})


class Disassemble(Actor):
    """a = input["a"], b = input["b"], ..., with an output for each of `labels`.

    A token that is not a mapping, such as a dataclass, gives its attributes instead.
    """

    input = Input[Any]()
    labels: Sequence[str]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Output[Any]: ...

    def __post_init__(self) -> None:
        self._outputs = _named_ports(self, self.labels, Output[Any]())

    def preinitialize(self) -> None:
        _require_ports("labels", self.labels, self._outputs)

    def fire(self) -> None:
        if self.input.present:
            record = self.input.value
            for name, port in self._outputs.items():
                port.set(record[name] if isinstance(record, Mapping) else getattr(record, name))


class Format(Actor):
    """output = template.format(...), with an input for each name in it, when all are present.

    `Format("{city}: {degrees:.1f}")` has the inputs `city` and `degrees`.
    """

    output = Output[str]()
    template: str

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Input[Any]: ...

    def __post_init__(self) -> None:
        try:
            names = dict.fromkeys(_placeholders(self.template))
        except (TypeError, ValueError) as error:
            raise ModelError(f"Format cannot read {self.template!r}: {error}.") from None
        self._inputs = _named_ports(self, names, Input[Any]())

    def preinitialize(self) -> None:
        _require_ports("template", [*self._inputs, *_placeholders(self.template)], self._inputs)

    def fire(self) -> None:
        if all(port.present for port in self._inputs.values()):
            tokens = {name: port.value for name, port in self._inputs.items()}
            self.output.set(self.template.format_map(tokens))


def _placeholders(template: str) -> Iterator[str]:
    for _, path, layout, _ in string.Formatter().parse(template):
        if path is not None:
            yield re.split(r"[.\[]", path)[0]
            yield from _placeholders(layout or "")
