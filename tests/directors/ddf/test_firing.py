"""Who fires under DDF, and how a run ends."""

import pytest

import ptasync as pt
from ptasync import actors, testing
from tests.directors.ddf.graphs import Unpack, halving, random_graph
from tests.directors.sdf import graphs as static
from tests.directors.sdf.graphs import Resample, line


def test_an_actor_says_what_it_needs_next(backend):
    model, sink = line(pt.DDF(), actors.Iterate([2, 7, 8, 0, 3, 1, 2, 3, 2, 9]), Unpack())
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [(7, 8), (), (1, 2, 3)]


def test_a_conditional_keeps_the_order_of_its_tokens(backend):
    model = pt.Composite("m", pt.DDF(capacity=1))
    numbers, switch = model.add(actors.Ramp(limit=7)), model.add(actors.Switch())
    test, select = model.add(actors.Map(lambda n: n % 3 == 0)), model.add(actors.Select())
    negate, sink = model.add(actors.Scale(-1)), model.add(actors.Recorder())
    model.chain(numbers, test)
    model.connect(numbers.output, switch.input)
    model.connect(test.output, switch.control)
    model.connect(test.output, select.control)
    model.connect(switch.true, negate.input)
    model.connect(negate.output, select.true)
    model.connect(switch.false, select.false)
    model.chain(select, sink)
    pt.run(model, backend=backend)
    assert sink.values == [0, 1, 2, -3, 4, 5, -6]


def test_a_loop_goes_round_as_often_as_its_data_say(backend):
    model, sink = line(pt.DDF(), actors.Iterate([12, 7, 1024, 10]), halving(None))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [3, 7, 1, 5]


@pytest.mark.parametrize("graph", [random_graph, static.random_graph])
@pytest.mark.parametrize("seed", range(60))
def test_the_streams_are_those_of_a_process_network(graph, seed):
    def streams(director):
        model, sinks = graph(seed, director)
        assert pt.run(model).reason == "finished"
        return [sink.values for sink in sinks]

    assert streams(pt.DDF()) == streams(pt.PN())


@pytest.mark.parametrize("seed", range(10))
def test_no_event_depends_on_the_order_of_insertion(seed, backend):
    def events(shuffle):
        model, sinks = random_graph(seed, pt.DDF(), shuffle)
        pt.run(model, iterations=15, backend=backend)
        return [sink.events for sink in sinks]

    assert any(events(None))
    assert events(None) == events(1) == events(2)


def test_an_iteration_fires_each_source_once_and_all_that_follows():
    model, sink = line(pt.DDF(), actors.Ramp(), Resample(1, 3), actors.Scale(10))
    assert pt.run(model, iterations=2).reason == "limit"
    assert sink.values == [0, 10, 20, 10, 20, 30]


def test_a_source_is_put_off_while_its_reader_has_enough():
    model, sink = line(pt.DDF(), actors.Ramp(), Resample(1, 5), add := actors.Add())
    model.chain(actors.Const(0), add)
    result = pt.run(model, iterations=500)
    assert sink.values == [n + k for n in range(100) for k in range(5)]
    assert max(channel.high_water for channel in result.snapshot.channels) == 5


def test_a_writer_that_would_be_put_off_for_ever_fires_while_other_parts_run():
    model, sink = line(pt.DDF(), ramp := actors.Ramp(), Resample(4, 4), add := actors.Add())
    model.chain(ramp, add)
    model.chain(actors.Ramp(), actors.Discard())
    pt.run(model, iterations=8)
    assert sink.values == [6, 8, 10, 12, 26, 28, 30, 32]


def test_a_loop_with_a_token_in_every_channel_goes_on():
    model = pt.Composite("m", pt.DDF())
    a, b, sink = (model.add(x) for x in (actors.Scale(2), actors.Scale(1), actors.Recorder()))
    model.connect(a.output, b.input, initial=[1])
    model.connect(b.output, a.input, initial=[3])
    model.chain(a, sink)
    pt.run(model, iterations=4)
    assert sink.values == [6, 2, 12, 4]


