"""What a run does follows from what code does, and never from how it is laid out."""

import dataclasses
import functools
import logging

import anyio
import pytest

import ptasync as pt
from ptasync import actors


async def directly(self):
    while True:
        await (await pt.first(self.data, self.tick)).receive()


async def through_an_alias(self, either=pt.first):
    while True:
        await (await either(self.data, self.tick)).receive()


async def through_a_helper(self):
    await directly(self)


async def in_subtasks(self):
    async def read(port):
        async for _ in port:
            pass

    async with anyio.create_task_group() as group:
        group.start_soon(read, self.data)
        group.start_soon(read, self.tick)


@pytest.mark.parametrize("body", [directly, through_an_alias, through_a_helper, in_subtasks])
async def test_a_drain_does_not_wait_for_a_constant_that_is_merged(body, caplog):
    merge = type("Merge", (pt.Actor,), {"data": pt.Input(), "tick": pt.Input(), "run": body})()
    model, inlet = pt.Composite("m", pt.PN()), pt.io.Inlet()
    model.connect(model.add(inlet).output, model.add(merge).data)
    model.connect(model.add(actors.Const(0)).output, merge.tick)
    async with pt.start(model) as run:
        await inlet.send(1)
        run.stop(drain=True, timeout=20)
    assert "the drain took over" not in caplog.text


async def test_a_drain_feeds_a_process_that_only_mentions_first():
    @pt.process
    async def pair(data: pt.Input, tick: pt.Input, output: pt.Output):
        async for first in data:
            await anyio.sleep(0.002)
            await output.send((first, await tick.receive()) if pt.first else None)

    model, inlet, stage = pt.Composite("m", pt.PN(1)), pt.io.Inlet(), pair()
    model.connect(model.add(inlet).output, model.add(stage).data)
    model.connect(model.add(actors.Const(0)).output, stage.tick)
    model.chain(stage, sink := actors.Recorder())
    async with pt.start(model) as run:
        for n in range(20):
            await inlet.send(n)
        run.stop(drain=True, timeout=20)
    assert sink.values == [(n, 0) for n in range(20)]


class Gain(pt.Actor):
    input = pt.Input[int]()
    output = pt.Output[int]()
    gain: int = 2

    def initialize(self):
        assert self.gain > 0


def gain_of(actor):
    return actor.gain


def wrapped(method):
    return functools.wraps(method)(lambda self: method(self))


FIRINGS = {
    "a helper": lambda self: self.output.set(gain_of(self) * self.input.value),
    "getattr": lambda self, name="gain": self.output.set(getattr(self, name) * self.input.value),
    "a decorator": wrapped(lambda self: self.output.set(self.gain * self.input.value)),
}


async def after_a_set(actor):
    model, inlet, outlet = pt.Composite("m", pt.PN()), pt.io.Inlet(), pt.io.Outlet()
    model.chain(inlet, actor, outlet)
    async with pt.start(model) as run:
        async with run.change() as change:
            change.set(actor, gain=10)
        await inlet.send(1)
        return await outlet.receive()


@pytest.mark.parametrize("way", FIRINGS)
async def test_a_set_takes_effect_however_the_field_is_read(way, caplog):
    assert await after_a_set(type("Mine", (Gain,), {"fire": FIRINGS[way]})()) == 10
    assert caplog.records == []


async def test_a_field_that_has_been_set_stays_among_the_attributes():
    class Mine(Gain):
        def fire(self):
            self.output.set("{gain}".format_map(vars(self)))

    assert await after_a_set(Mine()) == "10"


async def test_a_field_in_a_slot_can_be_set(caplog):
    @dataclasses.dataclass(slots=True)
    class Mine(Gain):
        gain: int = 2

        def fire(self):
            self.output.set(self.gain * self.input.value)

    assert await after_a_set(Mine()) == 10
    assert caplog.records == []


