import anyio
import pytest

import ptasync as pt
from ptasync import actors


@pt.process
async def late_reader(input: pt.Input, output: pt.Output):
    await pt.sleep(1)
    async for token in input:
        await output.send(token)


def lossy(director, drop):
    model, kept, everything = pt.Composite("m", director), actors.Recorder(), actors.Recorder()
    source, reader = model.add(actors.Iterate(range(100))), model.add(late_reader(), "reader")
    model.connect(source.output, reader.input, capacity=3, drop=drop)
    model.chain(reader, model.add(kept))
    model.chain(source, model.add(everything))
    return model, kept, everything


@pytest.mark.parametrize("director", [pt.PN(), pt.DE()], ids=["PN", "DE"])
@pytest.mark.parametrize(("drop", "left"), [("oldest", [97, 98, 99]), ("newest", [0, 1, 2])])
def test_a_full_connection_drops_and_counts(director, drop, left, backend):
    model, kept, everything = lossy(director, drop)
    channels = pt.run(model, backend=backend).snapshot.channels
    assert kept.values == left
    assert (everything.values, set(everything.times)) == (list(range(100)), {0})
    (channel,) = (c for c in channels if c.target == "reader.input")
    assert (channel.sent, channel.dropped, channel.capacity, channel.high_water) == (100, 97, 3, 3)


def test_a_loop_that_would_have_to_grow_drops_instead(backend):
    @pt.process(inline=True)
    async def echo(input: pt.Input, output: pt.Output, heard: pt.Output):
        for number in range(50):
            await output.send(number)
        await heard.send(await input.receive())

    model, sink = pt.Composite("m", pt.PN(capacity=2, max_capacity=2)), actors.Recorder()
    actor = model.add(echo())
    model.connect(actor.output, actor.input, drop="oldest")
    model.connect(actor.heard, model.add(sink).input)
    pt.run(model, backend=backend)
    assert sink.values == [48]


@pytest.mark.parametrize(("director", "drop"), [(pt.SDF(), "oldest"), (pt.PN(), "all")])
def test_dropping_is_refused_where_it_has_no_meaning(director, drop):
    with pytest.raises(pt.ModelError, match="drop"):
        pt.check(lossy(director, drop)[0])


@pytest.mark.parametrize("director", [pt.PN(), pt.DE()], ids=["PN", "DE"])
def test_a_stalled_outside_reader_does_not_hold_the_model(director, backend):
    kept, events = [], {}

    def last_sent():
        return events.setdefault("last", anyio.Event())

    @pt.process(outside=True)
    async def stalled(input: pt.Input):
        with anyio.fail_after(10):
            await last_sent().wait()
        kept.extend([token async for token in input])

    @pt.process
    async def source(output: pt.Output):
        for number in range(100):
            await output.send(number)
        await pt.sleep(1)
        last_sent().set()

    model = pt.Composite("m", director)
    model.connect(model.add(source()).output, model.add(stalled()).input, 3, drop="oldest")
    (channel,) = pt.run(model, backend=backend).snapshot.channels
    assert (kept, channel.dropped) == ([97, 98, 99], 97)
