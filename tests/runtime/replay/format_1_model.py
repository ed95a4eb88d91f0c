"""The model of format_1.rec, which every later version must replay. Neither may change."""

import dataclasses
import datetime
import random

import anyio
import numpy

import ptasync as pt
from ptasync import actors


@dataclasses.dataclass(frozen=True)
class Reading:
    at: datetime.datetime
    levels: object


@pt.process(outside=True)
async def sensor(output: pt.Output):
    while True:
        await anyio.sleep(random.random() / 200)
        await output.send(Reading(datetime.datetime.now(datetime.UTC), numpy.random.rand(2)))


@pt.process
async def watchdog(input: pt.Input, output: pt.Output):
    while True:
        token = b"late"
        with anyio.move_on_after(0.003):
            token = await input.receive()
        await output.send((token, pt.rng().random()))


model = pt.Composite("format 1", director=pt.PN())
merge = model.add(actors.Merge(), name="merge")
model.chain(model.add(sensor(), name="north"), model.add(watchdog(), name="watchdog"), merge)
model.connect(model.add(sensor(), name="south").output, merge.input)
history = actors.Iterate(random.random() for _ in range(3))
model.connect(model.add(history, name="history").output, merge.input)
model.chain(merge, model.add(actors.Discard(), name="sink"))
