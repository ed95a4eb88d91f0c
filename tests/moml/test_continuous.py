import math

import anyio
import pytest

import ptasync as pt
from ptasync.moml.relations import tolerant
from ptasync.runtime.checkpoint import capture
from ptasync.runtime.checkpoint.readiness import Readiness
from tests.moml.test_machines import PORTS, arc, modal, state
from tests.moml.writing import (
    composite,
    connect,
    director,
    entity,
    load,
    model,
    parameter,
    port,
    recorder,
    run,
)


def block(name, kind, *children, **parameters):
    return entity(name, f"domains.continuous.lib.{kind}", *children, **parameters)


def continuous(*children, **settings):
    return model(director("Continuous", **settings), recorder(), *children)


def ramp(*readers):
    """An integrator whose state is the time."""
    return (
        entity("one", "actor.lib.Const", value=1.0),
        block("x", "Integrator"),
        connect("one.output", "x.derivative"),
        connect("x.state", *readers),
    )


def decay(rate):
    return (
        block("x", "Integrator", initialState=1.0),
        entity("gain", "actor.lib.Scale", factor=-rate),
        connect("x.state", "gain.input", "out.input"),
        connect("gain.output", "x.derivative"),
    )


def test_steps_grow_tenfold_without_states_and_the_end_is_a_breakpoint(tmp_path, backend):
    time = entity("time", "actor.lib.CurrentTime"), connect("time.output", "out.input")
    out = run(tmp_path, continuous(*time, stopTime=3.0), backend)["out"]
    assert [event[:2] for event in out.events] == [
        *((t, 0) for t in (0, 0.1, 1.1, 2.1, 3)),
        (3, 1),
    ]


def test_steps_grow_fivefold_with_states(tmp_path, backend):
    out = run(tmp_path, continuous(*ramp("out.input"), stopTime=2.0), backend)["out"]
    assert out.times == [0, 0.1, 0.6, 1.6, 2, 2]
    assert out.values == pytest.approx(out.times)


@pytest.mark.parametrize("solver", ["ExplicitRK23Solver", "ExplicitRK45Solver"])
def test_a_rejected_step_is_halved(tmp_path, solver):
    text = continuous(*decay(30.0), stopTime=0.2, errorTolerance=1e-7, ODESolver=solver)
    out = run(tmp_path, text)["out"]
    halvings = math.log2(0.1 / out.times[1])
    assert halvings == pytest.approx(round(halvings), abs=1e-5)
    assert halvings > 2
    assert out.values == pytest.approx([math.exp(-30 * t) for t in out.times], abs=1e-5)


def test_a_crossing_is_overshot_by_half_its_tolerance(tmp_path, backend):
    detector = block("cross", "LevelCrossingDetector", level=0.4, errorTolerance=1e-3)
    parts = *ramp("cross.trigger"), detector, connect("cross.output", "out.input")
    out = run(tmp_path, continuous(*parts, stopTime=1.0), backend)["out"]
    assert out.events == [(0.4005, 1, 0.4)]


def test_an_impulse_shows_at_once(tmp_path, backend):
    clock = block("kick", "DiscreteClock", offsets="{1.0}", values="{2.0}")
    parts = *ramp("out.input"), clock, connect("kick.output", "x.impulse")
    out = run(tmp_path, continuous(*parts, stopTime=1.5), backend)["out"]
    assert [value for time, _, value in out.events if time == 1] == pytest.approx([1, 3])


def test_a_stopped_clock_still_has_its_next_breakpoint(tmp_path):
    clock = block("clock", "DiscreteClock", stopTime=0.5, offsets="{0.0, 0.77}")
    out = run(tmp_path, continuous(*ramp("out.input"), clock, stopTime=1.0))["out"]
    assert out.times.count(0.5) == out.times.count(0.77) == 2


def test_a_test_actor_sees_every_stage(tmp_path):
    stages = "{0.0, 0.0, 0.05, 0.075, 0.1, 0.1}"
    parts = entity("test", "actor.lib.Test", correctValues=stages), *ramp("test.input")
    assert run(tmp_path, continuous(*parts, stopTime=0.1))["test"].seen == 6


@pytest.mark.parametrize(("microstep", "expected"), [(0, [0, 1, 0]), (1, [1, 0, 1])])
def test_a_sampler_reads_before_or_after_a_jump(tmp_path, microstep, expected):
    text = continuous(
        block("square", "ContinuousClock"),
        block("sample", "PeriodicSampler", samplePeriod=1.0, microstep=microstep),
        connect("square.output", "sample.input"),
        connect("sample.output", "out.input"),
        stopTime=2.0,
    )
    assert run(tmp_path, text)["out"].events == [(t, 1, v) for t, v in enumerate(expected)]


