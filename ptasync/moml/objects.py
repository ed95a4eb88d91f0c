"""MoML's elements, applied in order, make a tree of named objects. Classes are copied in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ptasync.moml.document import MAX_DEPTH, MAX_ELEMENTS, Element, Place

_KINDS = {
    "entity": "entity",
    "model": "entity",
    "class": "entity",
    "property": "property",
    "director": "property",
    "port": "port",
    "relation": "relation",
}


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


def read(root: Element) -> Object:
    if _KINDS.get(root.tag) != "entity":
        raise root.place.error(f"a model is an <entity>, and this file has <{root.tag}>.")
    outside = Object("entity", "", "", root.place)
    _Reader().apply(root, outside)
    (model,) = outside.members["entity"].values()
    model.parent, model.is_class = None, False
    return model


class _Reader:
    def __init__(self) -> None:
        self._made = 0

    def apply(self, element: Element, holder: Object) -> None:
        attributes = element.attributes
        if element.tag in _KINDS:
            holder = self._open(element, holder)
        elif element.tag == "link":
            holder.links.append(_link(element))
        elif element.tag == "input" and holder.kind == "property":
            return
        elif element.tag != "group" or "name" in attributes:
            raise element.place.error(f"<{element.tag}> is not supported.")
        for child in element.children:
            self.apply(child, holder)

    def _open(self, element: Element, holder: Object) -> Object:
        """Find the object that an element names, or make it."""
        attributes, kind = element.attributes, _KINDS[element.tag]
        *path, name = attributes.get("name", "").split(".")
        for step in path:
            if (inner := holder.member(step)) is None:
                inner = holder.ensure("property" if kind == "property" else "entity", step)
            holder = inner
        named = attributes.get("class") or attributes.get("extends") or ""
        found = holder.members[kind].get(name)
        if found is None:
            base = self._class_named(named, holder) if kind == "entity" else None
            found = holder.ensure(kind, name, named.removeprefix("ptolemy."), element.place)
            if base is not None:
                self._copy(base, found, sum(1 for _ in found.upward()))
            found.is_class = element.tag == "class"
        elif kind == "property" and named and not found.kind_of:
            found.kind_of = named.removeprefix("ptolemy.")
        if "value" in attributes:
            found.value, found.place = attributes["value"], element.place
        return found

    def _class_named(self, name: str, holder: Object) -> Object | None:
        for outer in holder.upward():
            found: Object | None = outer
            for step in name.lstrip(".").split("."):
                found = None if found is None else found.members["entity"].get(step)
            if found is not None and found.is_class:
                if found in holder.upward():
                    raise holder.place.error(f"the class {name!r} holds an instance of itself.")
                return found
        return None

    def _copy(self, source: Object, target: Object, depth: int) -> None:
        self._made += 1
        if self._made > MAX_ELEMENTS or depth > MAX_DEPTH:
            limit = f"{MAX_ELEMENTS} objects, nested at most {MAX_DEPTH} deep"
            raise target.place.error(f"instances of classes may make at most {limit}.")
        target.kind_of, target.value, target.is_class = (
            source.kind_of,
            source.value,
            source.is_class,
        )
        target.links = [replace(link) for link in source.links]
        for kind, members in source.members.items():
            for member in members.values():
                self._copy(member, target.ensure(kind, member.name, "", member.place), depth + 1)


def _link(element: Element) -> Link:
    get = element.attributes.get
    index = get("insertAt") or get("insertInsideAt")
    if index is not None and not (index.isascii() and index.isdigit() and len(index) < 6):
        raise element.place.error(f"a link's position must be a small whole number, not {index!r}.")
    relation = get("relation") or get("relation1")
    position = None if index is None else int(index)
    return Link(get("port"), relation, get("relation2"), position, element.place)
