"""A fused process network does what the same one does unfused."""

import os
import random
import traceback
from dataclasses import field

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.fusion import fitness

SEEDS = int(os.environ.get("PTASYNC_SOAK_SEEDS", "30"))


class Quirky(pt.Actor):
    """Passes its tokens on, and does one odd thing at the token numbered `at`."""

    input = pt.Input[int]()
    output = pt.Output[int]()
    quirk: str = ""
    at: int = 0
    seen: int = 0
    calls: list = field(default_factory=list, metadata={"shared": True})

    def does(self, quirk):
        return self.quirk == quirk and self.seen == self.at

    def fire(self):
        self.calls.append((self.input.values, pt.now()))
        if self.does("finish in fire"):
            raise pt.EndOfStream
        if self.does("fail in fire"):
            raise ValueError("odd")
        if self.does("ask in fire"):
            self.fire_at(pt.now() + 1)
        if self.input.present and not self.does("skip"):
            self.output.set(self.input.value + pt.rng().randrange(3))
        if self.does("twice"):
            self.output.set(-1)

    def postfire(self):
        if self.does("finish in postfire"):
            raise pt.EndOfStream
        if self.does("fail in postfire"):
            raise ValueError("odd")
        if self.does("set in postfire"):
            self.output.set(0)
        if self.does("ask in postfire"):
            self.fire_at(pt.now() + 1)
        if self.does("stop"):
            pt.stop()
        self.seen += 1


class Relay(pt.Actor):
    input = pt.Input[int]()
    output = pt.Output[int]()
    sleeps_every: int = 0

    async def run(self):
        count = 0
        async for token in self.input:
            count += 1
            if self.sleeps_every and count % self.sleeps_every == 0:
                await pt.sleep(1)
            await self.output.send(token)


def chain(*parts, **settings):
    model = pt.Composite("m", pt.PN(**settings))
    model.chain(*(model.add(part, name=f"a{number}") for number, part in enumerate(parts)))
    return model


def maps(count, f=lambda x: x + 1):
    return [actors.Map(f) for _ in range(count)]


def fused(snapshot):
    return {name for name, task in snapshot.tasks.items() if task.fused}


def random_network(seed):
    """Sleepers come only with room for every token, or growth would decide what happens when."""
    rng = random.Random(seed)
    length, timed = rng.choice([30, 150]), seed % 3 == 0
    capacity = rng.choice([1, 2, 5, 64])
    joins = not timed or seed % 2
    model = pt.Composite("m", pt.PN(capacity=1000 if timed and joins else capacity))
    sources = [actors.Iterate(range(length)), actors.Ramp(limit=length)]
    outputs = [model.add(source).output for source in rng.sample(sources, rng.randint(1, 2))]
    unread, watched = set(outputs), []

    def feed(port):
        output = outputs[-1] if rng.random() < 0.7 else rng.choice(outputs)
        unread.discard(output)
        model.connect(output, port, initial=[7] if rng.random() < 0.05 else [])

    for _ in range(rng.randint(2, 9)):
        kind = rng.choice(["map", "scale", "sum", "filter", "join", "loop", "quirk", "relay"])
        actor = model.add(
            {
                "map": lambda: actors.Map(lambda x: x % 101),
                "scale": lambda: rng.choice([actors.Scale(3), actors.Repeat(2)]),
                "sum": actors.Accumulator,
                "filter": lambda: actors.Filter(lambda x, k=rng.choice([2, 50]): (x + 1) % k),  # noqa: B008
                "join": actors.Add,
                "loop": actors.Add,
                "quirk": lambda: Quirky(
                    rng.choice(["skip", "twice"]), rng.randrange(length), calls=[]
                ),
                "relay": lambda: Relay(rng.choice([1, 20]) if timed else 0),
            }[kind]()
        )
        feed(actor.input)
        if kind == "join" and joins:
            feed(actor.minus)
        if kind == "loop":
            back = model.add(actors.Map(lambda x: x % 7))
            model.connect(actor.output, back.input)
            model.connect(back.output, actor.input, initial=[1] * rng.choice([1, 9]))
        outputs.append(actor.output)
        watched += [actor] * (kind == "quirk")
    sinks = []
    for output in outputs:  # a reader for each, so that nothing is stopped early
        if output in unread or joins or output is outputs[-1]:
            sinks.append(model.add(actors.Recorder()))
            model.connect(output, sinks[-1].input)
    return model, sinks, watched