async def test_a_set_that_is_never_read_is_warned_of(caplog):
    class Cached(Gain):
        def initialize(self):
            self._cached = gain_of(self)

        def fire(self):
            self.output.set(self._cached * self.input.value)

    assert await after_a_set(Cached()) == 2
    ((_, level, text),) = caplog.record_tuples
    assert level == logging.WARNING and "has not read 'gain' since a change set it" in text


def line(stage):
    model = pt.Composite("m", pt.SDF(iterations=1))
    model.chain(actors.Const(1), stage, actors.Recorder())
    return model


@pytest.mark.parametrize("has_run", [False, True])
def test_a_mistyped_parameter_is_warned_of(has_run):
    model = line(scale := actors.Scale(1))
    if has_run:
        pt.run(model)
    scale.facter = 9
    with pytest.warns(RuntimeWarning, match="no parameter 'facter'.*Did you mean 'factor'"):
        pt.run(model)
    assert scale.facter == 9 and "facter" not in vars(actors.Scale)


def test_an_attribute_that_is_read_is_no_mistake():
    class Mine(Gain):
        def fire(self):
            self.output.set(self.extra)

    model = line(mine := Mine())
    mine.extra = 9
    pt.run(model)
    assert model["recorder"].values == [9]


def test_an_attribute_that_is_no_field_is_like_any_other():
    class Mine(Gain):
        def fire(self):
            self.output.set(vars(self).get("extra"))
            del self.extra

    model = line(mine := Mine())
    mine.extra = 9
    pt.run(model)
    assert model["recorder"].values == [9]
    assert not hasattr(mine, "extra") and "extra" not in vars(Mine)


def test_an_attribute_that_a_director_reads_is_no_mistake():
    @pt.process
    async def echo(input: pt.Input, output: pt.Output):
        while True:
            await pt.sleep(1)
            await output.send(0)
            await input.receive()

    model = pt.Composite("m", pt.DDE(until=2))
    model.chain(looped := echo(), sink := actors.Recorder())
    model.connect(looped.output, looped.input)
    looped.lookahead = 1
    pt.run(model)
    assert sink.values == [0, 0]


def test_a_setting_of_the_director_on_its_composite_is_warned_of():
    model = line(actors.Scale(1))
    model.iterations = 5
    with pytest.warns(RuntimeWarning, match="'iterations' is a setting of a director"):
        pt.run(model)


def test_running_a_cell_again_is_not_taken_for_a_second_writer():
    model = line(scale := actors.Scale(1))
    with pytest.raises(pt.ModelError, match=r"is there already.*notebook") as raised:
        model.chain(model["const"], scale)
    assert "Merge" not in str(raised.value)
    with pytest.raises(pt.ModelError, match="Put a Merge"):
        model.chain(actors.Const(2), scale)


@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.parametrize("director", [pt.PN, pt.SDF, pt.SR, pt.DE])
def test_a_hook_that_wraps_the_empty_one_is_called(director, fuse):
    class Mine(Gain):
        @functools.wraps(pt.Actor.fire)
        def fire(self):
            self.output.set(self.gain * self.input.value)

        @functools.wraps(pt.Actor.postfire)
        def postfire(self):
            self.gain += 1

    model = pt.Composite("m", director())
    model.chain(actors.Iterate([1, 1, 1]), Mine(), sink := actors.Recorder())
    pt.run(model, iterations=3, fuse=fuse)
    assert sink.values == [2, 3, 4]


async def test_an_actor_that_was_set_and_then_replaced_keeps_what_the_run_left():
    class Counting(Gain):
        count: int = 0

        def fire(self):
            self.output.set(self.gain * self.input.value)

        def postfire(self):
            self.count += 1

    model, inlet, outlet = pt.Composite("m", pt.PN()), pt.io.Inlet(), pt.io.Outlet()
    model.chain(inlet, counting := Counting(), outlet)
    async with pt.start(model) as run:
        async with run.change() as change:
            change.set(counting, gain=10)
        await inlet.send(1)
        assert await outlet.receive() == 10
        async with run.change() as change:
            change.replace(counting, actors.Scale(1))
    assert (counting.gain, counting.count) == (10, 1)
