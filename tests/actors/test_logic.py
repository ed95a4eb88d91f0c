import itertools

import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import signal, stream

T, F = True, False
LANES = tuple(zip(*itertools.product([T, F, _], repeat=2), strict=True))


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_gates_ignore_absent_lanes(backend, kind):
    assert signal(backend, kind, actors.And(), input=LANES) == [T, F, T, F, F, F, T, F, _]
    assert signal(backend, kind, actors.Or(), input=LANES) == [T, T, T, T, F, F, T, F, _]
    assert signal(backend, kind, actors.Not(), input=[T, _, F]) == [F, _, T]


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF])
def test_gates_on_streams(backend, kind):
    lanes = [T, T, F, F], [T, F, T, F]
    assert stream(backend, kind(), actors.And(), input=lanes) == [T, F, F, F]
    assert stream(backend, kind(), actors.Or(), input=lanes) == [T, T, T, F]


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
@pytest.mark.parametrize(("make", "decisive"), [(actors.And, F), (actors.Or, T)])
def test_only_the_decisive_value_settles_a_loop(backend, kind, make, decisive):
    model = pt.Composite("m", kind(iterations=1))
    given, gate, sink = map(model.add, [actors.Const(decisive), make(), actors.Recorder()])
    model.chain(given, gate, sink)
    model.chain(gate, model.add(actors.Not()), gate)
    pt.run(model, backend=backend)
    assert sink.values == [decisive]
    given.value = not decisive
    with pytest.raises(pt.CausalityError):
        pt.run(model, backend=backend)
