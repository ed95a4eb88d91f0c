import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.io.test_lines import chain


async def test_tokens_make_the_round_trip_in_each_of_two_runs():
    model = chain(inlet := pt.io.Inlet(2), actors.Scale(2), outlet := pt.io.Outlet(2))

    async def feed():
        async with inlet:
            for n in range(300):
                await inlet.send(n)

    for _ in range(2):
        pt.check(model)
        async with pt.start(model), anyio.create_task_group() as group:
            group.start_soon(feed)
            assert [value async for value in outlet] == list(range(0, 600, 2))


async def test_tokens_outlast_the_run_and_a_cancelled_receive():
    async with pt.start(chain(actors.Iterate(range(100)), outlet := pt.io.Outlet())) as run:
        await run.wait()
    with anyio.CancelScope() as scope:
        scope.cancel()
        await outlet.receive()
    assert [value async for value in outlet] == list(range(100))


async def test_a_run_that_stops_before_it_begins_releases_the_host():
    async with pt.start(chain(inlet := pt.io.Inlet(1), outlet := pt.io.Outlet())) as run:
        run.stop()
        with anyio.fail_after(20):
            assert [value async for value in outlet] == []
            with pytest.raises(pt.EndOfStream):
                await inlet.send(1)


async def test_a_failure_ends_the_outlet_after_its_tokens():
    model = chain(actors.Iterate([1, 0]), actors.Map(lambda n: 1 / n), outlet := pt.io.Outlet())
    with pytest.raises(pt.ActorError, match="ZeroDivisionError"):
        async with pt.start(model):
            values = [value async for value in outlet]
    assert values == [1.0]


async def test_an_inlet_is_bounded_and_refuses_tokens_once_closed():
    inlet = pt.io.Inlet(1)
    await inlet.send(1)
    with anyio.move_on_after(0.01) as timer:
        await inlet.send(2)
    inlet.close()
    with pytest.raises(RuntimeError, match="closed"):
        await inlet.send(3)
    async with pt.start(chain(inlet, sink := actors.Recorder())) as run:
        await run.wait()
    assert timer.cancelled_caught and sink.values == [1]


async def test_a_failure_under_a_sending_host_arrives_bare():
    model = chain(inlet := pt.io.Inlet(1), actors.Map(lambda n: 1 / n), actors.Discard())
    with pytest.raises(pt.ActorError, match="ZeroDivisionError"):
        async with pt.start(model):
            while True:
                await inlet.send(0)
