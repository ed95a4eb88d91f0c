import itertools

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.clocked import FAR, And, Boom, Events, events, growth, line, wrap


def values(backend, director, *stages, **options):
    return [value for _, _, value in events(backend, director, *stages, **options)]


def and_loop(constant, order=(0, 1, 2, 3)):
    model = pt.Composite("m", pt.SR())
    parts = {"c": actors.Const(constant), "gate": And(), "copy": actors.Map(bool)}
    parts["sink"] = actors.Recorder()
    for name in (list(parts)[index] for index in order):
        model.add(parts[name], name=name)
    model.connect(parts["c"].output, parts["gate"].a)
    model.chain(parts["gate"], parts["copy"], parts["sink"])
    model.connect(parts["copy"].output, parts["gate"].b)
    return model, parts["sink"]


def counter(model):
    delay, step = model.add(actors.Delay(0)), model.add(actors.Map(lambda n: n + 1))
    model.chain(delay, step, delay)
    return delay


def test_a_period_sets_the_times_of_ticks(backend):
    trace = events(backend, pt.SR(0.1), actors.Ramp(), until=0.3)
    assert trace == [(0.0, 0, 0), (0.1, 0, 1), (0.2, 0, 2), (0.3, 0, 3)]


def test_none_is_a_value_and_absence_is_not(backend):
    stages = actors.Iterate([None, 1, None]), actors.Filter(lambda token: token is None)
    assert events(backend, pt.SR(), *stages) == [(0.0, 0, None), (0.0, 2, None)]


def test_an_acyclic_model_fires_each_actor_once_a_tick(backend):
    calls = []

    class Counted(And):
        def fire(self):
            calls.append(self.name)
            super().fire()

    model = pt.Composite("m", pt.SR())
    z, y, x = (model.add(Counted(), name=name) for name in "zyx")
    source = model.add(actors.Const(True))
    for writer, port in [(source, z.a), (source, z.b), (z, y.a), (source, y.b), (y, x.a), (z, x.b)]:
        model.connect(writer.output, port)
    pt.run(model, iterations=3, backend=backend)
    assert calls == list("zyx" * 3)


def test_a_non_strict_actor_resolves_a_loop(backend):
    model, sink = and_loop(False)
    pt.run(model, iterations=3, backend=backend)
    assert sink.values == [False] * 3


def test_a_loop_that_sticks_is_named_alone_in_any_order(backend):
    messages = set()
    for order in itertools.permutations(range(4)):
        model, _ = and_loop(True, order)
        pt.check(model)
        with pytest.raises(pt.CausalityError) as caught:
            pt.run(model, iterations=1, backend=backend)
        messages.add(str(caught.value))
    assert messages == {
        "causality loop in 'm' at time 0.0: copy.output -> gate.b -> copy.input. "
        "Put a delay in the loop."
    }


@pytest.mark.parametrize("second", [2, None])
def test_an_actor_that_changes_its_mind_is_reported(backend, second):
    class Fickle(pt.Actor):
        input = pt.Input()
        output = pt.Output()
        strict = False

        def fire(self):
            if not self.input.known:
                self.output.set(1)
            elif second:
                self.output.set(second)

    model = pt.Composite("m", pt.SR())
    fickle = model.add(Fickle(), name="fickle")
    model.chain(fickle, model.add(actors.Scale(1)), fickle)
    with pytest.raises(pt.ActorError, match=f"'fickle'.*not monotonic.*1 to {second or 'absent'}"):
        pt.run(model, iterations=1, backend=backend)


def test_a_signal_has_one_value_a_tick(backend):
    assert values(backend, pt.SR(), Events({0: [4, 4]})) == [4]
    for tokens in ([4, 5], [object(), object()]):
        with pytest.raises(pt.ActorError, match="2 times in one tick"):
            values(backend, pt.SR(), Events({0: tokens}))


def test_an_output_set_in_postfire_is_an_error(backend):
    class Late(pt.Actor):
        output = pt.Output()

        def postfire(self):
            self.output.set(1)

    with pytest.raises(pt.ActorError, match="set in postfire"):
        values(backend, pt.SR(), Late(), iterations=1)


def test_a_loop_through_a_composite_with_a_delay_runs(backend):
    model = pt.Composite("m", pt.SR())
    box = model.add(wrap(pt.SR(iterations=FAR), actors.Scale(2), actors.Delay(1)))
    sink = model.add(actors.Recorder())
    model.chain(box, box, sink)
    pt.run(model, iterations=4, backend=backend)
    assert sink.values == [1, 2, 4, 8]


def test_an_enabled_subsystem_has_a_slower_clock(backend):
    slow = pt.Composite("slow", pt.SR(enable="go"))
    slow.add_input("go")
    slow.connect(counter(slow).output, slow.add_output("output"))
    model = pt.Composite("m", pt.SR(1))
    go = model.add(actors.Iterate([True, False, None, True, True]))
    sink = model.add(actors.Recorder())
    model.chain(model.add(slow), sink)
    model.connect(go.output, slow.go)
    pt.run(model, until=7, backend=backend)
    assert sink.events == [(0.0, 0, 0), (3.0, 0, 1), (4.0, 0, 2)]


