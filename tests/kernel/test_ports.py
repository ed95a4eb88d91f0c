import anyio
import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import pipeline, process


@pytest.mark.parametrize("readers", [1, 2])
def test_arrays_arrive_read_only(backend, readers):
    array = np.zeros(2)
    model, sink = pipeline(source := actors.Iterate([array] * 200))
    for _ in range(readers - 1):
        model.chain(source, model.add(actors.Discard()))
    pt.run(model, backend=backend)
    assert [token.flags.writeable for token in sink.values] == [False] * 200
    assert array.flags.writeable


@pytest.mark.parametrize("make", [lambda: np.zeros(1), lambda: {0: 0}])
def test_a_reader_may_change_its_copy(backend, make):
    def change(token):
        token[0] = 9

    model, sink = pipeline(source := actors.Iterate([make()]))
    model.connect(source.output, model.add(actors.Map(change)).input, initial=[make()], copy=True)
    pt.run(model, backend=backend)
    assert sink.values[0][0] == 0


def test_a_cancelled_send_reaches_no_reader(backend):
    gave_up = []

    async def writer(self):
        await self.output.send(1)
        with anyio.move_on_after(0.01):
            await self.output.send(2)
        gave_up.append(True)
        await self.output.send(3)

    async def slow(self):
        while not gave_up:
            await anyio.sleep(0.002)
        async for token in self.input:
            await self.output.send(token)

    model, behind = pipeline(source := process(writer, False, ""), process(slow), capacity=1)
    model.chain(source, ahead := model.add(actors.Recorder()))
    pt.run(model, backend=backend)
    assert ahead.values == behind.values == [1, 3]


@pytest.mark.parametrize("inline", [False, True])
def test_multiports_have_a_lane_for_each_connection(backend, inline):
    class Cross(pt.Actor):
        input = pt.Input(multi=True)
        output = pt.Output(multi=True)

        async def run(self):
            await self.output.send("all")
            while True:
                await self.output[0].send(await self.input[1].receive())
                await self.output[1].send(await self.input[0].receive())

    model = pt.Composite("m", pt.PN())
    cross = model.add(Cross())
    cross.inline = inline
    sinks = [model.add(actors.Recorder()) for _ in range(2)]
    for items, sink in zip(("ab", "cd"), sinks, strict=True):
        model.chain(model.add(actors.Iterate(items)), cross, sink)
    pt.run(model, backend=backend)
    assert [sink.values for sink in sinks] == [["all", "c", "d"], ["all", "a", "b"]]


def test_first_prefers_the_earliest_argument_and_takes_only_inputs(backend):
    async def choose(self):
        await pt.sleep(1)
        assert await pt.first(self.b, self.a) is self.b
        await pt.first([self.a, self.b])

    model = pt.Composite("m", pt.PN())
    source, chooser = model.add(actors.Const(1)), model.add(process(choose, True, "a b", ""))
    model.connect(source.output, chooser.a)
    model.connect(source.output, chooser.b)
    with pytest.raises(pt.ActorError, match="own input ports"):
        pt.run(model, backend=backend, iterations=1)
