"""DDFDirector and DTDirector."""

import pytest

import ptasync as pt
from tests.moml.writing import (
    composite,
    connect,
    director,
    entity,
    load,
    model,
    port,
    recorder,
    run,
)


def sequence(name, values):
    return entity(name, "actor.lib.Sequence", values=values)


def ramp(name="ramp", **parameters):
    return entity(name, "actor.lib.Ramp", **parameters)


def selecting(controls):
    return model(
        director("DDF"),
        *(sequence("a", "{1, 2, 3}"), sequence("b", "{10, 20}"), sequence("c", controls)),
        *(entity("select", "domains.ddf.lib.DDFSelect"), recorder()),
        *(connect("a.output", "select.input"), connect("b.output", "select.input")),
        *(connect("c.output", "select.control"), connect("select.output", "out.input")),
    )


def test_a_select_leaves_the_other_tokens_waiting(tmp_path, backend):
    assert run(tmp_path, selecting("{1, 0, 0, 1}"), backend)["out"].values == [10, 1, 2, 20]


def test_a_select_refuses_a_channel_that_is_not_there(tmp_path):
    with pytest.raises(pt.ActorError, match="control is 2, and the input has 2 channels"):
        run(tmp_path, selecting("{2}"))


def repeating(required=0, **settings):
    return model(
        director("DDF", **settings),
        *(ramp(), entity("repeat", "domains.sdf.lib.Repeat", numberOfTimes=3)),
        entity("out", "actor.lib.Recorder", requiredFiringsPerIteration=required),
        *(connect("ramp.output", "repeat.input"), connect("repeat.output", "out.input")),
    )


@pytest.mark.parametrize(("required", "values"), [(0, [0]), (2, [0, 0, 0, 1, 1, 1])])
def test_an_iteration_is_a_round_or_meets_the_quotas(tmp_path, backend, required, values):
    assert run(tmp_path, repeating(required, iterations=3), backend)["out"].values == values


def test_a_receiver_may_not_outgrow_its_capacity(tmp_path):
    with pytest.raises(pt.CapacityError, match="3 tokens, and maximumReceiverCapacity is 2"):
        run(tmp_path, repeating(maximumReceiverCapacity=2))


def boxed(outer, inner, *ports):
    box = composite(
        "box",
        inner,
        *(ports or (port("in", "input"), port("out", "output"))),
        *(entity("repeat", "domains.sdf.lib.Repeat"), entity("scale", "actor.lib.Scale", factor=2)),
        *(connect("in", "repeat.input"), connect("repeat.output", "scale.input")),
        connect("scale.output", "out"),
    )
    source = entity(
        "source", "actor.lib.DiscreteClock", values="{1, 2}", offsets="{0.0, 1.0}", period=2
    )
    links = connect("source.output", "box.in"), connect("box.out", "out.input")
    return model(outer, source, box, recorder(), *links)


def test_a_nested_iteration_may_run_until_deadlock(tmp_path, backend):
    text = boxed(director("DE", stopTime=1), director("DDF", runUntilDeadlockInOneIteration=True))
    out = run(tmp_path, text, backend)["out"]
    assert (out.times, out.values) == ([0, 0, 1, 1], [2, 2, 4, 4])


def test_each_of_several_events_in_one_microstep_is_taken_in(tmp_path, backend):
    box = composite(
        "box",
        *(director("DDF", runUntilDeadlockInOneIteration=True), port("in", "input")),
        *(port("out", "output"), entity("sum", "actor.lib.Accumulator")),
        *(connect("in", "sum.input"), connect("sum.output", "out")),
    )
    text = model(
        *(director("DE", stopTime=0), entity("clock", "actor.lib.DiscreteClock", values="{5}")),
        *(entity("repeat", "domains.sdf.lib.Repeat", numberOfTimes=3), box, recorder()),
        *(connect("clock.output", "repeat.input"), connect("repeat.output", "box.in")),
        connect("box.out", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == [5, 10, 15]


@pytest.mark.parametrize("domain", ["SDF", "DT", "DDF", "DE", "SR", "CSP"])
def test_a_python_model_around_a_loaded_one_takes_no_checkpoints(domain, tmp_path):
    outer = pt.Composite("outer", pt.SDF())
    outer.add(load(tmp_path, model(director(domain), ramp())))
    with pytest.raises(pt.ModelError, match=r"the director of 'top', .* cannot save its state"):
        pt.run(outer, iterations=1, checkpoint=tmp_path / "saved")


def test_a_declared_production_rate_must_be_met(tmp_path):
    ports = port("in", "input"), port("out", "output", tokenProductionRate=2)
    with pytest.raises(pt.ModelError, match="tokenProductionRate of 2, but an iteration gave it 0"):
        run(tmp_path, boxed(director("DE", stopTime=1), director("DDF"), *ports))


def test_dt_spreads_even_its_last_outputs(tmp_path, backend):
    text = boxed(director("DE", stopTime=5), director("DT", period=1.0, iterations=2))
    out = run(tmp_path, text, backend)["out"]
    assert (out.times, out.values) == ([0, 0.5, 1, 1.5], [2, 2, 4, 4])


def test_dt_gives_each_reader_its_own_time(tmp_path, backend):
    text = model(
        director("DT", period=2.0, iterations=2),
        *(ramp(), entity("repeat", "domains.sdf.lib.Repeat", numberOfTimes=4)),
        *(entity("time", "actor.lib.CurrentTime"), recorder()),
        *(connect("ramp.output", "repeat.input"), connect("repeat.output", "time.trigger")),
        connect("time.output", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == [k / 2 for k in range(8)]


def test_dt_starts_an_actor_that_gathers_with_zeros(tmp_path, backend):
    text = model(
        director("DT", iterations=3),
        *(ramp(init=1), entity("down", "domains.sdf.lib.DownSample"), recorder()),
        *(connect("ramp.output", "down.input"), connect("down.output", "out.input")),
    )
    assert run(tmp_path, text, backend)["out"].values == [0, 2, 4]
