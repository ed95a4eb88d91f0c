"""The guarded count: a synchronous model with two clocks.

The counter counts down to zero, and is then ready for a new number. The source of numbers has a
slower clock than the rest: it ticks only when the counter is ready.

Figure 5 of Lee and Zheng, "Leveraging synchronous language principles for heterogeneous modeling
and design of embedded systems".
"""

import ptasync as pt
from ptasync import actors

source = pt.Composite("source", director=pt.SR(enable="enable"))
source.add_input("enable")
numbers = source.add(actors.Iterate([1, 5, 3, 2]), name="numbers")
source.connect(numbers.output, source.add_output("output"))

counter = pt.Composite("counter")
count = counter.add(actors.Default[int](), name="count")
previous = counter.add(actors.Delay(initial=0), name="previous")
one_less = counter.add(actors.Map(lambda n: n - 1), name="one_less")
is_done = counter.add(actors.Map(lambda n: n <= 0), name="is_done")
is_valid = counter.add(actors.Map(lambda n: n >= 0), name="is_valid")
valid = counter.add(actors.When[int](), name="valid")
counter.connect(counter.add_input("start"), count.input)
counter.chain(count, previous, one_less)
counter.connect(one_less.output, count.fallback)
counter.chain(previous, is_done)
counter.connect(is_done.output, counter.add_output("ready"))
counter.chain(count, is_valid)
counter.chain(count, valid)
counter.connect(is_valid.output, valid.control)
counter.connect(valid.output, counter.add_output("output"))

model = pt.Composite("guarded_count", director=pt.SR(iterations=20))
model.chain(model.add(source), model.add(counter), model.add(pt.io.WriteLines(), name="print"))
model.connect(counter.ready, source.enable)

if __name__ == "__main__":
    pt.run(model)
