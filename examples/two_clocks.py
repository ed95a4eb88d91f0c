"""Two clocks and an adder, in discrete events.

Mostly one clock ticks alone, and the adder passes its value on. At 0 and at 3 they tick together,
exactly, and the sum is 0.8.

Figure 6 of Tripakis et al., "A modular formal semantics for Ptolemy".
"""

import ptasync as pt
from ptasync import actors

model = pt.Composite("two_clocks", director=pt.DE(until=5))
fast = model.add(actors.Clock(period=0.6, value=0.5), name="fast")
slow = model.add(actors.Clock(period=1, value=0.3), name="slow")
add = model.add(actors.Add(), name="add")
model.connect(fast.output, add.input)
model.connect(slow.output, add.input)

line = model.add(actors.Map(lambda total: f"{pt.now():.1f} s  {total}"), name="line")
model.chain(add, line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
