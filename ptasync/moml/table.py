"""The class table: which Python actor stands for each of Ptolemy II's classes, and how.

An actor of the library that behaves as Ptolemy II's class does takes one row, a call of `define`.
Any other is written in `classes`, under `@ptolemy`, with a `parameter` for each field.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from ptasync.kernel.actor import Actor
from ptasync.moml.values import Array

if TYPE_CHECKING:
    from ptasync.moml.inference import Types

A = TypeVar("A", bound=type[Actor])
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True, eq=False)
class Spec:
    """Ports and parameters keep Ptolemy's names here. `trueOutput` finds the Python port or field
    `true_output` by itself.

    `parameters`: the default expression of each. One that has a field keeps it up to date.
    `text`: those that are plain strings. `port_parameters`: those that also have an input.
    `rename`: Ptolemy's name of a port or parameter, to the Python port's or field's.
    `convert`: by parameter, a function from its value to the field's.
    `fixed`: values for fields that no parameter sets.
    `multiports`: the actor's single ports that are multiports here.
    `triggered`: adds the multiport `trigger`. Once connected, it gates firing and postfiring.
    `open`: the file may add ports. They are listed in the actor's `origin.added`.
    `declared`: the types that ports have by their class, such as "double". A port whose Python
        type is bool, int, float or str has the matching one without being named here.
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
    fixed: Mapping[str, Any] = field(default_factory=dict)
    multiports: Collection[str] = ()
    triggered: bool = False
    open: bool = False
    declared: Mapping[str, str] = field(default_factory=dict)
    infer: Callable[[Types], None] | None = None
    same_width: Sequence[Sequence[str]] = ()
    old_names: Mapping[str, str] = field(default_factory=dict)

    def python_name(self, name: str) -> str:
        return self.rename.get(name) or _snake_case(name)

    def ptolemy_name(self, name: str) -> str:
        for theirs, ours in self.rename.items():
            if ours == name:
                return theirs
        return re.sub(r"_([a-z])", lambda found: found[1].upper(), name)


@cache  # it is asked each time that a parameter changes
def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


ACTORS: dict[str, Spec] = {}
"""By class name, less "ptolemy."."""


@dataclass(frozen=True)
class _Parameter:
    default: str
    name: str
    text: bool
    port: bool
    convert: Callable[[Any], Any] | None

    def __set_name__(self, actor: type, attribute: str) -> None:
        _PARAMETERS[actor][attribute] = self
        delattr(actor, attribute)  # the field has no value but the file's


_PARAMETERS: defaultdict[type, dict[str, _Parameter]] = defaultdict(dict)
_TYPES = {bool: "boolean", int: "int", float: "double", str: "string"}


def parameter(
    default: str,
    *,
    name: str = "",
    text: bool = False,
    port: bool = False,
    convert: Callable[[Any], Any] | None = None,
) -> Any:
    """Says at a field what a `Spec` would say of its parameter: `step: Any = parameter("1")`."""
    return _Parameter(default, name, text, port, convert)


def one_of(choices: Mapping[str, T]) -> Callable[[str], T]:
    """A `convert` for a parameter that names one of these."""

    def look_up(name: str) -> T:
        if (key := name.strip().lower()) not in choices:
            raise ValueError(f"{name!r} is not one of {', '.join(map(repr, choices))}.")
        return choices[key]

    return look_up


def require_array(name: str, value: Any) -> None:
    if not isinstance(value, Array):
        raise TypeError(f"{name} must be an array, such as {{1, 0}}, not {value!r}.")


def _completed(row: Spec) -> Spec:
    """What the actor's ports and fields say, unless the row says otherwise."""
    own = {n: p for base in reversed(row.actor.__mro__) for n, p in _PARAMETERS[base].items()}
    row = replace(row, rename={**row.rename, **{p.name: n for n, p in own.items() if p.name}})
    own = {row.ptolemy_name(n): p for n, p in own.items()}
    types = {row.ptolemy_name(n): p.token_type for n, p in row.actor.__declaration__.ports.items()}
    return replace(
        row,
        parameters={n: p.default for n, p in own.items()} | {**row.parameters},
        text=[*row.text, *(n for n, p in own.items() if p.text)],
        port_parameters=[*row.port_parameters, *(n for n, p in own.items() if p.port)],
        convert={n: p.convert for n, p in own.items() if p.convert} | {**row.convert},
        declared={n: _TYPES[t] for n, t in types.items() if t in _TYPES} | {**row.declared},
    )


def define(*names: str, actor: type[Actor], **spec: Any) -> None:
    """Map classes, the present name and any older ones, onto an actor. See `Spec`.

    Recordings hold the name of the actor's class. Sweep journals depend on the order of the
    parameters.
    """
    made = _completed(Spec(actor=actor, **spec))
    for name in names:
        assert name not in ACTORS, name
        ACTORS[name] = made


def ptolemy(*names: str, **spec: Any) -> Callable[[A], A]:
    """`define`, as a class decorator."""

    def register(actor: A) -> A:
        define(*names, actor=actor, **spec)
        return actor

    return register
