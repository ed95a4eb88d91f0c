"""Actors whose rates depend on their tokens, and graphs of them."""

import random

import ptasync as pt
from ptasync import actors


class Unpack(pt.Actor):
    """Reads a length, and then that many tokens, which it gives as one tuple."""

    input = pt.Input()
    output = pt.Output()
    length: int | None = None

    def initialize(self):
        self.input.rate = 1

    def fire(self):
        if self.length is not None:
            self.output.set(tuple(self.input.values))

    def postfire(self):
        self.length = self.input.value if self.length is None else None
        self.input.rate = 1 if self.length is None else self.length


class Fickle(pt.Actor):
    """What it takes and gives next depends on all that it has ever taken."""

    a = pt.Input()
    b = pt.Input()
    output = pt.Output()
    memory: int = 0

    def initialize(self):
        self.a.rate = self.b.rate = 1

    def digest(self):
        return hash((self.memory, *self.a.values, *self.b.values)) % 1009

    def fire(self):
        for k in range(self.digest() % 3):
            self.output.set(self.digest() + k)

    def postfire(self):
        self.memory = self.digest()
        self.a.rate, self.b.rate = [(1, 0), (0, 1), (2, 1), (1, 3), (1, 1)][self.memory % 5]


def random_graph(seed, director, shuffle=None):
    """Forks, joins, delays and processes, with no loop. `shuffle` seeds the order of insertion."""
    rng, model = random.Random(seed), pt.Composite("m", director)
    nodes = [actors.Iterate(range(rng.randint(0, 40))), actors.Ramp(limit=rng.randint(1, 40))]
    links = []
    for _ in range(rng.randint(2, 6)):
        kind = rng.choice([Fickle, Fickle, Fickle, lambda: actors.Delay(7), stutter])
        node = kind()
        ports = (node.a, node.b) if isinstance(node, Fickle) else (node.input,)
        links += [(rng.choice(nodes).output, port, rng.choice([0, 0, 1, 5])) for port in ports]
        nodes.append(node)
    sinks = [actors.Recorder() for _ in nodes]
    links += [(node.output, sink.input, 0) for node, sink in zip(nodes, sinks, strict=True)]
    named = list(enumerate(nodes + sinks))
    if shuffle is not None:
        random.Random(shuffle).shuffle(named)
        random.Random(shuffle).shuffle(links)
    for number, node in named:
        model.add(node, name=f"n{number}")
    for output, port, initial in links:
        model.connect(output, port, initial=range(initial))
    return model, sinks


@pt.process
async def stutter(input: pt.Input, output: pt.Output):
    async for token in input:
        for _ in range(token % 3):
            await output.send(token)


def halving(director):
    """Halves each number until it is odd, going round a loop as often as that takes."""
    box = pt.Composite("halving", director)
    select, switch = box.add(actors.Select()), box.add(actors.Switch())
    is_odd = box.add(actors.Map(lambda n: n % 2 == 1), name="is_odd")
    half = box.add(actors.Map(lambda n: n // 2), name="half")
    box.connect(box.add_input("input"), select.true)
    box.connect(select.output, is_odd.input)
    box.connect(select.output, switch.input)
    box.connect(is_odd.output, switch.control)
    box.connect(is_odd.output, select.control, initial=[True])
    box.connect(switch.false, half.input)
    box.connect(half.output, select.false)
    box.connect(switch.true, box.add_output("output"))
    return box
