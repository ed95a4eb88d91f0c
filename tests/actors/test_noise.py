import statistics

import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench

each = pytest.mark.parametrize("make", [actors.Gaussian, actors.Bernoulli])


def draws(backend, actor, count, kind=pt.SDF, seed=1, **streams):
    model, sink = bench(kind(), actor, **streams)
    pt.run(model, backend=backend, iterations=count, seed=seed)
    return sink.values


def test_the_distributions(backend):
    values = draws(backend, actors.Gaussian(mean=5, deviation=2), 2000)
    assert statistics.mean(values) == pytest.approx(5, abs=0.15)
    assert statistics.stdev(values) == pytest.approx(2, abs=0.15)
    assert sum(draws(backend, actors.Bernoulli(0.2), 2000)) == pytest.approx(400, abs=60)
    assert not any(draws(backend, actors.Bernoulli(0), 20))
    assert all(draws(backend, actors.Bernoulli(1), 20))


@each
def test_the_stream_follows_from_the_seed_alone(backend, make):
    expected = draws(backend, make(), 20)
    assert draws(backend, make(), 20, seed=2) != expected
    assert draws(backend, make(), 20, pt.PN) == expected
    for kind in (pt.SR, pt.DE):
        assert draws(backend, make(), None, kind, trigger=[_, 0] * 20) == expected


@each
def test_repeated_and_trial_firings_draw_nothing(backend, make):
    actor = make()
    fire = actor.fire

    def fire_twice():
        fire()
        actor.output.tokens.clear()
        fire()

    actor.fire = fire_twice
    model, sink = bench(pt.CT(until=1.9), actor)
    clock, hold, x = map(
        model.add, [actors.Clock(0.1), actors.ZeroOrderHold(), actors.Integrator()]
    )
    model.chain(clock, actor, hold, x)
    pt.run(model, backend=backend, seed=1)
    assert sink.values == draws(backend, make(), 20)


@pytest.mark.parametrize(
    ("make", "given", "message"),
    [(actors.Gaussian, {"deviation": -1}, "zero or more"), (actors.Bernoulli, {"p": 2}, "0 to 1")],
)
def test_bad_parameters_are_refused(make, given, message):
    with pytest.raises(pt.ModelError, match=message):
        pt.check(bench(pt.SDF(), make(**given))[0])
