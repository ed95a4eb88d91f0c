import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import count, pipeline, process, relay, ring, silent


def test_an_endless_source_stops_with_its_reader(backend, inline):
    unwound = []

    async def source(self):
        try:
            await count(self)
        finally:
            unwound.append(True)

    model, sink = pipeline(process(source, inline, ""), process(relay, inline), actors.Take(5))
    assert pt.run(model, backend=backend).reason == "finished"
    assert (sink.values, unwound) == ([0, 1, 2, 3, 4], [True])


def test_a_writer_that_waits_on_the_world_stops_with_its_reader(backend):
    model, _ = pipeline(process(silent, False, ""), actors.Take(0))
    assert pt.run(model, backend=backend).reason == "finished"


def test_a_reader_can_send_after_its_stream_has_ended(backend, inline):
    async def total(self):
        await self.output.send(sum([token async for token in self.input]))

    model, sink = pipeline(actors.Iterate(range(100)), process(total, inline))
    pt.run(model, backend=backend)
    assert sink.values == [4950]


def test_an_endless_loop_stops_once_its_outside_readers_have(backend, inline):
    model = pt.Composite("m", pt.PN())
    step, back = model.add(actors.Map(lambda n: n + 1)), model.add(process(relay, inline))
    model.connect(back.output, step.input, initial=[0])
    model.chain(step, back, model.add(actors.Take(4)), sink := model.add(actors.Recorder()))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [1, 2, 3, 4]


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_loop_that_has_run_dry_passes_on_its_last_words(backend, inline, names):
    async def head(self):
        async for token in self.feed:
            await self.output.send(token)
        await self.output.send(sum([token async for token in self.input]))

    model = pt.Composite("m", pt.PN())
    a = model.add(process(head, inline, "input feed"), names[0])
    b = model.add(process(relay, inline), names[1])
    model.chain(a, b, a)
    model.connect(model.add(actors.Iterate([1, 2, 3])).output, a.feed)
    model.chain(b, sink := model.add(actors.Recorder()))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [1, 2, 3, 6]


def test_every_reader_gets_every_token_though_one_is_slow_and_one_leaves(backend, inline):
    async def slow(token):
        await anyio.sleep(0.0005)
        return token

    model = pt.Composite("m", pt.PN(capacity=2))
    source, sinks = model.add(actors.Iterate(range(30))), []
    for stage in (process(relay, inline), actors.Map(slow), actors.Scale(1), actors.Take(3)):
        sinks.append(model.add(actors.Recorder()))
        model.chain(source, model.add(stage), sinks[-1])
    pt.run(model, backend=backend)
    assert [sink.values for sink in sinks] == [*[list(range(30))] * 3, [0, 1, 2]]


@pytest.mark.parametrize("n", [0, 1, 200])
@pytest.mark.parametrize("kind", ["host", "inline", "reactive"])
def test_iterations_limit_each_source(backend, kind, n):
    source = actors.Ramp() if kind == "reactive" else process(count, kind == "inline", "")
    model, sink = pipeline(source, actors.Scale(1))
    assert pt.run(model, backend=backend, iterations=n).reason == "limit"
    assert sink.values == list(range(n))


def test_a_limited_source_fetches_no_more_than_it_sends(backend, inline):
    items = iter(range(10**6))

    async def source(self):
        for item in items:
            await self.output.send(item)

    pt.run(pipeline(process(source, inline, ""))[0], backend=backend, iterations=3)
    assert next(items) == 3


def test_iterations_end_a_source_with_an_output_that_stays_silent(backend, inline):
    model, sink = pipeline(source := process(count, inline, "", "output errors"))
    model.connect(source.errors, model.add(actors.Discard()).input)
    assert pt.run(model, backend=backend, iterations=3).reason == "limit"
    assert sink.values == [0, 1, 2]


def test_iterations_end_a_loop_that_nothing_feeds(backend, inline):
    async def primed(self):
        await self.output.send(7)
        await relay(self)

    model = ring(process(primed, inline), actors.Scale(2))
    model.chain(model["b"], sink := model.add(actors.Recorder()))
    assert pt.run(model, backend=backend, iterations=3).reason == "limit"
    assert sink.values == [14, 28, 56]


def test_merge_keeps_each_lane_in_order_and_starves_none(backend, inline):
    model = pt.Composite("m", pt.PN(capacity=4))
    merge, sink = model.add(actors.Merge()), model.add(actors.Recorder())
    for lane in range(3):
        tag = model.add(actors.Map(lambda n, lane=lane: (lane, n)))
        model.chain(model.add(process(count, inline, "")), tag, merge)
    model.chain(merge, model.add(actors.Take(600)), sink)
    pt.run(model, backend=backend)
    for lane in range(3):
        own = [n for tag, n in sink.values if tag == lane]
        assert own == list(range(len(own)))
        assert len(own) > 100


def test_a_chain_of_ten_thousand_runs(backend):
    model, sink = pipeline(actors.Iterate([1, 2]), *(actors.Scale(1) for _ in range(10_000)))
    pt.run(model, backend=backend)
    assert sink.values == [1, 2]


def test_an_input_without_feedthrough_primes_its_loop(backend):
    class Previous(pt.Actor):
        input, output = pt.Input(feedthrough=False), pt.Output()
        held: int = 1

        def fire(self):
            self.output.set(self.held)

        def postfire(self):
            self.held = self.input.value

    model = ring(Previous(), actors.Scale(2))
    model.chain(model["a"], model.add(actors.Take(4)), sink := model.add(actors.Recorder()))
    pt.run(model, backend=backend)
    assert sink.values == [1, 2, 4, 8]


def test_a_firing_takes_its_rate_of_tokens(backend):
    class Batch(pt.Actor):
        input, output = pt.Input(rate=3), pt.Output()

        def fire(self):
            self.output.set(self.input.values)

    model, sink = pipeline(actors.Iterate(range(7)), Batch(), capacity=1)
    pt.run(model, backend=backend)
    assert sink.values == [[0, 1, 2], [3, 4, 5]]