def outcome(seed, **options):
    model, sinks, watched = random_network(seed)
    result = pt.run(model, seed=1, **options)
    # How far an actor gets after its last reader has finished depends on the schedule.
    sent = {c.source: c.sent for c in result.snapshot.channels if "recorder" in c.target}
    counts = [result.snapshot.tasks[port.split(".")[0]].firings for port in sent]
    return result.reason, [s.events for s in sinks], [w.calls for w in watched], counts, sent


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_networks(seed, monkeypatch):
    monkeypatch.setattr(fitness, "WARM_UP", [0, 0, 3, 10][seed % 4])
    options = {"backend": "trio" if seed % 5 == 0 else "asyncio"}
    assert outcome(seed, **options) == outcome(seed, fuse=False, **options)


def quirky_chain(quirk, **options):
    odd, sink = Quirky(quirk, 300, calls=[]), actors.Recorder()
    before = Quirky(calls=[])
    model = chain(actors.Iterate(range(500)), before, odd, *maps(2), sink)
    return pt.run(model, seed=1, **options), before, odd, sink


@pytest.mark.parametrize("quirk", ["finish in fire", "finish in postfire", "skip", "twice"])
def test_an_unusual_firing_is_made_once(quirk, backend):
    ours, before, odd, sink = quirky_chain(quirk, backend=backend)
    theirs, _, reference, expected = quirky_chain(quirk, backend=backend, fuse=False)
    assert (sink.events, odd.calls) == (expected.events, reference.calls)
    assert [values for values, _ in before.calls] == [[n] for n in range(len(before.calls))]
    assert ours.snapshot.tasks["a2"].firings == theirs.snapshot.tasks["a2"].firings


@pytest.mark.parametrize("quirk", ["ask in fire", "ask in postfire"])
def test_a_member_gets_the_firing_that_it_asks_for(quirk, backend):
    _, _, odd, sink = quirky_chain(quirk, backend=backend)
    _, _, reference, expected = quirky_chain(quirk, backend=backend, fuse=False)
    assert (sink.events, odd.calls) == (expected.events, reference.calls)
    assert odd.calls[-1] == ([], 1.0)


def test_a_request_for_now_does_not_take_the_place_of_a_firing_made():
    class Asks(Quirky):
        def fire(self):
            super().fire()
            if self.does(""):
                self.fire_at(0)

    asks = Asks("", 40, calls=[])
    pt.run(chain(actors.Iterate(range(60)), *maps(2), asks, Quirky("twice", 40), actors.Discard()))
    assert [values for values, _ in asks.calls if values] == [[n + 2] for n in range(60)]


@pytest.mark.parametrize("quirk", ["fail in fire", "fail in postfire", "set in postfire"])
def test_a_failure_reads_the_same(quirk, backend):
    with pytest.raises(pt.ActorError) as ours:
        quirky_chain(quirk, backend=backend)
    with pytest.raises(pt.ActorError) as theirs:
        quirky_chain(quirk, backend=backend, fuse=False)
    assert str(ours.value) == str(theirs.value)
    if "fail" in quirk:
        assert traceback.extract_tb(ours.value.__cause__.__traceback__)[-1].name in quirk.split()


def test_a_head_whose_formula_fails_says_so(backend):
    model = chain(actors.Iterate([*range(99), None, 1]), actors.Scale(2), actors.Discard())
    with pytest.raises(pt.ActorError, match=r"'a1' failed.*TypeError.*input = None"):
        pt.run(model, backend=backend)


def test_a_member_stops_the_run(backend):
    result, _, odd, _ = quirky_chain("stop", backend=backend)
    assert (result.reason, odd.seen) == ("stopped", 301)


@pytest.mark.parametrize("policy", ["skip", "restart"])
def test_supervision(policy, backend):
    def run(**options):
        risky, sink = actors.Map(lambda x: 1 / (x % 150 - 100)), actors.Recorder()
        model = chain(actors.Iterate(range(400)), *maps(2), risky, *maps(1), sink)
        letters = model.add(actors.Recorder())
        model.connect(pt.supervise(risky, policy).dead_letters, letters.input)
        pt.run(model, backend=backend, **options)
        return sink.events, letters.events

    assert run() == run(fuse=False)
    assert len(run()[1]) == 3


def test_a_listener_hears_each_token_and_iterations_limit_a_source(backend):
    class Hears(pt.Listener):
        def on_token(self, port, time, microstep, value):
            heard.setdefault(port, []).append(value)

    heard = {}
    model = chain(actors.Ramp(), actors.Scale(2), *maps(1), actors.Discard())
    result = pt.run(model, iterations=700, listeners=[Hears()], backend=backend)
    assert heard["a2.output"] == [2 * n + 1 for n in range(700)]
    assert heard["a0.output"] == list(range(700))
    assert (result.reason, len(fused(result.snapshot))) == ("limit", 4)


