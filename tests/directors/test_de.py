import itertools
import random
from fractions import Fraction

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.directors.de import DEScheduler
from tests.directors.clocked import FAR, And, Boom, Events, Tokens, events, growth, line, wrap


class Stepwise(pt.DE):
    """DE with a step overridden, which must then be given every instant."""

    class Scheduler(DEScheduler):
        def fire(self):
            return super().fire()

    def schedule(self, level):
        return self.Scheduler(level, self.max_microsteps)


@pytest.mark.parametrize(
    ("a", "b", "common"), [(0.1, 0.3, "0.3"), (0.6, 1, "3"), (0.1, Fraction(1, 30), "0.1")]
)
def test_clocks_coincide_at_every_common_multiple(backend, a, b, common):
    model, sink = line(pt.DE(start=10**7), add := actors.Add(), actors.Filter(lambda n: n == 2))
    for period in (a, b):
        model.chain(model.add(actors.Clock(period)), add)
    pt.run(model, until=10**7 + 100 * Fraction(common), backend=backend)
    assert sink.times == [float(10**7 + k * Fraction(common)) for k in range(101)]


def test_events_for_one_time_come_at_successive_microsteps(backend):
    trace = events(backend, pt.DE(), Events({1: "abc", 2: "d"}), actors.TimeDelay(0.5))
    assert trace == [(1.5, 0, "a"), (1.5, 1, "b"), (1.5, 2, "c"), (2.5, 0, "d")]


def test_an_input_is_absent_at_a_later_firing(backend):
    class Probe(pt.Actor):
        input = pt.Input()
        output = pt.Output()

        def fire(self):
            self.output.set((self.input.present, pt.due()))
            if self.input.present:
                for time in (pt.now(), 3, 3):
                    self.fire_at(time)

    trace = events(backend, pt.DE(), Events({1: "a"}), Probe())
    assert trace == [(1, 0, (True, False)), (1, 1, (False, True)), (3, 0, (False, True))]


def test_a_request_in_the_past_is_an_error(backend):
    with pytest.raises(pt.ActorError, match="in the past"):
        events(backend, pt.DE(start=2), Events({1: "a"}))


@pytest.mark.parametrize("director", [pt.DE(), pt.SR()])
def test_a_loop_without_delay_is_refused_and_named_alone_in_any_order(director):
    messages = set()
    for order in itertools.permutations(["clock", "add", "gain", "after"]):
        parts = {"clock": actors.Clock(1), "add": actors.Add()}
        parts |= {"gain": actors.Scale(2), "after": actors.Scale(3)}
        model = pt.Composite("plant", director)
        for name in order:
            model.add(parts[name], name=name)
        model.chain(*parts.values())
        model.chain(parts["gain"], parts["add"])
        with pytest.raises(pt.CausalityError) as caught:
            pt.check(model)
        messages.add(str(caught.value))
    assert messages == {
        "causality loop in 'plant': add.output -> gain.input -> add.input[1]. "
        "Put a delay in the loop."
    }


def test_dependencies_are_followed_port_by_port(backend):
    def build(closed):
        box = pt.Composite("box", pt.DE(until=FAR))
        for name, factor in [("a", 2), ("b", 3)]:
            stage = box.add(actors.Scale(factor))
            box.connect(box.add_input(name), stage.input)
            box.connect(stage.output, box.add_output(f"{name}_out"))
        model = pt.Composite("m", pt.DE())
        model.add(box)
        sink = model.add(actors.Recorder())
        model.connect(box.b_out if closed else model.add(actors.Clock(1)).output, box.a)
        model.connect(box.a_out, box.b)
        model.connect(box.b_out, sink.input)
        return model, sink

    model, sink = build(closed=False)
    pt.run(model, until=1, backend=backend)
    assert sink.events == [(0, 0, 6), (1, 0, 6)]
    with pytest.raises(pt.CausalityError, match=r"box\.a_out -> box\.b -> box\.a"):
        pt.check(build(closed=True)[0])


def test_a_loop_goes_on_after_one_of_its_members_has_finished(backend):
    model = pt.Composite("m", pt.DE())
    gate, take, add = map(model.add, [And(), actors.Take(1), actors.Add()])
    sink = model.add(actors.Recorder())
    model.chain(gate, add, take)
    model.connect(take.output, gate.b)
    model.connect(model.add(actors.Clock(2, False)).output, gate.a)
    model.chain(model.add(actors.Clock(2, 5, offset=1)), add, sink)
    pt.run(model, until=4, backend=backend)
    assert sink.values == [0, 5, 0, 5, 0]


