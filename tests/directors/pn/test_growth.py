import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import count, grown, pipeline, process, silent, two_paths, until


def test_a_slow_consumer_holds_the_source_back_and_grows_nothing(backend, inline):
    async def slow(self):
        for _ in range(30):
            await anyio.sleep(0.001)
            await self.output.send(await self.input.receive())

    model, sink = pipeline(process(count, inline, ""), process(slow), capacity=2)
    snapshot = pt.run(model, backend=backend).snapshot
    assert sink.values == list(range(30))
    assert not grown(snapshot, 2)
    assert max(channel.sent for channel in snapshot.channels) <= 32


def test_only_the_channel_that_must_grow_does(backend, inline):
    n = 10_000 if inline else 1000
    model = pt.Composite("m", pt.PN(capacity=1))
    sink = two_paths(model, n, inline)
    result = pt.run(model, backend=backend)
    assert sink.values == 2 * list(range(n))
    assert grown(result.snapshot) == {"reader.late": 1 << n.bit_length()}


@pytest.mark.parametrize("busy", [False, True])
async def test_growth_goes_on_beside_a_silent_source_and_a_busy_pipeline(inline, busy):
    model = pt.Composite("m", pt.PN(capacity=1))
    sink = two_paths(model, 40, inline)
    model.chain(model.add(process(silent, False, "")), model.add(actors.Discard()))
    if busy:
        model.chain(model.add(process(count, inline, "")), model.add(actors.Discard()))
    async with pt.start(model) as run:
        await until(lambda: run.snapshot().tasks["sink"].state == "done")
        assert grown(run.snapshot()) == {"reader.late": 64}
    assert sink.values == 2 * list(range(40))


def test_growth_past_the_limit_names_the_channel_and_the_cycle(backend, inline):
    model = pt.Composite("m", pt.PN(capacity=1, max_capacity=10))
    two_paths(model, 100, inline)
    with pytest.raises(pt.CapacityError) as caught:
        pt.run(model, backend=backend)
    text = str(caught.value)
    assert text.startswith("source.output -> reader.late is full at 10 tokens")
    assert "'reader' waits for 'source' to write to source.output -> reader.early" in text
    assert "'source' waits for 'reader' to make room in source.output -> reader.late" in text


def test_a_connection_may_not_ask_for_more_than_the_limit():
    model = pt.Composite("m", pt.PN(max_capacity=4))
    model.connect(model.add(actors.Ramp()).output, model.add(actors.Discard()).input, capacity=5)
    with pytest.raises(pt.ModelError, match="max_capacity is 4"):
        pt.check(model)
