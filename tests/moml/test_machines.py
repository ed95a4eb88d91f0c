"""FSMActor and ModalModel, as Ptolemy II runs them."""

import pytest

import ptasync as pt
from ptasync import actors
from tests.moml.writing import (
    composite,
    connect,
    director,
    element,
    entity,
    link,
    load,
    model,
    parameter,
    port,
    recorder,
    run,
)

MODAL = "domains.modal"
PORTS = [port("in", "input"), port("out", "output")]


def text(name, value):
    return parameter(name, value, "kernel.util.StringAttribute")


def state(name, refinement="", **flags):
    return entity(name, f"{MODAL}.kernel.State", text("refinementName", refinement), **flags)


def arc(source, target, guard="", outputs="", sets="", refinement="", **flags):
    name = f"{source}_{target}_{len(guard)}_{len(outputs)}"
    inside = [
        text("guardExpression", guard),
        parameter("outputActions", outputs, f"{MODAL}.kernel.OutputActionsAttribute"),
        parameter("setActions", sets, f"{MODAL}.kernel.CommitActionsAttribute"),
        text("refinementName", refinement),
        *(parameter(flag, value) for flag, value in flags.items()),
    ]
    relation = element("relation", *inside, name=name, class_=f"ptolemy.{MODAL}.kernel.Transition")
    links = link(f"{source}.outgoingPort", name), link(f"{target}.incomingPort", name)
    return "\n".join([relation, *links])


def fsm(*chart, ports=PORTS, **parameters):
    return entity("m", f"{MODAL}.kernel.FSMActor", *ports, *chart, **parameters)


def modal(chart, *refinements, name="m", kind=None, ports=PORTS):
    controller = entity("_Controller", f"{MODAL}.modal.ModalController", *chart)
    chosen = [parameter("directorClass", f"ptolemy.{kind}", "data.expr.StringParameter")]
    inside = [*ports, *(chosen if kind else []), controller, *refinements]
    return entity(name, f"{MODAL}.modal.ModalModel", *inside)


def refinement(name, actor, domain="SDF", reads=None, **parameters):
    wires = [connect("a.output", "out"), *([connect("in", f"a.{reads}")] if reads else [])]
    inside = [director(domain), *PORTS, entity("a", actor, **parameters), *wires]
    return entity(name, f"{MODAL}.modal.Refinement", *inside)


def around(machine, domain="SDF", *more, source="actor.lib.Ramp", **settings):
    wires = [connect("m.out", "out.input")]
    if source:
        wires += [entity("source", source), connect("source.output", "m.in")]
    return model(director(domain, **settings), machine, recorder(), *wires, *more)


@pytest.fixture
def out(tmp_path, backend):
    return lambda *args, **settings: run(tmp_path, around(*args, **settings), backend)["out"]


def test_set_actions_run_in_order_and_are_undone_for_the_next_run(tmp_path, backend):
    machine = fsm(state("a"), arc("a", "a", "", "out = in + y", "x = x + 1; y = 10 * x"), x=0, y=0)
    loaded = load(tmp_path, around(machine, iterations=3))
    for _ in range(2):
        pt.run(loaded, backend=backend)
        assert loaded["out"].values == [0, 11, 22]


def test_an_output_has_the_least_type_of_all_that_is_sent_on_it(out):
    machine = fsm(
        state("a"), state("b"), arc("a", "b", "", "out = 1"), arc("b", "a", "", "out = .5")
    )
    assert list(map(repr, out(machine, iterations=2).values)) == ["1.0", "0.5"]


def test_a_guard_names_the_channels_of_a_multiport(out):
    ports = [port("in", "input", "multiport"), port("out", "output")]
    machine = fsm(state("a"), arc("a", "a", "in_1_isPresent", "out = in_1 - in_0"), ports=ports)
    second = entity("ten", "actor.lib.Const", value=10), connect("ten.output", "m.in")
    assert out(machine, "SDF", *second, iterations=3).values == [10, 9, 8]


def test_a_final_state_named_in_the_old_way_ends_the_model(out):
    names = text("initialStateName", "b"), text("finalStateNames", "c, a")
    machine = fsm(*names, state("a"), state("b"), state("c"), arc("b", "c", "", "out = 7"))
    assert out(machine, iterations=5).values == [7]


