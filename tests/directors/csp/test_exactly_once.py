"""In random networks, every token is either sent and received once, or neither."""

import asyncio
import os
import random
from collections import defaultdict

import anyio
import anyio.lowlevel
import pytest

import ptasync as pt
from tests.directors.csp.networks import node

SEEDS = int(os.environ.get("PTASYNC_SOAK_SEEDS", "12"))


async def cancelled_soon(step, turns, native):
    """Cancel `step` after some turns of the event loop: before, as or after it meets."""

    async def after_turns(cancel):
        for _ in range(turns):
            await anyio.lowlevel.checkpoint()
        cancel()

    if native:
        task = asyncio.ensure_future(step())
        try:
            await after_turns(task.cancel)
        finally:
            task.cancel()
            with anyio.CancelScope(shield=True):
                await asyncio.wait([task])
        if not task.cancelled():
            task.result()
        return
    async with anyio.create_task_group() as group:
        group.start_soon(after_turns, group.cancel_scope.cancel)
        await step()


def script(sent, received, backend):
    async def run(self):
        rng = pt.rng()

        async def step():
            lanes = [*self.input, *self.output]
            branches = [
                rng.sample(lanes, min(len(lanes), rng.choice([1, 1, 1, 2]))) for _ in range(3)
            ]
            token = self.name, rng.random()
            parts = [
                [p if isinstance(p, pt.Input) else pt.offer(p, token) for p in branch]
                for branch in branches
            ]
            if rng.random() < 0.15 and len(self.input):
                lane = rng.choice(list(self.input))
                value = await lane.receive()
                received[lane.full_name].append((pt.now(), value))
            elif taken := await pt.choose(*parts, timeout=rng.choice([0, 1, 2])):
                values = iter(taken.values)
                for lane in branches[taken.index]:
                    if isinstance(lane, pt.Input):
                        received[lane.full_name].append((pt.now(), next(values)))
                    else:
                        sent[lane.full_name].append((pt.now(), token))

        for _ in range(rng.randrange(10, 30)):
            if self.inline or rng.random() < 0.4:
                await step()
            else:
                native = backend == "asyncio" and rng.random() < 0.5
                await cancelled_soon(step, rng.randrange(8), native)

    return run


def test_each_rendezvous_happens_once_on_both_sides(backend):
    total = 0
    for seed in range(SEEDS):
        rng, sent, received = random.Random(seed), defaultdict(list), defaultdict(list)
        model = pt.Composite("m", director=pt.CSP(on_deadlock="stop"))
        nodes = [
            model.add(node(script(sent, received, backend), rng.random() < 0.3), name=f"n{n}")
            for n in range(rng.randrange(2, 6))
        ]
        for writer in nodes:
            others = [other for other in nodes if other is not writer]
            for lane in range(rng.randrange(1, 3)):
                for reader in rng.sample(others, min(len(others), rng.choice([1, 1, 2]))):
                    model.connect(writer.output[lane], reader.input)
        result = pt.run(model, seed=seed, backend=backend, until=rng.choice([4, 100]))
        longest = defaultdict(int)
        for channel in result.snapshot.channels:
            got, given = received[channel.target], sent[channel.source]
            assert got == given[: len(got)], seed
            assert channel.sent == len(got), seed
            # Only a reader that has finished may miss what the others of its fork get.
            reader = result.snapshot.tasks[channel.target.partition(".")[0]]
            assert len(got) == len(given) or reader.state == "done", seed
            longest[channel.source] = max(longest[channel.source], len(got))
            total += len(got)
        assert all(len(sent[port]) == count for port, count in longest.items()), seed
    assert total > 5 * SEEDS


@pytest.mark.parametrize("turns", range(1, 8))
def test_a_late_asyncio_cancellation_is_not_lost(turns):
    log = []

    async def reader(self):
        async def step():
            log.append(await self.input[0].receive())
            await asyncio.Event().wait()

        task = asyncio.ensure_future(step())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        log.extend([token async for token in self.input[0]])

    model = pt.Composite("m", director=pt.CSP())
    model.chain(model.add(node(lambda self: self.output.send(1))), model.add(node(reader)))
    pt.run(model)
    assert log == [1]
