"""Graph searches that directors share. None of them recurses, so model size is no limit."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Container, Hashable, Iterable, Iterator
from typing import TypeVar

N = TypeVar("N", bound=Hashable)


def components(roots: Iterable[N], successors: Callable[[N], Iterable[N]]) -> list[list[N]]:
    """Return the strongly connected components reachable from `roots`, downstream ones first."""
    found: list[list[N]] = []
    depth: dict[N, int] = {}  # a node's place on `open_nodes`, or -1 once it has a component
    open_nodes: list[N] = []
    borders: list[int] = []  # where on `open_nodes` each candidate component begins
    walk: list[tuple[N, Iterator[N]]] = []

    def enter(node: N) -> None:
        depth[node] = len(open_nodes)
        borders.append(len(open_nodes))
        open_nodes.append(node)
        walk.append((node, iter(successors(node))))

    for root in roots:
        if root not in depth:
            enter(root)
        while walk:
            node, onward = walk[-1]
            for following in onward:
                if following not in depth:
                    enter(following)
                    break
                while 0 <= depth[following] < borders[-1]:
                    borders.pop()
            else:
                walk.pop()
                if borders[-1] == depth[node]:
                    members = open_nodes[borders.pop() :]
                    del open_nodes[-len(members) :]
                    depth.update(dict.fromkeys(members, -1))
                    found.append(members)
    return found


def reachable(roots: Iterable[N], successors: Callable[[N], Iterable[N]]) -> set[N]:
    """Return `roots` and everything downstream of them."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        for following in successors(pending.pop()):
            if following not in seen:
                seen.add(following)
                pending.append(following)
    return seen


def cycle_through(
    start: N, successors: Callable[[N], Iterable[N]], within: Container[N]
) -> list[N]:
    """Return a shortest cycle from `start` that stays `within`, or [] if there is none."""
    came_from: dict[N, N] = {}
    frontier = deque([start])
    while frontier:
        node = frontier.popleft()
        for following in successors(node):
            if following == start:
                cycle = [node]
                while cycle[-1] != start:
                    cycle.append(came_from[cycle[-1]])
                return cycle[::-1]
            if following in within and following not in came_from:
                came_from[following] = node
                frontier.append(following)
    return []
