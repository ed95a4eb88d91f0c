"""MoML's elements, applied in order, make the tree of objects. Classes are copied in."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from ptasync.moml import names
from ptasync.moml.document import MAX_DEPTH, Element, Place
from ptasync.moml.objects import Link, Object

MAX_COPIED = 100_000

_KINDS = {
    "entity": "entity",
    "model": "entity",
    "class": "entity",
    "property": "property",
    "director": "property",
    "port": "port",
    "relation": "relation",
}
_DELETIONS = {f"delete{kind.title()}": kind for kind in _KINDS.values()}


def read(root: Element) -> Object:
    if _KINDS.get(root.tag) != "entity":
        raise root.place.error(f"a model is an <entity>, and this file has <{root.tag}>.")
    get = root.attributes.get
    kind_of = names.current(get("class") or get("extends") or "")
    model = Object("entity", get("name", "").replace(".", "_"), kind_of, root.place)
    reader = _Reader()
    for child in root.children:
        reader.apply(child, model)
    return model


class _Reader:
    """A change to a class reaches the copies made of it so far, unless they have overridden it."""

    def __init__(self) -> None:
        self._work = 0
        self._copies: defaultdict[Object, list[Object]] = defaultdict(list)
        self._overridden: set[Object] = set()

    def apply(self, element: Element, holder: Object) -> None:
        tag, attributes, place = element.tag, element.attributes, element.place
        if tag in ("input", "import"):
            source = attributes.get("source")
            raise place.error(f"<{tag}> would read {source!r}, and a model must be one file.")
        if tag in _KINDS:
            if _is_decoration(element):
                return
            holder = self._open(element, holder)
        elif tag == "link":
            link = _link(element)
            for each in self._with_heirs(holder, place):
                each.links.append(link)
        elif tag == "unlink":
            self._unlink(element, holder)
        elif tag in _DELETIONS:
            self._delete(element, holder)
        elif tag == "display":
            shown = self._add(holder, "property", "_displayName", "kernel.util.Attribute", place)
            self._assign(shown, attributes.get("name", ""), place)
        elif tag not in ("group", "configure") or attributes.get("name", "auto") != "auto":
            raise place.error(f"<{tag}> is not supported here.")
        for child in element.children:
            self.apply(child, holder)

    def _open(self, element: Element, holder: Object) -> Object:
        """Find the object that an element names, or make it."""
        attributes, kind, place = element.attributes, _KINDS[element.tag], element.place
        path = attributes.get("name", "")
        if element.tag == "director":
            path = path or "director"
        named = attributes.get("class") or attributes.get("extends") or ""
        found = holder.descend(path, kind)
        if found is None:
            *steps, name = path.split(".")
            if not name or "" in steps:
                raise place.error(f"<{element.tag}> needs a name, and {path!r} names nothing.")
            for step in steps:  # a built-in class has ports and parameters that no element made
                inner = holder.member(step)
                holder = inner or self._add(holder, "port", step, "", place)
                self._spend(place, sum(1 for _ in holder.upward()))
            base = self._class_named(named, holder, place) if kind == "entity" else None
            found = holder.ensure(kind, name, names.current(named), place)
            if base is not None:
                self._copy(base, found, sum(1 for _ in found.upward()))
            found.is_class = element.tag == "class"
            self._hand_down(found)
        elif named and kind != "entity" and names.current(named) != found.kind_of:
            for each in self._with_heirs(found, place):
                each.kind_of = names.current(named)
        elif named and kind == "entity":
            base = self._class_named(named, found.parent or found, place)
            wanted = names.current(named) if base is None else base.kind_of
            if wanted != found.kind_of and named.startswith("ptolemy."):
                raise place.error(f"there is already an entity {path!r}, of another class.")
        if "value" in attributes:
            self._assign(found, attributes["value"], place)
        return found

    def _add(self, holder: Object, kind: str, name: str, kind_of: str, place: Place) -> Object:
        made = holder.ensure(kind, name, kind_of, place)
        self._hand_down(made)
        return made

    def _hand_down(self, new: Object) -> None:
        pending = [new]
        for member in pending:
            assert member.parent is not None
            for heir in list(self._copies.get(member.parent, ())):
                if member.name not in heir.members[member.kind]:
                    pending.append(heir.ensure(member.kind, member.name, "", member.place))
                    self._copy(member, pending[-1], sum(1 for _ in heir.upward()))

    def _assign(self, target: Object, value: str, place: Place) -> None:
        self._overridden.add(target)
        pending = [target]
        for each in pending:
            self._spend(place, steps=each is not target)
            each.value, each.place = value, place
            pending += (c for c in self._copies.get(each, ()) if c not in self._overridden)

    def _with_heirs(self, original: Object, place: Place) -> Iterator[Object]:
        pending = [original]
        for each in pending:
            self._spend(place, steps=each is not original)
            yield each
            pending += self._copies.get(each, ())

    def _unlink(self, element: Element, holder: Object) -> None:
        gone, get = _link(element), element.attributes.get
        index = _position(get("index") or get("insideIndex"), element)
        for each in self._with_heirs(holder, element.place):
            self._spend(element.place, steps=len(each.links) // 100)
            at_port = [link for link in each.links if link.port == gone.port]
            ends = {gone.relation, gone.other}
            matching = [link for link in at_port if {link.relation, link.other} == ends]
            dropped = {id(link) for link in (matching if index is None else at_port[index:][:1])}
            each.links = [link for link in each.links if id(link) not in dropped]

    def _delete(self, element: Element, holder: Object) -> None:
        kind, get = _DELETIONS[element.tag], element.attributes.get
        path = ".".join(filter(None, (get("entity"), get("name"))))
        found = holder.descend(path, kind)
        if found is None or found.parent is None:
            raise element.place.error(f"there is no {kind} {path!r} to delete.")
        for each in self._with_heirs(found, element.place):
            if each.parent is None or each.name != found.name:
                continue
            each.parent.members[kind].pop(each.name, None)
            path = each.name
            for outer in each.parent.upward() if kind != "property" else ():
                self._spend(element.place, steps=len(outer.links) // 100)
                outer.links = [link for link in outer.links if not _mentions(link, kind, path)]
                path = f"{outer.name}.{path}"

    def _class_named(self, name: str, holder: Object, place: Place) -> Object | None:
        if name.startswith("ptolemy."):
            return None
        for outer in holder.upward():
            # A path may also begin with the name of a container.
            for path in (name, name.removeprefix(f"{outer.name}.")):
                found = outer.descend(path, "entity")
                if found is not None and found.is_class:
                    if found in holder.upward():
                        raise place.error(f"the class {name!r} holds an instance of itself.")
                    return found
        return None

    def _copy(self, source: Object, target: Object, depth: int) -> None:
        self._spend(target.place, depth, 1 + len(source.links))
        target.kind_of, target.value = source.kind_of, source.value
        target.is_class, target.links = source.is_class, list(source.links)
        self._copies[source].append(target)
        for kind, members in source.members.items():
            for member in list(members.values()):
                self._copy(member, target.ensure(kind, member.name, "", member.place), depth + 1)

    def _spend(self, place: Place, depth: int = 0, steps: int = 1) -> None:
        self._work += steps
        if self._work > MAX_COPIED or depth > MAX_DEPTH:
            limit = f"{MAX_COPIED} objects, values and links, nested at most {MAX_DEPTH} deep"
            raise place.error(f"classes and paths may add to a model at most {limit}.")


def _is_decoration(element: Element) -> bool:
    """Expressions may use a colour or a size, though, if it has an ordinary name."""
    kind_of = names.current(element.attributes.get("class", ""))
    usable = "value" in element.attributes and not element.attributes.get("name", "").startswith(
        "_"
    )
    return element.tag == "property" and names.is_layout(kind_of) and not usable


def _mentions(link: Link, kind: str, path: str) -> bool:
    ends = {"port": [link.port], "relation": [link.relation, link.other]}
    if kind in ends:
        return path in ends[kind]
    return any((end or "").startswith(f"{path}.") for end in (link.port, *ends["relation"]))


def _link(element: Element) -> Link:
    get = element.attributes.get
    index = _position(get("insertAt") or get("insertInsideAt"), element)
    link = Link(
        get("port"), get("relation") or get("relation1"), get("relation2"), index, element.place
    )
    if link.port is None and (link.relation is None or link.other is None):
        raise element.place.error("a link joins a port to a relation, or two relations.")
    return link


def _position(text: str | None, element: Element) -> int | None:
    if text is not None and not (text.isascii() and text.isdigit() and len(text) < 5):
        raise element.place.error(f"a link's position is a whole number below 10000, not {text!r}.")
    return None if text is None else int(text)