def test_under_de_a_new_state_reacts_a_microstep_later_and_timeouts_wake_it(out):
    chart = [arc("a", "b", "timeout(1.5)", "out = 1"), arc("b", "a", "", "out = 2")]
    events = out(fsm(state("a"), state("b"), *chart), "DE", source=None, stopTime=3).events
    assert events == [(1.5, 1, 1), (1.5, 2, 2), (3, 1, 1), (3, 2, 2)]


def test_probabilities_of_one_state_share_the_unit_interval(out):
    chart = [
        arc("a", "a", "probability(0.25)", "out = 1"),
        arc("a", "a", "probability(.75)", "out=0"),
    ]
    values = out(fsm(state("a"), *chart, seed="3L"), iterations=400).values
    assert len(values) == 400
    assert 70 < sum(values) < 130


@pytest.mark.parametrize(
    ("version", "flags", "expected"),
    [
        ("9.0.devel", {}, [0, 1, 2, 3]),
        ("9.0.devel", {"reset": True}, [0, 1, 0, 1]),
        ("10.0.devel", {}, [0, 1, 0, 1]),
        ("10.0.devel", {"reset": False}, [0, 1, 0, 1]),
        ("10.0.devel", {"history": True}, [0, 1, 2, 3]),
    ],
)
def test_old_files_keep_history_by_default(out, version, flags, expected):
    chart = [state("a", "r"), arc("a", "a", "in % 2 == 1", **flags)]
    made = parameter("_createdBy", version, "kernel.attributes.VersionAttribute")
    machine = modal(chart, refinement("r", "actor.lib.Ramp"))
    assert out(machine, "SDF", made, iterations=4).values == expected


def test_a_shared_refinement_is_reset_with_the_parameters_just_set(out):
    chart = [state("a", "r"), state("b", "r"), arc("a", "b", "out == 1", "", "r.a.init = out + 9")]
    assert out(modal(chart, refinement("r", "actor.lib.Ramp")), iterations=4).values == [
        0,
        1,
        10,
        11,
    ]


def test_later_refinements_and_those_of_transitions_override_earlier_ones(out):
    constants = [refinement(f"r{n}", "actor.lib.Const", value=n) for n in (1, 2, 3)]
    chart = [state("a", "r1, r2"), arc("a", "a", "in == 1", refinement="r3")]
    assert out(modal(chart, *constants), iterations=3).values == [2, 3, 2]


def test_a_state_that_is_passed_through_fires_its_refinement(out):
    chart = [
        state("a"),
        state("b", "r"),
        arc("a", "b"),
        arc("b", "a", immediate=True, history=True),
    ]
    machine = modal(chart, refinement("r", "actor.lib.Ramp", init=5))
    assert out(machine, iterations=2).values == [5, 5]


def test_a_machine_may_end_and_be_left_in_one_reaction(out):
    inner = modal([state("x"), state("y", isFinalState=True), arc("x", "y", "in == 1")], name="r")
    chart = [state("a", "r"), state("b"), arc("a", "b", "", "out = in", termination=True)]
    assert out(modal(chart, inner), "SR", iterations=4).values == [1]


def test_an_error_transition_sees_the_message(out):
    thrower = entity(
        "r",
        f"{MODAL}.modal.Refinement",
        director("SDF"),
        entity("yes", "actor.lib.Const", value=True),
        entity("throw", "actor.lib.ThrowException", message="Oh no."),
        connect("yes.output", "throw.input"),
    )
    chart = [state("a", "r"), state("b"), arc("a", "b", "", "out = errorMessage", error=True)]
    assert out(modal(chart, thrower), "SR", iterations=2).values == ["Oh no.\n  in .top.m.r.throw"]


