"""A loop with no delay in it, which still has a meaning.

The And gate reads its own output. One false input decides it, so the least fixed point is false.
With `--set constant.value=True` nothing decides it, and the run fails with a CausalityError.

Figure 5 of Tripakis et al., "A modular formal semantics for Ptolemy".
"""

import ptasync as pt
from ptasync import actors

model = pt.Composite("and_loop", director=pt.SR(iterations=3))
constant = model.add(actors.Const(False), name="constant")
gate = model.add(actors.And(), name="gate")
model.connect(gate.output, gate.input)
model.chain(constant, gate, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
