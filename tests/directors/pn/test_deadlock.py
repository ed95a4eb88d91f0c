import asyncio
import itertools

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import count, grown, process, relay, ring, silent, two_paths


@pytest.mark.parametrize("beside", [None, silent, count])
def test_a_cycle_of_readers_says_who_waits_on_whom(backend, inline, beside):
    model = ring(process(relay, inline), process(relay, inline))
    if beside:
        model.chain(model.add(process(beside, False, "")), model.add(actors.Discard()))
    with pytest.raises(pt.DeadlockError) as caught:
        pt.run(model, backend=backend)
    assert (
        "'a' waits for 'b' to write to b.output -> a.input; "
        "'b' waits for 'a' to write to a.output -> b.input"
    ) in str(caught.value)


@pytest.mark.parametrize("most", [1, 8])
def test_stop_lets_the_rest_run_out_and_grows_nothing(backend, inline, most):
    settings = {"on_deadlock": "stop", "capacity": 1, "max_capacity": most}
    model = ring(process(relay, inline, "input side"), process(relay, inline), **settings)
    source, sink = model.add(actors.Iterate(range(20))), model.add(actors.Recorder())
    model.connect(source.output, model["a.side"])
    model.chain(source, sink)
    result = pt.run(model, backend=backend)
    assert (result.reason, sink.values) == ("deadlock", list(range(20)))
    assert result.snapshot.tasks["a"].state == "reading"
    assert not grown(result.snapshot)


async def anyio_timeout(port, seconds):
    with anyio.fail_after(seconds):
        return await port.receive()


async def asyncio_timeout(port, seconds):
    async with asyncio.timeout(seconds):
        return await port.receive()


async def asyncio_wait_for(port, seconds):
    return await asyncio.wait_for(port.receive(), seconds)


timeouts = pytest.mark.parametrize(
    ("backend", "receive"),
    [("trio", anyio_timeout)]
    + [("asyncio", kind) for kind in (anyio_timeout, asyncio_timeout, asyncio_wait_for)],
)


@timeouts
def test_a_cycle_of_readers_under_a_timeout_is_no_deadlock(backend, receive, inline):
    got = []

    async def impatient(self):
        try:
            await receive(self.input, 0.03)
        except TimeoutError:
            await self.output.send("ping")
        got.append(await self.input.receive())

    assert pt.run(ring(process(impatient), process(relay, inline)), backend=backend)
    assert got == ["ping"]


@timeouts
def test_a_deadlock_after_a_timeout_is_found(backend, receive):
    async def twice(self):
        with pytest.raises(TimeoutError):
            await receive(self.input, 0.01)
        await self.input.receive()

    with pytest.raises(pt.DeadlockError):
        pt.run(ring(process(twice), process(relay)), backend=backend)


@timeouts
def test_a_timeout_that_expires_as_a_token_arrives_loses_nothing(backend, receive):
    got, expired, n = [], [], 1500

    async def uneven(self):
        for i in range(n):
            for _ in range(i % 4):
                await anyio.lowlevel.checkpoint()
            await self.output.send(i)

    async def hasty(self):
        for seconds in itertools.cycle([0, 1e-9, 1e-6, 3e-5, 1e-4]):
            try:
                got.append(await receive(self.input, seconds))
            except TimeoutError:
                expired.append(len(got))

    model = pt.Composite("m", pt.PN(capacity=1))
    model.chain(model.add(process(uneven, False, "")), model.add(process(hasty, False, outputs="")))
    pt.run(model, backend=backend)
    assert got == list(range(n))
    assert len(expired) > 100


groups = pytest.mark.parametrize(
    ("backend", "group"),
    [
        ("trio", anyio.create_task_group),
        ("asyncio", anyio.create_task_group),
        ("asyncio", asyncio.TaskGroup),
    ],
)


def spawn(group, function, *args):
    if isinstance(group, asyncio.TaskGroup):
        group.create_task(function(*args))
    else:
        group.start_soon(function, *args)


@groups
def test_a_pool_of_workers_shares_one_port(backend, group):
    async def pool(self):
        async def work():
            async for token in self.input:
                await anyio.sleep(0.001 * (token % 2))
                await self.output.send(token)

        async with group() as workers:
            for _ in range(4):
                spawn(workers, work)

    model = pt.Composite("m", pt.PN(capacity=1))
    stages = actors.Iterate(range(60)), process(pool), (sink := actors.Recorder())
    model.chain(*map(model.add, stages))
    assert not grown(pt.run(model, backend=backend).snapshot)
    assert sorted(sink.values) == list(range(60))


@groups
def test_a_subtask_at_work_keeps_a_cycle_alive(backend, group, inline):
    got = []

    async def asks(self):
        async def later():
            await anyio.sleep(0.03)
            await self.output.send("late")

        async with group() as subtasks:
            spawn(subtasks, later)
            got.append(await self.input.receive())

    pt.run(ring(process(asks), process(relay, inline)), backend=backend)
    assert got == ["late"]


@groups
@pytest.mark.parametrize("reads_in_subtask", [False, True])
def test_a_deadlock_is_found_once_the_last_subtask_has_ended(backend, group, reads_in_subtask):
    async def waits(self):
        async with group() as subtasks:
            spawn(subtasks, anyio.sleep, 0.02)
            if reads_in_subtask:
                spawn(subtasks, self.input.receive)
            else:
                await self.input.receive()

    with pytest.raises(pt.DeadlockError):
        pt.run(ring(process(waits), process(relay)), backend=backend)


@groups
def test_channels_grow_for_a_reader_in_a_subtask(backend, group):
    async def reader(self):
        async def read():
            async for token in self.early:
                await self.output.send(token)

        async with group() as subtasks:
            spawn(subtasks, read)
            spawn(subtasks, anyio.sleep, 0.02)

    model = pt.Composite("m", pt.PN(capacity=1))
    sink = two_paths(model, 20, reader=reader)
    pt.run(model, backend=backend)
    assert sink.values == list(range(20))


def test_channels_grow_for_a_reader_in_gather():
    async def reader(self):
        for _ in range(20):
            await self.output.send(*await asyncio.gather(self.early.receive()))

    model = pt.Composite("m", pt.PN(capacity=1))
    sink = two_paths(model, 20, reader=reader)
    pt.run(model)
    assert sink.values == list(range(20))
