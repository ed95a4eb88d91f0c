"""A thermostat: a hybrid system that keeps a temperature between 0 and 0.2.

From chapter 11 of the Ptolemy II design document. The temperature follows x' = 1 while heating and
x' = -1 while cooling, so the mode should change every 0.2 s. The printed times show how closely
the solver locates each guard.
"""

import ptasync as pt
from ptasync import actors

LOW, HIGH = 0.0, 0.2


def room(name: str, rate: float) -> pt.Composite:
    mode = pt.Composite(name, director=pt.CT())
    x = mode.add(actors.Integrator(initial=LOW), name="x")
    mode.chain(mode.add(actors.Const(rate), name="rate"), x)
    mode.connect(x.output, mode.add_output("temperature"))
    return mode


thermostat = pt.Modal("thermostat")
temperature, switched = thermostat.add_output("temperature"), thermostat.add_output("switched")
heating = thermostat.state("heating", room("heating", 1.0))
cooling = thermostat.state("cooling", room("cooling", -1.0))

# Each mode has its own integrator, so a transition hands the temperature over.
heating.to(
    cooling,
    when=lambda: temperature.value >= HIGH,
    emit={switched: "cooling"},
    assign={"cooling.x.state": temperature},
)
cooling.to(
    heating,
    when=lambda: temperature.value <= LOW,
    emit={switched: "heating"},
    assign={"heating.x.state": temperature},
)

model = pt.Composite("hybrid_thermostat", director=pt.CT(until=1.9))
model.add(thermostat)
line = model.add(actors.Map(lambda mode: f"{pt.now():.6f} s  {mode}"), name="line")
model.connect(switched, line.input)
model.chain(line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