@pytest.mark.parametrize("nested", [False, True])
def test_events_that_repeat_without_time_passing_are_an_error(backend, nested):
    model = pt.Composite("m", pt.DE(max_microsteps=100))
    add = model.add(actors.Add(), name="add")
    delay = wrap(pt.DE(until=FAR), actors.TimeDelay(0)) if nested else actors.TimeDelay(0)
    model.chain(model.add(Events({2: [1]})), add, model.add(delay, name="echo"), add)
    model.chain(model.add(actors.Clock(1)), model.add(actors.Discard()))
    with pytest.raises(pt.ZenoError, match=r"stuck at 2\.0 in 'm': add, echo went on"):
        pt.run(model, backend=backend)


def test_bursts_below_the_limit_do_not_add_up(backend):
    script = {time: range(10) for time in range(5)}
    assert len(events(backend, pt.DE(max_microsteps=10), Events(script))) == 50


def test_only_the_actors_concerned_are_fired(backend):
    model, _ = line(pt.DE(), actors.Clock(1))
    model.chain(model.add(actors.Clock(50)), model.add(actors.Scale(2), name="idle"))
    result = pt.run(model, until=99.5, backend=backend)
    assert (result.reason, result.time) == ("limit", 99.5)
    assert result.snapshot.tasks["idle"].firings == 2


def test_iterations_count_instants(backend):
    assert len(events(backend, pt.DE(), actors.Clock(1), iterations=777)) == 777


def test_a_run_ends_when_nothing_reads_its_clock(backend):
    assert len(events(backend, pt.DE(), actors.Clock(1), actors.Take(300))) == 300


def test_the_end_of_a_stream_into_a_composite_adds_no_instant(backend):
    for inner in (None, pt.DE(until=FAR)):
        model, sink = line(pt.DE(), actors.Ramp())
        model.chain(model.add(actors.Clock(1, limit=2)), model.add(wrap(inner, actors.Scale(2))))
        pt.run(model, backend=backend)
        assert sink.events == [(0, 0, 0), (1, 0, 1)]


@pytest.mark.parametrize("step", ["fire", "postfire"])
def test_failures_of_one_instant_are_all_reported(backend, step):
    model = pt.Composite("m", pt.DE())
    for name in "ab":
        model.chain(model.add(actors.Clock(1)), model.add(Boom(step, at=40), name=name))
    with pytest.raises(ExceptionGroup) as caught:
        pt.run(model, backend=backend)
    assert sorted((e.actor, e.time) for e in caught.value.exceptions) == [("a", 40), ("b", 40)]


def random_model(director, seed, inner=None):
    """Sources, and stages that each read earlier ones, with one loop through a delay."""
    dice = random.Random(seed)

    @pt.process(inline=True)
    async def twice(input: pt.Input, output: pt.Output):
        async for token in input:
            await output.send(token)
            await pt.sleep(token % 2 / 4)
            await output.send(token + 1)

    async def slowly(token):
        await anyio.lowlevel.checkpoint()
        return token + 1

    kinds = [
        lambda: actors.TimeDelay(dice.choice([0, 0.5, 1])),
        lambda: actors.Server(dice.choice([0, 0.25])),
        lambda: actors.Filter(lambda n: n % 3),
        lambda: actors.Take(dice.randrange(5, 40)),
        lambda: actors.Map(slowly),
        twice,
    ]
    model = pt.Composite("m", director)
    add = model.add(actors.Add())
    script = {time: range(dice.randrange(4)) for time in range(12)}
    for source in (actors.Clock(0.5), actors.PoissonClock(2), Events(script)):
        model.chain(model.add(source), add)
    parts, sinks = [add], []
    for _ in range(7):
        writer = dice.choice(parts)
        parts.append(model.add(wrap(inner, dice.choice(kinds)())))
        sinks.append(model.add(actors.Recorder()))
        model.connect(writer.output, parts[-1].input, capacity=500)
        model.chain(parts[-1], sinks[-1])
    model.chain(parts[-1], model.add(actors.TimeDelay(4)), add)
    return model, sinks


