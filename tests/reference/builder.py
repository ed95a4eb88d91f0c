"""The same model in ptasync's terms. Its names, its order and its kind of nesting are random."""

import random

import ptasync as pt
from ptasync import actors
from tests.reference import interpreter as ref

_FAR = 10**6


class And(pt.Actor):
    a = pt.Input[int]()
    b = pt.Input[int]()
    output = pt.Output[int]()
    strict = False

    def fire(self):
        bits = [port.value % 2 for port in (self.a, self.b) if port.present]
        if 0 in bits or (bits and self.a.known and self.b.known):
            self.output.set(min(bits))


def holds(guard, ports, counter):
    """As a user would write it, in plain Python."""
    match guard:
        case ("counter is even",):
            return counter.value % 2 == 0
        case ("present", signal):
            return ports[signal].present
        case ("odd", signal):
            return ports[signal].present and ports[signal].value % 2 == 1
        case ("not", a):
            return not holds(a, ports, counter)
        case ("and", a, b):
            return holds(a, ports, counter) and holds(b, ports, counter)
        case ("or", a, b):
            return holds(a, ports, counter) or holds(b, ports, counter)


class Builder:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.recorders = {}

    def build(self, spec, around=None):
        """The entity, its inputs and its outputs."""
        match spec:
            case ref.Diagram():
                return self.diagram(spec, around)
            case ref.Machine():
                return self.machine(spec, around)
            case ref.Probe():
                self.recorders[spec.name] = recorder = actors.Recorder()
                return recorder, [recorder.input], []
            case ref.Add():
                add = actors.Add()
                return add, [add.input, add.input], [add.output]
            case ref.And():
                gate = And()
                return gate, [gate.a, gate.b], [gate.output]
        actor = {
            ref.Const: lambda: actors.Const(spec.value),
            ref.Counter: actors.Ramp,
            ref.Triple: lambda: actors.Scale(3),
            ref.Memory: lambda: actors.Delay(spec.s0),
            ref.Clock: lambda: actors.Clock(spec.period, spec.value, spec.s0),
            ref.Delay: lambda: actors.TimeDelay(spec.delay),
        }[type(spec)]()
        return actor, [actor.input] if spec.inputs else [], [actor.output]

    def shuffled(self, items):
        items = list(items)
        return self.random.sample(items, len(items))

    def diagram(self, spec, around):
        kind = getattr(pt, spec.director)
        # No director, one that is absorbed, and one that is truly nested.
        same = [None, kind(), kind(until=_FAR), kind(until=_FAR)]
        box = pt.Composite("box", self.random.choice(same) if around == spec.director else kind())
        inputs = [box.add_input(name) for name in "ab"[: spec.inputs]]
        outputs = [box.add_output("y") for _ in spec.result]
        signals, links = {("in", k): port for k, port in enumerate(inputs)}, []
        names = self.shuffled(range(len(spec.parts)))
        for i in self.shuffled(range(len(spec.parts))):
            entity, reading, writing = self.build(spec.parts[i], spec.director)
            box.add(entity, f"part{names[i]}")
            signals |= {(i, k): port for k, port in enumerate(writing)}
            links += zip(spec.reads[i], reading, strict=True)
        for signal, port in self.shuffled([*links, *zip(spec.result, outputs, strict=True)]):
            box.connect(signals[signal], port)
        return box, inputs, outputs

    def machine(self, spec, around):
        machine = pt.Modal("machine")
        inputs = [machine.add_input(name) for name in "ab"]
        outputs = [machine.add_output(name) for name in "yz"]
        counter, states = machine.variable("counter", 0), {}
        for i in self.shuffled(range(len(spec.refinements))):
            entity, ports = None, {}
            if spec.refinements[i]:
                entity, reading, writing = self.build(spec.refinements[i], around)
                ports = {theirs.name: ours for theirs, ours in zip(reading, inputs, strict=False)}
                ports[writing[0].name] = outputs[0]
                if len(writing) > 1:  # a machine's second output leads nowhere
                    ports[writing[1].name] = machine.add_output(f"unused{i}")
            states[i] = machine.state(f"state{i}", entity, initial=i == 0, ports=ports)
        for i, transitions in enumerate(spec.transitions):
            for t in self.shuffled(transitions):
                states[i].to(
                    states[t.target],
                    lambda t=t: holds(t.guard, [*inputs, outputs[0]], counter),
                    emit={} if t.emits is None else {outputs[t.emits]: counter},
                    assign={counter: lambda: counter.value + 1} if t.counts else {},
                    preemptive=t.kind == "preemptive",
                    default=t.kind == "default",
                    history=t.history,
                )
        return machine, inputs, outputs
