"""A state machine that reads its own output, within the same tick.

In the first state no guard can be decided while x is unknown. But no transition there emits y,
so y is absent, so x is absent, and the machine moves on.

In the second state both transitions emit y. Concluding that y is present would take a guess at
x, so y stays unknown: with `--iterations 2` the run fails with a CausalityError.

Figure 10 of Tripakis et al., "A modular formal semantics for Ptolemy".
"""

import ptasync as pt

machine = pt.Modal("machine")
x, y, finding = machine.add_input("x"), machine.add_output("y"), machine.add_output("finding")
first, second = machine.state("first"), machine.state("second")
first.to(first, when=x, emit={finding: "x is present"})
first.to(second, when=lambda: not x.present, emit={finding: "x is absent"})
second.to(second, when=x, emit={y: True})
second.to(first, when=lambda: not x.present, emit={y: True})

model = pt.Composite("non_strict_machine", director=pt.SR(iterations=1))
model.add(machine)
model.connect(y, x)
model.connect(finding, model.add(pt.io.WriteLines(), name="print").input)

if __name__ == "__main__":
    pt.run(model)
