"""The applications of the Ptolemy II design document, against what theory says of them."""

import bisect
import math
import statistics
import sys
from pathlib import Path

import pytest

import ptasync as pt
from ptasync import actors

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def record(model, port):
    recorder = model.add(actors.Recorder())
    model.connect(model[port], recorder.input)
    return recorder


def test_accelerometer_reads_the_mean_acceleration_of_each_second(backend, capsys):
    model = pt.load(EXAMPLES / "accelerometer.py")
    bits, beam = record(model, "digital.output"), record(model, "beam.output")
    pt.run(model, backend=backend)

    assert bits.times == [k / 50 for k in range(601)]
    assert set(bits.values) == {-1, 1}
    # Without the feedback the beam would bend by about 0.13.
    assert max(map(abs, beam.values)) < 0.005
    readings = [float(row.split()[2]) for row in capsys.readouterr().out.splitlines()]
    exact = [math.cos(t / 2) - math.cos((t + 1) / 2) for t in range(12)]
    assert readings == pytest.approx(exact, abs=0.06)  # one bit in 50 is worth 0.04


def test_thermostat_traces_a_triangle_wave(backend, capsys):
    model = pt.load(EXAMPLES / "thermostat.py")
    trace = record(model, "thermostat.temperature")
    pt.run(model, backend=backend)

    assert capsys.readouterr().out.splitlines() == [
        f"{k / 5:.6f} s  {'cooling' if k % 2 else 'heating'}" for k in range(1, 10)
    ]
    assert trace.times[-1] == 1.9
    assert trace.values == pytest.approx([0.2 - abs(t % 0.4 - 0.2) for t in trace.times], abs=1e-8)


def test_random_buses_double_the_wait(backend, capsys):
    model = pt.load(EXAMPLES / "inspection_paradox.py")
    passengers = record(model, "passengers.output")
    lines = {label: record(model, f"{label}.output") for label in ("regular", "poisson")}
    pt.run(model, backend=backend, seed=1)

    printed, means = capsys.readouterr().out.splitlines(), {}
    for label, buses in lines.items():
        times = buses.times
        waits = [
            times[bisect.bisect_left(times, t)] - t for t in passengers.times if t <= times[-1]
        ]
        means[label] = mean = statistics.fmean(waits)
        assert f"{label} buses: {len(waits)} passengers waited {mean:.3f} on average" in printed
    assert means["regular"] == pytest.approx(0.5, abs=0.02)
    assert means["poisson"] == pytest.approx(1.0, abs=0.15)
