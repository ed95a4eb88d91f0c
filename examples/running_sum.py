"""A running sum by feedback: 1, 2, 3, 4, ... becomes 1, 3, 6, 10, ...

The adder's output returns to its input. The initial token on that channel is the sum so far;
without it, the adder would wait for itself.
"""

import ptasync as pt
from ptasync import actors

model = pt.Composite("running_sum", director=pt.PN())
numbers = model.add(actors.Ramp(init=1, limit=10), name="numbers")
add = model.add(actors.Add(), name="add")
model.connect(numbers.output, add.input)
model.connect(add.output, add.input, initial=[0])
model.chain(add, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