@pytest.mark.parametrize(("name", "said"), [("inptu", "Did you mean 'input'"), ("go", "never")])
def test_a_wrong_enable_is_refused(name, said):
    box = wrap(pt.SR(enable=name), actors.Scale(1))
    box.add_input("go")
    with pytest.raises(pt.ModelError, match=said):
        pt.check(line(pt.SR(), actors.Ramp(), box)[0])


def test_fire_may_wait_while_time_stands_still(backend):
    async def stamp(token):
        await anyio.sleep(0.001)
        return token, pt.now()

    trace = values(backend, pt.SR(2), actors.Ramp(), actors.Map(stamp), iterations=2)
    assert trace == [(0, 0.0), (1, 2.0)]


@pytest.mark.parametrize("step", ["fire", "postfire"])
def test_failures_of_one_tick_are_all_reported(backend, step):
    model = pt.Composite("m", pt.SR())
    source = model.add(actors.Ramp())
    for name in "ab":
        model.chain(source, model.add(Boom(step), name=name))
    with pytest.raises(ExceptionGroup) as caught:
        pt.run(model, backend=backend)
    assert sorted(error.actor for error in caught.value.exceptions) == ["a", "b"]


def test_without_a_limit_a_run_ends_with_its_sources_or_its_readers(backend):
    assert values(backend, pt.SR(), actors.Iterate("abc")) == list("abc")
    assert values(backend, pt.SR(), actors.Ramp(), actors.Take(2)) == [0, 1]


@pytest.mark.parametrize("broken", [False, True])
def test_a_loop_that_is_the_only_source_ends_too(backend, broken):
    model = pt.Composite("m", pt.SR())
    take, sink = model.add(actors.Take(3)), model.add(actors.Recorder())
    delay = model.add(actors.Delay(7)) if broken else counter(model)
    model.chain(delay, take, sink)
    if broken:
        model.chain(take, delay)
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == ([7, 7, 7] if broken else [0, 1, 2])


def test_a_limit_keeps_nested_levels_ticking_after_their_input_ends(backend):
    for inner in (pt.SR(), pt.SR(until=FAR)):
        stages = actors.Iterate([1, 2]), wrap(inner, actors.Delay(0), actors.Delay(0))
        assert values(backend, pt.SR(), *stages, iterations=6) == [0, 0, 1, 2]


def test_an_until_that_ticks_never_approach_is_an_error(backend, monkeypatch):
    monkeypatch.setattr("ptasync.directors.sr.MAX_MICROSTEPS", 50)
    with pytest.raises(pt.ZenoError, match="Give SR a period"):
        values(backend, pt.SR(), actors.Ramp(), until=1)


def test_an_event_between_ticks_waits_for_the_next(backend):
    trace = events(backend, pt.SR(1), Events({0.5: "a", 2: "b"}), until=3)
    assert trace == [(1.0, 0, "a"), (2.0, 0, "b")]
    with pytest.raises(pt.ModelError, match="more events than"):
        events(backend, pt.SR(1), Events({0.2: "a", 0.4: "b"}), until=3)


def test_a_periodic_level_ends_after_the_events_that_queued_for_it(backend):
    stages = Events({0.2: "a", 0.4: "b"}), wrap(pt.SR(1), actors.Map(str.upper))
    assert events(backend, pt.DE(), *stages) == [(1.0, 0, "A"), (2.0, 0, "B")]


async def test_a_step_is_one_tick():
    model, sink = line(pt.SR(1), actors.Ramp())
    async with pt.start(model, paused=True) as run:
        for count in (1, 2, 3):
            await run.step()
            assert sink.values == list(range(count))
        assert {task.firings for task in run.snapshot().tasks.values()} == {3}


def test_a_chain_of_ten_thousand_actors():
    stages = (actors.Scale(1) for _ in range(10_000))
    assert values("asyncio", pt.SR(), actors.Iterate([5, 6]), *stages) == [5, 6]


def test_a_loop_through_a_hundred_levels(backend):
    box = actors.Delay(1)
    for _ in range(100):
        box = wrap(pt.SR(iterations=FAR), box)
    model = pt.Composite("m", pt.SR())
    sink = model.add(actors.Recorder())
    model.chain(model.add(box), model.add(actors.Scale(2)), box, sink)
    pt.run(model, iterations=3, backend=backend)
    assert sink.values == [1, 2, 4]


def test_memory_stays_flat():
    model = pt.Composite("m", pt.SR(1))
    assert growth(model, counter(model).output, "asyncio", until=2500) < 16_000


def test_the_first_tick_is_at_the_start_if_an_actor_needs_no_request(backend):
    model, sink = line(pt.SR(), actors.Ramp())
    model.add(actors.Clock(2, offset=2))
    pt.run(model, until=4, backend=backend)
    assert sink.times == [0, 2, 4]
