"""Relations and their widths, resolved to pairs of lanes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ptasync.kernel import graph
from ptasync.kernel.errors import suggest
from ptasync.moml.objects import Link, Object
from ptasync.moml.parameters import Scopes

MAX_LANES = 200_000
"""For a whole model: the widths of the relations at each of their links, added up."""


@dataclass(eq=False)
class Bus:
    """Relations that are joined to each other. Its `width` is None until it is inferred."""

    source: Object
    width: int | None = None
    ends: list[tuple[Terminal, bool]] = field(default_factory=list)  # with: is it the inside?


@dataclass(eq=False)
class Terminal:
    """A port as the file sees it. An `undirected` one only joins its inside to its outside."""

    owner: Object
    name: str
    is_input: bool
    is_output: bool
    multi: bool
    outside: list[Bus] = field(default_factory=list)
    inside: list[Bus] = field(default_factory=list)
    undirected: bool = False

    def width(self, inside: bool = False) -> int:
        return _width(self.links(inside))

    def links(self, inside: bool) -> list[Bus]:
        return self.inside if inside else self.outside

    def channels(self, inside: bool) -> list[Channel]:
        found = [(bus, index) for bus in self.links(inside) for index in range(bus.width or 0)]
        return found if self.multi else found[:1]

    def level(self, writes: bool) -> Object:
        """The composite in which this port writes, or reads."""
        inside = writes != self.is_output
        return self.owner if inside or self.owner.parent is None else self.owner.parent


Lane = tuple[Terminal, int]
Channel = tuple[Bus, int]
Net = tuple[Bus, list[Lane], list[Lane]]
_Sides = tuple[list[Bus], list[Bus]]


class Wiring:
    """`terminals` must hold every entity's ports before `resolve` is called."""

    def __init__(self, scopes: Scopes) -> None:
        self.terminals: defaultdict[Object, dict[str, Terminal]] = defaultdict(dict)
        self.same_width: list[Sequence[Terminal]] = []
        self._scopes = scopes
        self._buses: dict[Object, Bus] = {}  # by relation
        self._nets: defaultdict[Object, list[Net]] = defaultdict(list)

    def resolve(self, containers: list[Object]) -> None:
        self._group(containers)
        self._link(containers)
        self._infer_widths()
        lanes = 0
        for bus in dict.fromkeys(self._buses.values()):
            lanes += (bus.width or 0) * len(bus.ends)
            if lanes > MAX_LANES:
                raise bus.source.place.error(
                    f"with {bus.source.name!r}, the model has more than {MAX_LANES} channel ends."
                )
        self._find_nets()

    def nets(self, container: Object) -> Iterator[Net]:
        """For each channel of each relation in a container: its writers and its readers.

        A link may cross levels. Its net is then in the innermost container that holds all its ends.
        """
        return iter(self._nets[container])

    def _all_terminals(self) -> Iterator[Terminal]:
        return iter(dict.fromkeys(t for ports in self.terminals.values() for t in ports.values()))

    def _group(self, containers: list[Object]) -> None:
        joined: dict[Object, list[Object]] = {
            relation: [] for container in containers for relation in container.relations.values()
        }
        for container in containers:
            for link in container.links:
                ends = []
                for name in filter(None, (link.relation, link.other)):
                    if (relation := container.descend(name, "relation")) not in joined:
                        raise link.place.error(
                            f"there is no relation {name!r} to link to in {container.name!r}."
                        )
                    assert relation is not None
                    ends.append(relation)
                if len(ends) == 2:
                    joined[ends[0]].append(ends[1])
                    joined[ends[1]].append(ends[0])
        for relations in graph.components(joined, joined.__getitem__):
            widths = [w for w in map(self._declared_width, relations) if w is not None]
            bus = Bus(relations[0], max(widths, default=None))
            self._buses.update(dict.fromkeys(relations, bus))

    def _link(self, containers: list[Object]) -> None:
        # An empty place, left by `insertAt`, shifts later links but carries no channel.
        places: defaultdict[tuple[Terminal, bool], list[Bus | None]] = defaultdict(list)
        for container in reversed(containers):  # a file has the inner links first
            for link in container.links:
                if link.port is None:
                    continue
                terminal = self._terminal(container, link, link.port)
                relation = container.descend(link.relation or "", "relation")
                inside = terminal.owner in (relation or container).upward()
                links = places[terminal, inside]
                bus = None if relation is None else self._buses[relation]
                if bus is not None and not terminal.multi and any(links):
                    if bus in links:
                        continue
                    if not inside:
                        raise link.place.error(
                            f"{link.port!r} is not a multiport, so it takes only one relation."
                        )
                links.extend([None] * ((link.index or 0) - len(links)))
                links.insert(len(links) if link.index is None else link.index, bus)
        for (terminal, inside), links in places.items():
            for bus in filter(None, links):
                terminal.links(inside).append(bus)
                bus.ends.append((terminal, inside))

    def _terminal(self, container: Object, link: Link, path: str) -> Terminal:
        owner_name, _, name = path.rpartition(".")
        owner = container.descend(owner_name, "entity") if owner_name else container
        if owner is None or owner.is_class:
            raise link.place.error(f"the link to {path!r} names no actor in {container.name!r}.")
        ports = self.terminals[owner]
        if name not in ports:
            raise link.place.error(
                f"{owner.full_name} has no port {name!r}. {suggest(name, ports)}"
            )
        return ports[name]

    def _declared_width(self, relation: Object) -> int | None:
        """Before release 7.2 the default was 1, and 0 asked for inference."""
        old, text = relation.older_than(7, 2), (relation.text("width") or "").strip()
        if text in ("", "Auto"):
            return 1 if old and not text else None
        parameter = self._scopes.of(relation).declare("width", text)
        if type(width := parameter.value) is bool or not isinstance(width, int) or width < -1:
            raise parameter.error(f"a width is a whole number or Auto, not {width}.")
        return None if width == -1 or (old and width == 0) else int(width)

    def _infer_widths(self) -> None:
        """A single port makes it 1. A composite's multiport is as wide inside as outside."""
        buses = list(dict.fromkeys(self._buses.values()))
        for bus in buses:
            if bus.width is None and any(not terminal.multi for terminal, _ in bus.ends):
                bus.width = 1
        through = [t for t in self._all_terminals() if t.multi and t.inside and t.owner.parent]
        equal = [(t.inside, t.outside) for t in through if t.outside]
        for first, *others in self.same_width:
            equal += [(first.outside, t.outside) for t in others if first.outside and t.outside]
        involving: defaultdict[Bus, list[_Sides]] = defaultdict(list)
        for sides in equal:
            for bus in (*sides[0], *sides[1]):
                involving[bus].append(sides)

        def settle(pending: list[_Sides]) -> None:
            while pending:
                solved = _solve(*pending.pop())
                pending += {id(s): s for bus in solved for s in involving[bus]}.values()

        settle(equal)
        settle([(t.inside, []) for t in through if not t.outside])
        # What is still open is 1, beginning where there are several links to add up.
        shared = [b for t in self._all_terminals() if len(t.outside) > 1 for b in t.outside]
        for bus in [*shared, *buses]:
            if bus.width is None:
                bus.width = 1
                settle(list(involving[bus]))

    def _find_nets(self) -> None:
        joined: defaultdict[Channel, list[Channel]] = defaultdict(list)
        ends: defaultdict[Channel, list[tuple[Lane, bool]]] = defaultdict(list)
        for terminal in self._all_terminals():
            if terminal.undirected:
                for a, b in zip(terminal.channels(True), terminal.channels(False), strict=False):
                    joined[a].append(b)
                    joined[b].append(a)
                continue
            for inside in (False, True):
                for lane, channel in enumerate(terminal.channels(inside)):
                    ends[channel].append(((terminal, lane), terminal.is_output != inside))
        for channels in graph.components(list(ends), joined.__getitem__):
            found = [end for channel in channels for end in ends[channel]]
            home = _around({terminal.level(writes) for (terminal, _), writes in found})
            writers = [lane for lane, writes in found if writes]
            readers = [lane for lane, writes in found if not writes]
            self._nets[home].append((channels[0][0], writers, readers))


def _around(levels: set[Object]) -> Object:
    """The innermost container that is, or holds, each of `levels`."""
    home = levels.pop()
    for level in levels:
        outer = set(level.upward())
        home = next(holder for holder in home.upward() if holder in outer)
    return home


def _width(buses: list[Bus]) -> int:
    return sum(bus.width or 0 for bus in buses)


def _solve(left: list[Bus], right: list[Bus]) -> list[Bus]:
    """Give a width to the open buses of one side, if the sum of the other side decides it."""
    for side, other in ((left, right), (right, left)):
        open_buses = [bus for bus in side if bus.width is None]
        if open_buses and all(bus.width is not None for bus in other):
            spare = max(_width(other) - _width(side), 0)
            if len(set(open_buses)) == 1 or spare in (0, len(open_buses)):
                for bus in open_buses:
                    bus.width = spare // len(open_buses)
                return open_buses
    return []
