import random

import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench, signal, stream

T, F = True, False


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF, pt.SR, pt.DE])
def test_switch_routes_each_token(backend, kind):
    model, true, false = bench(
        kind(), actors.Switch(), ("true", "false"), input="abcd", control=[T, F, F, T]
    )
    pt.run(model, backend=backend)
    assert (true.values, false.values) == (["a", "d"], ["b", "c"])


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_an_absent_control_keeps_its_setting(backend, kind):
    model, true, false = bench(
        kind(), actors.Switch(), ("true", "false"), input=["a", _, "b", "c"], control=[_, T, _, F]
    )
    pt.run(model, backend=backend)
    assert (true.values, false.values) == (["b"], ["a", "c"])


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF])
def test_select_leaves_the_other_stream_queued_and_starts_afresh(backend, kind):
    model, sink = bench(kind(), actors.Select(), control=[F, F, T, F, T], true="ab", false="xyz")
    for _run in range(2):
        pt.run(model, backend=backend)
        assert sink.values == list("xyazb")


def test_select_ends_only_with_a_stream_that_it_needs(backend):
    got = stream(backend, pt.PN(), actors.Select(), control=[T, T, F, T], true="abc", false="")
    assert got == ["a", "b"]


def test_select_undoes_switch(backend):
    choices = random.Random(1).choices([T, F], k=100)
    model = pt.Composite("m", pt.PN(capacity=1))
    control, numbers = model.add(actors.Iterate(choices)), model.add(actors.Ramp())
    switch, select, negate = map(model.add, [actors.Switch(), actors.Select(), actors.Scale(-1)])
    model.chain(numbers, switch)
    model.connect(control.output, switch.control)
    model.connect(control.output, select.control)
    model.connect(switch.true, select.true)
    model.connect(switch.false, negate.input)
    model.connect(negate.output, select.false)
    model.chain(select, sink := model.add(actors.Recorder()))
    pt.run(model, backend=backend)
    assert sink.values == [n if choice else -n for n, choice in enumerate(choices)]


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_select_keeps_no_stale_token_of_a_signal(backend, kind):
    streams = {"control": [T, F, T, _, F], "true": [1, 2, _, 4, 5], "false": "abcde"}
    assert signal(backend, kind, actors.Select(), **streams) == [1, "b", _, 4, "e"]


def test_select_does_not_wait_for_the_other_signal(backend):
    model, sink = bench(pt.SR(), actors.Select(), control=[T, T], true="ab")
    model.connect(model["tested.output"], model["tested.false"])
    for _run in range(2):
        pt.run(model, backend=backend, iterations=2)
        assert sink.values == ["a", "b"]
