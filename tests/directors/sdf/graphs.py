"""Multirate actors, and random graphs of them."""

import math
import random

import ptasync as pt
from ptasync import actors


class Resample(pt.Actor):
    """Takes `down` tokens and gives `up`: their sum, counting upward."""

    input = pt.Input()
    output = pt.Output()
    down: int = 1
    up: int = 1

    def preinitialize(self):
        self.input.rate, self.output.rate = self.down, self.up

    def fire(self):
        if self.input.present:
            for k in range(self.up):
                self.output.set(sum(self.input.values) + k)


class Mix(pt.Actor):
    """Every token it gives depends on all that it has ever taken, and on their order."""

    a = pt.Input()
    b = pt.Input(optional=True)
    output = pt.Output()
    rates: tuple = (1, 1, 1)
    memory: int = 0

    def preinitialize(self):
        self.a.rate, self.b.rate, self.output.rate = self.rates

    def digest(self):
        return hash((self.memory, *self.a.values, *self.b.values)) % 1009

    def fire(self):
        for k in range(self.output.rate):
            self.output.set(self.digest() + k)

    def postfire(self):
        self.memory = self.digest()


def line(director, *stages):
    model, sink = pt.Composite("m", director), actors.Recorder()
    model.chain(*[model.add(stage) for stage in (*stages, sink)])
    return model, sink


def box(director, *stages, name="box"):
    made = pt.Composite(name, director)
    made.chain(*[made.add(stage) for stage in stages])
    if hasattr(stages[0], "input"):
        made.connect(made.add_input("input"), stages[0].input)
    if hasattr(stages[-1], "output"):
        made.connect(stages[-1].output, made.add_output("output"))
    return made


def random_graph(seed, director):
    """A consistent, live graph with finite sources, initial tokens, delays and loops."""
    rng, model = random.Random(seed), pt.Composite("m", director)
    count = rng.randint(2, 6)
    firings = [1, 1] + [rng.choice([1, 2, 3, 4]) for _ in range(count)]
    per_iteration = [12, 12] + [rng.choice([1, 2]) * q for q in firings[2:]]
    nodes = [
        model.add(actors.Iterate(range(rng.randint(0, 50)))),
        model.add(actors.Ramp(limit=rng.randint(1, 50))),
        *(model.add(Mix()) for _ in range(count)),
    ]
    writers = {
        k: [rng.randrange(k), rng.randrange(len(nodes))][: rng.randint(1, 2)]
        for k in range(2, len(nodes))
    }
    for k, sources in writers.items():
        for source in sources:
            per_iteration[source] = math.lcm(per_iteration[source], firings[k])
    for k, sources in writers.items():
        taken = [per_iteration[source] // firings[k] for source in sources]
        nodes[k].rates = (taken[0], taken[-1], per_iteration[k] // firings[k])
        for source, port in zip(sources, (nodes[k].a, nodes[k].b), strict=False):
            output = nodes[source].output
            if rng.random() < 0.3:
                delay = model.add(actors.Delay(7))
                model.connect(output, delay.input)
                output = delay.output
            initial = per_iteration[source] if source >= k else rng.choice([0, 0, 1, 5])
            model.connect(output, port, initial=range(initial))
    sinks = [model.add(actors.Recorder()) for _ in nodes]
    for node, sink in zip(nodes, sinks, strict=True):
        model.connect(node.output, sink.input)
    return model, sinks
