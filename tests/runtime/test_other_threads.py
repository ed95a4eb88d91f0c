"""A call from another thread works, or is refused with advice. Either way the run stays whole."""

import logging
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.runtime import run as handle


def chain(*stages, director=None):
    model = pt.Composite("m", director or pt.PN())
    model.chain(*stages)
    return model


async def in_a_thread(call, loop=None):
    """Make a plain call in a new thread, inside an event loop of its own if one is named."""

    async def inside():
        made = call()
        return await made if hasattr(made, "__await__") else made

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(call if loop is None else partial(anyio.run, inside, backend=loop))
        with anyio.fail_after(20):
            while not future.done():
                await anyio.sleep(0.001)
        return future.result()


LOOPS = pytest.mark.parametrize("loop", ["asyncio", "trio"])
THREADS = pytest.mark.parametrize("loop", [None, "asyncio", "trio"])


@THREADS
async def test_a_run_is_read_resumed_and_stopped(loop):
    model = chain(actors.Ramp(), outlet := pt.io.Outlet(1))
    async with pt.start(model, paused=True) as run:
        await run.pause()
        seen = await in_a_thread(lambda: (run.paused, run.done, run.revision, run.snapshot()), loop)
        assert seen == (True, False, 0, run.snapshot())
        await in_a_thread(run.resume, loop)
        with anyio.fail_after(20):
            assert await outlet.receive() == 0
            await in_a_thread(run.stop, loop)
            result = await run.wait()
        assert result.reason == "stopped"
        assert await in_a_thread(run.snapshot, loop) == result.snapshot
        await in_a_thread(lambda: (run.resume(), run.stop()), loop)


@THREADS
@pytest.mark.parametrize("director", [pt.PN(), pt.DE()])
async def test_a_run_is_drained(loop, director):
    inlet, seen = pt.io.Inlet(), actors.Recorder()
    async with pt.start(chain(inlet, seen, director=director), paused=True) as run:
        for n in range(50):
            await inlet.send(n)
        with pytest.raises(pt.ModelError, match="timeout"):
            await in_a_thread(partial(run.stop, drain=True, timeout=-1), loop)
        await in_a_thread(partial(run.stop, drain=True), loop)
        with anyio.fail_after(20):
            assert (await run.wait()).reason == "stopped"
    assert seen.values == list(range(50))


async def test_a_stop_that_has_asked_for_a_checkpoint_gets_it(tmp_path):
    for expected in ([1], [1, 2]):
        inlet, seen = pt.io.Inlet(), actors.Recorder()
        async with pt.start(chain(inlet, seen), checkpoint=tmp_path) as run:
            await inlet.send(expected[-1])
            with anyio.fail_after(20):
                while seen.values != expected:
                    await anyio.sleep(0.001)
                await in_a_thread(run.stop, "trio")
                await run.wait()


async def change(run):
    async with run.change() as asked:
        asked.set("scale", factor=5)


@LOOPS
@pytest.mark.parametrize("method", ["wait", "pause", "step", "checkpoint", "change"])
async def test_what_must_be_awaited_is_refused_with_the_way_to_do_it(loop, method, tmp_path):
    model = chain(inlet := pt.io.Inlet(), actors.Scale(2), outlet := pt.io.Outlet())
    async with pt.start(model, checkpoint=tmp_path) as run:
        call = partial(change, run) if method == "change" else getattr(run, method)
        with pytest.raises(RuntimeError, match=rf"run.{method}\(\) .* hand it to that loop with"):
            await in_a_thread(call, loop)
        await inlet.send(1)
        with anyio.fail_after(20):
            assert (await outlet.receive(), run.paused) == (2, False)


@LOOPS
async def test_a_run_that_has_ended_answers_any_loop_as_it_does_its_own(loop, tmp_path):
    model = chain(actors.Ramp(limit=3), actors.Scale(2), actors.Discard())
    async with pt.start(model, checkpoint=tmp_path) as run:
        result = await run.wait()
        assert await in_a_thread(run.wait, loop) == result
        await in_a_thread(run.pause, loop)
        await in_a_thread(run.step, loop)
        with pytest.raises(pt.CheckpointError, match="the run has ended"):
            await in_a_thread(run.checkpoint, loop)
        with pytest.raises(pt.ModelError, match="the run has ended"):
            await in_a_thread(partial(change, run), loop)


