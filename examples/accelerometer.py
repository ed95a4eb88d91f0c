"""A sigma-delta accelerometer: a continuous sensor inside a one-bit digital feedback loop.

From chapter 11 of the Ptolemy II design document. An acceleration bends a beam. Its deflection is
sampled, passed through a lead filter and reduced to one bit, which pushes the beam back with full
force. The beam stays nearly still, so the mean of the bits is the acceleration. The document gives
the structure, and the numbers are this example's.
"""

import math
import statistics

import ptasync as pt
from ptasync import actors

PERIOD, BITS_PER_READING = 0.02, 50
STIFFNESS, DAMPING = 4.0, 2.0

digital = pt.Composite("digital", director=pt.SDF(period=PERIOD))
lead = digital.add(actors.FIR([1.0, -0.75]), name="lead")
quantizer = digital.add(actors.Quantizer([-1.0, 1.0]), name="quantizer")
digital.connect(digital.add_input("input"), lead.input)
digital.chain(lead, quantizer)
digital.connect(quantizer.output, digital.add_output("output"))

model = pt.Composite("accelerometer", director=pt.CT(until=12))
shake = model.add(actors.Sinusoid(amplitude=0.5, frequency=0.5 / math.tau), name="shake")
force = model.add(actors.Add(), name="force")
beam = model.add(actors.TransferFunction([1], [1, DAMPING, STIFFNESS]), name="beam")
push = model.add(actors.ZeroOrderHold(), name="push")
model.chain(shake, force, beam, model.add(digital), push)
model.connect(push.output, force.minus)

model.chain(
    digital,
    model.add(actors.Batch(BITS_PER_READING), name="count"),
    model.add(actors.Map(statistics.fmean), name="mean"),
    model.add(actors.Map(lambda mean: f"{pt.now():5.2f} s  {mean:+.2f}"), name="line"),
    model.add(pt.io.WriteLines(), name="print"),
)

if __name__ == "__main__":
    pt.run(model)
