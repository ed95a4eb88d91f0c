import dataclasses
import gc
import os
import random
import runpy
import sys
import weakref
from pathlib import Path

import anyio
import pytest

import ptasync as pt
from ptasync import actors


@pt.process
async def relay(input: pt.Input, output: pt.Output):
    async for token in input:
        await anyio.sleep(0)
        await output.send(token)


@pt.process(inline=True)
async def quick(input: pt.Input, output: pt.Output):
    async for token in input:
        await output.send(token)


@pt.process
async def stuck(input: pt.Input, output: pt.Output):
    await anyio.sleep_forever()


def boxed(director):
    box = pt.Composite("box", director=director)
    inner = box.add(actors.Scale(1), name="inner")
    box.connect(box.add_input("input"), inner.input)
    box.connect(inner.output, box.add_output("output"))
    return box


def pipeline(*middle, capacity=4):
    model = pt.Composite("m", director=pt.PN(capacity=capacity))
    inlet, outlet = model.add(pt.io.Inlet()), model.add(pt.io.Outlet(capacity=2))
    model.chain(inlet, *(model.add(a, name=f"a{n}") for n, a in enumerate(middle)), outlet)
    return model, inlet, outlet


async def fill(run, inlet, port, count):
    for token in range(count):
        await inlet.send(token)
    while not any(c.target == port and c.size == count for c in run.snapshot().channels):
        await anyio.sleep(0)


def test_the_sieve_grows_itself(backend, capsys):
    example = str(Path(__file__).parents[3] / "examples/sieve.py")
    pt.run(runpy.run_path(example)["model"], backend=backend)
    primes = [str(n) for n in range(2, 200) if all(n % d for d in range(2, n))]
    assert capsys.readouterr().out.split() == primes
    runpy.run_path(example, run_name="__main__")  # it asserts its own result


@pytest.mark.parametrize("paused", [False, True])
async def test_no_token_is_lost_while_a_busy_pipeline_is_rebuilt(paused):
    kinds = [relay, quick, lambda: actors.Scale(1)]
    kinds += [lambda d=d: boxed(d) for d in (pt.SDF(), pt.SR(), pt.DE())]
    model, inlet, outlet = pipeline(relay(), actors.Scale(1), quick())
    rng, got = random.Random(1), []
    async with pt.start(model) as run:
        for token in range(300):
            await inlet.send(token)
        inlet.close()
        for _ in range(60):
            got += [await outlet.receive() for _ in range(rng.randrange(4))]
            if paused:
                await run.pause()
            async with run.change() as change:
                change.replace(f"a{rng.randrange(3)}", rng.choice(kinds)())
            assert run.paused == paused
            run.resume()
        got += [token async for token in outlet]
        assert (await run.wait()).reason == "finished"
    assert got == list(range(300)) and run.revision == 60


async def test_removal_says_where_tokens_go():
    model, inlet, outlet = pipeline(stuck())
    async with pt.start(model) as run:
        await fill(run, inlet, "a0.input", 3)
        async with run.change() as change:
            change.remove("a0", forward=outlet.input, discard=True)
            change.chain(inlet, outlet)
        await inlet.send(3)
        assert [await outlet.receive() for _ in range(4)] == [0, 1, 2, 3]
        assert change.discarded == 0 and "a0" not in run.snapshot().tasks


async def test_stranding_tokens_is_refused_unless_allowed(caplog):
    model, inlet, outlet = pipeline(actors.Batch(5))
    async with pt.start(model) as run:
        for token in range(3):
            await inlet.send(token)
        while run.snapshot().tasks["inlet"].firings < 3:
            await anyio.sleep(0)
        with pytest.raises(pt.ModelError, match=r"3 tokens waiting at a0\.input"):
            async with run.change() as change:
                change.remove("a0")
                change.chain(inlet, outlet)
        async with run.change() as change:
            change.set("a0", size=2)
        assert await outlet.receive() == (0, 1)
        async with run.change() as change:
            change.remove("a0", discard=True)
            change.chain(inlet, outlet)
        await inlet.send(9)
        assert await outlet.receive() == 9
    assert change.discarded == 1 and "discarded 1" in caplog.text


class Broken(pt.Actor):
    input = pt.Input()
    output = pt.Output()

    async def initialize(self):
        await anyio.sleep(0.001)
        raise OSError("no device")


