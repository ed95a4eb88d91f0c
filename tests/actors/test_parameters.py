"""Bad parameters are refused before the run, and changed ones take effect."""

import math
from functools import partial

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from tests.actors.benches import bench, stream


async def never(token):
    return False


class Never:
    async def __call__(self, token):
        return False


def wired(director, actor, source):
    """Feeds every required input from a `source()`, and records the output if there is one."""
    model = pt.Composite("m", director)
    model.add(actor, name="tested")
    for port in actor.lowlevel.ports.values():
        if isinstance(port, pt.Input) and not port.optional:
            model.connect(model.add(source()).output, port)
    if "output" not in actor.lowlevel.ports:
        return model, actor
    model.connect(actor.output, (sink := model.add(actors.Recorder())).input)
    return model, sink


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: actors.Assert(never), "f must be a plain function"),
        (lambda: actors.Assert(Never()), "f must be a plain function"),
        (lambda: actors.Stop(never), "f must be a plain function"),
        (lambda: actors.Stop(3), "f must be a plain function"),
        (lambda: actors.Random(never), "f must be a plain function"),
        (lambda: actors.Maximum(key="size"), "key must be"),
        (lambda: actors.OrderedMerge(key=0), "key must be"),
        (lambda: actors.Scale(None), "factor must be"),
        (lambda: actors.Accumulator(None), "initial must be"),
        (lambda: actors.Ramp(0, "1"), "step, '1', cannot be added"),
        (lambda: actors.Limiter(math.nan), "`lower` cannot be NaN"),
        (lambda: actors.Limiter([0, 1], [5, 0]), "Swap them"),
        (lambda: actors.Quantizer([0, math.nan, 1]), "rising numbers"),
        (lambda: actors.Quantizer(3), "rising numbers"),
        (lambda: actors.Compare(tolerance=math.nan), "tolerance must be"),
        (lambda: actors.Compare(tolerance="1"), "tolerance must be"),
        (lambda: actors.FIR([1, None]), "taps must be"),
        (lambda: actors.IIR([1], [1, math.nan]), "denominator must be"),
        (lambda: actors.FindPeaks(height=math.nan), "height must be"),
        (lambda: actors.LookupTable(None), "table must be"),
        (lambda: actors.Expect(1), "values must be a list"),
        (lambda: actors.Expect([1], tolerance=None), "tolerance must be"),
        (lambda: actors.Gaussian(math.nan), "mean must be"),
        (lambda: actors.Uniform(-1e308, 1e308), "finite"),
        (lambda: actors.Sinusoid(frequency="50"), "frequency must be"),
        (lambda: actors.Pulse(0, 1, height=[1, 2]), "height must be"),
        (lambda: actors.Pulse(0, 1, height=math.inf), "height must be"),
        (lambda: actors.SingleEvent(math.nan), "time must be"),
        (lambda: actors.PiecewiseLinear(0, 1), "times must be a list"),
        (lambda: actors.PiecewiseLinear([0, 1], [[0, 1], [1, 2, 3]]), "same shape"),
        (lambda: actors.ResourcePool(3), "resources must be a list"),
        (lambda: actors.Assemble([1]), "list of names"),
        (lambda: actors.Format(None), "cannot read None"),
    ],
)
def test_a_bad_parameter_is_named_before_the_run(make, complaint):
    with pytest.raises(pt.ModelError, match=complaint):
        pt.check(wired(pt.PN(), make(), lambda: actors.Iterate([1]))[0])


@pytest.mark.parametrize(
    "make",
    [
        actors.Repeat,
        actors.UpSample,
        actors.DownSample,
        actors.Batch,
        actors.FFT,
        actors.Commutator,
        actors.Recorder,
        lambda count: actors.FIR([1, 2], up=count),
        lambda count: actors.Resample(down=count),
    ],
)
def test_a_count_may_be_one_of_numpys_integers(make):
    def tokens(count):
        model, sink = wired(pt.SDF(), make(count), lambda: actors.Iterate(range(8)))
        pt.run(model)
        return sink.values

    assert tokens(np.uint8(2)) == tokens(2) != []


class Setter(pt.Actor):
    values: dict

    def initialize(self):
        self.fire_at(3.5)

    def postfire(self):
        with pt.change() as change:
            change.set("tested", **self.values)


def triggered(director, actor):
    model, sink = wired(director, actor, lambda: actors.Clock(1))
    if "trigger" in actor.lowlevel.ports:
        model.connect(model.add(actors.Clock(1)).output, actor.trigger)
    return model, sink


@pytest.mark.parametrize("how", ["set", "resume"])
@pytest.mark.parametrize(
    ("make", "later", "expected"),
    [
        (partial(actors.Take, limit=9), {"limit": 2}, [1] * 4),
        (partial(actors.Take, limit=9), {"limit": 4}, [1] * 4),
        (partial(actors.Ramp, limit=9), {"limit": 2}, [0, 1, 2, 3]),
        (partial(actors.Clock, 1, limit=9), {"limit": 2}, [1] * 4),
        (partial(actors.Sequence, values=range(9)), {"values": [7]}, [0, 1, 2, 3]),
        (partial(actors.Sequence, values=range(9), hold=True), {"values": [7]}, [0, 1, 2, 3, 7, 7]),
        (partial(actors.Recorder, limit=2), {"limit": 9}, [1] * 4),
        (partial(actors.IIR, [1], denominator=[1]), {"denominator": [1, -1]}, [1] * 5 + [2]),
    ],
)
def test_a_parameter_that_changes_on_the_way_takes_effect(tmp_path, how, make, later, expected):
    model, sink = triggered(pt.DE(), make())
    if how == "set":
        model.add(Setter(later))
        pt.run(model, until=5)
    else:
        pt.run(model, until=3, checkpoint=tmp_path)
        model, sink = triggered(pt.DE(), make(**later))
        pt.run(model, until=5, checkpoint=tmp_path)
    assert sink.values == expected


def test_a_line_whose_times_change_is_not_drawn_past_its_corners():
    model, sink = wired(pt.SR(period=0.5), actors.PiecewiseLinear([0, 10], [0, 1]), None)
    model.add(Setter({"times": [0, 2]}))
    pt.run(model, until=5)
    assert sink.values[-3:] == [1, 1, 1]


def test_a_new_function_gets_its_arguments_by_name(backend):
    apply = actors.Apply(lambda a, b: a - b)
    apply.f = lambda b, a: a - b
    assert stream(backend, pt.SDF(), apply, a=[5], b=[2]) == [3]


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (lambda: actors.Apply(lambda a: a), "f", lambda a, b: a),
        (lambda: actors.Assemble(["a"]), "labels", ["b"]),
        (lambda: actors.Format("{a}"), "template", "{b}"),
    ],
)
def test_an_assignment_that_would_need_other_ports_is_refused(make, name, value):
    model, _ = bench(pt.SDF(), actor := make(), a=[1])
    setattr(actor, name, value)
    with pytest.raises(pt.ModelError, match="Make a new"):
        pt.check(model)
