import pytest

import ptasync as pt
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


def array(items):
    return "{" + ", ".join(str(item).lower() for item in items) + "}"


def script(name, *events):
    """A source of these (time, value) pairs."""
    offsets, values = map(array, zip(*events, strict=True))
    return entity(
        name, "actor.lib.DiscreteClock", period="Infinity", offsets=offsets, values=values
    )


@pytest.fixture
def trace(tmp_path, backend):
    """The events at `it.output`, with each named input of `it` fed a script."""

    def trace(it, *more, output="output", top=None, **inputs):
        feeds = [script(f"to_{name}", *events) for name, events in inputs.items()]
        feeds += [connect(f"to_{name}.output", f"it.{name}") for name in inputs]
        top = top or director("DE", stopTime=10.0)
        text = model(top, it, recorder(), *feeds, *more, connect(f"it.{output}", "out.input"))
        return run(tmp_path, text, backend)["out"].events

    return trace


def it(kind, **parameters):
    return entity("it", kind, **parameters)


def timed(events):
    return [(time, value) for time, _, value in events]


def box(*children):
    """`it`, as a composite whose output comes from its actor `inner`."""
    ports = port("input", "input"), port("output", "output")
    return composite("it", *ports, *children, connect("inner.output", "output"))


def test_events_begin_at_microstep_one(trace):
    clock = it("actor.lib.DiscreteClock", period=6.0, offsets="{0, 0}", values="{1, 2}")
    assert trace(clock) == [(0, 1, 1), (0, 2, 2), (6, 1, 1), (6, 2, 2)]


def test_a_source_without_a_trigger_never_fires(trace):
    assert trace(it("actor.lib.Const"), entity("clock", "actor.lib.DiscreteClock")) == []


def test_a_clock_runs_from_start_to_stop(trace):
    for kind in ("DiscreteClock", "TriggeredClock"):
        clock = it(f"actor.lib.{kind}", period=1.0, offsets="{0}", values="{1}")
        events = trace(clock, start=[(0.5, 1), (9.25, 1)], stop=[(2.5, 1)])
        assert [time for time, _, _ in events] == [0.5, 1.5, 9.25]


def test_a_clock_skips_the_beats_that_were_not_triggered(trace):
    for kind in ("DiscreteClock", "Clock"):
        clock = it(f"actor.lib.{kind}", period=1.0, offsets="{0}", values="{1}")
        assert [time for time, _, _ in trace(clock, trigger=[(2.5, 1), (5, 1)])] == [0, 3, 5]


def test_only_the_older_clock_cuts_a_cycle_short(trace):
    def times(kind):
        clock = it(kind, period=4.0, offsets="{0}", values="{1}", stopTime=7.0)
        return [time for time, _, _ in trace(clock, period=[(1, 3.0)])]

    assert times("actor.lib.Clock") == [0, 3, 6]
    assert times("actor.lib.DiscreteClock") == [0, 4, 7]


def test_bad_offsets_are_refused_with_their_line(trace):
    with pytest.raises(pt.ModelError, match=r"model\.xml.*never decrease"):
        trace(it("actor.lib.Clock", offsets="{1.0, 0.5}"))


def test_only_the_newer_delay_keeps_the_microstep(trace):
    events = [(0, 1), (0, 2), (1, 3)]
    delays = [(0, 2.0), (0, 3.0), (1, 0.0)]
    newer = trace(it("actor.lib.TimeDelay"), input=events, delay=delays)
    assert newer == [(1, 2, 3), (2, 1, 1), (3, 2, 2)]
    older = trace(it("domains.de.lib.VariableDelay"), input=events, delay=delays)
    assert older == [(1, 2, 3), (2, 1, 1), (3, 1, 2)]


@pytest.mark.parametrize(
    ("timer", "times"),
    [
        (it("actor.lib.ResettableTimer"), [2]),
        (it("actor.lib.ResettableTimer", preemptive=False), [3, 4]),
        (it("domains.de.lib.Timer"), [2, 3]),
        (it("domains.de.lib.NonInterruptibleTimer"), [3, 4]),
    ],
    ids=["resettable", "not preemptive", "plain", "not interruptible"],
)
def test_the_kinds_of_timer(trace, timer, times):
    assert timed(trace(timer, input=[(0, 3), (1, 1)])) == [(time, True) for time in times]


