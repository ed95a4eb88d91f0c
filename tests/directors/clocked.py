"""Actors and builders that the tests of SR and DE share."""

import gc
import tracemalloc

import ptasync as pt
from ptasync import actors

FAR = 10**9
"""An `until` or `iterations` that keeps a composite from being absorbed."""


class Events(pt.Actor):
    """Sets the tokens that `script` lists for each time."""

    output = pt.Output()
    script: dict

    def initialize(self):
        for time in self.script:
            self.fire_at(time)

    def fire(self):
        for token in self.script[pt.now()] if pt.due() else ():
            self.output.set(token)


class And(pt.Actor):
    """False as soon as either input is."""

    a = pt.Input()
    b = pt.Input()
    output = pt.Output()
    strict = False

    def fire(self):
        if any(port.present and not port.value for port in (self.a, self.b)):
            self.output.set(False)
        elif self.a.present and self.b.present:
            self.output.set(True)


class Boom(pt.Actor):
    input = pt.Input()
    step: str = "fire"
    at: float = 0

    def fire(self):
        if self.step == "fire" and pt.now() >= self.at:
            raise KeyError("boom")

    def postfire(self):
        if pt.now() >= self.at:
            raise KeyError("boom")


class Tokens(pt.Listener):
    def __init__(self):
        self.heard = []

    def on_token(self, port, time, microstep, value):
        self.heard.append((port, time, microstep, value))


def line(director, *stages):
    """The stages in a chain, and the recorder at its end."""
    model = pt.Composite("m", director)
    sink = actors.Recorder()
    model.chain(*map(model.add, [*stages, sink]))
    return model, sink


def events(backend, director, *stages, **options):
    model, sink = line(director, *stages)
    pt.run(model, backend=backend, **options)
    return sink.events


def wrap(director, *stages):
    """A composite with one input and one output around a chain."""
    box = pt.Composite("box", director)
    box.chain(*map(box.add, stages))
    box.connect(box.add_input("input"), stages[0].input)
    box.connect(stages[-1].output, box.add_output("output"))
    return box


def growth(model, source, backend, **options):
    """The bytes gained between the 500th and the 2,500th token of `source`."""
    sizes = []

    class Gauge(pt.Actor):
        input = pt.Input()
        seen: int = 0

        def postfire(self):
            self.seen += self.input.present
            if self.input.present and self.seen in (500, 2500):
                gc.collect()  # a full one also empties the free lists
                sizes.append(tracemalloc.get_traced_memory()[0])

    model.connect(source, model.add(Gauge()).input)
    tracemalloc.start()
    try:
        pt.run(model, backend=backend, **options)
    finally:
        tracemalloc.stop()
    return sizes[1] - sizes[0]
