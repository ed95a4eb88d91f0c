import sys
from pathlib import Path

import anyio
import pytest

import ptasync as pt
from ptasync import actors


def chain(director, *parts):
    model, sink = pt.Composite("m", director=director), actors.Recorder()
    model.chain(*(model.add(part) for part in (*parts, sink)))
    return model, sink


def loop(director, back, source=None):
    model = pt.Composite("m", director=director)
    add, sink = model.add(actors.Add(), name="add"), model.add(actors.Recorder(), name="sink")
    model.chain(model.add(source or actors.SingleEvent(0, 1), name="source"), add, sink)
    model.chain(add, model.add(back, name="back"), add)
    return model, sink


@pt.process
async def slow(input: pt.Input, output: pt.Output, takes: float, lookahead: float):
    async for token in input:
        await pt.sleep(takes)
        await output.send(token)


def test_local_zeno_example(backend, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    pt.run(pt.load(Path(__file__).parents[3] / "examples/local_zeno.py"), backend=backend)
    assert capsys.readouterr().out.splitlines() == [
        "the sound loop counted to 21 by 20 s",
        "the Zeno loop gave up at 5.000001 s",
    ]


@pytest.mark.parametrize("back", [lambda: actors.TimeDelay(2), lambda: slow(2, 2)])
def test_a_loop_runs_until_the_limit(back, backend):
    model, sink = loop(pt.DDE(), back())
    result = pt.run(model, until=7, backend=backend)
    assert (sink.times, result.reason, result.time) == ([0, 2, 4, 6], "limit", 7)


@pytest.mark.parametrize(
    "back", [lambda: actors.TimeDelay(0), lambda: actors.Server(0), lambda: slow(1, 0)]
)
def test_a_loop_without_lookahead_is_refused_by_name(back):
    with pytest.raises(pt.CausalityError, match=r"without lookahead.*add -> .*back -> .*add"):
        pt.check(loop(pt.DDE(), back())[0])


def test_bad_settings_are_refused():
    with pytest.raises(pt.ModelError, match=r"back.*lookahead must be"):
        pt.check(loop(pt.DDE(), slow(1, -1))[0])
    with pytest.raises(pt.ModelError, match="capacity must be"):
        pt.DDE(capacity=0)


def test_a_broken_promise_names_the_actor(backend):
    with pytest.raises(pt.ActorError, match=r"back.*sooner after an input than its lookahead"):
        pt.run(loop(pt.DDE(), slow(1, 5), actors.SingleEvent(2))[0], until=9, backend=backend)


def test_a_short_lookahead_crosses_idle_time_at_once_and_the_run_ends(backend):
    model = pt.Composite("m", director=pt.DDE())
    add, sink = model.add(actors.Add()), model.add(actors.Recorder())
    model.chain(model.add(actors.Clock(1000, limit=3)), add, sink)
    never = model.add(actors.Filter(lambda _: False))
    model.chain(add, never, model.add(actors.TimeDelay(1e-9)), add)
    result = pt.run(model, backend=backend)
    assert (sink.times, result.reason, result.time) == ([0, 1000, 2000], "finished", 2000)


def test_a_finished_reader_ends_its_source(backend):
    model, sink = chain(pt.DDE(), actors.Clock(1), actors.Take(3))
    result = pt.run(model, backend=backend)
    assert (sink.times, result.reason, result.time) == ([0, 1, 2], "finished", 2)


def crossed(director):
    @pt.process(inline=True)
    async def burst(first: pt.Output, second: pt.Output):
        for n in range(20):
            await first.send(n)
        await pt.sleep(1)
        await second.send(100)

    model = pt.Composite("m", director=director)
    source, add = model.add(burst()), model.add(actors.Add())
    sink = model.add(actors.Recorder())
    model.connect(source.first, add.input)
    model.connect(source.second, add.input)
    model.chain(add, sink)
    return model, sink


def test_null_messages_get_tokens_past_a_silent_input(backend):
    model, sink = crossed(pt.DDE(capacity=1))
    result = pt.run(model, backend=backend)
    assert sink.values == [*range(20), 100]
    assert {channel.capacity for channel in result.snapshot.channels} == {1}


def test_time_that_stands_still_is_an_error(backend):
    model, _ = chain(pt.DDE(max_microsteps=50), actors.Iterate(range(1000)))
    with pytest.raises(pt.ZenoError, match="stuck at 0"):
        pt.run(model, backend=backend)


def test_an_actor_stops_the_run(backend):
    class Stop(pt.Actor):
        input = pt.Input()

        def postfire(self):
            if pt.now() == 3:
                pt.stop()

    model, sink = loop(pt.DDE(), actors.TimeDelay(1))
    model.connect(model["add"].output, model.add(Stop()).input)
    result = pt.run(model, backend=backend)
    assert (sink.times[:4], result.reason, result.time) == ([0, 1, 2, 3], "stopped", 3)


async def test_a_slow_loop_holds_back_its_writer_in_bounded_memory():
    model, sink = loop(pt.DDE(capacity=4), actors.TimeDelay(1e-6), actors.Clock(1))
    async with pt.start(model, paused=True) as run:
        for _ in range(40):
            await run.step()
        before, snapshot = len(sink.values), run.snapshot()
        await anyio.wait_all_tasks_blocked()
        assert 0 < before == len(sink.values) <= 40
        [source] = [task for name, task in snapshot.tasks.items() if name.endswith("source")]
        [line] = [channel for channel in snapshot.channels if channel.name in source.waiting_on]
        assert (source.state, line.size, line.capacity) == ("writing", 4, 4)
        assert snapshot.time < 1e-4
        run.stop()
        assert (await run.wait()).reason == "stopped"


@pytest.mark.parametrize(("most", "ticks"), [(64, 11), (4, 6)])
async def test_a_channel_grows_so_that_a_stuck_reader_starves_nobody(most, ticks):
    director = pt.DDE(capacity=1, max_capacity=most, until=10)
    model, stuck = loop(director, actors.TimeDelay(1e-9), actors.Clock(1))
    model.chain(model["source"], other := model.add(actors.Recorder()))
    async with pt.start(model) as run:
        while len(stuck.values) < 1500:
            await anyio.sleep(0)
        assert other.times == list(range(ticks))
        assert max(channel.capacity for channel in run.snapshot().channels) == min(most, 16)


async def test_a_drain_delivers_what_is_in_flight():
    model, sink = chain(pt.DDE(), actors.Clock(1), actors.TimeDelay(5))
    async with pt.start(model, paused=True) as run:
        for _ in range(10):
            await run.step()
        run.stop(drain=True)
        result = await run.wait()
    [sent] = {channel.sent for channel in result.snapshot.channels}
    assert sent > 0
    assert sink.times == list(range(5, 5 + sent))


def test_a_constant_is_present_at_every_instant(backend):
    model, sink = chain(pt.DDE(), actors.Clock(1), add := actors.Add())
    model.chain(model.add(actors.Const(10)), add)
    pt.run(model, until=2, backend=backend)
    assert sink.events == [(0, 0, 11), (1, 0, 11), (2, 0, 11)]


def test_real_time_and_a_recording(backend, tmp_path):
    tape = tmp_path / "tape"
    for options in ({"realtime": 1000, "record_inputs": tape}, {"replay": tape}):
        model, sink = loop(pt.DDE(until=3), actors.TimeDelay(1))
        pt.run(model, backend=backend, **options)
        assert sink.times == [0, 1, 2, 3]


def wrapped(director, actor):
    inner = pt.Composite("inner", director=director)
    inner.connect(inner.add_input("input"), inner.add(actor).input)
    inner.connect(actor.output, inner.add_output("output"))
    return inner


@pytest.mark.parametrize("inner", [pt.PN, pt.SDF, pt.SR, pt.DE, pt.DDE, pt.CT])
def test_other_directors_inside(inner, backend):
    runs = []
    for outer in (pt.DDE, pt.DE):
        parts = actors.Clock(1, limit=3), wrapped(inner(), actors.Scale(2)), actors.TimeDelay(0.5)
        model, sink = chain(outer(), *parts)
        pt.run(model, until=4, backend=backend)
        runs.append(sink.events)
    assert runs[0] == runs[1] == [(0.5, 0, 2), (1.5, 0, 2), (2.5, 0, 2)]


@pytest.mark.parametrize("outer", [pt.PN, pt.DE, pt.CT, lambda: pt.SR(period=1)])
def test_inside_other_directors(outer, backend):
    model, sink = chain(outer(), actors.Clock(1, limit=3), wrapped(pt.DDE(), actors.TimeDelay(1)))
    pt.run(model, until=4, backend=backend)
    assert (sink.times, sink.values) == ([1, 2, 3], [1, 1, 1])
