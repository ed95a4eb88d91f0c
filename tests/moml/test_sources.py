import math

import pytest

import ptasync as pt
from ptasync.moml.java_random import JavaRandom, string_hash
from tests.moml.writing import (
    composite,
    connect,
    director,
    entity,
    model,
    parameter,
    port,
    recorder,
    run,
)


def lib(name, kind, /, *children, **parameters):
    return entity(name, f"actor.lib.{kind}", *children, **parameters)


@pytest.fixture
def output(tmp_path, backend):
    """What `it.output` produces among these parts."""

    def recorded(*parts, domain="SDF", iterations=5, seed=None, **parameters):
        limit = {"stopTime": iterations} if domain == "DE" else {"iterations": iterations}
        tap = connect("it.output", "out.input")
        text = model(director(domain, **limit), *parts, recorder(), tap, **parameters)
        return run(tmp_path, text, backend, seed=seed)["out"]

    return recorded


@pytest.mark.parametrize(
    ("kind", "parameters", "expected"),
    [
        ("Const", {"value": "2*3", "firingCountLimit": 2}, [6, 6]),
        ("StringConst", {"value": "1+1", "firingCountLimit": 1}, ["1+1"]),
        ("Ramp", {"init": 1, "step": 0.5}, [1.0, 1.5, 2.0, 2.5, 3.0]),
        ("Ramp", {"init": '"a"', "step": '"b"', "firingCountLimit": 3}, ["a", "ab", "abb"]),
        ("Pulse", {"indexes": "{1, 3}", "values": "{7, 8}"}, [0, 7, 0, 8, 0]),
        ("Pulse", {"indexes": "{0, 2}", "values": "{7, 8}", "repeat": True}, [7, 0, 8, 7, 0]),
        ("Sequence", {"values": "{1, 2}"}, [1, 2]),
        ("Sequence", {"values": "{1, 2}", "repeat": True}, [1, 2, 1, 2, 1]),
        ("Sequence", {"values": "{1, 2}", "holdLastOutput": True}, [1, 2, 2, 2, 2]),
        ("Expression", {"expression": "iteration * 7 / 2"}, [3, 7, 10, 14, 17]),
    ],
)
def test_a_source_produces_its_sequence(output, kind, parameters, expected):
    assert output(lib("it", kind, **parameters)).values == expected


@pytest.mark.parametrize(
    ("kind", "parameters", "why"),
    [
        ("Pulse", {"indexes": "{0}"}, "1 indexes and 2 values"),
        ("Pulse", {"indexes": "{2, 1}"}, "never decrease"),
        ("Sequence", {"values": "1"}, "must be an array"),
        ("Expression", {}, "it is empty"),
        ("PoissonClock", {"meanTime": 0}, "more than zero"),
        ("Gaussian", {"seed": 1.5}, "whole number"),
        ("SetVariable", {}, "variableName is empty"),
    ],
)
def test_a_bad_parameter_is_refused_with_its_place(output, kind, parameters, why):
    with pytest.raises(pt.ModelError, match=rf"model\.xml:\d+.*{why}"):
        output(lib("it", kind, **parameters))


def test_a_sequence_waits_for_a_true_enable(output):
    gate = lib("gate", "Sequence", values="{true, false}", repeat=True)
    it = lib("it", "Sequence", values="{1, 2, 3, 4}")
    assert output(gate, it, connect("gate.output", "it.enable"), domain="SR").values == [1, 2, 3]


def test_each_token_at_init_restarts_a_ramp(output):
    parts = lib("same", "Const", value=4), lib("it", "Ramp"), connect("same.output", "it.init")
    assert output(*parts).values == [4] * 5


def test_a_sine_wave_is_sampled(output):
    wave = lib("it", "Sinewave", samplingFrequency=4, frequency=1, phase="PI/2")
    assert output(wave).values == pytest.approx([1, 0, -1, 0, 1])


def test_an_expression_waits_for_all_its_inputs(output):
    it = lib("it", "Expression", port("a", "input"), port("b", "input"), expression="a+b+k+time")
    clocks = [
        lib(name, "DiscreteClock", period=p, values="{1}") for name, p in (("x", 1), ("y", 2))
    ]
    links = connect("x.output", "it.a"), connect("y.output", "it.b")
    assert output(it, *clocks, *links, domain="DE", k=10).values == [12.0, 14.0, 16.0]


