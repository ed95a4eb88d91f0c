"""The model as expressions see it: `this.getName()`, `Ramp.step`. Only what is listed here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ptasync.moml.objects import Object
from ptasync.moml.values import Array, Handle

if TYPE_CHECKING:
    from ptasync.moml.wiring import Terminal


@dataclass(frozen=True)
class Mirror:
    """`value_of` gives the value of an object's parameter, or raises KeyError."""

    value_of: Callable[[Object, str], Any]
    terminals: Mapping[Object, Mapping[str, Terminal]]

    def named(self, name: str, start: Object) -> Handle:
        """`this`, or the nearest entity or attribute of that name. Raises KeyError."""
        if name == "this":
            return self._object(next(o for o in start.upward() if o.kind == "entity"))
        for holder in start.upward():
            found = holder.members["entity"].get(name) or holder.properties.get(name)
            if found is not None and found.value is None and not found.is_class:
                return self._object(found)
        raise KeyError(name)

    def _object(self, source: Object) -> Handle:
        methods: dict[str, Callable[[], Any]] = {
            "getName": lambda: source.name,
            "getDisplayName": lambda: source.text("_displayName") or source.name,
            "getFullName": lambda: source.full_name,
            "getClassName": lambda: f"ptolemy.{source.kind_of}",
            "getContainer": lambda: self._object(source.parent or source),
            "toplevel": lambda: self._object([*source.upward()][-1]),
            "entityList": lambda: Array(map(self._object, source.entities.values())),
        }

        def member(name: str) -> Any:
            if name in methods:
                return methods[name]
            ports = self.terminals.get(source, {})
            if name in ports and name not in source.properties:
                return self._port(ports[name])
            found = source.member(name)
            if found is None or found.value is not None:
                return self.value_of(source, name)
            return self._object(found)

        return Handle(f"ptolemy.{source.kind_of} {{{source.full_name}}}", member)

    def _port(self, port: Terminal) -> Handle:
        full_name = f"{port.owner.full_name}.{port.name}"
        peers = dict.fromkeys(t for bus in port.outside for t, _ in bus.ends if t is not port)
        width = len(port.channels(inside=False))
        methods: dict[str, Callable[[], Any]] = {
            "getName": lambda: port.name,
            "getFullName": lambda: full_name,
            "getContainer": lambda: self._object(port.owner),
            "getWidth": lambda: width,
            "connectedPortList": lambda: Array(map(self._port, peers)),
            "getReceivers": lambda: Array([Array([Handle("receiver")])] * width * port.is_input),
        }
        return Handle(f"ptolemy.actor.TypedIOPort {{{full_name}}}", methods.__getitem__)
