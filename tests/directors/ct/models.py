"""Small continuous models that several test files use."""

import ptasync as pt
from ptasync import actors

ADAPTIVE = ["RK45", "RK23", "Trapezoidal", "Radau", "BDF", "LSODA"]


class OfTime(pt.Actor):
    """output = f(now), with an instant at each of `breakpoints`."""

    output = pt.Output[float]()
    f: object
    breakpoints: tuple = ()

    def initialize(self):
        for time in self.breakpoints:
            self.fire_at(time)

    def fire(self):
        self.output.set(self.f(pt.now()))


def record(model, port):
    recorder = model.add(actors.Recorder())
    model.connect(port, recorder.input)
    return recorder


def pipeline(director, *stages):
    """The stages in a row, and a recorder of the last one's output."""
    model = pt.Composite("model", director)
    added = [model.add(stage) for stage in stages]
    if len(added) > 1:
        model.chain(*added)
    return model, record(model, added[-1].output)


def block(name, director, *stages, fed=True):
    """The stages in a row, between a composite's `input` and `output`."""
    model = pt.Composite(name, director)
    added = [model.add(stage) for stage in stages]
    if len(added) > 1:
        model.chain(*added)
    if fed:
        model.connect(model.add_input("input"), added[0].input)
    model.connect(added[-1].output, model.add_output("output"))
    return model


def falling(model, height=1.0):
    """Add a falling mass to a model, and return its integrators."""
    speed = model.add(actors.Integrator(), name="speed")
    position = model.add(actors.Integrator(height), name="position")
    model.chain(model.add(actors.Const(-9.81)), speed, position)
    return speed, position
