from fractions import Fraction

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench, signal, stream


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF, pt.SR, pt.DE])
def test_the_streams_are_the_same_under_every_director(backend, kind):
    assert stream(backend, kind(), actors.Repeat(3), input="ab") == list("aaabbb")
    assert stream(backend, kind(), actors.UpSample(3), input=[1, 2]) == [1, 0, 0, 2, 0, 0]
    assert stream(backend, kind(), actors.DownSample(3), input=range(9)) == [0, 3, 6]
    assert stream(backend, kind(), actors.Identity(), input=[1, None]) == [1, None]


def test_zeros_have_the_type_of_the_token(backend):
    tokens = [np.inf, Fraction(1, 2), np.ones(2)]
    zeros = stream(backend, pt.SDF(), actors.UpSample(2), input=tokens)[1::2]
    assert list(map(repr, zeros)) == ["0.0", "Fraction(0, 1)", "array([0., 0.])"]


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF, pt.SR, pt.DE])
def test_an_incomplete_group_gives_nothing(backend, kind):
    assert stream(backend, kind(), actors.DownSample(3), input=range(8)) == [0, 3]


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_down_sample_counts_tokens_and_not_ticks(backend, kind):
    assert signal(backend, kind, actors.DownSample(2), input=[1, _, 2, 3, 4]) == [_, _, 1, _, 3]


def test_repeated_events_take_successive_microsteps(backend):
    model, sink = bench(pt.DE(), actors.Repeat(2), input="ab")
    pt.run(model, backend=backend)
    assert sink.events == [(0, 0, "a"), (0, 1, "a"), (1, 0, "b"), (1, 1, "b")]


@pytest.mark.parametrize("make", [actors.Repeat, actors.UpSample, actors.DownSample])
@pytest.mark.parametrize("factor", [0, 1.5])
def test_a_bad_factor_is_refused(make, factor):
    with pytest.raises(pt.ModelError, match="whole number of at least 1"):
        pt.check(bench(pt.SDF(), make(factor), input=[1])[0])
