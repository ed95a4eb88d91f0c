"""The models of the papers' figures, against the papers' results and closed forms."""

import itertools
import math
import runpy
import statistics
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ptasync as pt
from ptasync import actors, cli

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def record(backend):
    """Run an example, and return a recorder for each of the ports named."""

    def run(name, *ports, **settings):
        model = pt.load(EXAMPLES / f"{name}.py")
        recorders = [model.add(actors.Recorder()) for _ in ports]
        for port, recorder in zip(ports, recorders, strict=True):
            model.connect(model[port], recorder.input)
        pt.run(model, backend=backend, seed=1, **settings)
        return recorders

    return run


def times_of(value, recorder):
    return [time for time, _, seen in recorder.events if seen == value]


def test_the_and_loop_is_false(record):
    [gate] = record("and_loop", "gate.output")
    assert gate.values == [False] * 3


def test_the_and_loop_with_a_true_input_has_no_meaning(backend):
    model = pt.load(EXAMPLES / "and_loop.py")
    model["constant"].value = True
    with pytest.raises(pt.CausalityError, match=r"gate\.output"):
        pt.run(model, backend=backend)


def test_the_two_clocks_meet_at_0_and_3(record):
    [total] = record("two_clocks", "add.output")
    assert times_of(0.8, total) == [0, 3]
    assert times_of(0.5, total) == [0.6, 1.2, 1.8, 2.4, 3.6, 4.2, 4.8]
    assert times_of(0.3, total) == [1, 2, 4, 5]


def test_lorenz_follows_scipy(record):
    def slope(_, point):
        x, y, z = point
        return [10 * (y - x), (25 - z) * x - y, x * y - 2 * z]

    [samples] = record("lorenz", "sample.output", until=3)
    assert samples.times == [k / 2 for k in range(7)]
    exact = solve_ivp(slope, (0, 3), [1, 1, 1], "DOP853", samples.times, rtol=1e-11, atol=1e-11)
    assert np.array(samples.values) == pytest.approx(exact.y.T, abs=5e-3)


def test_the_helicopter_loses_15_percent_of_its_spin_each_period(record):
    [spin] = record("helicopter", "helicopter.output")
    assert spin.times == [k / 10 for k in range(51)]
    assert spin.values == pytest.approx([2 * 0.85**k for k in range(51)])


def test_the_non_strict_machine_concludes_absence(record):
    y, finding = record("non_strict_machine", "machine.y", "machine.finding")
    assert (y.values, finding.values) == ([], ["x is absent"])


def test_the_non_strict_machine_does_not_guess_at_presence(record):
    with pytest.raises(pt.CausalityError, match=r"machine\.y"):
        record("non_strict_machine", iterations=2)


def test_time_stands_still_in_an_inactive_mode(record):
    [output] = record("timed_modes", "modes.output")
    assert times_of(1, output) == [0, 3.5, 4.5, 8, 9]
    assert output.events[:2] == [(0, 0, 1), (0, 1, 2)]
    assert all(time % 5 <= 2.5 for time in times_of(2, output))


def test_a_preempted_tick_comes_when_its_mode_is_back(record):
    [output] = record("timed_modes_preemptive", "modes.output")
    assert times_of(1, output) == [2.5, 3.5, 4.5, 8, 9]
    assert output.events[0] == (0, 1, 2)


def test_the_thermostat_has_hysteresis_except_after_a_fault(record):
    ports = "room.temperature", "thermostat.heat", "faults.output"
    temperatures, heats, faults = (
        recorder.values for recorder in record("faulty_thermostat", *ports, iterations=1000)
    )
    normal_is_heating, faulty_steps, gave_up_early = True, 0, False
    for temperature, heat, fault in zip(temperatures, heats, faults, strict=True):
        if faulty_steps:
            faulty_steps -= 1
            gave_up_early |= heat < 0 and temperature < 18
            continue
        normal_is_heating = temperature < 22 if normal_is_heating else temperature <= 18
        assert heat == (0.1 if normal_is_heating else -0.05)
        faulty_steps = 11 * fault
    assert gave_up_early
    assert temperatures[0] == 15 and max(temperatures) >= 22
    noise = np.diff(temperatures) - heats[:-1]
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.2), abs=0.02)


def test_the_guarded_count_takes_a_number_only_when_ready(record):
    count, ready = record("guarded_count", "counter.output", "counter.ready")
    assert count.values == [1, 0, 5, 4, 3, 2, 1, 0, 3, 2, 1, 0, 2, 1, 0]
    assert [tick for tick, is_ready in enumerate(ready.values) if is_ready][:5] == [0, 2, 8, 12, 15]


def test_the_sine_is_noisy_after_every_other_switch(record):
    signal, switches = record("noisy_sine", "signal.output", "switches.output", until=40)
    assert signal.times == [k / 10 for k in range(401)]
    errors = {False: [], True: []}
    for time, _, value in signal.events:
        noisy = sum(switch < time for switch in switches.times) % 2 == 1
        errors[noisy].append(value - math.sin(math.pi * time))
    assert max(map(abs, errors[False])) < 1e-12
    assert min(map(abs, errors[True])) > 1e-9
    assert statistics.stdev(errors[True]) == pytest.approx(0.2, abs=0.04)


def test_each_job_takes_its_size_over_its_rate(record):
    sizes, rates, done = record(
        "job_server", "client.size", "client.rate", "server.done", until=500
    )
    assert sizes.values == [1, 2, 3, 4, 5]
    durations = [size / rate for size, rate in zip(sizes.values, rates.values, strict=True)]
    assert done.times == pytest.approx(list(itertools.accumulate(durations)), abs=1e-8)


def test_the_ball_bounces_ever_lower_and_comes_to_rest(record):
    impacts, height = record("bouncing_ball", "ball.impact", "ball.height")
    speeds = [math.sqrt(2 * 9.81) * 0.7**k for k in range(18)]  # the next is below 0.01
    flights = [speeds[0] / 9.81, *(2 * speed / 9.81 for speed in speeds[1:])]
    assert impacts.values == pytest.approx(speeds, abs=1e-6)
    assert impacts.times == pytest.approx(list(itertools.accumulate(flights)), abs=1e-6)
    assert min(height.values) > -1e-9
    assert (height.times[-1], height.values[-1]) == (3, 0)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("and_loop", "False"),
        ("two_clocks", "3.0 s  0.8"),
        ("lorenz", "10.0 s"),
        ("helicopter", "0.2 s  1.4450"),
        ("non_strict_machine", "x is absent"),
        ("timed_modes", "3.500 s  1"),
        ("timed_modes_preemptive", "2.500 s  1"),
        ("faulty_thermostat", "15.00 heating"),
        ("guarded_count", "5\n4\n3\n"),
        ("noisy_sine", "10.0 s"),
        ("job_server", "done: size 5"),
        ("bouncing_ball", "0.451524 s  4.429 m/s"),
    ],
)
def test_the_script_and_the_command_print_the_same(name, printed, backend, capsys):
    path = str(EXAMPLES / f"{name}.py")
    runpy.run_path(path, run_name="__main__")
    as_script = capsys.readouterr().out
    assert printed in as_script
    assert cli.main(["run", path, "--seed", "1", "--backend", backend]) == 0
    assert capsys.readouterr().out == as_script
