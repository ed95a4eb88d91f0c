"""A ball that bounces, and an array that decays, under each solver.

format_1/solvers.checkpoint was saved from it, so its structure must stay as it is.
"""

import sys

import anyio
import numpy as np

import ptasync as pt
from ptasync import actors
from tests.directors.ct.models import falling, record

SAVED_AT, END = 0.7, 2.0
SOLVERS = ["RK45", "RK23", "RK4", "Euler", "Trapezoidal", "BackwardEuler", "Radau", "BDF", "LSODA"]


def build():
    model, sinks = pt.Composite("solvers", pt.DE(until=END)), {}
    for solver in SOLVERS:
        level = model.add(pt.Composite(solver, pt.CT(solver, max_step=0.2)))
        speed, position = falling(level)
        floor = level.add(actors.LevelCrossing(0.0, direction="falling"))
        level.chain(position, floor, actors.Map(lambda _: 4.0))
        level.connect(level["map"].output, speed.reset)
        decay = level.add(actors.Integrator(np.array([1.0, 2.0])))
        level.chain(decay, actors.Scale(-1.0), decay)
        sampler = level.add(actors.PeriodicSampler(0.5))
        level.chain(decay, sampler)
        sinks[solver] = record(level, floor.output), record(level, sampler.output)
    return model, sinks


async def save(folder):
    """In the middle of every solver's step."""
    async with pt.start(build()[0], checkpoint=folder, paused=True) as run:
        await run.pause()
        while run.snapshot().time < SAVED_AT:
            await run.step()


if __name__ == "__main__":
    anyio.run(save, sys.argv[1])
