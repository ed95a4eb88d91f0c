"""Outside events into models that keep pace with the clock."""

import random

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.runtime.replay.test_networks import SEEDS, twice


def sensor(seed, name):
    @pt.process(outside=True)
    async def readings(output: pt.Output[float]):
        assert seed is not None, "a recorded source was started"
        rng = random.Random(f"{name}{seed}")
        for _ in range(8):
            await anyio.sleep(rng.choice([0, 0.001, 0.004]))
            await output.send(random.uniform(-1, 1))

    return readings()


class Sum(pt.Actor):
    input = pt.Input[float](multi=True)
    output = pt.Output[float]()

    def fire(self):
        if self.input.present:
            self.output.set(sum(self.input.values))


def mixed(model, seed):
    total = model.add(Sum())
    for name in "ab":
        model.connect(model.add(sensor(seed, name), name=name).output, total.input)
    return total


def discrete(model, seed):
    total = mixed(model, seed)
    model.connect(model.add(actors.Clock(0.003)).output, total.input)
    model.chain(total, delay := model.add(actors.TimeDelay(0.002)))
    return delay


def continuous(model, seed):
    hold, plant = model.add(actors.ZeroOrderHold()), model.add(actors.Integrator())
    model.chain(mixed(model, seed), hold, plant)
    return plant


def modal(model, seed):
    machine = pt.Modal("sign")
    machine.add_input("input"), machine.add_output("output")
    up, down, level = machine.state("up"), machine.state("down"), machine.input
    up.to(down, when=lambda: level.value < 0, emit={machine.output: level})
    down.to(up, when=lambda: level.value > 0, emit={machine.output: level})
    model.chain(discrete(model, seed), model.add(machine))
    return machine


def nested(model, seed):
    inner = pt.Composite("inner", director=pt.CT())
    inner.connect(continuous(inner, seed).output, inner.add_output("output"))
    return model.add(inner)


MODELS = {
    "DE": (pt.DE(), discrete),
    "SR": (pt.SR(period=0.002), mixed),
    "CT": (pt.CT(max_step=0.005), continuous),
    "modal": (pt.DE(), modal),
    "CT in DE": (pt.DE(), nested),
}


def builder(kind):
    def build(seed):
        director, fill = MODELS[kind]
        model = pt.Composite("m", director=director)
        model.chain(fill(model, seed), sink := model.add(actors.Recorder()))
        return model, sink

    return build


@pytest.mark.parametrize("kind", MODELS)
def test_events_come_at_their_recorded_tags(tmp_path, backend, kind):
    runs = [twice(builder(kind), s, tmp_path, backend, realtime=True, until=0.04) for s in SEEDS]
    assert any(runs)


@pytest.mark.parametrize("drain", [False, True])
@pytest.mark.parametrize(("kind", "realtime"), [*((k, True) for k in MODELS), ("DE", False)])
async def test_a_replay_stops_where_the_run_was_stopped(tmp_path, kind, realtime, drain):
    model, live = builder(kind)(0)
    async with pt.start(model, record_inputs=tmp_path / "r", realtime=realtime) as run:
        await anyio.sleep(0.015)
        run.stop(drain=drain)
        then = await run.wait()
    model, again = builder(kind)(None)
    async with pt.start(model, replay=tmp_path / "r") as run:
        now = await run.wait()
    assert (now.reason, again.events) == (then.reason, live.events)


@pytest.mark.parametrize("kind", MODELS)
async def test_a_run_that_is_stopped_before_it_begins_has_a_recording(tmp_path, kind):
    async with pt.start(builder(kind)(0)[0], record_inputs=tmp_path / "r", realtime=True) as run:
        run.stop()
    model, again = builder(kind)(None)
    async with pt.start(model, replay=tmp_path / "r") as run:
        assert (await run.wait()).reason == "stopped"
    assert again.events == []


async def test_an_inlet_is_recorded_and_an_outlet_still_delivers(tmp_path):
    model = pt.Composite("m", director=pt.DE())
    inlet, outlet = model.add(pt.io.Inlet()), model.add(pt.io.Outlet())
    model.chain(inlet, model.add(actors.Scale(2)), outlet)
    async with pt.start(model, realtime=True, record_inputs=tmp_path / "r") as run:
        async with inlet:
            for number in range(3):
                await inlet.send(number)
                assert await outlet.receive() == 2 * number
        await run.wait()
    async with pt.start(model, replay=tmp_path / "r") as run:
        assert [token async for token in outlet] == [0, 2, 4]
        await run.wait()


@pytest.mark.parametrize("director", [pt.DE, pt.PN, pt.DDE, pt.CSP])
def test_a_recorded_source_sleeps_as_long_in_the_replay(director, backend, tmp_path):
    @pt.process
    async def source(output: pt.Output[int]):
        for n in range(4):
            await output.send(n)
            await pt.sleep(random.uniform(0.1, 1))

    def times(**options):
        model = pt.Composite("m", director())
        model.chain(source(), sink := actors.Recorder())
        pt.run(model, backend=backend, **options)
        return sink.times

    live = times(record_inputs=tmp_path / "r")
    assert len(set(live)) == 4 and times(replay=tmp_path / "r") == live
