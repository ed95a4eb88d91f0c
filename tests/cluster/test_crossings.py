"""Channels between workers: bounds, growth, deadlock, and the ends of streams."""

import anyio
import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.fusion import fitness
from tests.directors.pn.networks import (
    count,
    grown,
    pipeline,
    process,
    relay,
    ring,
    silent,
    two_paths,
    until,
)


@pt.process
async def slow(input: pt.Input, output: pt.Output):
    async for token in input:
        await anyio.sleep(0.001)
        await output.send(token)


@pt.process(outside=True)
async def idle(output: pt.Output):
    await silent(None)


def test_a_slow_reader_holds_an_endless_source_back_and_then_stops_it(threads, backend):
    source = pt.remote(process(count, inputs=""))
    model, sink = pipeline(source, pt.remote(slow()), actors.Take(30), capacity=4)
    result = pt.run(model, backend=backend)
    assert (result.reason, sink.values) == ("finished", list(range(30)))
    assert max(channel.high_water for channel in result.snapshot.channels) == 4
    assert max(channel.sent for channel in result.snapshot.channels) < 100
    assert not grown(result.snapshot, 4)


@pytest.mark.parametrize("away", ["source", "reader", "source reader"])
async def test_only_the_right_channel_grows_beside_busy_and_idle_parts(threads, away):
    model = pt.Composite("m", pt.PN(capacity=1))
    sink = two_paths(model, 7)
    for name in away.split():
        pt.remote(model[name], worker=name)
    for source in (process(count, inputs=""), idle()):
        model.chain(model.add(pt.remote(source, worker="source")), model.add(actors.Discard()))
    async with pt.start(model) as run:
        await until(lambda: len(sink.values) == 14)
    assert sink.values == [*range(7), *range(7)]
    assert grown(run.snapshot()) == {"reader.late": 8}


def test_growth_stops_at_max_capacity(threads, backend):
    model = pt.Composite("m", pt.PN(capacity=1, max_capacity=4))
    two_paths(model, 20)
    pt.remote(model["source"]), pt.remote(model["reader"])
    with pytest.raises(pt.CapacityError, match=r"reader\.late is full at 4"):
        pt.run(model, backend=backend)


@pytest.mark.parametrize("workers", ["ab", "aa"])
def test_real_deadlock_is_reported(threads, backend, workers):
    def model(**settings):
        return ring(*(pt.remote(process(relay), worker=name) for name in workers), **settings)

    with pytest.raises(pt.DeadlockError, match=r"'a' waits for 'b'.*'b' waits for 'a'"):
        pt.run(model(), backend=backend)
    assert pt.run(model(on_deadlock="stop"), backend=backend).reason == "deadlock"


def test_a_slow_token_in_a_loop_is_no_deadlock_and_an_unread_loop_ends(threads, backend):
    threads.longest_delay = 0.03
    model, sink = pipeline(a := pt.remote(actors.Map(lambda n: n + 1)), actors.Take(4))
    model.connect(a.output, (b := model.add(pt.remote(process(relay)))).input)
    model.connect(b.output, a.input, initial=[0])
    result = pt.run(model, backend=backend)
    assert (result.reason, sink.values) == ("finished", [1, 2, 3, 4])


def test_the_last_tokens_of_a_deadlocked_writer_arrive_however_late(threads, backend):
    async def speak_then_wait(self):
        await self.said.send("last")
        await self.input.receive()

    model = pt.Composite("m", pt.PN(on_deadlock="stop"))
    a = model.add(pt.remote(process(speak_then_wait, outputs="output said"), worker="a"))
    b, sink = model.add(process(relay)), model.add(pt.remote(actors.Recorder()))
    model.connect(a.output, b.input), model.connect(b.output, a.input)
    model.connect(a.said, sink.input)
    send = threads.send

    def roundabout(self, receiver, message):
        self.longest_delay = 0.2 if message.sender and receiver else 0
        send(self, receiver, message)

    threads.send = roundabout
    assert pt.run(model, backend=backend).reason == "deadlock"
    assert sink.values == ["last"]


@pytest.mark.parametrize("drop", ["oldest", "newest"])
@pytest.mark.parametrize("reader_away", [False, True])
def test_a_dropping_channel_keeps_the_tokens_that_one_queue_would(threads, drop, reader_away):
    async def ticks(self):
        for n in range(10):
            await pt.sleep(1)
            await self.output.send(n)

    async def seldom(self):
        async for token in self.input:
            await self.output.send(token)
            await pt.sleep(4.3)

    model, sink = pipeline(reader := process(seldom))
    source = model.add(pt.remote(process(ticks, inputs="")))
    model.connect(source.output, reader.input, 2, ["first"], drop=drop)
    if reader_away:
        pt.remote(reader)

    def outcome(cluster):
        channels = pt.run(model, cluster=cluster).snapshot.channels
        return sink.events, [(channel.sent, channel.dropped) for channel in channels]

    assert outcome(True) == outcome(False)


def double(token):
    (token["x"] if isinstance(token, dict) else token)[:] *= 2
    return token


def test_arrays_are_as_writable_as_in_one_process(threads):
    model, sink = pipeline(actors.Iterate([{"x": np.ones(2)}]), pt.remote(actors.Map(double)))
    pt.run(model)
    assert sink.values[0]["x"].tolist() == [2, 2]
    model, sink = pipeline(actors.Iterate([np.ones(2)]), pt.remote(actors.Map(double)))
    with pytest.raises(pt.ActorError, match="read-only"):
        pt.run(model)
    model, sink = pipeline(stage := pt.remote(actors.Map(double)))
    model.connect(model.add(actors.Iterate([np.ones(2)])).output, stage.input, copy=True)
    pt.run(model)
    assert sink.values[0].tolist() == [2, 2]


@pytest.mark.parametrize("warm_up", [0, fitness.WARM_UP])
def test_iterations_limit_fused_chains_on_workers(threads, backend, monkeypatch, warm_up):
    monkeypatch.setattr(fitness, "WARM_UP", warm_up)
    first = [pt.remote(stage, worker="a") for stage in (actors.Ramp(), actors.Scale(2))]
    total = actors.Accumulator()
    last = [pt.remote(stage, worker="b") for stage in (actors.Scale(3), total)]
    model, sink = pipeline(*first, actors.Scale(1), actors.Scale(5), *last)

    def outcome(cluster):
        result = pt.run(model, iterations=600, backend=backend, cluster=cluster)
        firings = [task.firings for task in result.snapshot.tasks.values()]
        return (
            result.reason,
            sink.values,
            firings,
            [getattr(total, f) for f in total.lowlevel.fields],
        )

    assert outcome(True) == outcome(False)


def test_an_output_that_nothing_drives_has_no_channel_anywhere(threads):
    box = pt.Composite("box", pt.DE())
    model, sink = pipeline(actors.Iterate([1, 2]), add := pt.remote(actors.Add()))
    model.connect(model.add(box).add_output("output"), add.minus)
    pt.run(model)
    assert sink.values == [1, 2]
