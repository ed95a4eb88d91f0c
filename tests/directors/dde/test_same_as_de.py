"""On random models with lookahead, DDE gives DE's traces, down to the microstep."""

import os
import random

import pytest

import ptasync as pt
from ptasync import actors

SEEDS = int(os.environ.get("PTASYNC_DDE_SEEDS", "24"))


@pt.process(inline=True)
async def worker(input: pt.Input, output: pt.Output, lookahead: float):
    async for token in input:
        await pt.sleep(lookahead + pt.rng().choice([0, 0.5]))
        await output.send(token)


@pt.process
async def pairs(input: pt.Input, output: pt.Output):
    total = 0
    async for token in input:
        total += token
        if total % 2:
            await output.send(total)
    await output.send(-total)


class Twice(pt.Actor):
    input = pt.Input()
    output = pt.Output()

    def fire(self):
        self.output.set(self.input.value)
        self.output.set(self.input.value + 1)


def wrapped(director):
    inner = pt.Composite("inner", director=director)
    scale = inner.add(actors.Scale(2))
    inner.connect(inner.add_input("input"), scale.input)
    inner.connect(scale.output, inner.add_output("output"))
    return inner


def build(seed, director):
    rng, model, streams = random.Random(seed), pt.Composite("m", director=director), []
    names = iter(rng.sample(range(1000), 200))

    def add(actor, *feeds):
        model.add(actor, name=f"a{next(names)}")
        for feed in feeds:
            model.connect(feed.output, actor.input)
        return actor

    def delay():
        return rng.choice([actors.TimeDelay, actors.Server])(rng.choice([0.5, 1, 1.5]))

    for _ in range(rng.randint(1, 3)):
        clock = actors.Clock(rng.choice([0.5, 1, 2]), limit=rng.choice([None, 0, 3, 6]))
        other = rng.choice([actors.PoissonClock(), actors.Iterate(range(4))])
        streams.append(add(clock if rng.random() < 0.7 else other))
    joins = []
    for _ in range(rng.randint(3, 9)):
        a, b, kind = rng.choice(streams), rng.choice(streams), rng.randrange(11)
        if kind < 3:
            joins.append(add(actors.Merge() if kind == 0 else actors.Add(), a, b))
            streams.append(joins[-1])
        elif kind == 3:
            streams.append(add(actors.Register(initial=0), a))
            model.connect(b.output, streams[-1].trigger)
        else:
            choices = [
                delay(),
                actors.TimeDelay(0),
                actors.Filter(lambda n: n % 3 > 0),
                actors.Accumulator(),
                actors.DownSample(2),
                Twice(),
                pairs(),
                worker(0.5),
                wrapped(rng.choice([pt.SDF(), pt.DE(), pt.SR(), pt.PN()])),
            ]
            streams.append(add(rng.choice(choices), a))
    for join in rng.sample(joins, min(len(joins), 2)):
        back = add(worker(1) if rng.random() < 0.3 else delay(), rng.choice(streams))
        model.connect(back.output, join.input)
        streams.append(back)
    recorders = [add(actors.Recorder(), stream) for stream in streams]
    recorders.append(add(actors.Recorder(), add(actors.Take(3), rng.choice(streams))))
    return model, recorders


def traces(seed, director, backend):
    model, recorders = build(seed, director)
    pt.run(model, until=4, seed=seed, backend=backend)
    return [recorder.events for recorder in recorders]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_models(seed, backend):
    expected = traces(seed, pt.DE(), backend)
    for capacity in (1, random.Random(seed).choice([2, 3, 64])):
        assert traces(seed, pt.DDE(capacity=capacity), backend) == expected
