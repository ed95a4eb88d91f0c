"""Small processes and networks that the PN tests share."""

import anyio

import ptasync as pt
from ptasync import actors


def process(body, inline=False, inputs="input", outputs="output"):
    """An actor whose `run` is `body`, with the ports named."""
    ports = {name: pt.Input() for name in inputs.split()}
    ports |= {name: pt.Output() for name in outputs.split()}
    return type(body.__name__, (pt.Actor,), {**ports, "run": body, "inline": inline})()


async def relay(self):
    async for token in self.input:
        await self.output.send(token)


async def count(self):
    n = 0
    while True:
        await self.output.send(n)
        n += 1


async def silent(self):
    await anyio.sleep_forever()


def pipeline(*stages, **settings):
    model = pt.Composite("m", pt.PN(**settings))
    sink = actors.Recorder()
    model.chain(*(model.add(stage) for stage in (*stages, sink)))
    return model, sink


def ring(one, other, **settings):
    model = pt.Composite("m", pt.PN(**settings))
    model.chain(model.add(one, "a"), model.add(other, "b"), one)
    return model


def two_paths(model, n, inline=False, reader=None):
    """A reader that takes `n` tokens by one path before any by the other."""

    async def lopsided(self):
        for port in (self.early, self.late):
            for _ in range(n):
                await self.output.send(await port.receive())

    source = model.add(actors.Iterate(range(n)), "source")
    reader = model.add(process(reader or lopsided, inline, "early late"), "reader")
    sink = model.add(actors.Recorder(), "sink")
    model.connect(source.output, reader.early)
    model.connect(source.output, reader.late)
    model.chain(reader, sink)
    return sink


def grown(snapshot, capacity=1):
    return {c.target: c.capacity for c in snapshot.channels if c.capacity != capacity}


async def until(condition):
    with anyio.fail_after(20):
        while not condition():
            await anyio.sleep(0.001)
