import random

from ptasync.kernel import graph


def test_components_are_the_mutually_reachable_sets_downstream_first():
    for seed in range(200):
        rng = random.Random(seed)
        edges = {node: rng.sample(range(9), rng.randint(0, 2)) for node in range(9)}
        reach = {node: graph.reachable([node], edges.get) for node in edges}
        found = graph.components(edges, edges.get)
        place = {node: i for i, members in enumerate(found) for node in members}
        assert sum(map(len, found)) == len(place) == 9
        for a in edges:
            assert {b for b in reach[a] if a in reach[b]} == set(found[place[a]])
            assert all(place[b] <= place[a] for b in reach[a])


def test_a_long_ring_needs_no_recursion():
    assert len(graph.components([0], lambda n: [(n + 1) % 20_000])[0]) == 20_000


def test_the_shortest_cycle_within_bounds_is_found():
    edges = {0: [1, 3], 1: [2], 2: [0], 3: [0]}
    assert graph.cycle_through(0, edges.get, edges) == [0, 3]
    assert graph.cycle_through(0, edges.get, {0, 1, 2}) == [0, 1, 2]
    assert graph.cycle_through(0, edges.get, {0, 1}) == []
