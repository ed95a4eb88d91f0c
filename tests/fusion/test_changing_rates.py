"""An actor that changes a rate long after its level was fused."""

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.fusion import fitness


class PairsOnce(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    after: int
    count: int = 0

    def fire(self):
        self.output.set(self.input.values)

    def postfire(self):
        self.count += 1
        self.input.rate = 2 if self.count == self.after else 1


def batches(director, after, **options):
    model = pt.Composite("m", director)
    source = actors.Clock(1, limit=400) if isinstance(director, pt.DE) else actors.Ramp(limit=400)
    model.chain(source, PairsOnce(after), sink := actors.Recorder())
    pt.run(model, **options)
    return sink.values


@pytest.fixture(autouse=True, params=[0, 100], ids=["at once", "warmed up"])
def warm_up(request, monkeypatch):
    monkeypatch.setattr(fitness, "WARM_UP", request.param)


@pytest.mark.parametrize("after", [1, 2, 99, 100, 101, 102, 300])
@pytest.mark.parametrize("director", [pt.PN(), pt.PN(1), pt.SDF(), pt.DDF(), pt.CSP()], ids=repr)
def test_dataflow_follows_it(director, after):
    singles = [[n] for n in range(400)]
    expected = [*singles[:after], [after, after + 1], *singles[after + 2 :]]
    assert batches(director, after) == batches(director, after, fuse=False) == expected


@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.parametrize("after", [1, 300])
@pytest.mark.parametrize("director", [pt.SR(), pt.DE()], ids=["SR", "DE"])
def test_a_director_that_cannot_follow_says_so(director, after, fuse, caplog):
    assert len(batches(director, after, fuse=fuse)) == 400
    (record,) = caplog.records
    assert "it has set the rate of 'input' to 2, but" in record.getMessage()
