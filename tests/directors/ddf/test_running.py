"""DDF with the features of a run."""

import anyio
import pytest

import ptasync as pt
from ptasync import actors, io
from tests.directors.ddf.graphs import Unpack, halving
from tests.directors.sdf.graphs import Resample, line


async def test_each_actor_shows_what_it_waits_for():
    model, _ = line(pt.DDF(), actors.Ramp(), add := actors.Add())
    model.chain(actors.Clock(1), add)
    async with pt.start(model, paused=True) as run:
        await run.step()
        await run.step()
        tasks = run.snapshot().tasks
        run.stop()
    states = {name: task.state for name, task in tasks.items()}
    assert states == {
        "ramp": "writing",
        "clock": "delayed",
        "add": "reading",
        "recorder": "reading",
    }
    assert tasks["ramp"].waiting_on == ("ramp.output -> add.input[0]",)
    assert tasks["add"].waiting_on == ("clock.output -> add.input[1]",)


async def test_a_change_keeps_the_rates_and_the_queued_tokens():
    model, sink = line(pt.DDF(), actors.Iterate([3, 1, 2, 3, 1, 4]), Unpack(), actors.Map(sum))
    async with pt.start(model, paused=True) as run:
        for _ in range(3):
            await run.step()
        async with run.change() as change:
            change.replace("map", actors.Map(max))
            change.connect("iterate.output", change.add(spy := actors.Recorder(), name="spy").input)
        run.resume()
        assert (await run.wait()).reason == "finished"
    assert (sink.values, spy.values) == ([3, 4], [3, 1, 4])


async def test_a_rate_that_is_set_from_outside_takes_effect():
    model, sink = line(pt.DDF(), actors.Ramp(limit=6), Resample(5, 1))
    async with pt.start(model, paused=True) as run:
        for _ in range(3):
            await run.step()
        async with run.change() as change:
            change.set("resample", down=2)
        run.resume()
        await run.wait()
    assert sink.values == [1, 5, 9]


@pytest.mark.parametrize("policy", ["skip", "restart"])
def test_a_supervised_failure_costs_one_token(policy, backend):
    invert = actors.Map(lambda n: 12 // n)
    model, sink = line(pt.DDF(), actors.Iterate([1, 0, 0, 3, 0]), invert, halving(None))
    letters = model.add(actors.Recorder(), name="letters")
    model.connect(pt.supervise(invert, policy).dead_letters, letters.input)
    assert pt.run(model, backend=backend).reason == "finished"
    assert (sink.values, len(letters.values)) == ([3, 1], 3)


@pytest.mark.parametrize("nested", [False, True])
async def test_outside_events_pass_through_and_replay(nested, tmp_path):
    def build():
        inlet, outlet = io.Inlet(), io.Outlet()
        middle = halving(pt.DDF(capacity=5) if nested else None)
        model, sink = line(pt.DDF(capacity=2), inlet, middle, add := actors.Add())
        model.chain(actors.Const(100), add, outlet)
        return model, inlet, outlet, sink

    model, inlet, outlet, sink = build()
    with anyio.fail_after(10):
        async with pt.start(model, record_inputs=tmp_path / "inputs") as run:
            for number, odd in [(12, 3), (7, 7), (64, 1)]:
                await inlet.send(number)
                assert await outlet.receive() == 100 + odd
            for number in range(1, 20):
                await inlet.send(number * 2 + 1)
            inlet.close()
            assert [token async for token in outlet] == list(range(103, 141, 2))
            assert (await run.wait()).reason == "finished"
        model, _, _, again = build()
        async with pt.start(model, replay=tmp_path / "inputs") as run:
            await run.wait()
    assert again.events == sink.events


async def test_a_free_source_keeps_no_outside_event_waiting(tmp_path):
    def build():
        model = pt.Composite("m", pt.DDF())
        model.chain(pt.io.Inlet(), actors.Recorder())
        model.chain(actors.Ramp(), actors.Recorder(limit=1))
        return model

    live, again, path = build(), build(), tmp_path / "run.rec"
    with anyio.fail_after(20):
        async with pt.start(live, realtime=True, record_inputs=path):
            for n in range(3):
                await live["inlet"].send(n)
                while n not in live["recorder"].values:
                    await anyio.sleep(0.001)
        async with pt.start(again, replay=path) as run:
            await run.wait()
    assert again["recorder"].events == live["recorder"].events
