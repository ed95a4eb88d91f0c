"""A machine with input `x` and output `y`, and ways to drive it."""

import ptasync as pt
from ptasync import actors


class Script(pt.Actor):
    """One item for each tick. None is absent."""

    output = pt.Output()
    items: list

    def fire(self):
        if self.items[0] is not None:
            self.output.set(self.items[0])

    def postfire(self):
        self.items = self.items[1:] or [None]


class Events(pt.Actor):
    """Each value at its time. It then stays, so that its stream does not end."""

    output = pt.Output()
    at: dict

    def initialize(self):
        for time in (*self.at, 1e6):
            self.fire_at(time)

    def fire(self):
        if pt.due() and pt.now() in self.at:
            self.output.set(self.at[pt.now()])


def machine(name="m"):
    made = pt.Modal(name)
    return made, made.add_input("x"), made.add_output("y")


def around(made, source, director):
    model = pt.Composite("top", director)
    model.connect(model.add(source, "source").output, model.add(made).x)
    model.connect(made.y, model.add(actors.Recorder(), "sink").input)
    return model


def ticks(made, items, backend, **options):
    """The output at each tick of SR, with None for absent. A second run must agree."""
    model, runs = around(made, Script(items), pt.SR(period=1)), []
    for _ in range(2):
        pt.run(model, iterations=len(items), backend=backend, **options)
        seen = dict(zip(model["sink"].times, model["sink"].values, strict=True))
        runs.append([seen.get(tick) for tick in range(len(items))])
    assert runs[0] == runs[1]
    return runs[0]


def events(made, at, until, backend):
    """The output under DE, as (time, microstep, value). A second run must agree."""
    model, runs = around(made, Events(at), pt.DE()), []
    for _ in range(2):
        pt.run(model, until=until, backend=backend)
        runs.append(model["sink"].events)
    assert runs[0] == runs[1]
    return runs[0]


def box(director, *chain, fed=True):
    """A refinement: the actors in a row, from `x` if it is fed, to `y`."""
    made = pt.Composite("box", director)
    made.chain(*[made.add(actor) for actor in chain])
    if fed:
        made.connect(made.add_input("x"), chain[0].input)
    made.connect(chain[-1].output, made.add_output("y"))
    return made


def refine(made, name, actor, **options):
    """A state whose atomic refinement has `input` on `x` and `output` on `y`."""
    pairs = (("input", made.x), ("output", made.y))
    return made.state(name, actor, ports={k: v for k, v in pairs if hasattr(actor, k)}, **options)
