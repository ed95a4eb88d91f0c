"""A run that is saved, dropped and resumed gives what an unbroken one does."""

import anyio
import pytest

import ptasync as pt
from ptasync import actors


async def negate(token):
    await anyio.lowlevel.checkpoint()
    return -token


def parity(token):
    return token % 2


def picky(token):
    return 1 / (token % 4)


ACTORS = {
    "count": lambda: actors.CountWindow(3, 2, key=parity),
    "time": lambda: actors.TimeWindow(4, 2, key=parity),
    "event-time": lambda: actors.TimeWindow(4, time=lambda n: n ^ 1, lateness=1),
    "per-key": lambda: actors.TimeWindow(4, key=parity, time=float, watermark="per_key"),
    "server": lambda: actors.Server(lambda n: 3 + n % 2, servers=2, priority=parity, patience=2.5),
    "session": lambda: actors.SessionWindow(3, size=4, key=parity),
    "chunk": lambda: actors.Chunk(9, timeout=2.5),
    "throttle": lambda: actors.Throttle(1.5),
    "debounce": lambda: actors.Debounce(1.5, key=parity),
    "keyed": lambda: actors.KeyedState(lambda total, n: (total + n, total), parity, 0),
    "join": lambda: actors.Join(lambda n: n, right_key=lambda n: n - 3),
    "concurrent": lambda: actors.ConcurrentMap(negate),
    "restarting": lambda: actors.Map(picky),
}


def build(director, name):
    model, sink = pt.Composite("m", director), actors.Recorder()
    clock, numbers = model.add(actors.Clock(1)), model.add(actors.Take(12))
    model.chain(clock, model.add(actors.Map(lambda _: int(pt.now()))), numbers)
    actor = model.add(ACTORS[name](), "it")
    if name == "restarting":
        pt.supervise(actor, "restart", backoff=1.25)
    for port in actor.lowlevel.ports.values():
        if isinstance(port, pt.Input):
            model.connect(numbers.output, port)
    model.chain(actor, model.add(sink))
    return model, sink


@pytest.mark.parametrize("director", [pt.PN(), pt.DE()], ids=["PN", "DE"])
@pytest.mark.parametrize("name", ACTORS)
async def test_a_resumed_run_gives_the_same_results(director, name, tmp_path):
    model, unbroken = build(director, name)
    async with pt.start(model) as run:
        await run.wait()

    model, _ = build(director, name)
    async with pt.start(model, checkpoint=tmp_path, paused=True) as run:
        while run.snapshot().time < 5:
            await run.step()
        await run.checkpoint()

    model, resumed = build(director, name)
    async with pt.start(model, checkpoint=tmp_path, paused=True) as run:
        await run.step()
        assert run.snapshot().time >= 5
        run.resume()
        await run.wait()
    assert unbroken.values
    assert (resumed.times, resumed.values) == (unbroken.times, unbroken.values)
