import math

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.ct.models import block, falling, pipeline, record

AROUND = [pt.CT(), pt.DE()]


@pytest.mark.parametrize("solver", ["RK45", "BDF"])
def test_an_input_cuts_a_nested_step_short(solver, backend):
    plant = block(
        "plant",
        pt.CT(solver, max_step=50),
        actors.ZeroOrderHold(1.0),
        actors.TransferFunction([1], [1, 1]),
    )
    model, seen = pipeline(pt.DE(), actors.Clock(99, 0.0, offset=0.777), plant)
    pt.run(model, until=2, backend=backend)
    peak = 1 - math.exp(-0.777)
    assert dict(zip(seen.times, seen.values, strict=True))[0.777] == pytest.approx(peak, rel=2e-5)
    assert seen.times[-1] == 2 and seen.times == sorted(seen.times)
    assert seen.values[-1] == pytest.approx(peak * math.exp(0.777 - 2), rel=2e-5)


def test_a_planned_crossing_is_dropped_when_an_input_changes_the_course(backend):
    stages = actors.ZeroOrderHold(1.0), actors.Integrator(), actors.LevelCrossing(1)
    tank = block("tank", pt.CT(max_step=50), *stages)
    model, seen = pipeline(pt.DE(), actors.Clock(99, 0.1, offset=0.9), tank)
    pt.run(model, until=5, backend=backend)
    assert seen.times == pytest.approx([1.9], abs=1e-8)


def test_a_nested_ct_is_integrated_by_the_outer_solver_within_its_max_step(backend):
    inner, gain = block("inner", pt.CT(max_step=0.01), actors.Integrator(1.0)), actors.Scale(-1)
    model, seen = pipeline(pt.CT(), inner, gain)
    model.connect(gain.output, inner.input)
    pt.run(model, until=1, backend=backend)
    assert seen.values[-1] == pytest.approx(-1 / math.e, rel=1e-9)
    assert len(seen.values) > 100


@pytest.mark.parametrize("around", AROUND)
def test_a_modal_ball_bounces_and_comes_to_rest(around, backend):
    flight = pt.Composite("flight", pt.CT())
    speed, position = falling(flight)
    flight.connect(position.output, flight.add_output("output"))
    flight.connect(speed.output, flight.add_output("velocity"))
    ball = pt.Modal("ball")
    y, v, bump = ball.add_output("output"), ball.add_output("velocity"), ball.add_output("bump")
    flying, resting = ball.state("flying", flight), ball.state("resting")
    flying.to(
        flying,
        lambda: y.value <= 0 and v.value < -1e-3,
        emit={bump: True},
        assign={"flying.speed.state": lambda: -0.7 * v.value, "flying.position.state": 0.0},
        history=True,
    )
    flying.to(resting, lambda: y.value <= 0 and -1e-3 <= v.value < 0, emit={bump: False})
    model, heights = pipeline(around, ball)
    bumps = record(model, bump)
    pt.run(model, until=4, backend=backend)
    assert bumps.times[0] == pytest.approx(0.451524, abs=1e-6)
    assert (ball.mode, bumps.times[-1]) == ("resting", pytest.approx(2.559, abs=2e-3))
    assert min(heights.values) > -1e-9


@pytest.mark.parametrize("around", AROUND)
def test_a_thermostat_switches_where_its_guards_become_true(around, backend):
    def mode(name, target):
        refinement = pt.Composite(name, pt.CT(rtol=1e-8))
        room = refinement.add(actors.ODE(lambda t, x: target - x, 18.0), name="room")
        refinement.connect(room.output, refinement.add_output("output"))
        return refinement

    machine = pt.Modal("thermostat")
    x, switched = machine.add_output("output"), machine.add_output("switched")
    on, off = machine.state("on", mode("on", 30)), machine.state("off", mode("off", 10))
    on.to(
        off, lambda: x.value >= 22, emit={switched: 0}, assign={"off.room.state": lambda: x.value}
    )
    off.to(on, lambda: x.value <= 18, emit={switched: 1}, assign={"on.room.state": lambda: x.value})
    model, _ = pipeline(around, machine)
    switches = record(model, switched)
    pt.run(model, until=2, backend=backend)
    assert switches.times == pytest.approx([k * math.log(1.5) for k in (1, 2, 3, 4)], abs=1e-5)


@pytest.mark.parametrize("around", AROUND)
@pytest.mark.parametrize("preemptive", [False, True])
def test_a_suspended_mode_goes_on_from_where_it_was_left(around, preemptive, backend):
    ramp = block("ramp", pt.CT(max_step=50), actors.Const(1.0), actors.Integrator(), fed=False)
    machine = pt.Modal("machine")
    toggle = machine.add_input("input")
    machine.add_output("output")
    running, paused = machine.state("running", ramp), machine.state("paused")
    running.to(paused, toggle, preemptive=preemptive)
    paused.to(running, toggle, history=True)
    model, seen = pipeline(around, actors.Clock(2, offset=1.3, limit=2), machine)
    pt.run(model, until=5, backend=backend)
    assert (seen.times[-1], seen.values[-1]) == (5, pytest.approx(3))


def test_a_machine_that_only_sees_events_lets_the_run_end(backend):
    machine = pt.Modal("machine")
    toggle = machine.add_input("input")
    machine.add_output("output")
    same, opposite = machine.state("a", actors.Scale(1)), machine.state("b", actors.Scale(-1))
    same.to(opposite, toggle)
    opposite.to(same, toggle)
    model, seen = pipeline(pt.CT(max_step=1), actors.Clock(1, limit=3), machine)
    assert pt.run(model, iterations=100, backend=backend).reason == "finished"
    assert seen.values == [1, -1, 1]


@pytest.mark.parametrize("around", [*AROUND, pt.PN(), pt.SR()])
def test_a_run_that_is_cut_off_while_integrating_ends_at_its_limit(around, backend):
    ramp = block("ramp", pt.CT(max_step=1), actors.Const(1.0), actors.Integrator(), fed=False)
    model, seen = pipeline(around, ramp)
    result = pt.run(model, until=5, backend=backend)
    assert (result.reason, result.time, seen.values[-1]) == ("limit", 5, pytest.approx(5))


def test_a_nested_source_finishes_with_its_last_event(backend):
    model, seen = pipeline(pt.SR(), block("source", pt.CT(), actors.Clock(1, limit=3), fed=False))
    assert pt.run(model, backend=backend).reason == "finished"
    assert seen.times == [0, 1, 2]