def test_a_nested_network(backend):
    def run(**options):
        inner = pt.Composite("inner", pt.PN(capacity=4))
        parts = actors.Repeat(50), *maps(3), actors.Accumulator(), actors.DownSample(50)
        inner.chain(*map(inner.add, parts))
        inner.connect(inner.add_input("input"), parts[0].input)
        inner.connect(parts[-1].output, inner.add_output("output"))
        model, sink = pt.Composite("m", pt.SDF(period=1)), actors.Recorder()
        model.chain(*map(model.add, (actors.Ramp(limit=10), inner, sink)))
        return fused(pt.run(model, backend=backend, **options).snapshot), sink.events

    (names, events), (_, expected) = run(), run(fuse=False)
    assert events == expected and len(names) >= 4


def test_a_deadlock_reads_the_same(backend):
    def message(**options):
        add, drop = actors.Add(), actors.Filter(lambda x: x < 5000)
        model = chain(actors.Ramp(), add, *maps(2), drop)
        model.connect(drop.output, add.input, initial=[0])
        with pytest.raises(pt.DeadlockError) as caught:
            pt.run(model, backend=backend, **options)
        return str(caught.value)

    assert message() == message(fuse=False)


def test_a_region_is_not_made_to_drop_more(backend):
    def run(**options):
        last, sink = actors.Map(abs), actors.Recorder()
        model = chain(actors.Iterate(range(2000)), *maps(2), last, capacity=8)
        model.connect(last.output, model.add(sink).input, capacity=64, drop="oldest")
        pt.run(model, backend=backend, **options)
        return sink.values

    assert run() == run(fuse=False) == list(range(2, 2002))


async def test_pause_step_and_change():
    scale, sink = actors.Scale(1), actors.Recorder()
    async with pt.start(chain(actors.Ramp(), scale, *maps(1), actors.Accumulator(), sink)) as run:
        while "a2" not in fused(run.snapshot()):
            await anyio.sleep(0)
        await run.pause()
        count = len(sink.values)
        await run.step()
        assert len(sink.values) <= count + 1
        async with run.change() as change:
            change.set(scale, factor=1.0)
        assert not fused(run.snapshot())
        run.resume()
        while "a2" not in fused(run.snapshot()):
            await anyio.sleep(0)
        run.stop()
        await run.wait()
    count = len(sink.values)
    assert type(sink.values[-1]) is float
    assert sink.values == [(n + 1) * (n + 2) // 2 for n in range(count)]


@pytest.mark.parametrize("fuse", [True, False])
async def test_a_checkpoint_taken_while_fused_resumes_either_way(fuse, tmp_path):
    def build():
        sink = actors.Recorder()
        return chain(actors.Ramp(), *maps(1), actors.Accumulator(), sink), sink

    count = 0
    for fusing in (True, fuse):
        model, sink = build()
        async with pt.start(model, checkpoint=tmp_path, fuse=fusing) as run:
            while len(sink.values) < count + 200:
                await anyio.sleep(0)
            run.stop()
            await run.wait()
            assert bool(fused(run.snapshot())) == fusing
        count = len(sink.values)
    assert sink.values == [(n + 1) * (n + 2) // 2 for n in range(count)]


async def test_a_trickle_is_not_held_back_after_a_flood():
    inlet, outlet = pt.io.Inlet(), pt.io.Outlet()
    parts = actors.Scale(2), actors.Scale(3), actors.Filter(lambda x: x >= 0), actors.Scale(1)
    async with pt.start(chain(inlet, *parts, outlet, capacity=4)) as run:

        async def fill():
            for number in range(200):
                await inlet.send(number)

        async with anyio.create_task_group() as group:
            group.start_soon(fill)
            assert [await outlet.receive() for _ in range(200)] == list(range(0, 1200, 6))
        for number in range(20):
            await inlet.send(number)
            assert await outlet.receive() == 6 * number
        assert fused(run.snapshot()) == {"a1", "a2", "a3", "a4"}


def test_a_region_is_fused_behind_a_slow_consumer(monkeypatch, backend):
    class Slow(pt.Actor):
        input = pt.Input[int]()

        async def run(self):
            async for _ in self.input:
                await anyio.sleep(0)

    monkeypatch.setattr(fitness, "WARM_UP", 20)
    result = pt.run(chain(actors.Ramp(limit=600), *maps(3), Slow(), capacity=8), backend=backend)
    assert fused(result.snapshot) == {"a0", "a1", "a2", "a3"}
