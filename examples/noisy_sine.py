"""A sine wave with bursts of noise: synchronous models, in a state machine, in discrete events.

A clock asks for the samples. At random moments between them, a second clock changes the mode.

After figure 6 of Lee and Zheng, "Leveraging synchronous language principles for heterogeneous
modeling and design of embedded systems".
"""

import math

import ptasync as pt
from ptasync import actors


def sine_wave(*, noisy: bool) -> pt.Composite:
    wave = pt.Composite("wave", director=pt.SR())
    phase = wave.add_input("phase")
    sine = wave.add(actors.Map(math.sin), name="sine")
    add = wave.add(actors.Add(), name="add")
    wave.connect(phase, sine.input)
    wave.chain(sine, add)
    if noisy:
        noise = wave.add(actors.Gaussian(deviation=0.2), name="noise")
        wave.connect(phase, noise.trigger)
        wave.chain(noise, add)
    wave.connect(add.output, wave.add_output("output"))
    return wave


signal = pt.Modal("signal")
phase, switch = signal.add_input("phase"), signal.add_input("switch")
signal.add_output("output")
clean = signal.state("clean", sine_wave(noisy=False))
noisy = signal.state("noisy", sine_wave(noisy=True))
clean.to(noisy, when=switch)
noisy.to(clean, when=switch)

model = pt.Composite("noisy_sine", director=pt.DE(until=10))
model.add(signal)
clock = model.add(actors.Clock(period=0.1), name="clock")
angle = model.add(actors.Ramp(step=math.tau / 20), name="angle")
switches = model.add(actors.PoissonClock(mean=2, at_start=False), name="switches")
model.chain(clock, angle)
model.connect(angle.output, phase)
model.connect(switches.output, switch)


def plot(sample: float) -> str:
    return f"{pt.now():4.1f} s {sample:6.3f} {'*':>{max(1, round(30 + 18 * sample))}}"


line = model.add(actors.Map(plot), name="line")
model.chain(signal, line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model, seed=1)
