"""A digital controller stops a helicopter's spin: continuous time inside discrete events.

Ten times a second the controller samples the rate of spin, and sets a torque against it. The
torque is held until the next sample, so each period takes 15% off the spin.

Figure 8 of Tripakis et al., "A modular formal semantics for Ptolemy".
"""

import ptasync as pt
from ptasync import actors

helicopter = pt.Composite("helicopter", director=pt.CT())
hold = helicopter.add(actors.ZeroOrderHold(), name="hold")
acceleration = helicopter.add(actors.Scale(3.0), name="acceleration")
spin = helicopter.add(actors.Integrator(initial=2.0), name="spin")
sampler = helicopter.add(actors.Sampler(), name="sampler")
helicopter.connect(helicopter.add_input("torque"), hold.input)
helicopter.chain(hold, acceleration, spin, sampler)
helicopter.connect(helicopter.add_input("trigger"), sampler.trigger)
helicopter.connect(sampler.output, helicopter.add_output("output"))

model = pt.Composite("spin_control", director=pt.DE(until=5))
model.add(helicopter)
clock = model.add(actors.Clock(period=0.1), name="clock")
wanted = model.add(actors.Const(0.0), name="wanted")
error = model.add(actors.Add(), name="error")
controller = model.add(actors.Scale(0.5), name="controller")
model.connect(clock.output, helicopter.trigger)
model.connect(clock.output, wanted.trigger)
model.chain(wanted, error, controller)
model.connect(helicopter.output, error.minus)
model.connect(controller.output, helicopter.torque)

line = model.add(actors.Map(lambda rate: f"{pt.now():.1f} s  {rate:.4f}"), name="line")
model.chain(helicopter, line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
