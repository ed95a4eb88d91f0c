import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench, signal, stream

T, F = True, False
clocked = pytest.mark.parametrize("kind", [pt.SR, pt.DE])


@clocked
def test_pre_keeps_the_clock_of_its_input(backend, kind):
    assert signal(backend, kind, actors.Pre(0), input=[_, 1, _, None, 3]) == [_, 0, _, 1, None]


@clocked
def test_current_fills_the_gaps(backend, kind):
    assert signal(backend, kind, actors.Current(), input=[_, 1, _, 2, _]) == [_, 1, 1, 2, 2]


@clocked
def test_when_samples(backend, kind):
    got = signal(backend, kind, actors.When(), input=[1, 2, 3, _], control=[T, F, _, T])
    assert got == [1, _, _, _]


@clocked
def test_default_prefers_its_input(backend, kind):
    got = signal(backend, kind, actors.Default(), input=[0, 1, _, _], fallback=["a", _, "c", _])
    assert got == [0, 1, "c", _]


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF])
def test_on_streams(backend, kind):
    assert stream(backend, kind(), actors.Pre(0), input=[1, 2, 3]) == [0, 1, 2]
    assert stream(backend, kind(), actors.Current(), input=[1, 2]) == [1, 2]
    assert stream(backend, kind(), actors.When(), input="abc", control=[T, F, T]) == ["a", "c"]


@pytest.mark.parametrize(
    ("make", "given", "looped", "expected"),
    [
        (actors.Default, {"input": [1]}, "fallback", [1]),
        (actors.When, {"control": [F]}, "input", []),
        (actors.When, {"input": [_]}, "control", []),
    ],
)
def test_one_input_may_settle_a_loop(backend, make, given, looped, expected):
    model, sink = bench(pt.SR(), make(), **given)
    model.connect(model["tested.output"], model["tested." + looped])
    pt.run(model, backend=backend, iterations=1)
    assert sink.values == expected