async def test_a_snapshot_is_refused_to_a_thread_that_the_loop_waits_for(monkeypatch):
    monkeypatch.setattr(handle, "_PATIENCE_SECONDS", 0.05)
    model = chain(inlet := pt.io.Inlet(), outlet := pt.io.Outlet())
    async with pt.start(model) as run:
        with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="blocks it"):
            pool.submit(run.snapshot).result()
        await inlet.send(1)
        assert await outlet.receive() == 1


async def test_a_change_takes_edits_from_a_thread_until_its_block_ends():
    model = chain(inlet := pt.io.Inlet(), scale := actors.Scale(2), outlet := pt.io.Outlet())
    async with pt.start(model) as run:
        async with run.change() as asked:
            await in_a_thread(partial(asked.set, scale, factor=3))
        with pytest.raises(pt.ModelError, match="Begin another change"):
            await in_a_thread(partial(asked.set, scale, factor=4))
        with pytest.raises(pt.ModelError, match="cannot change while it runs"):
            await in_a_thread(partial(pt.supervise, scale, "skip"))
        await inlet.send(1)
        assert (await outlet.receive(), await in_a_thread(lambda: asked.made)) == (3, True)


def test_an_actors_thread_cannot_change_the_model(backend):
    def ask(token):
        with pytest.raises(RuntimeError, match="in the actor's own code"), pt.change() as asked:
            asked.set("scale", factor=3)
        return token

    stages = actors.Iterate([1]), actors.Map(ask, thread=True), actors.Scale(2)
    pt.run(chain(*stages, seen := actors.Recorder()), backend=backend)
    assert seen.values == [2]


def test_an_actors_thread_ends_the_run_after_the_present_instant(backend):
    def pass_on(token):
        if token == 3:
            pt.stop()
        return token

    stages = actors.Ramp(), actors.Map(pass_on, thread=True), (seen := actors.Recorder())
    assert pt.run(chain(*stages, director=pt.SDF()), backend=backend).reason == "stopped"
    assert seen.values == [0, 1, 2, 3]


def test_an_actors_thread_wakes_an_idle_run_to_end_it(backend):
    heard = threading.Event()

    def stop_and_wait():
        pt.stop()
        assert heard.wait(20)

    @pt.process(outside=True)
    async def source(output: pt.Output):
        try:
            await anyio.sleep(0.05)
            await anyio.to_thread.run_sync(stop_and_wait, abandon_on_cancel=True)
        finally:
            heard.set()

    model = chain(source(), actors.Discard(), director=pt.DE())
    assert pt.run(model, backend=backend).reason == "stopped"


async def test_an_inspector_tells_any_thread_its_address_and_shows_one_run(backend):
    def page():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(inspector.url) as r:
            return r.status

    inspector, other = pt.Inspector(), chain(actors.Ramp(limit=1), actors.Discard())
    async with pt.start(chain(pt.io.Inlet(), actors.Discard()), inspect=inspector):
        with pytest.raises(pt.ModelError, match="Make one for each"):
            await in_a_thread(partial(pt.run, other, inspect=inspector, backend=backend))
        assert await in_a_thread(page) == 200
    with pytest.raises(pt.ModelError, match="not serving"):
        await in_a_thread(page)


@LOOPS
@pytest.mark.parametrize("director", [pt.PN(), pt.DE()])
def test_threads_feed_and_read_a_model_and_no_token_is_lost(backend, loop, director):
    """They begin before the run does, and the queues are so short that all sides wait."""
    inlet, outlet = pt.io.Inlet(2), pt.io.Outlet(2)

    async def feed(name):
        for n in range(300):
            await inlet.send((name, n))

    async def read():
        return [token async for token in outlet]

    with ThreadPoolExecutor(6) as pool:
        feeders = [pool.submit(anyio.run, feed, name, backend=loop) for name in "abc"]
        readers = [pool.submit(anyio.run, read, backend=loop) for _ in range(2)]
        running = pool.submit(pt.run, chain(inlet, outlet, director=director), backend=backend)
        try:
            for feeder in feeders:
                feeder.result(30)
        finally:
            inlet.close()
        assert running.result(30).reason == "finished"
    got = [reader.result() for reader in readers]
    assert sorted(got[0] + got[1]) == [(name, n) for name in "abc" for n in range(300)]
    for tokens in got:
        assert sorted(tokens, key=lambda token: token[0]) == sorted(tokens)