def test_an_opening_output_primes_a_dataflow_loop(tmp_path, backend):
    chart = [arc("a", "b", "", "out = 1", immediate=True), arc("b", "b", "", "out = 2 * in")]
    loop = connect("m.out", "m.in", "out.input")
    looped = model(
        director("SDF", iterations=3), fsm(state("a"), state("b"), *chart), recorder(), loop
    )
    assert run(tmp_path, looped, backend)["out"].values == [1, 2, 4]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (f"{MODAL}.kernel.MultirateFSMDirector", [0, 0, 0, -1, -2, -3]),
        ("domains.hdf.kernel.HDFFSMDirector", [0, 0, 0, 1, 1, 1, -2, -3]),
    ],
)
def test_a_multirate_model_has_the_rates_of_its_refinement(out, kind, expected):
    thrice = refinement("r", "domains.sdf.lib.Repeat", reads="input", numberOfTimes=3)
    negate = refinement("s", "actor.lib.Scale", reads="input", factor=-1)
    machine = modal([state("a", "r"), state("b", "s"), arc("a", "b")], thrice, negate, kind=kind)
    assert out(machine, iterations=2, vectorizationFactor=2).values == expected


def test_a_non_strict_model_reads_only_the_inputs_that_it_refers_to(out):
    chart = [state("a"), state("b"), state("c", isFinalState=True)]
    chart += [arc("a", "b", "", "out = 9"), arc("b", "c", "in == 1", "out = in")]
    assert out(modal(chart, kind=f"{MODAL}.kernel.NonStrictFSMDirector"), "PN").values == [9, 1]


def test_an_ordinary_composite_with_an_fsm_director_is_joined_by_its_links(out):
    chart = [state("a", "r"), arc("a", "a", "", "y = x + heard", history=True)]
    ports = [port("x", "input"), port("heard", "input"), port("y", "output")]
    wired = composite(
        "m",
        director(f"{MODAL}.kernel.FSMDirector", text("controllerName", "c")),
        *PORTS,
        entity("c", f"{MODAL}.kernel.FSMActor", *ports, *chart),
        refinement("r", "actor.lib.Scale", reads="input", factor=10),
        connect("in", "c.x", "r.in"),
        connect("r.out", "c.heard"),
        connect("c.y", "out"),
    )
    assert out(wired, iterations=3).values == [0, 11, 22]


def test_an_fsm_actor_under_dataflow_sends_every_token_of_a_reaction(out):
    chart = [arc("a", "b", "", "out = in"), arc("b", "a", "", "out = -in", immediate=True)]
    ports = [port("in", "input"), port("out", "output", tokenProductionRate=2)]
    machine = fsm(state("a"), state("b"), *chart, ports=ports)
    assert out(machine, iterations=2).values == [0, 0, 1, -1]


def test_a_parameter_named_timeout_hides_the_function_and_a_nil_guard_is_false(out):
    chart = [arc("a", "a", "in < timeout", "out = in"), arc("a", "a", "nil", "out = 9")]
    assert out(fsm(state("a"), *chart, timeout=2), "SR", iterations=4).values == [0, 1]


def test_widths_pass_through_a_modal_model_to_its_refinement(out):
    ports = [port("in", "input", "multiport"), port("out", "output")]
    inside = [director("SDF"), port("in"), port("out"), entity("sum", "actor.lib.AddSubtract")]
    wires = connect("in", "sum.plus"), connect("sum.output", "out")
    adder = entity("r", f"{MODAL}.modal.Refinement", *inside, *wires)
    second = entity("ten", "actor.lib.Const", value=10), connect("ten.output", "m.in")
    machine = modal([state("a", "r")], adder, ports=ports)
    assert out(machine, "SDF", *second, iterations=2).values == [10, 11]


@pytest.mark.parametrize("guard", ["in >= 0.7", "in == 0.7"])
def test_under_a_solver_a_guard_is_located_in_time(tmp_path, backend, guard):
    chart = [state("a"), state("b"), arc("a", "b", guard, "out = in")]
    hybrid = around(modal(chart), "Continuous", source="actor.lib.CurrentTime", stopTime=2)
    assert run(tmp_path, hybrid, backend)["out"].times == [pytest.approx(0.7, abs=1e-3)]


def test_a_machine_can_be_the_whole_model(tmp_path, backend):
    chart = [state("a"), state("b", isFinalState=True), arc("a", "b", "timeout(2.5)")]
    result = pt.run(load(tmp_path, modal(chart, ports=[])), backend=backend)
    assert (result.reason, result.time) == ("finished", 2.5)


