"""Makes an actor behave as the entity in the file: live parameters, and their ports."""

from __future__ import annotations

from collections.abc import Awaitable, Collection
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Port
from ptasync.moml import arrivals
from ptasync.moml.converting import converting
from ptasync.moml.objects import Object
from ptasync.moml.parameters import Parameter, Scope
from ptasync.moml.table import Spec


@dataclass(eq=False)
class Origin:
    """Where an actor came from. `ports` and `added` go by their names in the file."""

    source: Object
    scope: Scope
    spec: Spec
    ports: dict[str, Port] = field(default_factory=dict)
    added: dict[str, Port] = field(default_factory=dict)
    updates: list[tuple[Input[Any], Parameter]] = field(default_factory=list)
    trigger: Input[Any] | None = None
    persistent: list[arrivals.Persistence] = field(default_factory=list)


class Loaded(Actor):
    """A base for actors that read `self.origin`: `self.origin.scope["period"]` is a live value."""

    if TYPE_CHECKING:  # at run time an annotation would make it a field
        origin: Origin = field(init=False)

    def changed(self, name: str) -> None:
        """One of its parameters has a new value, during a run."""


class _FollowsFile(Loaded):
    """Comes first in the class of every loaded actor."""

    def _copy_parameter(self, name: str) -> None:
        spec = self.origin.spec
        if (target := spec.python_name(name)) in self.lowlevel.fields:
            value = self.origin.scope[name]
            setattr(self, target, spec.convert[name](value) if name in spec.convert else value)

    def _copy_parameters(self) -> None:
        for name in self.origin.spec.parameters:
            self._copy_parameter(name)

    def _follow(self, name: str) -> None:
        if self.lowlevel.running and self.lowlevel.task.initialized:
            self._copy_parameter(name)
            self.changed(name)

    def preinitialize(self) -> None:
        origin, task = self.origin, self.lowlevel.task
        for name in origin.spec.parameters:
            if origin.spec.python_name(name) in self.lowlevel.given:
                raise ModelError(
                    f"{origin.source.place}: {task.name!r} takes {name!r} from its file, so a "
                    "value given in Python would do nothing. Edit the file, or run the file "
                    "itself with --set or pt.sweep."
                )
        try:
            self._copy_parameters()
            super().preinitialize()
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            raise ModelError(f"{origin.source.place}: {task.name!r} cannot run: {error}") from error
        updates = [pair for pair in origin.updates if pair[0].connected]
        trigger = (
            origin.trigger if origin.trigger is not None and origin.trigger.connected else None
        )
        if not task.is_process and (updates or trigger is not None):
            arrivals.update_before_steps(task, updates, trigger)
        for persistence in origin.persistent:
            persistence.attach(task)

    def initialize(self) -> Awaitable[None] | None:
        self._copy_parameters()  # a reset has emptied the fields, and `changed` may read them
        for _, parameter in self.origin.updates:
            parameter.reset()
        for persistence in self.origin.persistent:
            persistence.restart()
        self._copy_parameters()
        return super().initialize()

    def before_checkpoint(self) -> None:
        """Reached only from a Python model that holds a loaded one with no director."""
        raise ModelError(
            f"{self.origin.source.place} is a MoML model, whose actors keep state that "
            "checkpoints do not store."
        )


@cache
def _class_for(spec: Spec) -> type[_FollowsFile]:
    actor, ports = spec.actor, spec.actor.__declaration__.ports
    members: dict[str, Any] = {
        "__doc__": actor.__doc__,
        "changed": getattr(actor, "changed", Loaded.changed),
    }
    for name in map(spec.python_name, spec.multiports):
        members[name] = ports[name].copy_for(None, "", multi=True)
    return type(actor.__name__, (_FollowsFile, actor), members | {**spec.fixed})


def instantiate(source: Object, scope: Scope, spec: Spec, linked: Collection[str] = ()) -> Loaded:
    """A port that the file has added to a closed class is made only if it is `linked`."""
    kind = _class_for(spec)
    actor = kind.__new__(kind)  # its fields come from parameters, when a run starts
    origin = actor.origin = Origin(source, scope, spec)
    actor.lowlevel.origin = str(source.place)
    for name, port in actor.lowlevel.ports.items():
        origin.ports[spec.ptolemy_name(name)] = port = converting(port)
        setattr(actor, name, port)
    if spec.triggered:
        origin.trigger = origin.ports["trigger"] = _add(actor, "triggers", Input(multi=True))
    for name, default in spec.parameters.items():
        parameter = scope.declare(name, default, name in spec.text)
        parameter.watch(partial(actor._follow, name))
        if (
            spec.python_name(name) in actor.lowlevel.fields
        ):  # so that any value there is an assignment
            vars(actor).pop(spec.python_name(name), None)
    for name in dict.fromkeys([*spec.port_parameters, *port_parameters(source)]):
        if (own := scope.own(name)) is not None and name not in origin.ports:
            origin.ports[name] = port = _add(actor, name, Input())
            origin.updates.append((port, own))
    for name, declared in source.ports.items():
        directed = has_flag(declared, "input") or has_flag(declared, "output")
        if name not in origin.ports and (spec.open or (directed and name in linked)):
            multi = has_flag(declared, "multiport")
            made = Output(multi) if has_flag(declared, "output") else Input(multi)
            origin.ports[name] = origin.added[name] = _add(actor, name, made)
    actor.lowlevel.ports = dict(origin.ports)  # messages and paths use the names in the file
    for name, port in origin.ports.items():
        port.name = name
        if isinstance(port, Input):
            port.optional = True
    return actor


def port_parameters(source: Object) -> list[str]:
    return [name for name, p in source.properties.items() if p.kind_of.endswith(".PortParameter")]


def has_flag(port: Object, name: str) -> bool:
    return name in port.properties and port.text(name) != "false"


def _add(actor: Actor, name: str, declared: Any) -> Any:
    while name in actor.lowlevel.ports:
        name += "_"
    return converting(actor.lowlevel.add_port(name, declared))
