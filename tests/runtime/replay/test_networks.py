"""Process networks in which timing decides."""

import asyncio
import os
import random

import anyio
import pytest

import ptasync as pt
from ptasync import actors

SEEDS = range(int(os.environ.get("PTASYNC_REPLAY_SEEDS", 2)))
OTHER = {"asyncio": "trio", "trio": "asyncio"}


async def jittery(name, seed, count=15):
    assert seed is not None, "a recorded source was opened"
    rng = random.Random(f"{name}{seed}")
    for index in range(count):
        await anyio.sleep(rng.choice([0, 0, 0.001, 0.003]))
        yield name, index


def racing(seed, *after, endless=False):
    model = pt.Composite("race", director=pt.PN(capacity=2))
    merge = model.add(actors.Merge(), name="merge")
    for name in "abc":
        source = model.add(actors.Iterate(jittery(name, seed)), name=name)
        model.connect(source.output, merge.input)
    if endless:
        model.connect(model.add(actors.Ramp()).output, merge.input)
    sink = model.add(actors.Recorder())
    model.chain(merge, *map(model.add, after), sink)
    return model, sink


def twice(build, seed, tmp_path, backend, other=None, **options):
    (model, live), path = build(seed), tmp_path / "run.rec"
    then = pt.run(model, record_inputs=path, backend=backend, **options)
    model, again = build(None)
    now = pt.run(model, replay=path, backend=other or OTHER[backend])
    assert (now.reason, now.time) == (then.reason, then.time)
    assert again.events == live.events
    return live.values


@pytest.mark.parametrize("realtime", [False, True])
def test_racing_sources_merge_in_the_recorded_order(tmp_path, backend, realtime):
    for seed in SEEDS:
        assert len(twice(racing, seed, tmp_path, backend, realtime=realtime)) == 45


def test_a_merge_that_its_reader_cuts_short(tmp_path, backend):
    for seed in SEEDS:
        values = twice(lambda s: racing(s, actors.Take(300), endless=True), seed, tmp_path, backend)
        assert len(values) == 300


@pt.process
async def impatient(input: pt.Input, output: pt.Output, how: str):
    while True:
        token = "late"
        if how == "native":
            try:
                async with asyncio.timeout(0.001):
                    token = await input.receive()
            except TimeoutError:
                pass
        elif how == "model":
            if await pt.first(input, timeout=0.001):
                token = await input.receive()
        else:
            with anyio.move_on_after(0.001):
                token = await (await pt.first(input) if how == "first" else input).receive()
        await output.send(token)


@pytest.mark.parametrize("how", ["receive", "first", "model", "native"])
def test_timeouts_end_as_they_did(tmp_path, backend, how):
    late = 0
    backend, other = ("asyncio", "asyncio") if how == "native" else (backend, None)
    for seed in SEEDS:
        realtime = how == "model" or bool(seed % 2)
        build = lambda s: racing(s, impatient(how))  # noqa: E731
        late += twice(build, seed, tmp_path, backend, other, realtime=realtime).count("late")
    assert late


def test_a_recorded_timeout_is_not_waited_for(tmp_path, backend):
    def build(seed):
        @pt.process
        async def watchdog(input: pt.Input, output: pt.Output):
            with anyio.move_on_after(3600 if seed is None else 0.001):
                await input.receive()
            await output.send("silence")

        model = pt.Composite("m", director=pt.PN())
        sink = model.add(actors.Recorder())
        model.chain(model.add(pt.io.Inlet()), model.add(watchdog()), sink)
        return model, sink

    assert twice(build, 0, tmp_path, backend) == ["silence"]


@pt.process
async def slow(input: pt.Input, output: pt.Output):
    async for token in input:
        await anyio.sleep(random.random() / 500)
        await output.send(token)


@pytest.mark.parametrize("drop", ["oldest", "newest"])
def test_a_connection_drops_what_it_dropped(tmp_path, backend, drop):
    def build(seed):
        model = pt.Composite("m", director=pt.PN())
        source, reader = model.add(actors.Iterate(jittery("a", seed, 40))), model.add(slow())
        model.connect(source.output, reader.input, capacity=1, drop=drop)
        model.chain(reader, sink := model.add(actors.Recorder()))
        return model, sink

    assert min(len(twice(build, seed, tmp_path, backend)) for seed in SEEDS) < 40


@pytest.mark.parametrize("drain", [False, True])
@pytest.mark.parametrize("realtime", [False, True])
async def test_a_busy_network_stops_where_it_was_stopped(tmp_path, realtime, drain):
    def build(seed):
        model, sink = racing(seed, actors.Map(str), endless=True)
        apart = model.add(actors.Recorder())
        model.chain(model.add(actors.Ramp()), model.add(actors.Scale(2)), apart)
        return model, sink, apart

    model, *live = build(1)
    async with pt.start(model, record_inputs=tmp_path / "r", realtime=realtime) as run:
        while min(len(sink.values) for sink in live) < 50:
            await anyio.sleep(0)
        run.stop(drain=drain, timeout=0.1)
        await run.wait()
    model, *again = build(None)
    async with pt.start(model, replay=tmp_path / "r") as run:
        assert (await run.wait()).reason == "stopped"
    assert [sink.events for sink in again] == [sink.events for sink in live]


@pytest.mark.parametrize("most", [None, 5])
def test_an_outside_sink_holds_its_writer_back_as_it_did(tmp_path, backend, most):
    def build(seed):
        @pt.process(outside=True)
        async def publish(input: pt.Input):
            assert seed is not None, "a recorded sink was started"
            async for token in input:
                await anyio.sleep(0.002)
                if token == most:
                    return

        @pt.process
        async def paced(output: pt.Output, copy: pt.Output):
            for index in range(12):
                await output.send(index)
                await copy.send(index)
                await pt.sleep(0.0002)

        model = pt.Composite("m", director=pt.PN(capacity=1))
        writer, sink = model.add(paced()), model.add(actors.Recorder())
        model.connect(model.add(actors.Iterate([0])).output, model.add(actors.Discard()).input)
        model.chain(writer, relay := model.add(actors.Scale(1)), model.add(publish()))
        model.connect(relay.output, sink.input)
        model.connect(writer.copy, model.add(actors.Discard()).input)
        return model, sink

    assert twice(build, 0, tmp_path, backend, realtime=True) == list(range(12))
