"""DDF inside and around other directors."""

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.ddf.graphs import Unpack, halving
from tests.directors.sdf.graphs import Resample, box, line

TIMED = [pt.PN(), pt.CSP(), pt.DE(), pt.DDE(), pt.CT(), pt.DDF(capacity=3)]
TICKED = [pt.SDF(1), pt.SR(1), pt.DT(1)]


@pytest.mark.parametrize("outer", TIMED + TICKED, ids=lambda d: type(d).__name__)
def test_a_loop_inside_runs_to_its_end_in_one_firing(outer, backend):
    clock = [actors.Clock(1, value=4), actors.Accumulator()]
    source = clock if outer in TIMED else [actors.Ramp(4, 4)]
    model, sink = line(outer, *source, halving(pt.DDF()))
    pt.run(model, until=4, backend=backend)
    assert (sink.times, sink.values) == ([0, 1, 2, 3, 4], [1, 1, 3, 1, 5])


@pytest.mark.parametrize("outer", [pt.PN(), pt.SDF(), pt.SR(), pt.DE(), pt.DDF(capacity=9)])
def test_a_composite_gives_all_that_it_holds_and_then_ends(outer, backend):
    inner = box(pt.DDF(), Unpack(), actors.Map(sum), Resample(1, 3))
    model, sink = line(outer, actors.Iterate([2, 1, 1, 1, 7]), inner)
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [2, 3, 4, 7, 8, 9]


def test_results_leave_at_successive_microsteps():
    model, sink = line(pt.DE(), actors.Clock(1, value=5), box(pt.DDF(), Resample(1, 2)))
    pt.run(model, until=1)
    assert [tuple(event) for event in sink.events] == [(0, 0, 5), (0, 1, 6), (1, 0, 5), (1, 1, 6)]


def test_a_source_inside_gives_as_much_as_the_inputs_call_for():
    inner = box(pt.DDF(), Resample(1, 3), add := actors.Add(), Resample(3, 1))
    inner.chain(ramp := actors.Ramp(), add)
    inner.chain(ramp, seen := actors.Recorder())
    model, sink = line(pt.SDF(), actors.Const(0), inner)
    pt.run(model, iterations=3)
    assert sink.values == [6, 15, 24]
    assert seen.values == list(range(len(seen.values)))
    assert len(seen.values) <= 10


def test_an_input_that_is_silent_holds_up_only_those_that_need_it():
    inner = pt.Composite("inner", pt.DDF())
    gain, add, scale = (inner.add(x) for x in (actors.Const(2), actors.Add(), actors.Multiply()))
    fork = inner.add(actors.Identity())
    inner.connect(inner.add_input("busy"), fork.input)
    inner.connect(inner.add_input("silent"), add.input)
    for writer in (gain, fork):
        inner.chain(writer, add)
        inner.chain(writer, scale)
    inner.chain(add, actors.Discard())
    inner.connect(scale.output, inner.add_output("output"))
    model = pt.Composite("m", pt.DE())
    model.chain(model.add(inner), sink := actors.Recorder())
    model.connect(model.add(actors.Clock(1, value=4)).output, inner.busy)
    model.connect(model.add(actors.SingleEvent(time=9)).output, inner.silent)
    pt.run(model, until=2)
    assert (sink.times, sink.values) == ([0, 1, 2], [8, 8, 8])


def test_a_composite_without_inputs_iterates_once_a_firing():
    model, sink = line(pt.SR(), box(pt.DDF(), actors.Ramp(), actors.Scale(2)))
    pt.run(model, iterations=3)
    assert sink.values == [0, 2, 4]


@pytest.mark.parametrize("inner", [pt.SDF(), pt.PN(), pt.DE(), pt.SR()])
def test_a_composite_inside_ddf_gathers_and_scatters(inner, backend):
    model, sink = line(pt.DDF(), actors.Ramp(limit=5), box(inner, Resample(2, 3)))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [1, 2, 3, 5, 6, 7]


def test_a_loop_through_a_ddf_composite_needs_its_delay_outside():
    model = pt.Composite("m", pt.SR())
    inner = model.add(box(pt.DDF(), actors.Delay(0)))
    model.connect(inner.output, inner.input)
    with pytest.raises(pt.CausalityError, match="Put a delay in the loop"):
        pt.run(model, iterations=1)
