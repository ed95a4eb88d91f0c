import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import count, grown, pipeline, process, relay, ring, two_paths


def wrap(actor, **settings):
    box = pt.Composite("box", pt.PN(**settings))
    box.add(actor)
    if hasattr(actor, "input"):
        box.connect(box.add_input("input"), actor.input)
    box.connect(actor.output, box.add_output("output"))
    return box


@pytest.mark.parametrize("settings", [{}, {"until": 5}])
def test_composites_nest_a_hundred_deep(backend, settings):
    actor = actors.Scale(2)
    for _ in range(100):
        actor = wrap(actor, **settings)
    model, sink = pipeline(actors.Iterate([1, 2]), actor)
    pt.run(model, backend=backend)
    assert sink.values == [2, 4]


def test_inner_capacities_apply(backend):
    model = pt.Composite("m", pt.PN(capacity=1))
    two_paths(model.add(pt.Composite("box", pt.PN(capacity=3))), 10)
    assert grown(pt.run(model, backend=backend).snapshot, 3) == {"box.reader.late": 12}
    model["box"].director = pt.PN(max_capacity=4)
    with pytest.raises(pt.CapacityError, match=r"box\.reader\.late is full at 4"):
        pt.run(model, backend=backend)


@pytest.mark.parametrize("settings", [{}, {"until": 5}])
def test_the_inner_deadlock_policy_applies(backend, settings):
    model, sink = pipeline(actors.Iterate([1]))
    box = model.add(ring(process(relay), process(relay), on_deadlock="stop", **settings))
    pt.run(model, backend=backend)
    assert sink.values == [1]
    box.director = pt.PN(**settings)
    with pytest.raises(pt.DeadlockError, match=r"'m\.a' waits for 'm\.b'"):
        pt.run(model, backend=backend)


def test_inner_iterations_limit_an_inner_source(backend, inline):
    model, sink = pipeline(wrap(process(count, inline, ""), iterations=3))
    pt.run(model, backend=backend)
    assert sink.values == [0, 1, 2]


@pytest.mark.parametrize("copies", [1, 2])
def test_inner_iterations_limit_the_tokens_taken_in(backend, inline, copies):
    async def repeat(self):
        async for token in self.input:
            for _ in range(copies):
                await self.output.send(token)

    model, sink = pipeline(actors.Ramp(), wrap(process(repeat, inline), iterations=3))
    pt.run(model, backend=backend)
    assert sink.values == sorted([0, 1, 2] * copies)


def test_inner_until_ends_only_the_inner_network(backend, inline):
    async def tick(self):
        while True:
            await self.output.send(pt.now())
            await pt.sleep(1)

    model, sink = pipeline(wrap(process(tick, inline, ""), until=2))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == sink.times == [0, 1, 2]


def test_the_end_of_a_stream_reaches_into_a_bounded_inner_network(backend, inline):
    async def reverse(self):
        for token in reversed([token async for token in self.input]):
            await self.output.send(token)

    model, sink = pipeline(actors.Iterate(range(9)), wrap(process(reverse, inline), until=5))
    pt.run(model, backend=backend)
    assert sink.values == list(range(9))[::-1]


def test_a_timed_composite_in_a_network_under_continuous_time_gets_its_first_event(backend):
    events = pt.Composite("events", pt.DE())
    events.connect(events.add(actors.Clock(1)).output, events.add_output("output"))
    network = pt.Composite("network", pt.PN())
    network.connect(network.add(events).output, network.add_output("output"))
    model = pt.Composite("model", pt.CT())
    model.chain(model.add(network), sink := model.add(actors.Recorder()))
    pt.run(model, until=2, backend=backend)
    assert sink.events == [(0, 1, 1), (1, 1, 1), (2, 1, 1)]