@pytest.mark.parametrize(("kind", "quarter"), [("linear", 0.5), ("hermite", 0.6875)])
def test_a_waveform_passes_through_its_values(tmp_path, kind, quarter):
    text = continuous(
        block("wave", "Waveform", interpolation=kind),
        block("sample", "PeriodicSampler", samplePeriod=0.25),
        connect("wave.output", "sample.input"),
        connect("sample.output", "out.input"),
        stopTime=1.25,
    )
    assert run(tmp_path, text)["out"].values == pytest.approx(
        [1, quarter, 0, -quarter, -1, -quarter]
    )


def test_a_merge_can_keep_simultaneous_events(tmp_path):
    text = continuous(
        *(block(name, "DiscreteClock", offsets="{0.0}", values=f'{{"{name}"}}') for name in "ab"),
        block("merge", "ContinuousMerge", discard=False),
        connect("a.output", "merge.input"),
        connect("b.output", "merge.input"),
        connect("merge.output", "out.input"),
        stopTime=1.0,
    )
    assert run(tmp_path, text)["out"].events == [(0, 1, "a"), (0, 2, "b")]


def test_equations_and_a_transfer_function_agree(tmp_path):
    ports = port("u", "input"), port("y", "output")
    equations = {"stateVariableNames": '{"x"}', "x": 0.0, "x_dot": "u - x", "y": "2 * x"}
    text = continuous(
        entity("one", "actor.lib.Const", value=1.0),
        block("system", "DifferentialSystem", *ports, **equations),
        block("lag", "ContinuousTransferFunction", numerator="{2.0}", denominator="{1.0, 1.0}"),
        recorder("other"),
        connect("one.output", "system.u", "lag.input"),
        connect("system.y", "out.input"),
        connect("lag.output", "other.input"),
        stopTime=1.0,
    )
    loaded = run(tmp_path, text)
    assert loaded["out"].values == pytest.approx(loaded["other"].values)
    assert loaded["out"].values[-1] == pytest.approx(2 - 2 / math.e, abs=1e-3)


def test_a_state_space_model_has_a_channel_for_each_number(tmp_path):
    matrices = {"A": "[0.0, 1.0; 0.0, 0.0]", "B": "[0.0; 1.0]", "C": "[1.0, 0.0]", "D": "[10.0]"}
    text = continuous(
        entity("one", "actor.lib.Const", value=1.0),
        block("mass", "LinearStateSpace", initialStates="[0.0, 3.0]", **matrices),
        recorder("states"),
        connect("one.output", "mass.input"),
        connect("mass.output", "out.input"),
        connect("mass.stateOutput", "states.input", width=2),
        stopTime=2.0,
    )
    loaded = run(tmp_path, text)
    assert loaded["out"].values[-1] == pytest.approx(18)
    assert loaded["states"].values[-2:] == pytest.approx([8, 5])


def test_inside_de_steps_start_afresh_and_stop_at_outside_events(tmp_path, backend):
    text = model(
        director("DE", stopTime=0.4),
        entity("event", "actor.lib.SingleEvent", time=0.25),
        composite("plant", director("Continuous"), recorder(), *ramp("out.input")),
    )
    out = run(tmp_path, text, backend)["plant.out"]
    assert sorted(set(out.times)) == [0, 0.1, 0.2, 0.25, 0.35, 0.4]
    assert out.values == pytest.approx(out.times)


@pytest.mark.parametrize(
    ("setting", "why"),
    [
        (parameter("ODESolver", "Euler", "data.expr.StringParameter"), "no solver 'Euler'"),
        (parameter("maxStepSize", 0.0), "more than zero"),
        (parameter("maxIterations", 2), "takes 4 rounds"),
    ],
)
def test_bad_settings_are_refused(tmp_path, setting, why):
    with pytest.raises(pt.ModelError, match=why):
        run(tmp_path, model(director("Continuous", setting, stopTime=1.0), recorder()))


def test_an_input_that_comes_round_a_loop_has_an_iteration_to_itself(tmp_path, backend):
    plant = composite(
        "plant",
        director("Continuous"),
        *(port("tick", "input"), port("u", "input"), port("y", "output")),
        block("hold", "ZeroOrderHold", defaultValue=0.0),
        block("x", "Integrator", initialState=1.0),
        entity("sample", "actor.lib.Sampler"),
        connect("u", "hold.input"),
        connect("hold.output", "x.derivative"),
        connect("x.state", "sample.input"),
        connect("tick", "sample.trigger"),
        connect("sample.output", "y"),
    )
    text = model(
        director("DE", stopTime=1.5),
        *(plant, recorder()),
        entity("clock", "actor.lib.DiscreteClock", period=0.5),
        entity("gain", "actor.lib.Scale", factor=-1.0),
        connect("clock.output", "plant.tick"),
        connect("plant.y", "gain.input", "out.input"),
        connect("gain.output", "plant.u"),
    )
    out = run(tmp_path, text, backend)["out"]
    assert out.times == [0, 0.5, 1, 1.5]
    assert out.values == pytest.approx([1, 0.5, 0.25, 0.125])


