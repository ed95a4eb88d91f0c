"""Models that are fed from outside, and the library's stateful actors, go on where they were."""

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.runtime.checkpoint import models


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "director",
    [pt.PN(capacity=2), pt.DE(), pt.SDF(), pt.SR(), pt.CT()],
    ids=lambda d: type(d).__name__,
)
async def test_tokens_on_their_way_in_and_out_survive_a_stop(director, nested, tmp_path):
    got, sent = [], 0
    for last in (False, False, True):
        inlet, outlet = pt.io.Inlet(), pt.io.Outlet()
        around = pt.SR() if isinstance(director, pt.DE) else pt.DE()
        model = level = pt.Composite("model", director=around if nested else director)
        if nested:
            level = model.add(pt.Composite("inner", director=director))
        level.chain(*map(level.add, (inlet, actors.Accumulator(), outlet)))
        with anyio.fail_after(60):
            async with pt.start(model, checkpoint=tmp_path):
                for _ in range(10):
                    await inlet.send(1)
                    sent += 1
                got += [await outlet.receive() for _ in range(sent - len(got) if last else 3)]
    assert got == list(range(1, 31))


class Unsteady(pt.Actor):
    input = pt.Input()
    output = pt.Output()

    def fire(self):
        if self.input.present:
            self.output.set(1 / (self.input.value % 3))


def supervised():
    pt.supervise(actor := Unsteady(), "restart", backoff=0.5, limit=99)
    return actor


STATEFUL = {
    "Merge": actors.Merge,
    "IIR": lambda: actors.IIR([1.0], [1.0, -0.5]),
    "Average": actors.Average,
    "Pre": lambda: actors.Pre(0),
    "Batch": lambda: actors.Batch(3),
    "Repeat": lambda: actors.Repeat(3),
    "Take": lambda: actors.Take(9),
    "Chunk": lambda: actors.Chunk(3, timeout=0.7),
    "Throttle": lambda: actors.Throttle(0.5),
    "Debounce": lambda: actors.Debounce(0.2),
    "supervised": supervised,
}


@pytest.mark.parametrize("director", [pt.PN(), pt.DE()], ids=["PN", "DE"])
def test_library_actors_go_on_where_they_were(director, backend, tmp_path):
    def build():
        model, sinks = pt.Composite("model", director=director), {}
        count = models.series(model, model.add(actors.Clock(0.3)).output, [actors.Accumulator()])
        for name, make in STATEFUL.items():
            sinks[name] = model.add(actors.Recorder())
            model.connect(models.series(model, count, [make()]), sinks[name].input)
        return model, sinks

    model, expected = build()
    pt.run(model, until=5, backend=backend)
    for until in (0.4, 1.0, 2.2, 5):
        model, sinks = build()
        pt.run(model, until=until, backend=backend, checkpoint=tmp_path)
    for name, sink in sinks.items():
        assert (sink.times, sink.values) == (expected[name].times, expected[name].values), name
        assert sink.values


def test_a_paced_source_finishes_its_sleep(backend, tmp_path):
    def run(**options):
        model = pt.Composite("model", director=pt.DE())
        model.chain(model.add(models.Ticker()), sink := model.add(actors.Recorder()))
        pt.run(model, backend=backend, realtime=1000, seed=1, **options)
        return sink.values, sink.times

    run(until=1, checkpoint=tmp_path)
    assert run(until=3, checkpoint=tmp_path) == run(until=3)