def test_a_server_reports_its_size(trace):
    server = it("domains.de.lib.Server", capacity=2)
    events = trace(server, output="size", input=[(1, 1), (2, 2), (3, 3)], serviceTime=[(0, 4)])
    assert timed(events) == [(0, 0), (1, 1), (2, 2), (3, 2), (5, 1), (9, 0)]


@pytest.mark.parametrize(
    ("discard", "events"), [(False, [(1, 1, 1), (1, 2, 2)]), (True, [(1, 1, 1)])]
)
def test_simultaneous_events_merge_by_channel(trace, discard, events):
    second = script("second", (1, 2)), connect("second.output", "it.input")
    merge = it("domains.de.lib.Merge", discardEvents=discard)
    assert trace(merge, *second, input=[(1, 1)]) == events


def test_several_tokens_share_a_microstep_until_they_leave_a_level(trace):
    assert trace(it("domains.sdf.lib.Repeat"), input=[(1, 7)]) == [(1, 1, 7), (1, 1, 7)]
    inside = entity("inner", "domains.sdf.lib.Repeat"), connect("input", "inner.input")
    events = trace(box(director("DE"), *inside), input=[(1, 7), (1, 8)])
    assert events == [(1, 1, 7), (1, 2, 7), (1, 3, 8), (1, 4, 8)]


def test_a_merge_keeps_the_tokens_of_a_channel_together(trace):
    parts = []
    for value in (1, 2):
        parts += [script(f"s{value}", (0, value)), entity(f"r{value}", "domains.sdf.lib.Repeat")]
        parts += [connect(f"s{value}.output", f"r{value}.input")]
        parts += [connect(f"r{value}.output", "it.input")]
    assert trace(it("domains.de.lib.Merge"), *parts) == [(0, 1, 1), (0, 1, 1), (0, 2, 2), (0, 2, 2)]


def test_the_two_samplers(trace):
    inputs = {"input": [(1, 5)], "trigger": [(0, 0), (1, 0), (2, 0)]}
    assert timed(trace(it("actor.lib.Sampler"), **inputs)) == [(1, 5)]
    older = it("domains.de.lib.Sampler", initialValue=7)
    assert timed(trace(older, **inputs)) == [(0, 7), (1, 5), (2, 5)]


def test_a_token_waits_for_an_actor_that_needs_every_input(trace):
    events = trace(it("actor.lib.logic.Comparator"), left=[(0, 5), (1, 0)], right=[(2, 3), (4, 3)])
    assert timed(events) == [(2, True), (4, False)]


@pytest.mark.parametrize("kind", ["sr.lib.Pre", "sr.lib.NonStrictDelay", "de.lib.Previous"])
def test_a_blank_initial_value_is_absent(trace, kind):
    assert timed(trace(it(f"domains.{kind}"), input=[(1, 1), (2, 2)])) == [(2, 1)]


def test_a_nested_clock_has_its_own_start_and_rate(trace):
    clock = parameter("localClock", None, "actor.LocalClock", parameter("clockRate", 0.25))
    inside = entity("clock", "actor.lib.DiscreteClock"), entity("inner", "actor.lib.CurrentTime")
    slow = box(
        director("DE", clock, startTime=5.0), *inside, connect("clock.output", "inner.trigger")
    )
    assert timed(trace(slow)) == [(0, 5), (4, 6), (8, 7)]


def test_the_time_resolution_rounds_times(trace):
    top = director("DE", stopTime=0.5, timeResolution=0.1)
    events = trace(it("actor.lib.DiscreteClock", period=0.24), top=top)
    assert [time for time, _, _ in events] == [0, 0.2, 0.4]


