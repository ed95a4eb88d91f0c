import math
import statistics
from fractions import Fraction
from itertools import pairwise

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.kernel.time import Cadence, Resolution
from tests.directors.clocked import Events, events, line


def test_a_clock_does_not_drift(backend):
    trace = events(backend, pt.DE(), actors.Clock(0.1, offset=0.05, limit=2000))
    assert [time for time, _, _ in trace] == [(2 * k + 1) / 20 for k in range(2000)]


def test_a_cadence_is_exact_at_the_millionth_tick():
    resolution = Resolution(1e-10)
    ticks = Cadence(resolution, 0, 0.1, 0.05)
    for k in [*range(0, 10**6, 997), 10**6]:
        assert resolution.seconds(ticks[k]) == (2 * k + 1) / 20


def test_a_server_takes_one_token_at_a_time(backend):
    trace = events(backend, pt.DE(), Events({0: "ab", 1: "c", 9: "d"}), actors.Server(2))
    assert trace == [(2, 0, "a"), (4, 0, "b"), (6, 0, "c"), (11, 0, "d")]


def test_a_delay_of_zero_is_one_microstep(backend):
    trace = events(backend, pt.DE(), Events({1: "ab"}), actors.TimeDelay(0))
    assert trace == [(1, 1, "a"), (1, 2, "b")]


def test_a_delay_takes_a_token_as_it_gives_one(backend):
    trace = events(backend, pt.DE(), actors.Clock(0.1, limit=3), actors.TimeDelay(0.1))
    assert trace == [(0.1, 0, 1), (0.2, 0, 1), (0.3, 0, 1)]


@pytest.mark.parametrize(
    ("make", "name", "times"),
    [
        (lambda: [actors.Clock(2, limit=4)], "period", [0, 2, 2.5, 3]),
        (lambda: [actors.Clock(2, limit=3), actors.TimeDelay(3)], "delay", [3, 3, 4.5]),
        (lambda: [actors.Clock(2, limit=3), actors.Server(3)], "service_time", [3, 3.5, 4.5]),
    ],
)
def test_a_duration_can_be_changed_during_a_run(backend, make, name, times):
    stages = make()
    model, sink = line(pt.DE(), *stages)
    change = actors.Map(lambda value: setattr(stages[-1], name, value))
    model.chain(model.add(Events({1: [0.5]})), model.add(change))
    pt.run(model, backend=backend)
    assert sink.times == times


def test_poisson_gaps_follow_the_seed_and_the_mean(backend):
    def times(seed):
        trace = events(backend, pt.DE(), actors.PoissonClock(0.5), iterations=2000, seed=seed)
        return [time for time, _, _ in trace]

    first = times(1)
    gaps = [b - a for a, b in pairwise(first)]
    assert first[0] == 0
    assert first == times(1) != times(2)
    assert statistics.mean(gaps) == pytest.approx(0.5, rel=0.1)
    assert statistics.stdev(gaps) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: [actors.Clock(0)], "period must be"),
        (lambda: [actors.Clock(Fraction(1, 10**12))], "at least the time resolution"),
        (lambda: [actors.Clock(1, offset=-1)], "offset must be"),
        (lambda: [actors.PoissonClock(math.inf)], "mean must be"),
        (lambda: [actors.Clock(1), actors.TimeDelay(math.nan)], "delay must be"),
        (lambda: [actors.Clock(1), actors.Server("1")], "service_time must be"),
    ],
)
def test_wrong_durations_are_refused(make, said):
    with pytest.raises(pt.ModelError, match=said):
        pt.check(line(pt.DE(), *make())[0])
