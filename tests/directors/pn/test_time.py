"""Timed process networks: one clock, which moves only when nothing else can."""

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import pipeline, process
from tests.directors.sdf.graphs import box, line
from tests.directors.test_nesting import trace


def server(delay, inline=False):
    async def serve(self):
        async for token in self.input:
            await pt.sleep(delay)
            await self.output.send(token)

    return process(serve, inline)


def test_time_advances_just_enough_to_wake_a_process(backend, inline):
    model, sink = pipeline(actors.Iterate("abc"), server(2, inline), server(3, inline))
    assert pt.run(model, backend=backend).reason == "finished"
    assert trace(sink) == [(5, "a"), (8, "b"), (11, "c")]


def test_time_passes_for_a_process_that_waits_to_read(backend, inline):
    async def stamp(self):
        before = pt.now()
        await self.input.receive()
        await self.output.send((before, pt.now()))

    model, sink = pipeline(actors.Iterate("a"), server(4, inline), process(stamp, inline))
    pt.run(model, backend=backend)
    assert sink.values == [(0, 4)]


def test_time_stands_still_while_any_process_is_at_work(backend):
    async def work(self):
        for _ in range(3):
            await anyio.sleep(0.001)
            await self.output.send(pt.now())

    model, sink = pipeline(process(work, False, ""))
    model.chain(*map(model.add, (actors.Iterate("a"), server(1), actors.Discard())))
    assert pt.run(model, backend=backend).time == 1
    assert sink.values == [0, 0, 0]


def test_a_delay_of_zero_takes_no_time(backend, inline):
    model, sink = pipeline(actors.Iterate("ab"), server(0, inline))
    pt.run(model, backend=backend)
    assert trace(sink) == [(0, "a"), (0, "b")]


def test_a_sleeping_reader_holds_its_writer_back(backend, inline):
    model, sink = line(pt.PN(capacity=2), actors.Ramp(), server(1, inline))
    result = pt.run(model, until=20, backend=backend)
    assert sink.times == list(range(1, 21))
    assert {channel.capacity for channel in result.snapshot.channels} == {2}


def test_an_artificial_deadlock_is_resolved_before_time_advances(backend):
    @pt.process
    async def write(early: pt.Output, late: pt.Output):
        for token in range(5):
            await early.send(token)
        await late.send(0)

    @pt.process
    async def read(early: pt.Input, late: pt.Input, output: pt.Output):
        await late.receive()
        async for token in early:
            await output.send(token)

    model, sink = line(pt.PN(capacity=1), reader := read())
    writer = model.add(write())
    model.connect(writer.early, reader.early)
    model.connect(writer.late, reader.late)
    model.chain(*map(model.add, (actors.Iterate("a"), server(1), actors.Discard())))
    pt.run(model, backend=backend)
    assert trace(sink) == [(0, token) for token in range(5)]


@pytest.mark.parametrize(
    "outer", [pt.DE(), pt.CT(), pt.PN(), pt.SR(period=0.5), pt.SDF(period=0.5), pt.DT(0.5)], ids=str
)
def test_a_nested_network_sleeps_on_the_outer_clock(backend, outer):
    network = box(pt.PN(until=99), actors.Iterate("abc"), server(1), server(1.5))
    model, sink = line(outer, network)
    pt.run(model, until=9, backend=backend)
    assert trace(sink) == [(2.5, "a"), (4, "b"), (5.5, "c")]
