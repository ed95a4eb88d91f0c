"""Relations and their widths, resolved to pairs of lanes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ptasync.kernel import graph
from ptasync.kernel.errors import suggest
from ptasync.moml.objects import Link, Object
from ptasync.moml.parameters import Scopes

MAX_WIDTH = 100_000


@dataclass(eq=False)
class Bus:
    """Relations that are joined to each other. Its `width` is None until it is inferred."""

    source: Object
    width: int | None = None
    ends: list[tuple[Terminal, bool]] = field(default_factory=list)  # with: is it the inside?


@dataclass(eq=False)
class Terminal:
    """A port as the file sees it. None in a list of links holds an empty place."""

    owner: Object
    name: str
    is_input: bool
    is_output: bool
    multi: bool
    outside: list[Bus | None] = field(default_factory=list)
    inside: list[Bus | None] = field(default_factory=list)

    def width(self, inside: bool = False) -> int:
        return sum(1 if bus is None else bus.width or 0 for bus in self.links(inside))

    def links(self, inside: bool) -> list[Bus | None]:
        return self.inside if inside else self.outside


Lane = tuple[Terminal, int]


class Wiring:
    """`terminals` must hold every entity's ports before `resolve` is called."""

    def __init__(self, scopes: Scopes) -> None:
        self.terminals: defaultdict[Object, dict[str, Terminal]] = defaultdict(dict)
        self.same_width: list[Sequence[Terminal]] = []
        self._scopes = scopes
        self._buses: dict[Object, list[Bus]] = {}

    def resolve(self, containers: list[Object]) -> None:
        for container in containers:
            self._link(container)
        self._infer_widths()

    def nets(self, container: Object) -> Iterator[tuple[Bus, list[Lane], list[Lane]]]:
        """For each channel of each relation in a container: its writers and its readers."""
        writers: defaultdict[tuple[Bus, int], list[Lane]] = defaultdict(list)
        readers: defaultdict[tuple[Bus, int], list[Lane]] = defaultdict(list)
        for terminal, inside in dict.fromkeys(e for b in self._buses[container] for e in b.ends):
            writes = terminal.is_input if inside else terminal.is_output
            lane = 0
            for bus in terminal.links(inside):
                for channel in range(1 if bus is None else bus.width or 0):
                    if bus is not None and (terminal.multi or lane == 0):
                        (writers if writes else readers)[bus, channel].append((terminal, lane))
                    lane += 1
        for key in {**writers, **readers}:
            yield key[0], writers[key], readers[key]

    def _link(self, container: Object) -> None:
        joined: dict[str, list[str]] = {name: [] for name in container.relations}
        for link in container.links:
            for name in (link.relation, link.other):
                if name is not None and name not in joined:
                    raise link.place.error(f"there is no relation {name!r} to link to.")
            if link.relation is not None and link.other is not None:
                joined[link.relation].append(link.other)
                joined[link.other].append(link.relation)
        buses: dict[str, Bus] = {}
        for names in graph.components(joined, joined.__getitem__):
            relations = [container.relations[name] for name in names]
            widths = [w for w in map(self._declared_width, relations) if w is not None]
            buses.update(dict.fromkeys(names, Bus(relations[0], max(widths, default=None))))
        self._buses[container] = list(dict.fromkeys(buses.values()))
        for link in container.links:
            if link.port is not None:
                terminal, inside = self._terminal(container, link, link.port)
                links, bus = terminal.links(inside), buses.get(link.relation or "")
                links.extend([None] * ((link.index or 0) - len(links)))
                links.insert(len(links) if link.index is None else link.index, bus)
                if bus is not None:
                    bus.ends.append((terminal, inside))

    def _terminal(self, container: Object, link: Link, path: str) -> tuple[Terminal, bool]:
        owner_name, _, name = path.rpartition(".")
        owner = container.members["entity"].get(owner_name) if owner_name else container
        if owner is None:
            raise link.place.error(f"the link to {path!r} names no actor in {container.name!r}.")
        ports = self.terminals[owner]
        if name not in ports:
            raise link.place.error(
                f"{owner.full_name} has no port {name!r}. {suggest(name, ports)}"
            )
        return ports[name], owner is container

    def _declared_width(self, relation: Object) -> int | None:
        if (relation.text("width") or "Auto").strip() == "Auto":
            return None
        width = self._scopes.of(relation)["width"]
        if not isinstance(width, int) or width > MAX_WIDTH:
            raise relation.place.error(f"a width is a whole number up to {MAX_WIDTH}, not {width}.")
        return int(width) if width > 0 else None

    def _infer_widths(self) -> None:
        """A single port makes it 1. A composite's multiport is as wide inside as outside."""
        buses = [bus for container in self._buses.values() for bus in container]
        for bus in buses:
            if bus.width is None and any(not terminal.multi for terminal, _ in bus.ends):
                bus.width = 1
        terminals = (t for ports in self.terminals.values() for t in ports.values())
        equal = [(t.inside, t.outside) for t in terminals if t.multi and t.inside and t.outside]
        for first, *others in self.same_width:
            equal += [(first.outside, t.outside) for t in others if first.outside and t.outside]
        for bus in buses:
            while bus.width is None and any([_solve(*sides) for sides in equal]):  # noqa: C419
                pass
            if bus.width is None:
                bus.width = 1


def _solve(left: list[Bus | None], right: list[Bus | None]) -> bool:
    """Give a width to the open buses of one side, if the sum of the other side decides it."""
    for side, other in ((left, right), (right, left)):
        open_buses = [bus for bus in side if bus is not None and bus.width is None]
        if open_buses and all(bus is None or bus.width is not None for bus in other):
            known = [sum(1 if b is None else b.width or 0 for b in s) for s in (side, other)]
            spare = max(known[1] - known[0], 0)
            if len(open_buses) == 1 or spare in (0, len(open_buses)):
                for bus in open_buses:
                    bus.width = spare // len(open_buses)
                return True
    return False