@pytest.mark.parametrize("seed", range(8))
def test_traces_do_not_depend_on_how_instants_are_run(backend, seed):
    def observe(director, inner=None):
        model, sinks = random_model(director, seed, inner)
        listener = Tokens()
        result = pt.run(model, until=12, seed=1, backend=backend, listeners=[listener])
        return [sink.events for sink in sinks], listener.heard, result.snapshot

    plain = observe(pt.DE())
    assert any(plain[0])
    assert observe(Stepwise()) == plain
    assert observe(pt.DE(), pt.DE(until=FAR))[0] == plain[0]


def test_readers_can_ask_for_copies(backend):
    token = []
    model = pt.Composite("m", pt.DE())
    sink = model.add(actors.Recorder())
    model.connect(model.add(actors.Clock(1, token)).output, sink.input, copy=True)
    pt.run(model, until=20, backend=backend)
    assert sink.values == [[]] * 21
    assert not any(value is token for value in sink.values)


async def test_a_busy_run_can_be_paused_stepped_and_inspected():
    model, sink = line(pt.DE(), clock := actors.Clock(1))
    async with pt.start(model) as run:
        while len(sink.values) < 300:
            await anyio.lowlevel.checkpoint()
        await run.pause()
        count = len(sink.values)
        await run.step()
        snapshot = run.snapshot()
        assert len(sink.values) == count + 1 == snapshot.channels[0].sent
        assert snapshot.time == count
        assert snapshot.tasks[clock.name].state == "delayed"
        assert snapshot.tasks[sink.name].state == "reading"
        run.resume()
        while len(sink.values) < count + 5:
            await anyio.lowlevel.checkpoint()
    assert sink.times == list(range(len(sink.times)))


async def test_an_actor_that_waits_in_fire_is_external():
    entered, leave = anyio.Event(), anyio.Event()

    async def wait(token):
        if pt.now() == 30:
            entered.set()
            await leave.wait()

    model, sink = line(pt.DE(), actors.Clock(1), stage := actors.Map(wait))
    async with pt.start(model, until=31) as run:
        await entered.wait()
        assert (run.snapshot().time, run.snapshot().tasks[stage.name].state) == (30, "external")
        leave.set()
        await run.wait()
    assert len(sink.values) == 32


def test_a_chain_of_ten_thousand_actors():
    stages = (actors.TimeDelay(1) if k % 2 else actors.Scale(1) for k in range(10_000))
    assert events("trio", pt.DE(), Events({0: [3]}), *stages) == [(5000, 0, 3)]


def test_a_hundred_levels(backend):
    box = actors.TimeDelay(0.5)
    for _ in range(100):
        box = wrap(pt.DE(until=FAR), box)
    trace = events(backend, pt.DE(), actors.Clock(1, limit=2), box)
    assert trace == [(0.5, 0, 1), (1.5, 0, 1)]


def test_memory_stays_flat_though_timeouts_are_never_reached():
    @pt.process(inline=True)
    async def patient(input: pt.Input, output: pt.Output):
        while await pt.first(input, timeout=10**6):
            await output.send(await input.receive())

    model = pt.Composite("m", pt.DE())
    parts = [actors.Clock(1), wrap(pt.DE(until=FAR), actors.TimeDelay(2)), patient()]
    model.chain(*map(model.add, parts))
    assert growth(model, parts[-1].output, "asyncio", until=2510) < 40_000


def test_a_deferred_change_is_made_before_the_next_instant(backend):
    class Lagging(pt.Actor):
        input = pt.Input()
        output = pt.Output()
        count: int = 0

        def fire(self):
            self.output.set(self.count)

        def postfire(self):
            if pt.now() % 3 == 0:
                task = self.lowlevel.task
                task.engine.defer(task, lambda: setattr(self, "count", self.count + 1))

    trace = events(backend, pt.DE(), actors.Clock(1, limit=6), Lagging())
    assert [value for _, _, value in trace] == [0, 1, 1, 1, 2, 2]


def test_a_source_that_nothing_clocks_is_warned_of(backend, caplog):
    model = pt.Composite("m", director=pt.DE())
    model.chain(model.add(actors.Ramp()), model.add(actors.Discard()))
    pt.run(model, backend=backend)
    assert not caplog.text
    pt.run(model, until=5, backend=backend)
    assert "'ramp' is fired only when something else makes time pass" in caplog.text