def test_the_current_time_ends_at_its_stop_time(output):
    parts = lib("clock", "DiscreteClock"), lib("it", "CurrentTime", stopTime=2.5)
    assert output(*parts, connect("clock.output", "it.trigger"), domain="DE").values == [0, 1, 2]


def test_javas_published_numbers():
    assert JavaRandom(42).uniform() == 0.7275636800328681
    assert JavaRandom(42).normal() == pytest.approx(1.1419053154730547, abs=1e-15)
    assert [string_hash("hello"), string_hash("polygenelubricants")] == [99162322, -(2**31)]


def test_one_seed_serves_the_model_and_a_private_one_wins(output):
    seed = parameter("seed", "7L", "actor.parameters.SharedParameter")
    other = lib("other", "Gaussian", seed), connect("other.output", "it.trigger")
    shared, private = JavaRandom(7 + string_hash(".top.it")), JavaRandom(3)
    assert output(lib("it", "Uniform"), *other).values == [shared.uniform() for _ in range(5)]
    coin = lib("it", "Bernoulli", privateSeed="3L", trueProbability=0.3)
    assert output(coin, *other).values == [private.uniform() < 0.3 for _ in range(5)]


def test_an_unseeded_source_follows_the_runs_seed(output):
    first, again, other = (output(lib("it", "Gaussian"), seed=seed).values for seed in (1, 1, 2))
    assert first == again != other


def test_a_poisson_clock_has_exponential_gaps_until_its_stop_time(output):
    stream, times = JavaRandom(5), [0.0]
    while times[-1] <= 4:
        times.append(times[-1] - 0.5 * math.log(1 - stream.uniform()))
    clock = lib("it", "PoissonClock", privateSeed="5L", meanTime=0.5, stopTime=4)
    seen = output(clock, domain="DE", iterations=9)
    assert seen.times == pytest.approx(times[:-1]) and seen.values[:3] == [1, 0, 1]


@pytest.mark.parametrize(("delayed", "expected"), [(False, [0, 1, 2]), (True, [9, 0, 1])])
@pytest.mark.parametrize("domain", ["SDF", "SR"])
def test_a_variable_is_set_now_or_after_the_iteration(output, domain, delayed, expected):
    setter = lib("set", "SetVariable", variableName="x", delayed=delayed)
    parts = lib("ramp", "Ramp"), setter, lib("it", "Const", value="x")
    links = connect("ramp.output", "set.input"), connect("set.output", "it.trigger")
    assert output(*parts, *links, domain=domain, iterations=3, x=9).values == expected


def test_a_delayed_variable_changes_between_events(output):
    setter = lib("set", "SetVariable", variableName="x")
    parts = lib("clock", "DiscreteClock", values="{5}"), setter, lib("it", "Const", value="x")
    link = connect("clock.output", "set.input", "it.trigger")
    assert output(*parts, link, domain="DE", iterations=2, x=9).values == [9, 5, 5]


def stopper(at):
    stop = lib("late", "Expression", port("n", "input"), expression=f"n >= {at}")
    return stop, lib("stop", "Stop"), connect("late.output", "stop.input")


def test_stop_ends_the_run_after_the_iteration(output):
    parts = lib("ramp", "Ramp"), lib("it", "Sleep", sleepTime="1L"), *stopper(2)
    assert output(*parts, connect("ramp.output", "it.input", "late.n")).values == [0, 1, 2]


def test_stop_ends_only_its_own_level(output):
    inside = director("SR"), port("n", "input"), *stopper(1), connect("n", "late.n")
    parts = lib("clock", "DiscreteClock"), lib("it", "Ramp"), lib("count", "Ramp")
    links = connect("clock.output", "it.trigger", "count.trigger"), connect("count.output", "box.n")
    seen = output(*parts, composite("box", *inside), *links, domain="DE", iterations=3)
    assert seen.values == [0, 1, 2, 3]


@pytest.mark.parametrize("kind", ["ThrowException", "ThrowModelError"])
@pytest.mark.parametrize("late", [False, True])
def test_a_true_input_fails_the_run(output, kind, late):
    source = lib("flags", "Sequence", values="{false, true}")
    parts = source, lib("it", "Const"), lib("throw", kind, message="too hot", throwInPostfire=late)
    link = connect("flags.output", "throw.input", "it.trigger")
    assert output(*parts, link, iterations=1).values == [1]
    with pytest.raises(pt.ActorError, match="too hot"):
        output(*parts, link)
