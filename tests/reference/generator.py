"""Random hierarchical models, in the interpreter's terms.

Under DE ptasync fires an actor only when it has an event, and the paper at every instant. They
mean the same if machines wait for a signal and SR diagrams have no inputs, so those are made.
"""

import random
from itertools import count

from tests.reference import interpreter as ref


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.timed = seed % 3 != 0
        self._probes = count()

    def model(self):
        top = "DE" if self.timed and self.random.random() < 0.85 else "SR"
        return self.diagram(top, 0, depth=2, top=True)

    def diagram(self, director, inputs, depth, top=False):
        pick = self.random
        parts = [] if inputs else [self.source(director)]
        if top and self.timed:  # so that time 0 is an instant, as in the paper
            parts.append(ref.Clock(pick.randint(1, 4), pick.randint(1, 5), 0))
        parts += [self.part(director, depth) for _ in range(pick.randint(1 + top, 3 + top))]
        signals = [("in", k) for k in range(inputs)]
        signals += [(i, k) for i, part in enumerate(parts) for k in range(part.outputs)]
        reads = []
        for i, part in enumerate(parts):
            earlier = [signal for signal in signals if signal[0] == "in" or signal[0] < i]
            feedback = {ref.Memory: 0.6, ref.Delay: 0.6, ref.Add: 0.01, ref.Triple: 0.0}
            chance = feedback.get(type(part), 0.1)
            pools = (signals if pick.random() < chance else earlier for _ in range(part.inputs))
            reads.append([pick.choice(pool) for pool in pools])
        for signal in signals[inputs:]:
            parts.append(ref.Probe(f"probe{next(self._probes)}"))
            reads.append([signal])
        result = [] if top else [pick.choice(signals[inputs:][-2:])]
        return ref.Diagram(director, inputs, parts, reads, result)

    def source(self, director):
        pick = self.random
        if director == "DE" and pick.random() < 0.8:
            return ref.Clock(pick.randint(1, 5), pick.randint(1, 5), pick.randint(0, 2))
        return pick.choice([ref.Const(pick.randint(0, 3)), ref.Counter(), ref.Counter()])

    def part(self, director, depth):
        pick = self.random
        if depth and pick.random() < 0.3:
            return self.machine(director, depth - 1)
        if depth and pick.random() < 0.3:
            return self.composite(director, depth - 1)
        return ref.Add() if pick.random() < 0.2 else self.atom(director)

    def atom(self, director):
        pick = self.random
        atoms = [self.source(director), ref.Triple(), ref.And(), ref.Memory(pick.randint(0, 3))]
        delays = [ref.Delay(pick.choice([0, 1, 1, 2, 3, 5])) for _ in range(2)]
        return pick.choice(atoms + delays if director == "DE" else atoms)

    def composite(self, outer, depth):
        other = self.timed and self.random.random() < 0.2
        director = {"SR": "DE", "DE": "SR"}[outer] if other else outer
        return self.diagram(director, 0 if (outer, director) == ("DE", "SR") else 2, depth)

    def machine(self, director, depth):
        pick = self.random
        refinements = [self.refinement(director, depth) for _ in range(pick.randint(2, 3))]
        transitions = [
            [
                ref.Transition(
                    kind,
                    self.guard(director, 2 if kind == "preemptive" or not refinement else 3),
                    pick.randrange(len(refinements)),
                    pick.choice([None, None, 0, 1]),
                    counts=pick.random() < 0.6,
                    history=pick.random() < 0.5,
                )
                for kind, chance in (("preemptive", 0.4), ("ordinary", 0.85), ("default", 0.3))
                if pick.random() < chance
            ]
            for refinement in refinements
        ]
        return ref.Machine(refinements, transitions)

    def refinement(self, director, depth):
        chance = self.random.random()
        if chance < 0.15:
            return None
        if chance < 0.45:
            return self.atom(director)
        if chance < 0.65 and depth:
            return self.machine(director, depth - 1)
        return self.composite(director, depth)

    def guard(self, director, signals):
        formula = self.formula(signals, 2)
        if director == "SR":
            return formula
        event = ("present", self.random.randrange(signals))
        return event if self.random.random() < 0.4 else ("and", event, formula)

    def formula(self, signals, depth):
        pick = self.random
        if not depth or pick.random() < 0.5:
            signal = pick.randrange(signals)
            return pick.choice([("present", signal), ("odd", signal), ("counter is even",)])
        operator = pick.choice(["and", "or", "not"])
        arity = 1 if operator == "not" else 2
        return (operator, *(self.formula(signals, depth - 1) for _ in range(arity)))