def test_a_python_model_that_holds_a_loaded_machine_takes_no_checkpoints(tmp_path):
    machine = load(tmp_path, fsm(state("a"), arc("a", "a", "", "out = x", "x = x + 1"), x=0))
    top = pt.Composite("top", pt.SR())
    top.connect(top.add(machine).out, top.add(actors.Recorder()).input)
    with pytest.raises(pt.ModelError, match="FSMDirector, cannot save its state"):
        pt.run(top, iterations=3, checkpoint=tmp_path / "saved")


def test_a_termination_guard_sees_the_last_output_whatever_was_tried_before_it(out):
    chart = [state("a", "r"), state("b"), state("c"), arc("b", "b", "", "out = 9")]
    chart += [arc("a", "c", "false", preemptive=True), arc("a", "b", "out == 1", termination=True)]
    machine = modal(chart, refinement("r", "actor.lib.Ramp", firingCountLimit=2))
    assert out(machine, "SR", iterations=3).values == [0, 1, 9]


def test_under_de_a_transition_chosen_after_the_firing_sends_a_microstep_later(out):
    chart = [state("a", "r"), state("b"), arc("a", "b", "", "out = 9", termination=True)]
    machine = modal(chart, refinement("r", "actor.lib.Ramp", firingCountLimit=1))
    events = out(machine, "DE", source="actor.lib.DiscreteClock", stopTime=2).events
    assert events == [(0, 1, 0), (0, 2, 9)]


def test_a_non_strict_model_reads_the_inputs_of_a_refinement_only_when_it_fires(out):
    chart = [state("a"), state("b", "r"), state("c", isFinalState=True)]
    chart += [arc("a", "b", "", "out = 9"), arc("b", "c", "out == 20")]
    tenfold = refinement("r", "actor.lib.Scale", reads="input", factor=10)
    machine = modal(chart, tenfold, kind=f"{MODAL}.kernel.NonStrictFSMDirector")
    assert out(machine, "PN").values == [9, 0, 10, 20]


def test_a_guard_is_located_by_the_solver_of_the_refinement(out):
    inside = [director("Continuous"), *PORTS, entity("t", "actor.lib.CurrentTime")]
    timer = entity("r", f"{MODAL}.modal.Refinement", *inside, connect("t.output", "out"))
    chart = [state("a", "r"), state("b"), arc("a", "b", "out >= 0.7")]
    machine = modal(chart, timer, kind="domains.continuous.kernel.HybridModalDirector")
    assert 0.7 <= out(machine, "DE", source=None, stopTime=5).times[-1] < 2


def in_a_loop(machine, **settings):
    return model(director("SR", **settings), machine, connect("m.out", "m.in"))


def test_an_inner_machine_is_asked_what_it_could_write_before_a_preemptive_guard_is_known(
    tmp_path, backend
):
    inner = modal([state("x"), arc("x", "x", "false", "out = 1")], name="r")
    chart = [state("a", "r"), state("b"), state("c")]
    chart += [arc("a", "b", "in_isPresent", preemptive=True), arc("a", "c")]
    assert run(tmp_path, in_a_loop(modal(chart, inner), iterations=1), backend)["m"].mode == "c"


def test_an_output_stays_unknown_while_an_inner_machine_may_yet_end(tmp_path, backend):
    chart = [state("x"), state("y", isFinalState=True), arc("x", "y", "!in_isPresent")]
    outer = [state("a", "r"), state("b"), arc("a", "b", "", "out = 1", termination=True)]
    with pytest.raises(pt.CausalityError, match=r"m\.out -> m\.in"):
        run(tmp_path, in_a_loop(modal(outer, modal(chart, name="r")), iterations=1), backend)


@pytest.mark.parametrize(
    ("chart", "message"),
    [
        ([], "has no state"),
        ([state("a", "missing")], "has no refinement 'missing'"),
        ([state("a"), arc("a", "a", "1 +")], "guardExpression"),
        ([state("a"), arc("a", "a", "", "uot = 1")], "no output 'uot'"),
        ([state("a"), arc("a", "a", "", "", "x = 1")], "no parameter 'x'"),
    ],
)
def test_a_faulty_chart_is_refused_with_its_line(tmp_path, chart, message):
    with pytest.raises(pt.ModelError, match=rf"model\.xml.*\d+.*{message}"):
        load(tmp_path, around(fsm(*chart)))
