"""Wrapping part of a model in a composite with the same director changes no trace."""

import random

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.sdf.graphs import Resample
from tests.directors.test_nesting import FAR, Sample, Total, machine

SEEDS = 25


def stages(kind, rng):
    common = [actors.Add, Total, lambda: actors.Scale(3)]
    delay = rng.choice([0, 0.5, 1])
    return {
        "PN": [*common, lambda: Resample(2, 3), lambda: actors.Delay(1)],
        "SDF": [*common, lambda: Resample(2, 2), lambda: actors.Delay(1)],
        "SR": [*common, lambda: actors.Filter(lambda x: x % 3), lambda: actors.Delay(1)],
        "DE": [*common, lambda: actors.TimeDelay(delay), lambda: actors.Server(0.75)],
        "CT": [actors.Add, lambda: actors.Scale(-0.5), lambda: actors.Integrator(1.0)],
    }[kind]


def sources(kind):
    if kind == "DE":
        return [actors.Clock(1), actors.Clock(1.5, 2)]
    if kind == "CT":
        return [actors.Const(1.0), actors.Const(-2.0)]
    return [actors.Iterate(range(9)), actors.Ramp(5, limit=12)]


def traces(kind, seed, inner, backend):
    """Run a random graph, with a run of its actors under `inner`, unless that is None."""
    rng = random.Random(seed)
    model, part = pt.Composite("m", getattr(pt, kind)()), pt.Composite("part", inner)
    nodes = [*sources(kind), *(rng.choice(stages(kind, rng))() for _ in range(6))]
    first, last = sorted(rng.sample(range(2, 9), 2))
    inside = nodes[first:last] if inner else []
    if inner:
        model.add(part)
    for node in nodes:
        (part if node in inside else model).add(node)
    outside, entries = {}, {}
    for k, node in enumerate(nodes):
        outside[node] = part.add_output(f"out{k}") if node in inside else node.output
        if node in inside:
            part.connect(node.output, outside[node])
        for _ in range(0 if k < 2 else 1 + isinstance(node, actors.Add)):
            writer = nodes[rng.randrange(k)]
            if node not in inside:
                model.connect(outside[writer], node.input)
                continue
            if writer not in inside and writer not in entries:
                entries[writer] = part.add_input(f"in{len(entries)}")
                model.connect(writer.output, entries[writer])
            part.connect(entries.get(writer, writer.output), node.input)
    sinks = [model.add(actors.Recorder()) for _ in nodes]
    for node, sink in zip(nodes, sinks, strict=True):
        output = outside[node]
        if kind == "CT":
            sample = model.add(Sample())
            model.connect(output, sample.input)
            model.connect(model.add(actors.Clock(1)).output, sample.trigger)
            output = sample.output
        model.connect(output, sink.input)
    limit = {"SR": {"iterations": 8}, "DE": {"until": 6}, "CT": {"until": 2}}.get(kind, {})
    pt.run(model, backend=backend, **limit)
    return [sink.events if limit else sink.values for sink in sinks]


@pytest.mark.parametrize("kind", ["PN", "SDF", "SR", "DE", "CT"])
def test_wrapping_changes_no_trace(backend, kind):
    refused = 0
    for seed in range(4 if kind == "CT" else SEEDS):
        flat = traces(kind, seed, None, backend)
        assert any(flat[2:])
        assert traces(kind, seed, getattr(pt, kind)(), backend) == flat, seed
        try:
            assert traces(kind, seed, getattr(pt, kind)(until=FAR), backend) == flat, seed
        except pt.ModelError:
            refused += 1
    # A bounded SDF composite is one actor: that ties the rates of its unconnected parts.
    assert refused <= (SEEDS // 4 if kind == "SDF" else 0)


def test_a_machine_in_a_machine_changes_no_trace(backend):
    def run(seed, depth):
        rng, inner = random.Random(seed), pt.Modal("inner")
        token = inner.add_input("input")
        inner.add_output("output")
        states = [inner.state(name, rng.choice(stages("DE", rng)[1:])()) for name in "abc"]
        for state in states:
            least = rng.randrange(4)
            guard = lambda least=least: token.value % 4 >= least  # noqa: E731
            state.to(rng.choice(states), guard, history=rng.random() < 0.5)
        for _ in range(depth):
            inner = machine(inner)
        model, sink = pt.Composite("m", pt.DE()), actors.Recorder()
        model.chain(*map(model.add, (actors.Clock(1), Total(), inner, sink)))
        pt.run(model, until=12, backend=backend)
        return sink.events

    for seed in range(10):
        assert run(seed, 0) == run(seed, 1) == run(seed, 2), seed
