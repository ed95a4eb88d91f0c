import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench, signal, stream

KINDS = [pt.PN, pt.SDF, pt.SR, pt.DE]


def lanes(backend, director, actor, **streams):
    model, *sinks = bench(director, actor, ("output", "output"), **streams)
    pt.run(model, backend=backend)
    return ["".join(sink.values) for sink in sinks]


@pytest.mark.parametrize("kind", KINDS)
def test_lanes_are_taken_and_given_in_turn(backend, kind):
    assert stream(backend, kind(), actors.Commutator(2), input=("abcd", "wxyz")) == list("abwxcdyz")
    assert lanes(backend, kind(), actors.Distributor(2), input="abwxcdyz") == ["abcd", "wxyz"]


@pytest.mark.parametrize("kind", KINDS)
def test_control_picks_the_lane(backend, kind):
    control = [1, 0, 1]
    picked = stream(backend, kind(), actors.Multiplexer(), input=("abc", "xyz"), control=control)
    assert picked == list("xbz")
    parts = lanes(backend, kind(), actors.Demultiplexer(), input="abc", control=control)
    assert parts == ["b", "ac"]


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_the_latest_control_holds(backend, kind):
    got = signal(backend, kind, actors.Multiplexer(), input=("abc", "xyz"), control=[_, 1, _])
    assert got == [_, "y", "z"]


@pytest.mark.parametrize("index", [-1, 2])
def test_a_lane_that_is_not_there_is_an_error(backend, index):
    with pytest.raises(pt.ActorError, match=f"control is {index}, but input has 2"):
        stream(backend, pt.SDF(), actors.Multiplexer(), input=("a", "x"), control=[index])


def test_an_ordered_merge_is_stable_and_outlives_a_lane(backend):
    streams = ("aCe", "AbcXyz", "")
    merged = stream(backend, pt.PN(), actors.OrderedMerge(key=str.lower), input=streams)
    assert "".join(merged) == "aAbCceXyz"
    merged = stream(
        backend, pt.PN(), actors.OrderedMerge(unique=True), input=([1, 1, 3], [1, 2, 3])
    )
    assert merged == [1, 2, 3]


@pytest.mark.parametrize("kind", KINDS)
def test_batches_are_made_and_taken_apart(backend, kind):
    assert stream(backend, kind(), actors.Batch(2), input=range(5)) == [(0, 1), (2, 3)]
    assert stream(backend, kind(), actors.Unbatch(2), input=["ab", "cd"]) == list("abcd")


def test_a_batch_may_have_any_size_unless_one_is_given(backend):
    assert stream(backend, pt.PN(), actors.Unbatch(), input=["abc", "", "d"]) == list("abcd")
    with pytest.raises(pt.ActorError, match="size is 2, but the input has 3"):
        stream(backend, pt.PN(), actors.Unbatch(2), input=["abc"])
