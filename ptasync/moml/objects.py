"""The tree of named objects that a file describes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ptasync.moml.document import Place


@dataclass(frozen=True, slots=True)
class Link:
    """`port` is a path from the container. Without it, `relation` is joined to `other`."""

    port: str | None
    relation: str | None
    other: str | None
    index: int | None
    place: Place


@dataclass(eq=False)
class Object:
    """An entity, property, port or relation. `kind_of` is its built-in class, less "ptolemy."."""

    kind: str
    name: str
    kind_of: str
    place: Place
    parent: Object | None = None
    value: str | None = None
    is_class: bool = False
    members: dict[str, dict[str, Object]] = field(
        default_factory=lambda: {kind: {} for kind in ("entity", "property", "port", "relation")}
    )
    links: list[Link] = field(default_factory=list)

    @property
    def properties(self) -> dict[str, Object]:
        return self.members["property"]

    @property
    def ports(self) -> dict[str, Object]:
        return self.members["port"]

    @property
    def relations(self) -> dict[str, Object]:
        return self.members["relation"]

    @property
    def entities(self) -> dict[str, Object]:
        """The instances in it, without the class definitions."""
        return {name: e for name, e in self.members["entity"].items() if not e.is_class}

    @property
    def full_name(self) -> str:
        """As Ptolemy II writes it: `.model.composite.actor`."""
        return "".join(f".{holder.name}" for holder in reversed(list(self.upward())))

    def upward(self) -> Iterator[Object]:
        holder: Object | None = self
        while holder is not None:
            yield holder
            holder = holder.parent

    def walk(self) -> Iterator[Object]:
        """This entity and all instances below it, containers first."""
        pending = [self]
        for entity in pending:
            yield entity
            pending.extend(entity.entities.values())

    def text(self, name: str) -> str | None:
        found = self.properties.get(name)
        return None if found is None else found.value

    def member(self, name: str) -> Object | None:
        return next((found[name] for found in self.members.values() if name in found), None)

    def ensure(self, kind: str, name: str, kind_of: str = "", place: Place | None = None) -> Object:
        members = self.members[kind]
        if name not in members:
            members[name] = Object(kind, name, kind_of, place or self.place, self)
        return members[name]

    def descend(self, path: str, kind: str) -> Object | None:
        """Follow a dotted path. One that begins with a dot starts from above the model."""
        *steps, name = path.split(".")
        holder: Object | None = self
        if path.startswith("."):
            named = [outer for outer in self.upward() if outer.parent or outer.kind_of]
            top = named[-1] if named else self
            if len(steps) == 1:
                return top if (name, kind) == (top.name, "entity") else None
            holder, steps = (top if steps[1] == top.name else None), steps[2:]
        for step in steps:
            holder = None if holder is None else holder.member(step)
        return None if holder is None else holder.members[kind].get(name)

    def older_than(self, *version: int) -> bool:
        """Whether the file says that an earlier release of Ptolemy II wrote it."""
        *_, top = self.upward()
        written = re.match(r"\s*(\d{1,4})(?:\.(\d{1,4}))?", top.text("_createdBy") or "")
        return written is not None and (int(written[1]), int(written[2] or 0)) < version
