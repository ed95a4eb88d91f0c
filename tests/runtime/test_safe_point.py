"""At a standstill a process network has every token in a channel, and loses none."""

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.runtime.safe_point import RunEnded, standstill


async def test_no_reactive_actor_has_a_token_in_hand():
    model = pt.Composite("model", director=pt.PN(capacity=1))
    add, sink = model.add(actors.Add()), model.add(actors.Recorder())
    for name in "ab":
        model.connect(model.add(actors.Ramp(limit=300), name=name).output, add.input)
    model.chain(add, sink)
    async with pt.start(model, paused=True) as run:
        for _ in range(10):
            await run.step()
            async with standstill(run):
                sizes = {c.source: c.size for c in run.snapshot().channels}
                for name in "ab":
                    on_their_way = sizes[f"{name}.output"] + sizes["add.output"]
                    assert model[name].count == on_their_way + len(sink.values)
        assert run.paused
        run.resume()
        await run.wait()
        with pytest.raises(RunEnded):
            async with standstill(run):
                pass
    assert sink.values == list(range(0, 600, 2))
