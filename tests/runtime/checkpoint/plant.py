"""A model with every director, a suspended mode, an integrator, pending events and noise.

The files in format_1/ were saved from it, so its structure must stay as it is.
"""

import sys

import ptasync as pt
from ptasync import actors
from tests.runtime.checkpoint import models


def build():
    model = pt.Composite("plant", director=pt.DE())
    machine = pt.Modal("machine")
    machine.add_input("input")
    machine.add_output("output")
    switches = machine.variable("switches", 0)
    lag = machine.state("lag", models.plant(pt.CT("RK4", max_step=0.05)))
    late = machine.state("late", models.wrap(None, actors.TimeDelay(2.5)))
    for here, there in ((lag, late), (late, lag)):
        here.to(
            there,
            lambda: pt.now() > 4 * (switches.value + 1),
            assign={switches: lambda: switches.value + 1},
            history=True,
        )
    stages = [
        models.noisy(),
        machine,
        models.wrap(pt.PN(), models.feedback("PN"), models.Pairs()),
        models.wrap(pt.SDF(), actors.FIR([0.5, 0.5])),
        models.wrap(pt.SR(), actors.Accumulator()),
        actors.TimeDelay(3.0),
    ]
    output = models.series(model, model.add(actors.PoissonClock(0.7)).output, stages)
    model.connect(output, model.add(actors.Recorder(), name="sink").input)
    return model


if __name__ == "__main__":
    pt.run(build(), until=15, seed=7, checkpoint=sys.argv[1])