@pytest.mark.parametrize(("priority", "seen"), [(-1, 1), (1, 0)])
def test_priority_orders_actors_that_share_only_a_variable(trace, priority, seen):
    rank = parameter("rank", priority, "actor.parameters.Priority")
    setter = entity("set", "actor.lib.SetVariable", rank, variableName="x", delayed=False)
    rest = parameter("x", 0), script("go", (0, 1)), connect("go.output", "set.input", "it.trigger")
    assert timed(trace(it("actor.lib.Const", value="x"), setter, *rest)) == [(0, seen)]


def test_a_finished_actor_does_not_stop_the_ticks(trace):
    source = entity("ramp", "actor.lib.Ramp", firingCountLimit=1)
    top = director("SR", iterations=3, period=2.0)
    events = trace(
        it("domains.sr.lib.Current"), source, connect("ramp.output", "it.input"), top=top
    )
    assert events == [(0, 1, 0), (2, 1, 0), (4, 1, 0)]


def test_ticks_meet_a_clock_of_the_same_period(trace):
    top = director("SR", iterations=4, period="1.0 / 3")
    events = trace(it("actor.lib.DiscreteClock", period="1.0 / 3"), top=top)
    assert [time for time, _, _ in events] == [0, 0.3333333333, 0.6666666666, 0.9999999999]


@pytest.mark.parametrize(
    ("top", "times"),
    [
        (director("DE", stopTime="x"), [0, 1, 2]),
        (director("SR", iterations=3, period="x"), [0, 2, 4]),
    ],
    ids=["stopTime", "period"],
)
def test_a_director_follows_its_parameters(trace, top, times):
    setter = entity("set", "actor.lib.SetVariable", variableName="x", delayed=False)
    rest = parameter("x", 5.0), script("two", (0, 2.0)), connect("two.output", "set.input")
    events = trace(it("actor.lib.DiscreteClock"), setter, *rest, top=top)
    assert [time for time, _, _ in events] == times


@pytest.mark.parametrize("top", [director("DE", stopTime=9.0), director("SR", period=1.0)])
def test_the_limit_of_a_run_replaces_the_stop_time(tmp_path, backend, top):
    text = model(top, it("actor.lib.DiscreteClock"), recorder(), connect("it.output", "out.input"))
    assert run(tmp_path, text, backend, until=2)["out"].times == [0, 1, 2]


def test_a_slower_level_in_sr_misses_the_inputs_between_its_ticks(trace):
    inside = entity("inner", "actor.lib.Scale"), connect("input", "inner.input")
    source = entity("ramp", "actor.lib.Ramp"), connect("ramp.output", "it.input")
    top = director("SR", iterations=5, period=1.0)
    events = trace(box(director("SR", period=2.0), *inside), *source, top=top)
    assert timed(events) == [(0, 0), (2, 2), (4, 4)]


def test_a_tick_for_which_the_outer_level_has_no_instant_is_lost(trace):
    inside = director("SR", period=1.5), entity("inner", "actor.lib.Ramp")
    events = trace(box(*inside), top=director("SR", iterations=5, period=1.0))
    assert timed(events) == [(0, 0), (3, 1)]


def test_an_enabled_composite_ticks_only_when_told(trace):
    inside = (
        port("output", "output"),
        entity("ramp", "actor.lib.Ramp"),
        connect("ramp.output", "output"),
    )
    gated = entity("it", "domains.sr.lib.EnabledComposite", *inside)
    top = director("SR", iterations=4, period=1.0)
    events = trace(gated, enable=[(0, True), (1, False), (3, True)], top=top)
    assert timed(events) == [(0, 0), (3, 1)]


def test_a_gate_in_a_loop_decides_or_is_a_causality_error(tmp_path, backend):
    def loop(value):
        gate = it("domains.sr.lib.NonStrictLogicFunction", function="nand")
        rest = entity("c", "actor.lib.Const", value=value), connect("c.output", "it.input")
        back = connect("it.output", "it.input", "out.input")
        text = model(director("SR", iterations=1), gate, recorder(), *rest, back)
        return run(tmp_path, text, backend)["out"].events

    assert timed(loop(False)) == [(0, True)]
    with pytest.raises(pt.CausalityError):
        loop(True)
