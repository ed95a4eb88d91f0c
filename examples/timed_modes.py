"""Time stands still in a mode that is not active.

Every 2.5 s the machine changes between a clock of period 1, with value 1, and a random one, with
value 2. The regular clock ticks at 0 and is left at once. Back at 2.5, it still has a whole
period to wait: it ticks at 3.5 and 4.5, and after the next pause at 8.

Figure 3 of Lee and Tripakis, "Modal models in Ptolemy".
"""

import ptasync as pt
from ptasync import actors

modes = pt.Modal("modes")
switch = modes.add_input("switch")
modes.add_output("output")
regular = modes.state("regular", actors.Clock(period=1, value=1))
irregular = modes.state("irregular", actors.PoissonClock(mean=1, value=2))
regular.to(irregular, when=switch, history=True)
irregular.to(regular, when=switch, history=True)

model = pt.Composite("timed_modes", director=pt.DE(until=9))
clock = model.add(actors.Clock(period=2.5), name="clock")
line = model.add(actors.Map(lambda value: f"{pt.now():.3f} s  {value}"), name="line")
model.chain(clock, model.add(modes), line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model, seed=1)
