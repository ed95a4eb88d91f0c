import math
import random
from fractions import Fraction

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.kernel.time import Cadence, Resolution
from tests.directors.pn.networks import pipeline, process

both_kinds = pytest.mark.parametrize("inline", [False, True])


def test_floats_are_read_as_the_decimals_that_were_typed():
    resolution = Resolution(1e-10)
    assert 3 * resolution.ticks(0.1) == resolution.ticks(0.3)
    assert resolution.ticks(1e9 + 0.1) == 10**19 + 10**9
    assert resolution.seconds(resolution.ticks(0.3)) == 0.3
    with pytest.raises(ValueError, match="finite"):
        resolution.ticks(math.nan)


def test_a_cadence_does_not_drift():
    assert Cadence(Resolution(1e-10), 0, Fraction(1, 30))[30 * 10**6] == 10**16


@both_kinds
def test_sleep_counts_exact_model_time_up_to_until(backend, inline):
    async def tick(self):
        while True:
            await pt.sleep(0.1)
            await self.output.send(pt.now())

    model, sink = pipeline(process(tick, inline, ""))
    result = pt.run(model, backend=backend, until=0.3)
    assert (result.reason, result.time) == ("limit", 0.3)
    assert sink.values == sink.times == [0.1, 0.2, 0.3]


@both_kinds
def test_sleeping_zero_takes_a_microstep_and_less_is_refused(backend, inline):
    async def step(self):
        await pt.sleep(0)
        await self.output.send("x")
        await pt.sleep(1)
        await pt.sleep(-1)

    model, sink = pipeline(process(step, inline, ""))
    with pytest.raises(pt.ActorError, match="zero or more seconds"):
        pt.run(model, backend=backend)
    assert sink.events == [(0, 1, "x")]


@both_kinds
def test_first_times_out_in_model_time_and_ends_with_its_ports(backend, inline):
    async def late(self):
        await pt.sleep(2.5)
        await self.output.send("x")

    async def watch(self):
        while True:
            port = await pt.first(self.input, timeout=1)
            await self.output.send(port and await port.receive())

    model, sink = pipeline(process(late, inline, ""), process(watch, inline))
    assert pt.run(model, backend=backend).time == 2.5
    assert (sink.times, sink.values) == ([1, 2, 2.5], [None, None, "x"])


def test_time_waits_for_a_subtask_at_work(backend):
    async def source(self):
        await self.output.send("x")
        await pt.sleep(1)

    async def pool(self):
        async def work():
            async for token in self.input:
                await anyio.sleep(0.02)
                await self.output.send(token)

        async with anyio.create_task_group() as group:
            group.start_soon(work)
            group.start_soon(work)

    model, sink = pipeline(process(source, False, ""), process(pool), actors.Scale(1))
    pt.run(model, backend=backend)
    assert sink.times == [0]


def test_many_requests_are_served_in_order_however_they_are_spread():
    class Asker(pt.Actor):
        output = pt.Output()
        times: tuple = ()

        def initialize(self):
            self.fire_at(self.times[0])

        def fire(self):
            self.output.set(pt.now())

        def postfire(self):
            if later := [time for time in self.times if time > pt.now()]:
                self.fire_at(later[0])

    dice, heard = random.Random(1), []
    model = pt.Composite("spread", pt.DE())
    plans = [tuple(sorted(dice.sample(range(dice.choice([9, 5000])), 6))) for _ in range(300)]
    for times in plans:
        model.chain(model.add(Asker(times)), model.add(pt.actors.Map(heard.append)))
    pt.run(model)
    assert heard == sorted(time for times in plans for time in times)
