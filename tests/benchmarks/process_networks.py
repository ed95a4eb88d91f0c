"""Channel hops against asyncio.Queue, the cost of deadlock detection, and growth with size."""

import asyncio
import time
from functools import partial
from itertools import pairwise
from unittest import mock

import anyio

import ptasync as pt
from ptasync.directors.pn.scheduler import PNScheduler
from tests.benchmarks.harness import Comparison

STAGES = 10


async def count(output: pt.Output[int], tokens: int):
    for token in range(tokens):
        await output.send(token)


async def increment(input: pt.Input[int], output: pt.Output[int]):
    async for token in input:
        await output.send(token + 1)


async def add_up(input: pt.Input[int], totals: list):
    total = 0
    async for token in input:
        total += token
    totals.append(total)


def chain(tokens, capacity, inline, stages=STAGES, backend="asyncio"):
    source, stage, sink = (pt.process(inline=inline)(f) for f in (count, increment, add_up))
    totals = []
    model = pt.Composite("chain", pt.PN(capacity))
    parts = [source(tokens), *(stage() for _ in range(stages)), sink(totals)]
    model.chain(*map(model.add, parts))
    pt.run(model, backend=backend)
    return totals[0]


def queue_chain(tokens, capacity):
    async def source(queue):
        for token in range(tokens):
            await queue.put(token)
        await queue.put(None)

    async def stage(inbox, outbox):
        while (token := await inbox.get()) is not None:
            await outbox.put(token + 1)
        await outbox.put(None)

    async def sink(queue):
        total = 0
        while (token := await queue.get()) is not None:
            total += token
        return total

    async def main():
        queues = [asyncio.Queue(capacity) for _ in range(STAGES + 1)]
        stages = (stage(inbox, outbox) for inbox, outbox in pairwise(queues))
        return (await asyncio.gather(source(queues[0]), *stages, sink(queues[-1])))[-1]

    return asyncio.run(main())


def without_deadlock_detection(work):
    async def never(self):
        pass

    with mock.patch.object(PNScheduler, "_watch", never):
        return work()


def many_chains(chains, stages, inline):
    """The same number of actors and hops, in one model or in ten."""
    tokens = 20
    runs = [chain(tokens, 64, inline, stages) for _ in range(chains)]
    return sum(total - sum(range(tokens)) for total in runs)


def comparisons():
    for capacity, inline, tokens, goal in [
        (256, False, 50_000, 0.6),
        (256, True, 50_000, 0.6),
        (1, False, 3_000, 1.2),
        (1, True, 3_000, 0.35),
    ]:
        yield Comparison(
            f"Ten {'inline' if inline else 'host'} processes, capacity {capacity}",
            partial(chain, tokens, capacity, inline),
            partial(queue_chain, tokens, capacity),
            "asyncio.Queue",
            tokens * (STAGES + 1),
            "hop",
            goal,
        )
    work = partial(chain, 3_000, 1, False)
    yield Comparison(
        "Ten host processes, capacity 1",
        work,
        partial(without_deadlock_detection, work),
        "no deadlock search",
        3_000 * (STAGES + 1),
        "hop",
    )
    for inline in (False, True):
        yield Comparison(
            f"Build and run 10,000 {'inline' if inline else 'host'} processes",
            partial(many_chains, 1, 10_000, inline),
            partial(many_chains, 10, 1_000, inline),
            "ten models of 1,000",
            10_000,
            "actor",
        )


def notes():
    async def silence():
        await anyio.sleep_forever()
        yield

    async def idle():
        model = pt.Composite("idle", pt.PN())
        stage = pt.process(increment)
        parts = [pt.actors.Iterate(silence()), *(stage() for _ in range(100)), pt.actors.Discard()]
        model.chain(*map(model.add, parts))
        async with pt.start(model):
            await anyio.sleep(0.5)
            began = time.process_time()
            await anyio.sleep(2)
            return (time.process_time() - began) / 2

    yield f"An idle model of 100 processes uses {anyio.run(idle):.2%} of a core."
