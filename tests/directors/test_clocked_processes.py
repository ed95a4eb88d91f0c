import math

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.clocked import FAR, Events, events, line, wrap


@pytest.fixture(params=[False, True], ids=["host", "inline"])
def process(request):
    return pt.process(inline=request.param)


def test_sleep_waits_in_model_time(backend, process):
    @process
    async def script(output: pt.Output):
        for duration in (1.5, 0, 0.1, 0.2, 1, math.inf):
            await pt.sleep(duration)
            await output.send(duration)

    trace = events(backend, pt.DE(), script())
    assert trace == [(1.5, 0, 1.5), (1.5, 1, 0), (1.6, 0, 0.1), (1.8, 0, 0.2), (2.8, 0, 1)]


@pytest.mark.parametrize("duration", [-1, -0.5, math.nan])
def test_a_wrong_duration_is_an_error(backend, process, duration):
    @process
    async def script(output: pt.Output):
        await pt.sleep(1)
        await pt.sleep(duration)

    with pytest.raises(pt.ActorError, match=r"time 1\.0.*zero or more seconds"):
        events(backend, pt.DE(), script())


@pytest.mark.parametrize("inner", [None, pt.DE(until=FAR)], ids=["flat", "nested"])
def test_tokens_queue_for_a_busy_process(backend, process, inner):
    @process
    async def serve(input: pt.Input, output: pt.Output):
        async for job in input:
            await pt.sleep(2)
            await output.send(job)
        await output.send("end")

    trace = events(backend, pt.DE(), Events({0: "ab", 1: "c", 9: "d"}), wrap(inner, serve()))
    assert trace == [(2, 0, "a"), (4, 0, "b"), (6, 0, "c"), (11, 0, "d"), (11, 1, "end")]


def test_the_queue_is_bounded(backend, process):
    @process
    async def asleep(input: pt.Input):
        await pt.sleep(100)

    model = pt.Composite("m", pt.DE())
    reader = model.add(asleep(), name="slow")
    model.connect(model.add(actors.Clock(1)).output, reader.input, capacity=30)
    with pytest.raises(pt.CapacityError, match=r"30 tokens are waiting at slow\.input at time 30"):
        pt.run(model, backend=backend)


def test_a_burst_leaves_at_successive_microsteps(backend, process):
    @process
    async def burst(output: pt.Output):
        for token in range(600):
            await output.send(token)

    assert events(backend, pt.DE(), burst()) == [(0, k, k) for k in range(600)]


def test_first_takes_a_token_or_times_out(backend, process):
    @process
    async def watch(input: pt.Input, other: pt.Input, output: pt.Output):
        while True:
            port = await pt.first(input, other, timeout=2)
            await output.send(port and await port.receive())

    model, sink = line(pt.DE(), Events({1: "a", 5: "b"}), watcher := watch())
    model.connect(model.add(Events({1: "x", 6: "y"})).output, watcher.other)
    result = pt.run(model, backend=backend)
    # At 5 a token and the timeout tie, and the token wins.
    assert sink.events == [(1, 0, "a"), (1, 1, "x"), (3, 0, None), (5, 0, "b"), (6, 0, "y")]
    assert (result.reason, result.time) == ("finished", 6)


def test_request_and_reply_need_no_delay(backend, process):
    @process
    async def client(input: pt.Input, output: pt.Output, log: list):
        for question in (1, 2, 3):
            await output.send(question)
            log.append((await input.receive(), pt.now()))

    @process
    async def server(input: pt.Input, output: pt.Output):
        async for question in input:
            if question == 2:
                await pt.sleep(1)
            await output.send(10 * question)

    model, log = pt.Composite("m", pt.DE()), []
    asker = model.add(client(log))
    model.chain(asker, model.add(server()), model.add(actors.Scale(2)), asker)
    assert pt.run(model, backend=backend).reason == "finished"
    assert log == [(20, 0), (40, 1), (60, 1)]


def test_endless_talk_at_one_time_is_an_error(backend, process):
    @process
    async def spin(output: pt.Output):
        while True:
            await pt.sleep(0)

    with pytest.raises(pt.ZenoError, match="spin"):
        events(backend, pt.DE(max_microsteps=40), spin())


def test_subtasks_sleep_side_by_side(backend):
    @pt.process
    async def parent(output: pt.Output):
        async def child(duration):
            await pt.sleep(duration)
            await anyio.sleep(0.001)
            await output.send(duration)

        async with anyio.create_task_group() as group:
            for duration in (3, 1, 2):
                group.start_soon(child, duration)
        async with anyio.create_task_group() as group:
            group.start_soon(child, 100)
            await pt.sleep(1)
            group.cancel_scope.cancel()
        await output.send("interrupted")

    trace = events(backend, pt.DE(), parent())
    assert trace == [(1, 0, 1), (2, 0, 2), (3, 0, 3), (4, 0, "interrupted")]


def test_a_foreign_await_in_an_inline_process_names_the_fix(backend):
    @pt.process(inline=True)
    async def wrong(output: pt.Output):
        await pt.sleep(1)
        await anyio.sleep(5)

    with pytest.raises(pt.ActorError, match="Remove inline=True"):
        events(backend, pt.DE(), wrong())


def test_a_reactive_actor_cannot_sleep(backend):
    with pytest.raises(pt.ActorError, match="only a process can await sleep"):
        events(backend, pt.DE(), actors.Clock(1), actors.Map(pt.sleep))


@pytest.mark.parametrize("inner", [None, pt.DE(until=FAR)], ids=["flat", "nested"])
def test_a_process_that_nobody_reads_is_unwound_at_once(backend, process, inner):
    unwound = []

    @process
    async def relay(input: pt.Input, output: pt.Output):
        try:
            async for token in input:
                await output.send(token)
        finally:
            unwound.append(pt.now())

    model, _ = line(pt.DE(), actors.Clock(1), wrap(inner, relay()), actors.Take(2))
    later = model.add(actors.Map(lambda _: unwound.append("later")))
    model.chain(model.add(Events({5: [1]})), later)
    pt.run(model, backend=backend)
    assert unwound == [1, "later"]


def test_under_sr_a_process_moves_one_token_a_tick(backend, process):
    @process
    async def pairs(input: pt.Input, output: pt.Output):
        async for first in input:
            await output.send(first + await input.receive())

    trace = events(backend, pt.SR(1), actors.Ramp(), pairs(), until=4)
    assert trace == [(1, 0, 1), (3, 0, 5)]


def test_a_process_that_was_tried_in_a_loop_loses_no_token(backend, process):
    @process
    async def relay(input: pt.Input, output: pt.Output):
        async for token in input:
            await output.send(token)

    box = wrap(pt.SR(iterations=FAR), relay())
    box.connect(box.add_input("back"), box.add(actors.Discard()).input)
    model, sink = line(pt.DE(), Events({2: [7]}), box)
    add = model.add(actors.Filter(lambda _: False))
    both = model.add(actors.Add())
    model.chain(box, both, add)
    model.chain(model.add(actors.Clock(1)), both)
    model.connect(add.output, box.back)
    pt.run(model, until=3, backend=backend)
    assert sink.events == [(2, 0, 7)]
