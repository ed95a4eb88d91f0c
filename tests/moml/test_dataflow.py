import pytest

import ptasync as pt
from ptasync.moml.values import to_text
from tests.moml.writing import composite, connect, director, entity, model, port, recorder, run

LIB = "domains.sdf.lib."


def ramp(name="ramp", **parameters):
    return entity(name, "actor.lib.Ramp", **parameters)


def sequence(name, values):
    return entity(name, "actor.lib.Sequence", values=values)


@pytest.fixture
def output(tmp_path, backend):
    def of(*parts):
        loaded = run(tmp_path, model(recorder(), *parts), backend)
        return " ".join(map(to_text, loaded["out"].values))

    return of


def through(kind, /, **parameters):
    """From the actor named "source" to the recorder."""
    actor = entity("it", kind, **parameters)
    return actor + connect("source.output", "it.input") + connect("it.output", "out.input")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"iterations": "AUTO"}, "0"),
        ({"iterations": "UNBOUNDED"}, "0 1 2 3 4"),
        ({"iterations": 2, "vectorizationFactor": 2}, "0 1 2 3"),
        ({"period": 0.5, "stopTime": 1.0}, "0 1 2"),
    ],
)
def test_what_ends_an_sdf_model(output, settings, expected):
    parts = ramp(firingCountLimit=5), connect("ramp.output", "out.input")
    assert output(director("SDF", **settings), *parts) == expected


def test_any_actor_that_finishes_ends_the_model_after_that_iteration(output):
    parts = ramp("a", firingCountLimit=2), ramp(), connect("ramp.output", "out.input")
    assert output(director("SDF"), *parts) == "0 1"


def test_an_actor_is_fired_although_its_token_is_missing(output):
    assert (
        output(
            director("SDF"),
            sequence("flags", "{true, false, true}"),
            ramp(init=1),
            entity("zero", "actor.lib.Const", value=0),
            entity("switch", "actor.lib.BooleanSwitch"),
            entity("add", "actor.lib.AddSubtract"),
            connect("flags.output", "switch.control"),
            connect("ramp.output", "switch.input"),
            connect("switch.trueOutput", "add.plus"),
            connect("zero.output", "add.plus"),
            connect("add.output", "out.input"),
        )
        == "1 0 3"
    )


@pytest.mark.parametrize("outer", ["SDF", "PN"])
def test_a_delay_in_an_inner_sdf_primes_a_loop_outside_it(output, outer):
    inner = composite(
        "inner",
        director("SDF", iterations="AUTO"),
        port("in", "input"),
        port("late", "output"),
        entity("delay", LIB + "SampleDelay", initialOutputs="{10}"),
        connect("in", "delay.input"),
        connect("delay.output", "late"),
    )
    assert (
        output(
            director(outer),
            inner,
            ramp(firingCountLimit=3),
            entity("add", "actor.lib.AddSubtract"),
            connect("ramp.output", "add.plus"),
            connect("inner.late", "add.plus"),
            connect("add.output", "inner.in", "out.input"),
        )
        == "10 11 13"
    )


def test_a_rate_that_changes_brings_a_new_schedule(output):
    assert (
        output(
            director("SDF", iterations=4, allowRateChanges=True),
            '<property name="n" class="ptolemy.data.expr.Parameter" value="0"/>',
            ramp("source"),
            ramp(init=1),
            entity("set", "actor.lib.SetVariable", variableName="n"),
            connect("ramp.output", "set.input"),
            through(LIB + "Repeat", numberOfTimes="n"),
        )
        == "1 2 2 3 3 3"
    )


def test_rates_written_on_a_port_are_scheduled(output):
    inner = composite(
        "inner",
        director("PN"),
        port("in", "input", tokenConsumptionRate=3),
        port("all", "output", tokenProductionRate=3),
        entity("scale", "actor.lib.Scale", factor=2),
        connect("in", "scale.input"),
        connect("scale.output", "all"),
    )
    links = connect("ramp.output", "inner.in"), connect("inner.all", "out.input")
    assert output(director("SDF", iterations=1), ramp(), inner, *links) == "0 2 4"


def test_a_real_deadlock_ends_a_process_network_normally(output):
    assert (
        output(
            director("PN"),
            entity("stuck", "actor.lib.Scale"),
            connect("stuck.output", "stuck.input"),
            ramp(firingCountLimit=2),
            connect("ramp.output", "out.input"),
        )
        == "0 1"
    )


