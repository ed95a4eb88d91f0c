"""Seeded random models of every director, nested, with actors that have state of every kind."""

import random
from dataclasses import field

import ptasync as pt
from ptasync import actors


class Pairs(pt.Actor):
    """Is often caught with a token in a local variable."""

    resumable = inline = True
    input = pt.Input()
    output = pt.Output()
    seen: list = field(default_factory=list)

    async def run(self):
        async for first in self.input:
            self.seen.append(first)
            await self.output.send(first + pt.rng().random())
            await self.output.send(await self.input.receive() + len(self.seen))


class HostPairs(Pairs):
    inline = False


class Slow(pt.Actor):
    """Is caught asleep, and in a wait with a timeout."""

    resumable = inline = True
    input = pt.Input()
    output = pt.Output()
    missed: int = 0

    async def run(self):
        while True:
            began = pt.now()
            if await pt.first(self.input, timeout=0.8) is None:
                self.missed += 1
            else:
                token = await self.input.receive()
                await pt.sleep(pt.rng().choice([0, 0.1, 0.35]))
                await self.output.send(token + self.missed + pt.now() - began)
            await pt.safe_point()


class Ticker(pt.Actor):
    resumable = True
    output = pt.Output()
    count: int = 0

    async def run(self):
        while True:
            self.count += 1
            await self.output.send(float(self.count))
            await pt.sleep(pt.rng().uniform(0.1, 0.7))
            await pt.safe_point()


def box(director):
    made = pt.Composite("box", director=director)
    made.add_input("input")
    made.add_output("output")
    return made


def series(model, port, stages):
    for stage in stages:
        model.connect(port, model.add(stage).input)
        port = stage.output
    return port


def wrap(director, *stages):
    made = box(director)
    made.connect(series(made, made.input, stages), made.output)
    return made


def feedback(kind):
    """A running sum through a delay."""
    made = box(None)
    add, delay = made.add(actors.Add()), made.add(actors.Delay(0.5))
    made.connect(made.input, add.input)
    made.connect(delay.output, add.input)
    made.connect(add.output, delay.input)
    made.connect(add.output, made.output)
    made.director = pt.SDF() if kind == "DE" else None
    return made


def noisy():
    made = box(None)
    add, noise = made.add(actors.Add()), made.add(actors.Gaussian())
    made.connect(made.input, noise.trigger)
    made.connect(made.input, add.input)
    made.connect(noise.output, add.input)
    made.connect(add.output, made.output)
    return made


def dealt():
    made = box(None)
    deal, gather = made.add(actors.Distributor()), made.add(actors.Commutator())
    made.connect(made.input, deal.input)
    for factor in (1, -1):
        scale = made.add(actors.Scale(factor))
        made.connect(deal.output, scale.input)
        made.connect(scale.output, gather.input)
    made.connect(gather.output, made.output)
    return made


def plant(director):
    """A lag behind a hold, sampled."""
    made = box(director)
    hold, add = made.add(actors.ZeroOrderHold(0.0)), made.add(actors.Add())
    state, sampler = made.add(actors.Integrator(1.0)), made.add(actors.PeriodicSampler(0.45))
    made.connect(made.input, hold.input)
    made.connect(hold.output, add.input)
    made.connect(state.output, add.minus)
    made.chain(add, state, sampler)
    made.connect(sampler.output, made.output)
    return made


def machine(rng, kind, depth):
    made = pt.Modal("machine")
    made.add_input("input")
    made.add_output("output")
    count = made.variable("count", 0)
    states = [made.state(name, wrap(None, stage(rng, kind, depth + 1))) for name in "ab"]
    for here, there in (states, states[::-1]):
        here.to(
            there,
            lambda: made.input.present and count.value % 3 == 2,
            assign={count: lambda: count.value + 1},
            history=rng.random() < 0.7,
        )
        here.to(
            here, made.input, assign={count: lambda: count.value + 1}, history=True, default=True
        )
    return made


def solver(rng):
    name = rng.choice(["RK45", "RK45", "RK23", "RK4", "Trapezoidal"])
    return pt.CT(name, rtol=1e-3, max_step=0.3)


def director(rng, kind):
    if kind == "PN":
        return pt.PN(capacity=rng.choice([1, 2, 8]))
    return solver(rng) if kind == "CT" else getattr(pt, kind)()


def stage(rng, kind, depth):
    choices = [
        lambda: actors.Accumulator(),
        lambda: actors.FIR([0.5, 0.25, 0.125]),
        noisy,
        rng.choice([Pairs, HostPairs]),
    ]
    if kind in ("PN", "SDF", "DE"):
        choices += [lambda: feedback(kind), dealt]
        choices += [lambda: wrap(None, actors.UpSample(2), actors.DownSample(2))]
    if kind in ("DE", "CT"):
        choices += [lambda: actors.TimeDelay(0.7), lambda: actors.Server(0.2)]
        choices += [lambda: plant(solver(rng))]
    if kind in ("DE", "CT", "PN"):
        choices += [Slow]
    if depth < 2 and rng.random() < 0.45:
        inner = rng.choice(["PN", "SDF", "SR", "DE", "modal", "modal"])
        if inner == "modal":
            return machine(rng, kind, depth)
        deeper = 2 if (kind, inner) == ("CT", "PN") else 1  # a machine in there is Zeno
        stages = [stage(rng, inner, depth + deeper) for _ in range(rng.randint(1, 2))]
        return wrap(director(rng, inner), *stages)
    return rng.choice(choices)()


def build(kind, seed):
    """A model whose output depends on every bit of its state, and its recorder."""
    rng = random.Random(f"{kind}{seed}")
    top = getattr(pt, kind)(period=0.25) if kind in ("SR", "SDF") else director(rng, kind)
    model = pt.Composite("model", director=top)
    if kind in ("SR", "SDF"):
        sources = [actors.Ramp(0.5), actors.Iterate([n / 2 for n in range(rng.choice([15, 99]))])]
    else:
        sources = [actors.Clock(0.3, 1.5), actors.PoissonClock(0.4), Ticker()]
    source = model.add(rng.choice(sources), name="source")
    stages = [stage(rng, kind, 0) for _ in range(rng.randint(1, 3))]
    sink = actors.Recorder()
    model.connect(series(model, source.output, stages), model.add(sink, name="sink").input)
    return model, sink
