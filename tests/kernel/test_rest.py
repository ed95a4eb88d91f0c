"""Any number of holders can keep a run at rest, and it goes on only when the last lets go."""

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.kernel.rest import RunEnded


def counting(director):
    model, sink = pt.Composite("model", director), actors.Recorder()
    model.chain(actors.Ramp(limit=30_000), actors.Scale(2), sink)
    return model, sink


@pytest.mark.parametrize("director", [pt.PN(capacity=1), pt.SDF()], ids=["PN", "SDF"])
async def test_a_resume_does_not_end_a_whole_rest_nor_its_end_a_pause(director):
    model, sink = counting(director)
    async with pt.start(model, paused=True, fuse=False) as run:
        rest = sink.lowlevel.task.engine.rest
        await run.step()
        async with rest.whole():
            before = run.snapshot()
            run.resume()
            for _ in range(20):
                await anyio.sleep(0)
            assert run.snapshot() == before
            assert not run.paused
            await run.pause()
        for _ in range(20):
            await anyio.sleep(0)
        assert run.paused
        assert run.snapshot() == before
        run.resume()
        await run.wait()
        with pytest.raises(RunEnded):
            async with rest.whole():
                pass
    assert sink.values == list(range(0, 60_000, 2))
