"""Actors as the four functions of Tripakis et al., "A modular formal semantics for Ptolemy".

It is as naive as can be, and imports nothing of ptasync. Every actor is fired at every instant,
states are immutable, timers count down, and a fixed point is found by firing everything until
nothing changes. `x` is a list of inputs, and F returns a list of outputs. P also gets `note`,
which probes report to. No T here reads an input.
"""

import math
from dataclasses import dataclass

UNKNOWN, ABSENT = "unknown", "absent"


class Stuck(Exception):
    """A fixed point has left a signal unknown."""


class Untimed:
    inputs, outputs, s0 = 1, 1, None

    def P(self, s, x, note):
        return s

    def D(self, s):
        return math.inf

    def T(self, s, d):
        return s


@dataclass
class Const(Untimed):
    value: int
    inputs = 0

    def F(self, s, x):
        return [self.value]


class Counter(Untimed):
    inputs, s0 = 0, 0

    def F(self, s, x):
        return [s]

    def P(self, s, x, note):
        return s + 1


class Triple(Untimed):
    def F(self, s, x):
        return [x[0] if x[0] in (UNKNOWN, ABSENT) else 3 * x[0]]


class Add(Untimed):
    inputs = 2

    def F(self, s, x):
        if UNKNOWN in x:
            return [UNKNOWN]
        present = [value for value in x if value != ABSENT]
        return [sum(present) if present else ABSENT]


class And(Untimed):
    """Odd numbers are true."""

    inputs = 2

    def F(self, s, x):
        bits = [value % 2 for value in x if value not in (UNKNOWN, ABSENT)]
        if 0 in bits:
            return [0]
        return [UNKNOWN if UNKNOWN in x else 1 if bits else ABSENT]


@dataclass
class Memory(Untimed):
    s0: int

    def F(self, s, x):
        return [s]

    def P(self, s, x, note):
        return x[0]


@dataclass
class Probe(Untimed):
    """Its state is the time that has passed where it stands."""

    name: str
    outputs, s0 = 0, 0

    def F(self, s, x):
        return []

    def P(self, s, x, note):
        if x[0] != ABSENT:
            note(self.name, s, x[0])
        return s

    def T(self, s, d):
        return s + d


@dataclass
class Clock:
    period: int
    value: int
    s0: int
    inputs, outputs = 0, 1

    def F(self, s, x):
        return [ABSENT if s else self.value]

    def P(self, s, x, note):
        return s or self.period

    def D(self, s):
        return s

    def T(self, s, d):
        return s - d


@dataclass
class Delay:
    """Its state is a queue of (timer, value)."""

    delay: int
    inputs, outputs, s0 = 1, 1, ()

    def F(self, s, x):
        return [s[0][1] if self.D(s) == 0 else ABSENT]

    def P(self, s, x, note):
        rest = s[1:] if self.D(s) == 0 else s
        return rest if x[0] == ABSENT else (*rest, (self.delay, x[0]))

    def D(self, s):
        return s[0][0] if s else math.inf

    def T(self, s, d):
        return tuple((timer - d, value) for timer, value in s)


@dataclass
class Diagram:
    """Under SR or DE: the two differ only in what the top of a model does with no deadline.

    A signal is (part, output), where the part "in" is the diagram's own inputs. `reads` lists
    each part's input signals, and `result` the diagram's outputs.
    """

    director: str
    inputs: int
    parts: list
    reads: list
    result: list

    @property
    def outputs(self):
        return len(self.result)

    @property
    def s0(self):
        return tuple(part.s0 for part in self.parts)

    def fixed_point(self, s, x):
        y = {(i, k): UNKNOWN for i, part in enumerate(self.parts) for k in range(part.outputs)}
        y |= {("in", k): value for k, value in enumerate(x)}
        while True:
            before = dict(y)
            for i, part in enumerate(self.parts):
                for k, value in enumerate(part.F(s[i], [y[r] for r in self.reads[i]])):
                    assert y[i, k] in (UNKNOWN, value), "F is not monotonic"
                    y[i, k] = value
            if y == before or UNKNOWN not in y.values():
                return y

    def F(self, s, x):
        y = self.fixed_point(s, x)
        return [y[signal] for signal in self.result]

    def P(self, s, x, note):
        y = self.fixed_point(s, x)
        if UNKNOWN in y.values():
            raise Stuck
        return tuple(
            part.P(s[i], [y[r] for r in self.reads[i]], note) for i, part in enumerate(self.parts)
        )

    def D(self, s):
        return min(part.D(s[i]) for i, part in enumerate(self.parts))

    def T(self, s, d):
        return tuple(part.T(s[i], d) for i, part in enumerate(self.parts))


