from types import SimpleNamespace

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench, signal, stream


def test_only_complete_sets_of_lanes_are_stacked(backend):
    (array,) = stream(backend, pt.DE(), actors.Stack(), input=([1, 2], [_, 3]))
    assert array.tolist() == [2, 3]


def test_unstacking_needs_an_item_for_every_lane(backend):
    model, *sinks = bench(pt.SDF(), actors.Unstack(), ("output", "output"), input=["abc", "d"])
    with pytest.raises(pt.ActorError, match="1 items cannot fill 2 lanes"):
        pt.run(model, backend=backend)
    assert [sink.values for sink in sinks] == [["a"], ["b"]]


def test_concatenation_keeps_the_kind_and_changes_no_input(backend):
    first = [1]
    lanes = ["a", first, np.arange(2)], ["b", [2], [7]]
    text, items, array = stream(backend, pt.SDF(), actors.Concatenate(), input=lanes)
    assert (text, items, array.tolist(), first) == ("ab", [1, 2], [0, 1, 7], [1])


def test_items_are_read_and_replaced_in_a_copy(backend):
    assert stream(backend, pt.PN(), actors.GetItem(slice(1, 3)), input=["abcd"]) == ["bc"]
    zeros = np.zeros(2)
    changed, kept = stream(backend, pt.DE(), actors.SetItem(1), input=[zeros, zeros], value=[5, _])
    assert (changed.tolist(), kept.tolist()) == ([0, 5], [0, 0])


def test_a_table_names_the_entry_that_it_lacks(backend):
    assert stream(backend, pt.SDF(), actors.LookupTable("ny"), input=[True, 0]) == ["y", "n"]
    with pytest.raises(pt.ActorError, match="no entry for 'b'"):
        stream(backend, pt.SDF(), actors.LookupTable({"a": 1}), input="ab")


def test_small_peaks_are_passed_over(backend):
    samples = [0, 5, 4, 4.5, 0, 3, 0]
    finder = actors.FindPeaks(prominence=1)
    model, peaks, indices = bench(pt.SDF(), finder, ("output", "indices"), input=[samples])
    pt.run(model, backend=backend)
    assert (peaks.values[0].tolist(), indices.values[0].tolist()) == ([5, 3], [1, 5])


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_records_and_text_need_every_field(backend, kind):
    given = {"name": ["a", "b"], "size": [2, _]}
    made = signal(backend, kind, actors.Assemble(["name", "size"]), **given)
    assert made == [{"name": "a", "size": 2}, _]
    assert signal(backend, kind, actors.Format("{name[0]:>{size}}{name}"), **given) == [" aa", _]


def test_fields_come_from_mappings_or_attributes(backend):
    given = [{"x": 1, "y": 2, "z": 0}, SimpleNamespace(x=3, y=4)]
    model, x, y = bench(pt.PN(), actors.Disassemble(["x", "y"]), ("x", "y"), input=given)
    pt.run(model, backend=backend)
    assert (x.values, y.values) == ([1, 3], [2, 4])


@pytest.mark.parametrize(
    ("make", "given", "message"),
    [
        (actors.Assemble, "xy", "list of names"),
        (actors.Assemble, ["output"], "named 'output'"),
        (actors.Disassemble, ["x", "x"], "named 'x'"),
        (actors.Format, "{}", "named ''"),
        (actors.Format, "{x", "cannot read"),
        (actors.Format, "plain", "no fields"),
    ],
)
def test_unusable_field_names_are_refused(make, given, message):
    with pytest.raises(pt.ModelError, match=message):
        make(given)