def thermostat(up, down):
    def mode(name, rate):
        return entity(
            name,
            "domains.modal.modal.Refinement",
            *(director("Continuous"), *PORTS),
            entity("rate", "actor.lib.Const", value=rate),
            block("x", "Integrator"),
            connect("rate.output", "x.derivative"),
            connect("x.state", "out"),
        )

    chart = [
        state("heating", "warm", isInitialState=True),
        state("cooling", "cool"),
        arc("heating", "cooling", up, sets="cool.x.initialState = out"),
        arc("cooling", "heating", down, sets="warm.x.initialState = out"),
    ]
    machine = modal(chart, mode("warm", 1.0), mode("cool", -2.0))
    return continuous(machine, connect("m.out", "out.input"), stopTime=3.0)


@pytest.mark.parametrize(
    "guards", [("out >= 0.77", "!(out > 0.25)"), ("out == 0.77", "out < 0.25")]
)
def test_a_step_ends_just_past_where_a_guard_becomes_true(tmp_path, backend, guards):
    out = run(tmp_path, thermostat(*guards), backend)["out"]
    assert max(out.values) == pytest.approx(0.77005, abs=1e-8)
    assert min(v for t, _, v in out.events if t > 0.8) == pytest.approx(0.24995, abs=1e-8)


def test_a_hybrid_guard_takes_near_for_equal():
    names = {"x": 0.50005, "n": 1, "s": "a"}.__getitem__
    assert tolerant('x == 0.5 && !(n == 2) && s == "a"', names, 1e-4)() is True
    assert tolerant("x != 0.5", names, 1e-4)() is False
    assert tolerant("x == 0.5", names, 1e-5)() is False


@pytest.mark.parametrize("domain", ["SR", "SDF"])
def test_under_a_period_it_catches_up_with_each_tick(tmp_path, backend, domain):
    plant = composite("plant", director("Continuous"), port("y", "output"), *ramp("y"))
    outer = director(domain, period=0.25, iterations=4)
    text = model(outer, plant, recorder(), connect("plant.y", "out.input"))
    out = run(tmp_path, text, backend)["out"]
    assert out.times == [0, 0.25, 0.5, 0.75]
    assert out.values == pytest.approx(out.times)


@pytest.mark.parametrize(("history", "expected"), [(False, 0.5), (True, 1.5)])
def test_a_mode_inside_de_starts_again_or_goes_on(tmp_path, backend, history, expected):
    inside = director("Continuous"), *PORTS, *ramp("out")
    chart = [
        state("on", "timer", isInitialState=True),
        state("off"),
        arc("on", "off", "in_isPresent"),
        arc("off", "on", "in_isPresent", history=history),
    ]
    text = model(
        director("DE", stopTime=2.5),
        modal(chart, entity("timer", "domains.modal.modal.Refinement", *inside)),
        entity("clock", "actor.lib.DiscreteClock", offsets="{1.0}"),
        recorder(),
        connect("clock.output", "m.in"),
        connect("m.out", "out.input"),
    )
    out = run(tmp_path, text, backend)["out"]
    assert (out.times[-1], out.values[-1]) == (2.5, pytest.approx(expected))
    assert not [time for time in out.times if 1 < time < 2]


def plant_under_de():
    inside = director("Continuous"), port("y", "output"), *ramp("y")
    return model(
        director("DE", stopTime=0.6),
        *(composite("plant", *inside), recorder(), connect("plant.y", "out.input")),
        entity("event", "actor.lib.SingleEvent", time=0.25),
    )


def crossing():
    detector = block("cross", "LevelCrossingDetector", level=0.4)
    clock = block("clock", "DiscreteClock", stopTime=0.5, offsets="{0.0, 0.77}")
    return continuous(*ramp("cross.trigger", "out.input"), detector, clock, stopTime=1.0)


@pytest.mark.parametrize("text", [plant_under_de, crossing])
def test_its_policies_save_all_their_state(tmp_path, monkeypatch, text):
    """Checkpoints refuse loaded models, for the sake of actors that these two do not have."""
    monkeypatch.setattr(capture, "obstacles", lambda *_: ())
    monkeypatch.setattr(Readiness, "reach", lambda _: anyio.sleep(0))
    pt.testing.check_resuming(lambda: load(tmp_path, text()))


def test_an_inner_level_keeps_its_own_clock_when_fused(tmp_path):
    clock = parameter("localClock", None, "actor.LocalClock", parameter("clockRate", 2.0))
    time = entity("time", "actor.lib.CurrentTime", useLocalTime=True), connect("time.output", "y")
    text = continuous(
        composite("inner", director("Continuous", clock), port("y", "output"), *time),
        block("x", "Integrator"),
        connect("inner.y", "x.derivative"),
        connect("x.state", "out.input"),
        stopTime=2.0,
        maxStepSize=0.02,
    )
    for fuse in (False, True):
        assert run(tmp_path, text, fuse=fuse)["out"].values[-1] == pytest.approx(4)