@dataclass
class Transition:
    """If taken, it sets the output numbered `emits` to the counter, and may count."""

    kind: str  # "preemptive", "ordinary" or "default": at most one of each leaves a location
    guard: tuple
    target: int
    emits: int | None
    counts: bool
    history: bool


def truth(guard, signals, counter):
    """Kleene's logic, with None for unknown. Signals 0 and 1 are inputs, and 2 is output 0."""
    operator, *operands = guard
    if operator == "counter is even":
        return counter % 2 == 0
    if operator in ("present", "odd"):
        value = signals[operands[0]]
        if value == UNKNOWN:
            return None
        return value != ABSENT and (operator == "present" or value % 2 == 1)
    verdicts = [truth(operand, signals, counter) for operand in operands]
    if operator == "not":
        return None if verdicts[0] is None else not verdicts[0]
    decisive = operator == "or"
    return decisive if decisive in verdicts else None if None in verdicts else not decisive


@dataclass
class Machine:
    """Its state is (location, counter, the refinements' states). Refinements write output 0."""

    refinements: list  # None where a location has none
    transitions: list  # a list for each location
    inputs, outputs = 2, 2

    @property
    def s0(self):
        return 0, 0, tuple(r and r.s0 for r in self.refinements)

    def react(self, s, x):
        """The outputs, and the transition that must be taken."""
        here, counter, states = s
        refinement, by_kind = self.refinements[here], {t.kind: t for t in self.transitions[here]}
        y, can = [ABSENT, ABSENT], []
        for kind in ("preemptive", "ordinary", "default"):
            if kind == "ordinary" and refinement:
                y[0] = UNKNOWN if can else refinement.F(states[here], x[: refinement.inputs])[0]
            if (t := by_kind.get(kind)) is None:
                continue
            # Until it is known that the refinement fires, nothing is known of what it puts out.
            doubt = bool(can) and can[0].kind == "preemptive" and refinement is not None
            verdict = truth(t.guard, [*x, UNKNOWN if doubt else y[0]], counter)
            if verdict and not can:
                if t.emits is not None:
                    y[t.emits] = counter
                return y, t
            if verdict is not False:
                can.append(t)
            if verdict:
                break
        return [UNKNOWN if any(t.emits == k for t in can) else y[k] for k in (0, 1)], None

    def F(self, s, x):
        return self.react(s, x)[0]

    def P(self, s, x, note):
        here, counter, states = s
        t, refinement, states = self.react(s, x)[1], self.refinements[here], list(states)
        if refinement and not (t and t.kind == "preemptive"):
            states[here] = refinement.P(states[here], x[: refinement.inputs], note)
        if t is None:
            return here, counter, tuple(states)
        if self.refinements[t.target] and not t.history:
            states[t.target] = self.refinements[t.target].s0
        return t.target, counter + t.counts, tuple(states)

    def D(self, s):
        here, _, states = s
        return self.refinements[here].D(states[here]) if self.refinements[here] else math.inf

    def T(self, s, d):
        here, counter, states = s
        moved = (
            r.T(state, d) if r and i == here else state
            for i, (r, state) in enumerate(zip(self.refinements, states, strict=True))
        )
        return here, counter, tuple(moved)


def run(model, instants):
    """Each probe's (time, microstep, value) events, and how many instants had a fixed point."""
    traces, s, microstep, noted = {}, model.s0, 0, []
    for done in range(instants):
        noted.clear()
        try:
            s = model.P(s, [], lambda *event: noted.append(event))
        except Stuck:
            return traces, done
        for name, time, value in noted:
            traces.setdefault(name, []).append((time, microstep, value))
        d = model.D(s)
        if d == math.inf:
            assert model.director == "SR", "a DE model needs a clock"
            d = 0
        s, microstep = model.T(s, d), 0 if d else microstep + 1
    return traces, instants
