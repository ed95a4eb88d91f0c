"""The class table: which Python actor stands for each of Ptolemy II's classes, and how."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from ptasync.kernel.actor import Actor

if TYPE_CHECKING:
    from ptasync.moml.inference import Types

A = TypeVar("A", bound=type[Actor])


@dataclass(frozen=True, kw_only=True)
class Spec:
    """Ports and parameters keep Ptolemy's names here. `trueOutput` finds the Python port or field
    `true_output` by itself.

    `parameters`: the default expression of each. One that has a field keeps it up to date.
    `text`: those that are plain strings. `port_parameters`: those that also have an input.
    `rename`: Ptolemy's name of a port or parameter, to the Python port's or field's.
    `convert`: by parameter, a function from its value to the field's.
    `triggered`: adds the multiport `trigger`. Once connected, it gates firing and postfiring.
    `open`: the file may add ports. They are listed in the actor's `origin.added`.
    `declared`: the types that ports have by their class, such as "double".
    `infer`: the rule for the types of the other outputs. By default each is the least upper
        bound of the inputs that have no declared type.
    `same_width`: groups of multiports that have one width.
    `old_names`: earlier names of ports and parameters, to the present ones.
    """

    actor: type[Actor]
    parameters: Mapping[str, str] = field(default_factory=dict)
    text: Collection[str] = ()
    port_parameters: Collection[str] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    convert: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    triggered: bool = False
    open: bool = False
    declared: Mapping[str, str] = field(default_factory=dict)
    infer: Callable[[Types], None] | None = None
    same_width: Sequence[Sequence[str]] = ()
    old_names: Mapping[str, str] = field(default_factory=dict)

    def python_name(self, name: str) -> str:
        return self.rename.get(name) or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()

    def ptolemy_name(self, name: str) -> str:
        for theirs, ours in self.rename.items():
            if ours == name:
                return theirs
        return re.sub(r"_([a-z])", lambda found: found[1].upper(), name)


ACTORS: dict[str, Spec] = {}
"""By class name, less "ptolemy."."""


def define(*names: str, actor: type[Actor], **spec: Any) -> None:
    """Map classes, the present name and any older ones, onto an actor. See `Spec`."""
    made = Spec(actor=actor, **spec)
    for name in names:
        assert name not in ACTORS, name
        ACTORS[name] = made


def ptolemy(*names: str, **spec: Any) -> Callable[[A], A]:
    """`define`, as a class decorator."""

    def register(actor: A) -> A:
        define(*names, actor=actor, **spec)
        return actor

    return register
