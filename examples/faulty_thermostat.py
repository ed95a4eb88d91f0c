"""A thermostat that sometimes breaks down: state machines in a state machine, in dataflow.

It heats the room to 22 degrees, and lets it cool to 18. After a fault it may stop heating at any
moment, until it recovers by itself.

Figures 1 and 2 of Lee and Tripakis, "Modal models in Ptolemy".
"""

import ptasync as pt
from ptasync import actors

LOW, HIGH = 18.0, 22.0
HEATING, COOLING = 0.1, -0.05  # degrees a step


def controller(*, reliable: bool) -> pt.Modal:
    machine = pt.Modal("controller")
    temperature, heat = machine.add_input("temperature"), machine.add_output("heat")
    heating, cooling = machine.state("heating"), machine.state("cooling")
    if reliable:
        heating.to(cooling, when=lambda: temperature.value >= HIGH, emit={heat: COOLING})
        heating.to(heating, default=True, emit={heat: HEATING})
    else:
        heating.to(cooling, nondeterministic=True, emit={heat: COOLING})
        heating.to(heating, nondeterministic=True, emit={heat: HEATING})
    cooling.to(heating, when=lambda: temperature.value <= LOW, emit={heat: HEATING})
    cooling.to(cooling, default=True, emit={heat: COOLING})
    return machine


thermostat = pt.Modal("thermostat")
temperature, fault = thermostat.add_input("temperature"), thermostat.add_input("fault")
heat = thermostat.add_output("heat")
count = thermostat.variable("count", 0)
normal = thermostat.state("normal", controller(reliable=True))
faulty = thermostat.state("faulty", controller(reliable=False))
normal.to(faulty, when=lambda: fault.value, assign={count: 0})
faulty.to(normal, when=lambda: count.value == 10, history=True)
faulty.to(faulty, default=True, assign={count: lambda: count.value + 1}, history=True)

room = pt.Composite("room")
noise = room.add(actors.Gaussian(deviation=0.2), name="noise")
add = room.add(actors.Add(), name="add")
state = room.add(actors.Delay(initial=15.0), name="state")
room.connect(room.add_input("heat"), add.input)
room.connect(state.output, add.input)
room.chain(noise, add, state)
room.connect(state.output, room.add_output("temperature"))

model = pt.Composite("faulty_thermostat", director=pt.SDF(iterations=200))
model.add(thermostat)
model.add(room)
faults = model.add(actors.Bernoulli(p=0.01), name="faults")
model.connect(faults.output, fault)
model.connect(room.temperature, temperature)
model.connect(heat, room.heat)


def describe(temperature: float, heat: float, fault: bool) -> str:
    return f"{temperature:5.2f} {'heating' if heat > 0 else 'cooling'}{' FAULT' if fault else ''}"


line = model.add(actors.Apply(describe), name="line")
model.connect(room.temperature, line.temperature)
model.connect(heat, line.heat)
model.connect(faults.output, line.fault)
model.chain(line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model, seed=1)
