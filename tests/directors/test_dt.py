"""Discrete time: evenly spaced firings, alone and nested."""

import itertools
import random
from fractions import Fraction

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.sdf.graphs import Resample, box, line
from tests.directors.test_nesting import INNERS, OUTERS, Total, counter, machine, trace, under
from tests.runtime.replay.test_networks import twice
from tests.runtime.replay.test_timed import sensor


def test_an_actor_fired_four_times_fires_each_quarter_period(backend):
    model, sink = line(pt.DT(2), actors.Ramp(0, 10), Resample(1, 4))
    result = pt.run(model, iterations=2, backend=backend)
    assert sink.values == [0, 1, 2, 3, 10, 11, 12, 13]
    assert sink.times == [k / 2 for k in range(8)]
    assert (result.reason, result.snapshot.tasks["ramp"].firings) == ("limit", 2)


def test_an_actor_that_gathers_waits_for_its_last_token(backend):
    model, sink = line(pt.DT(3), actors.Ramp(), Resample(3, 2))
    pt.run(model, iterations=2, backend=backend)
    assert trace(sink) == [(2, 3), (3.5, 4), (5, 12), (6.5, 13)]


@pytest.mark.parametrize("seed", range(12))
def test_streams_are_those_of_sdf_and_times_are_even(backend, seed):
    rng = random.Random(seed)
    rates = [(rng.randint(1, 4), rng.randint(1, 4)) for _ in range(3)]
    sinks = []
    for director in (pt.SDF(), pt.DT(1)):
        model, sink = line(director, actors.Iterate(range(90)), *(Resample(*r) for r in rates))
        assert pt.run(model, backend=backend).reason == "finished"
        sinks.append(sink)
    assert sinks[0].values == sinks[1].values != []
    gaps = [b - a for a, b in itertools.pairwise(sinks[1].times)]
    assert gaps == pytest.approx(gaps[:1] * len(gaps), abs=1e-9)


def test_a_process_sees_the_times_of_its_firings(backend):
    @pt.process
    async def stamp(input: pt.Input, output: pt.Output):
        async for _ in input:
            await output.send(pt.now())

    model, sink = line(pt.DT(1), actors.Iterate([0, 0]), Resample(1, 2), stamp())
    pt.run(model, backend=backend)
    assert sink.values == sink.times == [0, 0.5, 1, 1.5]


def test_a_delay_closes_a_loop(backend):
    model, sink = line(pt.DT(0.5), actors.Iterate([1, 2, 3]), add := actors.Add())
    model.chain(add, model.add(actors.Delay(0)), add)
    pt.run(model, backend=backend)
    assert trace(sink) == [(0, 1), (0.5, 3), (1, 6)]


def test_a_loop_that_would_run_ahead_of_time_is_refused():
    def loop(director, tokens):
        model, first, second = pt.Composite("m", director), Resample(4, 4), Resample(4, 4)
        model.chain(model.add(first), model.add(second))
        model.connect(second.output, first.input, initial=[0] * tokens)
        return model

    pt.check(loop(pt.SDF(), 4))
    pt.check(loop(pt.DT(1), 7))
    for tokens in (4, 6):
        with pytest.raises(pt.ModelError, match=r"before their time: resample.*Add some"):
            pt.check(loop(pt.DT(1), tokens))


@pytest.mark.parametrize("period", [0, -1, None, float("inf")])
def test_the_period_is_a_positive_time(period):
    with pytest.raises(pt.ModelError, match="DT: period must be a positive"):
        pt.DT(period)


def test_firings_closer_than_the_resolution_are_refused():
    model, _ = line(pt.DT(1, resolution=Fraction(1, 2)), actors.Ramp(), Resample(1, 4))
    with pytest.raises(pt.ModelError, match="finer than the time resolution"):
        pt.check(model)


@pytest.mark.parametrize("outer", [*OUTERS, "DT"])
def test_it_ticks_under_each_director(backend, outer):
    stages = *counter(), box(pt.DT(2), Resample(2, 2))
    model, sink = line(pt.DT(2), *stages) if outer == "DT" else under(outer, *stages)
    pt.run(model, until=7, backend=backend)
    assert trace(sink) == [(1, 3), (2, 4), (3, 7), (4, 8)]


@pytest.mark.parametrize("outer", [pt.DE(), pt.PN(), pt.CT(), pt.DT(1), pt.SDF(), "modal"], ids=str)
def test_its_outputs_are_spread_over_the_period(backend, outer):
    inner = box(pt.DT(1), actors.Ramp(0, 10, limit=2), Resample(1, 2))
    model, sink = line(pt.DE(), machine(inner)) if outer == "modal" else line(outer, inner)
    assert pt.run(model, until=9, backend=backend).time <= 9
    assert trace(sink) == [(0, 0), (0.5, 1), (1, 10), (1.5, 11)]


@pytest.mark.parametrize("inner", INNERS)
def test_each_director_runs_under_it(backend, inner):
    build, expected = INNERS[inner]
    model, sink = line(pt.DT(2 if inner == "SDF" else 1), *counter(), build())
    pt.run(model, until=7, backend=backend)
    assert trace(sink) == expected


def test_it_holds_back_a_writer_in_a_process_network(backend):
    model, sink = line(pt.PN(capacity=1), actors.Ramp(), box(pt.DT(1), Resample(1, 4)))
    result = pt.run(model, until=19.9, backend=backend)
    assert sink.times == [k / 4 for k in range(80)]
    assert result.snapshot.tasks["ramp"].firings <= 22


def test_it_samples_a_continuous_signal_at_its_input_rate(backend):
    sampler = box(pt.DT(1), Resample(1, 2))
    model, sink = line(pt.CT(), actors.Const(10.0), actors.Integrator(), sampler)
    pt.run(model, until=1.5, backend=backend)
    assert sink.times == [0, 0.5, 1, 1.5]
    assert sink.values == pytest.approx([0, 1, 10, 11])


async def test_a_step_is_one_time_and_snapshots_show_it():
    model, sink = line(pt.DT(1), actors.Ramp(), Resample(1, 4), Total())
    async with pt.start(model, paused=True) as run:
        for _ in range(3):
            await run.step()
        tasks = run.snapshot().tasks
        assert (tasks["ramp"].firings, tasks["total"].firings) == (1, 3)
        run.stop()
        assert (await run.wait()).reason == "stopped"
    assert sink.times == [0, 0.25, 0.5]


def test_a_paced_run_is_replayed(tmp_path, backend):
    def build(seed):
        return line(pt.DT(0.004), sensor(seed, "a"), Resample(1, 2))

    assert len(twice(build, 1, tmp_path, backend, realtime=True)) == 16


async def test_a_checkpoint_in_mid_period_resumes(tmp_path):
    def build():
        return line(pt.DT(3), actors.Ramp(), Resample(3, 2))

    async with pt.start(build()[0], checkpoint=tmp_path, paused=True, iterations=2) as run:
        for _ in range(4):
            await run.step()
    model, sink = build()
    async with pt.start(model, checkpoint=tmp_path, iterations=2) as run:
        await run.wait()
    assert trace(sink) == [(2, 3), (3.5, 4), (5, 12), (6.5, 13)]