def test_time_passes_while_a_source_is_put_off(backend):
    model, sink = line(pt.DDF(capacity=1), ramp := actors.Ramp(), add := actors.Add())
    model.chain(actors.Clock(1, value=10), add)
    model.chain(ramp, actors.Discard())
    pt.run(model, until=3, backend=backend)
    assert (sink.times, sink.values) == ([0, 1, 2, 3], [10, 11, 12, 13])


def test_a_source_that_has_no_more_times_ends_its_stream():
    class Once(pt.Actor):
        output = pt.Output()

        def initialize(self):
            self.fire_at(2)

        def fire(self):
            self.output.set(1)

    model, sink = line(pt.DDF(), Once(), actors.TimeDelay(1))
    assert pt.run(model).reason == "finished"
    assert (sink.times, sink.values) == ([3], [1])


@pytest.mark.parametrize(("own", "most"), [(None, 8), (20, 20)])
def test_a_channel_that_outgrows_its_capacity_is_named(own, most, backend):
    model, _ = line(pt.DDF(capacity=8), ramp := actors.Ramp(), Resample(2, 1), add := actors.Add())
    model.connect(ramp.output, add.input, capacity=own)
    text = rf"add.input\[1\] would hold {most + 1} tokens, and its capacity is {most}"
    with pytest.raises(pt.CapacityError, match=text):
        pt.run(model, backend=backend)


@pytest.mark.parametrize("tokens", [0, 3])
def test_a_deadlock_is_reported_while_other_parts_run(tokens, backend):
    model, _ = line(pt.DDF(), actors.Ramp(), add := actors.Add())
    model.chain(add, shrink := Resample(2, 1))
    model.connect(shrink.output, add.input, initial=[0] * tokens)
    model.chain(actors.Ramp(), actors.Discard())
    text = (
        r"deadlock in 'm': 'add' waits for 1 at resample.output -> add.input\[1\], which has 0; "
        rf"'resample' waits for 2 at add.output -> resample.input, which has {min(tokens, 1)}\."
    )
    with pytest.raises(pt.DeadlockError, match=text):
        pt.run(model, backend=backend)


def test_processes_that_each_wait_for_any_of_their_inputs_are_in_deadlock():
    model = pt.Composite("m", pt.DDF())
    a, b = model.add(actors.Merge(), name="a"), model.add(actors.Merge(), name="b")
    for writer, reader in [(a, b), (a, b), (b, a), (b, a)]:
        model.connect(writer.output, reader.input)
    with pytest.raises(pt.DeadlockError, match=r"'a' waits for 1 at b\.output"):
        pt.run(model)


def test_an_iteration_that_never_ends_names_the_actors():
    model, _ = line(pt.DDF(max_rounds=100), actors.Clock(1, value=0), halving(None))
    with pytest.raises(pt.ZenoError, match=r"after 100 rounds. Still firing: halving\."):
        pt.run(model, until=1)


@pytest.mark.parametrize("length", [-1, 1.5])
def test_a_rate_must_be_a_whole_number(length):
    model, _ = line(pt.DDF(), actors.Iterate([length, 1, 2]), Unpack())
    with pytest.raises(pt.ModelError, match=f"rate of unpack.input must be .* not {length}"):
        pt.run(model)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(pt.ModelError, match="capacity"):
        pt.DDF(capacity=0)
    model = pt.Composite("m", pt.DDF())
    ramp, sink = model.add(actors.Ramp()), model.add(actors.Recorder())
    model.connect(ramp.output, sink.input, capacity=1, drop="oldest")
    with pytest.raises(pt.ModelError, match="DDF counts on every one"):
        pt.run(model)


@pytest.mark.parametrize("source", [lambda: actors.Ramp(1), lambda: actors.Clock(1, value=12)])
@pytest.mark.parametrize("inner", [None, pt.DDF(capacity=9)])
def test_how_a_model_is_run_changes_no_result(source, inner):
    def build():
        return line(pt.DDF(), source(), halving(inner), Unpack(), actors.Delay(()))[0]

    testing.check(build, iterations=25)
