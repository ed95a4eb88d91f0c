import operator

import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import ABSENT as _
from tests.actors.benches import bench, signal, stream


@pytest.mark.parametrize("kind", [pt.PN, pt.SDF, pt.SR, pt.DE])
def test_every_kind_of_parameter_is_a_port(backend, kind):
    apply = actors.Apply(
        lambda a, /, name, unit="m", *, sign, end=".": sign + a + name + unit + end
    )
    got = stream(backend, kind(), apply, sign="+-", name="xy", a="12")
    assert got == ["+1xm.", "-2ym."]


def test_a_built_in_function(backend):
    assert stream(backend, pt.PN(), actors.Apply(operator.sub), a=[5], b=[3]) == [2]


@pytest.mark.parametrize("kind", [pt.SR, pt.DE])
def test_only_an_input_with_a_default_may_be_absent(backend, kind):
    streams = {"x": [1, _, 3, _], "y": [10, 20, _, _]}
    assert signal(backend, kind, actors.Apply(lambda x, y: x + y), **streams) == [11, _, _, _]
    assert signal(backend, kind, actors.Apply(lambda x, y=0: x + y), **streams) == [11, _, 3, _]
    either = actors.Apply(lambda x=0, y=0: x + y)
    assert signal(backend, kind, either, **streams) == [11, 20, 3, _]


def test_a_parameter_that_is_not_connected_is_named():
    with pytest.raises(pt.ModelError, match=r"tested\.y"):
        pt.check(bench(pt.PN(), actors.Apply(lambda x, y: x), x=[1])[0])


async def waits(x):
    return x


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (3, "needs a function"),
        (waits, "async"),
        (max, "Wrap it"),
        (lambda *xs: 0, "Wrap it"),
        (lambda output: 0, "named 'output'"),
        (lambda run: 0, "named 'run'"),
    ],
)
def test_a_function_that_gives_no_ports_is_refused(f, message):
    with pytest.raises(pt.ModelError, match=message):
        actors.Apply(f)
