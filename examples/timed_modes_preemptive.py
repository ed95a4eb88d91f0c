"""The model of timed_modes.py, with a preemptive transition out of the regular mode.

That mode is now left at 0 before its clock has fired. The tick is not lost: it comes at 2.5, as
soon as the mode is back.

Figure 5 of Lee and Tripakis, "Modal models in Ptolemy".
"""

import ptasync as pt
from ptasync import actors

modes = pt.Modal("modes")
switch = modes.add_input("switch")
modes.add_output("output")
regular = modes.state("regular", actors.Clock(period=1, value=1))
irregular = modes.state("irregular", actors.PoissonClock(mean=1, value=2))
regular.to(irregular, when=switch, history=True, preemptive=True)
irregular.to(regular, when=switch, history=True)

model = pt.Composite("timed_modes_preemptive", director=pt.DE(until=9))
clock = model.add(actors.Clock(period=2.5), name="clock")
line = model.add(actors.Map(lambda value: f"{pt.now():.3f} s  {value}"), name="line")
model.chain(clock, model.add(modes), line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model, seed=1)
