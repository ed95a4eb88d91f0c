import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.sdf.graphs import Mix, Resample, box, line


def test_an_iteration_is_the_least_solution_of_the_balance_equations(backend):
    model, sink = line(pt.SDF(), actors.Ramp(), Resample(3, 2), Resample(4, 5))
    result = pt.run(model, iterations=2, backend=backend)
    firings = {name: task.firings for name, task in result.snapshot.tasks.items()}
    assert firings == {"ramp": 12, "resample": 4, "resample_2": 2, "recorder": 10}
    assert sink.values == [*range(32, 37), *range(104, 109)]
    assert result.reason == "limit"
    channels = result.snapshot.channels
    assert sorted((c.capacity, c.high_water, c.sent, c.size) for c in channels) == [
        (4, 4, 8, 0),
        (5, 5, 10, 0),
        (6, 6, 12, 0),
    ]


@pytest.mark.parametrize("delay", [False, True])
def test_a_loop_runs_on_an_initial_token_or_a_delay(backend, delay):
    add = actors.Add()
    model, sink = line(pt.SDF(), actors.Iterate([1, 2, 3]), add)
    if delay:
        model.chain(add, model.add(actors.Delay(10)), add)
    else:
        model.connect(add.output, add.input, initial=[10])
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [11, 13, 16]


def test_inconsistent_rates_name_only_the_channels_at_fault():
    ramp, add = actors.Ramp(), actors.Add()
    model, _ = line(pt.SDF(), ramp, Resample(1, 2), add)
    model.chain(ramp, add)
    with pytest.raises(pt.ModelError, match="inconsistent rates") as refusal:
        pt.check(model)
    assert "resample.output -> add.input[0] (writes 2, reads 1)" in str(refusal.value)
    assert "ramp.output -> add.input[1]" in str(refusal.value)
    assert "recorder" not in str(refusal.value)


def test_a_rate_of_zero_on_one_side_is_inconsistent():
    with pytest.raises(pt.ModelError, match=r"recorder\.input \(writes 0, reads 1\)"):
        pt.check(line(pt.SDF(), actors.Ramp(), Resample(1, 0))[0])


def test_too_few_initial_tokens_name_the_loop():
    model = pt.Composite("m", pt.SDF())
    mix, back = model.add(Mix((1, 3, 3))), model.add(actors.Scale(1))
    model.connect(model.add(actors.Ramp()).output, mix.a)
    model.connect(mix.output, back.input)
    model.connect(back.output, mix.b, initial=[0, 0])
    with pytest.raises(pt.ModelError, match=r"deadlock.*output -> mix\.b \(has 2, needs 3\)"):
        pt.check(model)


def test_an_enormous_iteration_is_refused():
    with pytest.raises(pt.ModelError, match="more than 10000000 firings"):
        pt.check(line(pt.SDF(), actors.Ramp(), *(Resample(1, 1000) for _ in range(5)))[0])


def test_a_nested_graph_has_the_rates_of_one_iteration(backend):
    inner = box(pt.SDF(until=9), Resample(2, 3), Resample(2, 1))
    model, sink = line(pt.SDF(), actors.Ramp(), inner)
    result = pt.run(model, iterations=1, backend=backend)
    assert (sink.values, result.snapshot.tasks["ramp"].firings) == ([3, 8, 13], 4)


def test_ten_thousand_actors_run_and_end_from_the_far_end(backend):
    stages = (actors.Scale(1) for _ in range(10_000))
    model, sink = line(pt.SDF(), actors.Ramp(), *stages, actors.Take(2))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [0, 1]
