import asyncio
import gc
import selectors

import anyio
import pytest
import trio

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import count, pipeline, process, relay, silent, until


@pytest.mark.parametrize("wait", [lambda: anyio.sleep(0), lambda: anyio.sleep(9)])
def test_a_foreign_await_in_an_inline_process_names_it_and_the_fix(backend, wait):
    async def stray(self):
        await self.input.receive()
        await wait()

    with pytest.raises(pt.ActorError, match=r"'stray'.*Remove inline=True"):
        pt.run(pipeline(actors.Ramp(), process(stray, True))[0], backend=backend)


async def test_a_refused_wait_leaves_its_event_usable():
    event = anyio.Event()

    async def stray(self):
        await event.wait()

    with pytest.raises(pt.ActorError, match="Remove inline=True"):
        async with pt.start(pipeline(process(stray, True, ""))[0]) as run:
            await run.wait()
    event.set()
    await event.wait()


@pytest.mark.parametrize("after", [0, 50])
@pytest.mark.parametrize(
    ("backend", "timeout"),
    [
        (name, kind)
        for name in ("asyncio", "trio")
        for kind in (anyio.move_on_after, anyio.fail_after)
    ]
    + [("asyncio", asyncio.timeout), ("trio", trio.move_on_after)],
)
def test_a_timeout_in_an_inline_process_names_it_and_the_fix(backend, timeout, after):
    async def source(self):
        for n in range(after):
            await self.output.send(n)
        await silent(self)

    async def timed(self):
        for _ in range(after):
            await self.input.receive()
        if timeout is asyncio.timeout:
            async with timeout(0.01):
                await self.input.receive()
        else:
            with timeout(0.01):
                await self.input.receive()

    model, _ = pipeline(process(source, False, ""), process(timed, True), capacity=1)
    with pytest.raises(pt.ActorError, match=r"'timed'.*Remove inline=True"):
        pt.run(model, backend=backend)


def test_fire_may_be_async(backend):
    class Slow(pt.Actor):
        input, output = pt.Input(), pt.Output()

        async def fire(self):
            await anyio.sleep(0.001)
            self.output.set(-self.input.value)

    model, sink = pipeline(actors.Ramp(limit=3), Slow())
    pt.run(model, backend=backend)
    assert sink.values == [0, -1, -2]


@pytest.mark.parametrize("inline", [False, True])
async def test_snapshots_tell_what_each_task_waits_for(inline):
    async def nap(self):
        await pt.sleep(1)

    model, _ = pipeline(process(count, inline, ""), process(silent), process(relay, inline))
    model.add(process(nap, inline, "", ""))
    model.add(actors.Iterate([]))
    expected = {"count": "writing", "silent": "external", "relay": "reading"}
    expected |= {"recorder": "reading", "nap": "delayed", "iterate": "done"}
    async with pt.start(model) as run:
        await until(lambda: {n: t.state for n, t in run.snapshot().tasks.items()} == expected)
        tasks = run.snapshot().tasks
    assert tasks["count"].waiting_on == ("count.output -> silent.input",)
    assert tasks["relay"].waiting_on == ("silent.output -> relay.input",)


def test_an_idle_model_does_not_wake_the_event_loop(backend):
    wakes = []

    class Counter(trio.abc.Instrument):
        def after_io_wait(self, timeout):
            wakes.append(timeout)

    class Selector(selectors.DefaultSelector):
        def select(self, timeout=None):
            wakes.append(timeout)
            return super().select(timeout)

    async def main():
        model, _ = pipeline(process(silent, False, ""), process(relay), process(relay, True))
        async with pt.start(model) as run:
            await until(lambda: run.snapshot().tasks["relay"].state == "reading")
            await anyio.sleep(0.03)
            wakes.clear()
            await anyio.sleep(0.3)
            assert 0 < len(wakes) <= 6

    options = {
        "trio": {"instruments": [Counter()]},
        "asyncio": {"loop_factory": lambda: asyncio.SelectorEventLoop(Selector())},
    }
    anyio.run(main, backend=backend, backend_options=options[backend])


@pytest.mark.parametrize("inline", [False, True])
async def test_stopping_at_any_moment_unwinds_every_process_that_began(inline):
    running = []

    async def tracked(self):
        running.append(self)
        try:
            await relay(self)
        finally:
            running.remove(self)

    for turns in range(8):
        model, _ = pipeline(process(count, inline, ""), process(tracked, inline))
        async with pt.start(model):
            for _ in range(turns):
                await anyio.lowlevel.checkpoint()
        assert not running
    gc.collect()  # a coroutine that was never awaited would warn here