class Typed(pt.Actor):
    input = pt.Input[str]()
    output = pt.Output[int]()


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda c: c.replace("a0", Broken()), "no device"),
        (lambda c: c.chain("inlet", c.add(Typed()), c.add(Typed())), "sends int"),
        (lambda c: c.remove("a0"), "not connected"),
        (lambda c: c.set("a0", facter=1), "Did you mean 'factor'"),
        (lambda c: c.set("inlet", capacity=1), "replace"),
        (lambda c: c.replace("a0", actors.Discard()), "no output of that name"),
        (lambda c: c.remove("nobody"), "no actor or port"),
        (lambda c: c.remove(actors.Discard()), "is not in 'm'"),
    ],
)
async def test_a_refused_change_leaves_the_model_as_it_was(edit, reason):
    model, inlet, outlet = pipeline(actors.Scale(2))
    spare = actors.Recorder()
    async with pt.start(model) as run:
        for token in range(20):
            await inlet.send(token)
        names = [channel.name for channel in run.snapshot().channels]
        with pytest.raises(pt.ModelError, match=reason):
            async with run.change() as change:
                change.set("a0", factor=5)
                change.chain("inlet", change.add(spare))
                edit(change)
        assert [await outlet.receive() for _ in range(20)] == list(range(0, 40, 2))
        assert [channel.name for channel in run.snapshot().channels] == names
        assert run.revision == 0 and not change.made
        async with run.change() as change:
            change.chain("inlet", change.add(spare))
        await inlet.send(7)
        assert await outlet.receive() == 14
    assert spare.values == [7]


async def test_multiports_gain_and_lose_lanes():
    model, inlet, outlet = pipeline(actors.Merge())
    async with pt.start(model) as run:
        await inlet.send("old")
        assert await outlet.receive() == "old"
        async with run.change() as change:
            other = change.add(pt.io.Inlet(), name="other")
            change.connect(other.output, "a0.input")
            change.remove(inlet)
        await other.send("new")
        assert await outlet.receive() == "new"
        assert "other.output -> a0.input[0]" in [c.name for c in run.snapshot().channels]


async def test_listeners_follow_names():
    @dataclasses.dataclass
    class Negate(pt.Actor):
        input = pt.Input()
        output = pt.Output()

        def fire(self):
            self.output.set(-self.input.value)

    class Ear(pt.Listener):
        def __init__(self, ports):
            self.ports, self.heard = ports, []

        def on_token(self, port, time, microstep, value):
            self.heard += [value] if port == "a0.output" else []

        def on_change(self, revision):
            self.heard.append(f"revision {revision}")

    model, inlet, outlet = pipeline(actors.Scale(2))
    ears = [Ear(None), Ear(["a0.output"])]
    async with pt.start(model, listeners=ears) as run:
        await inlet.send(1)
        await outlet.receive()
        async with run.change() as change:
            change.replace("a0", Negate())
        await inlet.send(1)
        await outlet.receive()
    assert ears[0].heard == ears[1].heard == [2, "revision 1", -1]


async def test_a_run_that_has_ended_takes_no_change():
    model, inlet, _ = pipeline()
    async with pt.start(model) as run:
        inlet.close()
        await run.wait()
        with pytest.raises(pt.ModelError, match="has ended"):
            async with run.change():
                pass


async def churn(run, inlet, outlet, count):
    for token in range(count):
        async with run.change() as change:
            new = change.add(quick() if token % 2 else actors.Scale(1))
            change.chain(inlet, new, outlet)
        await inlet.send(token)
        assert await outlet.receive() == token
        async with run.change() as change:
            change.remove(new)
            change.chain(inlet, outlet)
        yield weakref.ref(new)


async def test_removed_actors_are_let_go():
    model, inlet, outlet = pipeline()
    async with pt.start(model) as run:
        gone = [ref async for ref in churn(run, inlet, outlet, 20)]
        gc.collect()
        assert not any(ref() for ref in gone[:-2])


@pytest.mark.skipif(not os.environ.get("PTASYNC_SOAK"), reason="a soak: set PTASYNC_SOAK=1")
async def test_memory_stays_flat_over_ten_thousand_actors():
    model, inlet, outlet = pipeline()
    sizes = []
    async with pt.start(model) as run:
        for count in (1000, 9000):
            async for _ in churn(run, inlet, outlet, count):
                pass
            gc.collect()
            sizes.append((len(gc.get_objects()), sys.getallocatedblocks()))
    print(sizes)
    assert all(after < 1.01 * before for before, after in zip(*sizes, strict=True))