@pytest.mark.parametrize("domain", ["SDF", "PN"])
@pytest.mark.parametrize(
    ("kind", "parameters", "given", "expected"),
    [
        ("Repeat", {"blockSize": 2}, "{1, 2}", "1 2 1 2"),
        ("UpSample", {"factor": 3}, "{1.5}", "0.0 0.0 1.5"),
        ("UpSample", {"phase": 0}, "{1, 2}", "1 0 2 0"),
        ("DownSample", {}, "{1, 2, 3, 4}", "2 4"),
        ("DownSample", {"factor": 3, "phase": 2}, "{1, 2, 3}", "1"),
        ("FIR", {"taps": "{1, 10}"}, "{1, 2, 3}", "1 12 23"),
        ("FIR", {"taps": "{1, 10}", "decimation": 2}, "{1, 2, 3, 4}", "12 34"),
        ("FIR", {"taps": "{0.5}", "interpolation": 2}, "{1, 2}", "0.5 0.0 1.0 0.0"),
        ("SequenceToArray", {"arrayLength": 2}, "{1, 2, 3, 4}", "{1, 2} {3, 4}"),
        ("ArrayToSequence", {"arrayLength": 2}, "{{1, 2}}", "1 2"),
        ("MatrixSplit", {"columnSplit": "{1, 2}"}, "{[1, 2; 3, 4]}", "[1] [2, 0]"),
        ("MatrixJoin", {"rows": 2}, "{[1, 2], [3]}", "[1, 2; 3, 0]"),
    ],
)
def test_rate_changers(output, domain, kind, parameters, given, expected):
    parts = sequence("source", given), through(LIB + kind, **parameters)
    assert output(director(domain), *parts) == expected


def test_an_array_length_is_read_once_for_each_array(output):
    assert (
        output(
            director("PN"),
            ramp("source"),
            sequence("lengths", "{2, 1, 3}"),
            through(LIB + "SequenceToArray"),
            connect("lengths.output", "it.arrayLength"),
        )
        == "{0, 1} {2} {3, 4, 5}"
    )


def test_a_select_leaves_the_other_input_waiting(output):
    assert (
        output(
            director("PN"),
            ramp("a"),
            ramp("b", init=100),
            sequence("flags", "{true, false, false, true}"),
            entity("it", "actor.lib.BooleanSelect"),
            connect("a.output", "it.trueInput"),
            connect("b.output", "it.falseInput"),
            connect("flags.output", "it.control"),
            connect("it.output", "out.input"),
        )
        == "0 100 101 1"
    )


@pytest.mark.parametrize(("unique", "expected"), [(False, "1 2 2 3"), (True, "1 2 3")])
def test_an_ordered_merge_stops_with_either_input(output, unique, expected):
    assert expected == output(
        director("PN"),
        sequence("a", "{1, 2, 3}"),
        sequence("b", "{2, 9}"),
        entity("it", "actor.lib.OrderedMerge", eliminateDuplicates=unique),
        connect("a.output", "it.inputA"),
        connect("b.output", "it.inputB"),
        connect("it.output", "out.input"),
    )


def test_bad_settings_are_refused_by_name(output):
    with pytest.raises(pt.ModelError, match=r"model.xml:\d+.*vectorizationFactor"):
        output(director("SDF", vectorizationFactor=0))
    with pytest.raises(pt.ModelError, match=r"model.xml:\d+.*factor must be a whole number"):
        output(director("SDF"), ramp("source"), through(LIB + "DownSample", factor=0))


def test_of_unconnected_parts_the_last_in_the_file_fires_first(output):
    assert (
        output(
            director("SDF", iterations=2, allowDisconnectedGraphs=True),
            '<property name="n" class="ptolemy.data.expr.Parameter" value="0"/>',
            entity("a", "actor.lib.Const", value="n"),
            connect("a.output", "out.input"),
            entity("set", "actor.lib.SetVariable", variableName="n", delayed=False),
            ramp(init=5),
            connect("ramp.output", "set.input"),
        )
        == "5 6"
    )


def test_a_block_size_may_change_between_iterations(output):
    assert (
        output(
            director("SDF", iterations=2, allowRateChanges=True),
            '<property name="n" class="ptolemy.data.expr.Parameter" value="1"/>',
            entity("two", "actor.lib.Const", value=2),
            entity("set", "actor.lib.SetVariable", variableName="n"),
            connect("two.output", "set.input"),
            ramp("source"),
            ramp(init=100),
            through("actor.lib.Commutator", blockSize="n"),
            connect("ramp.output", "it.input"),
        )
        == "0 100 1 2 101 102"
    )


@pytest.mark.parametrize("nested", [False, True])
def test_under_de_a_delay_sends_its_initial_outputs_as_first_events(tmp_path, backend, nested):
    delay = entity("it", LIB + "SampleDelay", initialOutputs="{7, 8}")
    if nested:
        ports = port("input", "input"), port("output", "output")
        links = connect("input", "it.input"), connect("it.output", "output")
        delay = composite("it", director("SDF"), *ports, delay, *links)
    event = entity("event", "actor.lib.SingleEvent", time=1.0, value=9)
    links = connect("event.output", "it.input"), connect("it.output", "out.input")
    out = run(tmp_path, model(director("DE"), delay, event, recorder(), *links), backend)["out"]
    assert (out.values, out.times) == ([7, 8, 9], [0, 0, 1])


def test_a_merge_tells_where_each_token_came_from(tmp_path, backend):
    text = model(
        director("PN"),
        sequence("a", "{1, 2}"),
        sequence("b", "{10}"),
        entity("it", "domains.pn.kernel.NondeterministicMerge"),
        recorder(),
        recorder("origins"),
        connect("a.output", "it.input"),
        connect("b.output", "it.input"),
        connect("it.output", "out.input"),
        connect("it.channel", "origins.input"),
    )
    loaded = run(tmp_path, text, backend)
    pairs = zip(loaded["out"].values, loaded["origins"].values, strict=True)
    assert sorted(pairs) == [(1, 0), (2, 0), (10, 1)]
