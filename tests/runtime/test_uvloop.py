"""Where uvloop differs from asyncio's own loop. CI also runs many other tests on it."""

import asyncio
import signal
import sys
import threading
import time

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.observe import places

uvloop = pytest.importorskip("uvloop")


def run(main):
    """In a plain test: an async one would be given another loop."""
    return uvloop.run(asyncio.wait_for(main(), 20))


@pt.process
async def relay(input: pt.Input, output: pt.Output):
    async for token in input:
        await output.send(token)


def run_ring(process):
    async def main():
        model = pt.Composite("m", pt.PN())
        model.chain(process, relay(), process)
        async with pt.start(model) as running:
            return await running.wait()

    return run(main)


async def under_timeout(port):
    async with asyncio.timeout(0.05):
        await port.receive()


async def under_wait_for(port):
    await asyncio.wait_for(port.receive(), 0.05)


async def under_cancel_scope(port):
    with anyio.fail_after(0.05):
        await port.receive()


async def gathered(port):
    await asyncio.gather(under_timeout(port))


async def in_a_subtask(port):
    await asyncio.create_task(under_timeout(port))


@pytest.mark.parametrize(
    "wait", [under_timeout, under_wait_for, under_cancel_scope, gathered, in_a_subtask]
)
def test_a_wait_that_will_time_out_is_no_deadlock_and_a_later_one_is(wait):
    got = []

    @pt.process
    async def impatient(input: pt.Input, output: pt.Output):
        with pytest.raises(TimeoutError):
            await wait(input)
        await output.send("ping")
        got.append(await input.receive())
        await asyncio.gather(input.receive())

    with pytest.raises(pt.DeadlockError):
        run_ring(impatient())
    assert got == ["ping"]


def test_a_server_and_a_client_talk_in_real_time():
    async def main():
        serving, server = pt.Composite("echo", pt.PN()), pt.io.TcpServer()
        serving.chain(server, actors.Map(str.upper), server)
        async with pt.start(serving):
            client = pt.io.TcpClient("127.0.0.1", await server.listening())
            model = pt.Composite("m", pt.PN())
            model.chain(inlet := pt.io.Inlet(), client, outlet := pt.io.Outlet())
            async with pt.start(model, realtime=True):
                await inlet.send("hello")
                return await outlet.receive()

    assert run(main) == "HELLO"


def test_an_idle_loop_is_not_taken_to_be_in_the_users_code():
    async def main():
        thread = threading.get_ident()

        def look():
            time.sleep(0.1)
            return places.running_place(thread)

        return await asyncio.to_thread(look)

    assert run(main) is None


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_wakes_an_idle_run(monkeypatch):
    monkeypatch.setattr(asyncio.events, "new_event_loop", uvloop.new_event_loop)
    monkeypatch.setattr(asyncio, "new_event_loop", uvloop.new_event_loop)
    seen = []

    @pt.process
    async def idle():
        seen.append(type(asyncio.get_running_loop()))
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        await asyncio.sleep(20)
        seen.append("slept")

    model = pt.Composite("m", pt.PN())
    model.add(idle())
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        pt.run(model)
    assert seen == [uvloop.Loop] and time.monotonic() < began + 15
