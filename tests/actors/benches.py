"""Models that put one actor between given input streams and recorders."""

import ptasync as pt
from ptasync import actors

ABSENT = object()


class Script(pt.Actor):
    """One item at each firing; under DE, one each second."""

    output = pt.Output()
    items: list
    timed: bool = False
    at: int = 0

    def initialize(self):
        self.ask()

    def ask(self):
        if self.at == len(self.items):
            raise pt.EndOfStream
        if self.timed:
            self.fire_at(self.at)

    def fire(self):
        if self.items[self.at] is not ABSENT:
            self.output.set(self.items[self.at])

    def postfire(self):
        self.at += 1
        self.ask()


def bench(director, actor, outputs=("output",), **streams):
    """A tuple of streams feeds the lanes of a multiport. Returns the model, then the recorders."""
    model = pt.Composite("bench", director)
    model.add(actor, name="tested")
    for name, given in streams.items():
        for items in given if isinstance(given, tuple) else [given]:
            source = model.add(Script(list(items), timed=isinstance(director, pt.DE)))
            model.connect(source.output, getattr(actor, name))
    sinks = [model.add(actors.Recorder()) for _ in outputs]
    for name, sink in zip(outputs, sinks, strict=True):
        model.connect(getattr(actor, name), sink.input)
    return model, *sinks


def stream(backend, director, actor, **streams):
    model, sink = bench(director, actor, **streams)
    pt.run(model, backend=backend)
    return sink.values


def signal(backend, kind, actor, **streams):
    """The output at each tick, or each second, under `pt.SR` or `pt.DE`."""
    model, sink = bench(pt.SR(period=1) if kind is pt.SR else pt.DE(), actor, **streams)
    first = next(iter(streams.values()))
    ticks = len(first[0] if isinstance(first, tuple) else first)
    pt.run(model, backend=backend, until=ticks - 1)
    assert len(set(sink.times)) == len(sink.times)
    seen = dict(zip(sink.times, sink.values, strict=True))
    return [seen.get(tick, ABSENT) for tick in range(ticks)]
