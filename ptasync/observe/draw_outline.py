"""What a diagram shows, in any format. Serial numbers identify things, so names are only text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ptasync.kernel.composite import Composite
from ptasync.observe.graph import describe


@dataclass(eq=False)
class Box:
    """An actor, or a composite with all that is in it. `data` is its node in the graph."""

    key: str
    data: dict[str, Any]
    note: str
    is_group: bool
    children: list[Box] = field(default_factory=list)
    ports: dict[str, str] = field(default_factory=dict)  # their keys, by name


@dataclass(frozen=True)
class Wire:
    source: tuple[Box, str]
    target: tuple[Box, str]
    feedback: bool
    note: str


class Outline:
    def __init__(self, model: Composite) -> None:
        graph = describe(model)
        nodes, edges = graph["nodes"], graph["edges"]
        self.name: str = graph["name"]
        self.director: str = graph["director"] or ""
        self.top: list[Box] = []
        wired = {(e[end]["node"], e[end]["port"]) for e in edges for end in ("source", "target")}
        modes = defaultdict(list)
        for state in (state for node in nodes for state in node["states"]):
            modes[state["refinement"]].append(state["name"])
        boxes: dict[str, Box] = {}
        for index, node in enumerate(nodes):
            is_group = node["kind"] in ("composite", "modal")
            notes = [node["director"] if is_group else node["class"]]
            if node["id"] in modes:
                notes.append(f"in mode {', '.join(modes[node['id']])}")
            around = None if node["parent"] is None else boxes[node["parent"]].data["worker"]
            if (worker := node["worker"]) != around:
                notes.append("remote" if worker == node["id"] else f"on worker {worker}")
            box = Box(f"n{index}", node, ", ".join(filter(None, notes)), is_group)
            for number, port in enumerate([*node["inputs"], *node["outputs"]]):
                # Channels pass through the ports of a composite that only groups its actors.
                if not is_group or node["director"] or (node["id"], port) in wired:
                    box.ports[port] = f"p{number}"
            boxes[node["id"]] = box
            (self.top if node["parent"] is None else boxes[node["parent"]].children).append(box)
        self.titled = model.lowlevel.path not in boxes
        self.wires = [
            Wire(
                (boxes[edge["source"]["node"]], edge["source"]["port"]),
                (boxes[edge["target"]["node"]], edge["target"]["port"]),
                edge["feedback"],
                f"{edge['initial']} initial" if edge["initial"] else "",
            )
            for edge in edges
        ]

    def walk(self) -> Iterator[tuple[int, Box | None]]:
        """Each box with its depth, and None after the contents of a group."""
        pending: list[tuple[int, Box | None]] = [(1, box) for box in reversed(self.top)]
        while pending:
            depth, box = pending.pop()
            yield depth, box
            if box is not None and box.is_group:
                pending.append((depth, None))
                pending += ((depth + 1, child) for child in reversed(box.children))


def state_keys(box: Box) -> dict[str, str]:
    return {state["name"]: f"{box.key}s{n}" for n, state in enumerate(box.data["states"])}
