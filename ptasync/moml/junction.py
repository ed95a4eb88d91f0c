"""Where several ports write to one relation."""

from __future__ import annotations

from typing import Any

from ptasync.actors.routing import Merge
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.objects import Object


class Events(Actor):
    """Every token goes on, in the order of the links."""

    input = Input[Any](multi=True, optional=True)
    output = Output[Any]()

    def fire(self) -> None:
        for token in self.input.values:
            self.output.set(token)


class Signal(Events):
    """A signal has one value at an instant, so those who write one must agree."""

    strict = False

    def fire(self) -> None:
        if tokens := self.input.values:
            self.output.set(tokens[0])
        elif self.input.known:
            self.output.clear()

    def postfire(self) -> None:
        tokens = self.input.values
        if not all(values.equal(tokens[0], token) for token in tokens[1:]):
            raise ValueError(f"its writers disagree: {', '.join(map(values.to_text, tokens))}")


_BY_DIRECTOR: dict[str, type[Actor]] = {
    "DEDirector": Events,
    "SRDirector": Signal,
    "ContinuousDirector": Signal,
    "PNDirector": Merge,
}


def junction(relation: Object, container: Object) -> Any:
    """An actor with the multiport `input`, and `output`."""
    kinds = (p.kind_of for c in container.upward() for p in reversed(c.properties.values()))
    director = next((kind for kind in kinds if kind.endswith("Director")), "").rpartition(".")[2]
    if director not in _BY_DIRECTOR:
        raise relation.place.error(
            f"the relation {relation.name!r} has several writers, which "
            f"{director or 'a model with no director'} does not allow. Put in a Commutator."
        )
    return _BY_DIRECTOR[director]()