@LOOPS
async def test_every_token_that_a_thread_has_handed_over_survives_a_drain(loop):
    inlet, seen, accepted = pt.io.Inlet(4), actors.Recorder(), []

    async def feed():
        with pytest.raises(pt.EndOfStream):
            while True:
                await inlet.send(len(accepted))
                accepted.append(len(accepted))

    async with pt.start(chain(inlet, seen)) as run, anyio.create_task_group() as group:
        group.start_soon(in_a_thread, feed, loop)
        while len(accepted) < 50:
            await anyio.sleep(0.001)
        run.stop(drain=True)
    assert seen.values == accepted


@LOOPS
async def test_a_wait_that_another_loop_has_given_up_takes_nothing(loop):
    async def glance():
        with anyio.move_on_after(0.01):
            await outlet.receive()

    async with pt.start(chain(inlet := pt.io.Inlet(), outlet := pt.io.Outlet())):
        await in_a_thread(glance, loop)
        await inlet.send(1)
        assert await in_a_thread(outlet.receive, loop) == 1


@LOOPS
async def test_another_loop_learns_a_servers_port(loop):
    server, asking = pt.io.TcpServer(), threading.Event()

    async def ask():
        asking.set()
        ports.append(await server.listening())

    ports = []
    async with anyio.create_task_group() as group:
        group.start_soon(in_a_thread, ask, loop)
        await anyio.to_thread.run_sync(asking.wait)
        async with pt.start(chain(server, actors.Discard())):
            with anyio.fail_after(20):
                while not ports:
                    await anyio.sleep(0.001)
            assert ports == [await server.listening()]


@pytest.mark.parametrize("director", [pt.PN(), pt.DE(), pt.SDF()])
async def test_a_failure_is_logged_at_once_and_named_to_the_host(director, caplog):
    inlet, outlet = pt.io.Inlet(), pt.io.Outlet()
    model = chain(inlet, actors.Map(lambda x: 1 / x), outlet, director=director)
    with pytest.raises(pt.ActorError) as failure:
        async with pt.start(model):
            await inlet.send(0)
            with pytest.raises(pt.EndOfStream, match=r"'outlet' has ended.*ZeroDivision") as read:
                await outlet.receive()
            [record] = caplog.records
            with pytest.raises(pt.EndOfStream, match=r"takes no more.*ZeroDivision") as sent:
                while True:
                    await inlet.send(1)
    assert record.levelno == logging.ERROR and "ZeroDivisionError" in record.getMessage()
    assert read.value.__cause__ is sent.value.__cause__ is record.exc_info[1] is failure.value


async def test_a_stream_that_had_ended_by_itself_does_not_blame_a_later_failure():
    model = chain(inlet := pt.io.Inlet(), actors.Map(lambda x: 1 / x), actors.Discard())
    model.chain(actors.Iterate([]), outlet := pt.io.Outlet())
    with pytest.raises(pt.ActorError):
        async with pt.start(model) as run:
            assert [token async for token in outlet] == []
            await inlet.send(0)
            await run.wait()
    with pytest.raises(pt.EndOfStream, match=r"has ended$") as end:
        await outlet.receive()
    assert end.value.__cause__ is None


def test_a_run_may_begin_while_another_thread_is_importing_trio():
    program = """if True:
        import sys, threading
        import ptasync as pt
        from ptasync import actors

        def run(backend):
            model = pt.Composite("m", pt.PN())
            model.chain(actors.Ramp(limit=3), actors.Discard())
            reasons.append(pt.run(model, backend=backend).reason)

        class Slowly:
            def find_spec(self, name, path, target=None):
                if name == "trio._core":
                    half_imported.set()
                    go_on.wait(0.3)

        reasons, half_imported, go_on = [], threading.Event(), threading.Event()
        run("asyncio")
        sys.meta_path.insert(0, Slowly())
        (other := threading.Thread(target=run, args=("trio",))).start()
        assert half_imported.wait(20)
        run("asyncio")
        go_on.set()
        other.join()
        assert reasons == ["finished"] * 3
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
