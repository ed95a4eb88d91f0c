"""Sockets in runs that are recorded, replayed, saved and drained."""

import os
import signal
import socket
import subprocess
import sys

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.io import Inlet, Outlet, TcpClient, TcpServer
from tests.io.peers import HOST, chain, listener, read, rest, take, until


def forbid_sockets(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("a replay has opened a socket")

    monkeypatch.setattr(anyio, "connect_tcp", refuse)
    monkeypatch.setattr(anyio, "create_tcp_listener", refuse)


def shouting(connector, director):
    shout, sink = actors.Map(str.upper), actors.Recorder()
    model = chain(connector, shout, loop=True, director=director())
    model.connect(shout.output, model.add(sink).input)
    return model, sink


@pytest.mark.parametrize("director", [pt.PN, pt.DE])
@pytest.mark.parametrize("side", ["server", "client"])
async def test_a_conversation_is_replayed_without_a_socket(side, director, tmp_path, monkeypatch):
    with anyio.fail_after(30):
        async with listener() as (accepting, port):
            make = TcpServer if side == "server" else lambda: TcpClient(HOST, port)
            model, live = shouting(connector := make(), director)
            async with pt.start(model, realtime=True, record_inputs=tmp_path / "rec") as run:
                if side == "server":
                    peer = await anyio.connect_tcp(HOST, await connector.listening())
                else:
                    peer = await accepting.accept()
                async with peer:
                    for lines in (b"a\n", b"b\nc\n"):
                        await peer.send(lines)
                        assert await read(peer, len(lines)) == lines.upper()
                    await until(lambda: len(live.values) == 3)
                    run.stop()
                    await run.wait()
        forbid_sockets(monkeypatch)
        model, again = shouting(make(), director)
        async with pt.start(model, replay=tmp_path / "rec") as run:
            await run.wait()
    assert again.values == live.values == ["A", "B", "C"]
    assert again.times == live.times


@pytest.mark.parametrize("director", [pt.PN, pt.DE])
async def test_a_restored_client_connects_anew_and_the_model_keeps_its_state(director, tmp_path):
    with anyio.fail_after(30):
        async with listener() as (accepting, port):
            for lines, totals in ((b"1\n2\n", b"1\n3\n"), (b"4\n", b"7\n")):
                parts = TcpClient(HOST, port), actors.Map(int), actors.Accumulator()
                model = chain(*parts, loop=True, director=director())
                saving = pt.start(model, checkpoint=tmp_path)
                async with saving as run, await accepting.accept() as peer:
                    await peer.send(lines)
                    assert await read(peer, len(totals)) == totals
                    run.stop()
                    await run.wait()
                    assert await rest(peer) == b""


DRAINING = """
import sys
import ptasync as pt
from ptasync import actors

server, delay = pt.io.TcpServer(), actors.TimeDelay(0.3)

@pt.process(outside=True)
async def tell():
    print(await server.listening(), flush=True)

model = pt.Composite("m", director=getattr(pt, sys.argv[2])())
taken = actors.Map(lambda line: print(line, flush=True) or line.upper())
model.chain(*map(model.add, (server, taken, delay)))
model.connect(delay.output, server.input)
model.add(tell())
pt.run(model, realtime=True, drain=True, backend=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
@pytest.mark.parametrize(("library", "director"), [("asyncio", "PN"), ("trio", "DE")])
def test_sigterm_lets_a_draining_server_answer_what_it_has_taken(library, director):
    command = [sys.executable, "-c", DRAINING, library, director]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            with socket.create_connection((HOST, int(child.stdout.readline())), 30) as peer:
                peer.sendall(b"a\nb\n")
                assert [child.stdout.readline() for _ in "ab"] == [b"a\n", b"b\n"]
                child.terminate()
                with peer.makefile("rb") as replies:
                    assert replies.read() == b"A\nB\n"
            assert child.communicate(timeout=30) == (b"", b"")
            assert child.returncode == 128 + signal.SIGTERM
        finally:
            child.kill()


async def test_a_drain_stops_an_endless_source_that_is_merged_with_a_socket(caplog):
    server, merge, lines = TcpServer(), actors.Merge(), []
    note = actors.Map(lambda token: isinstance(token, str) and lines.append(token))
    model = chain(actors.Ramp(), actors.Scale(2), merge, note, actors.Discard())
    model.connect(model.add(server).output, merge.input)
    async with pt.start(model) as run:
        port = await server.listening()
        async with await anyio.connect_tcp(HOST, port) as peer:
            await peer.send(b"a\nb\n")
            await until(lambda: lines)
            run.stop(drain=True, timeout=5)
            result = await run.wait()
    assert "drain took over" not in caplog.text
    assert lines == ["a", "b"]
    assert not any(channel.size for channel in result.snapshot.channels)


async def test_a_drain_keeps_a_merged_source_for_the_tokens_that_join_later(caplog):
    silent, inlet, merge, add = Inlet(), Inlet(), actors.Merge(), actors.Add()
    model = chain(actors.Const(100), merge)
    sink = actors.Recorder()
    for member in (silent, inlet, add, sink):
        model.add(member)
    model.connect(silent.output, merge.input)
    model.connect(merge.output, add.input)
    model.connect(inlet.output, add.input)
    model.connect(add.output, sink.input)
    async with pt.start(model) as run:
        for n in range(300):
            await inlet.send(n)
        run.stop(drain=True, timeout=5)
    assert "drain took over" not in caplog.text
    assert sink.values == list(range(100, 400))


async def test_frames_larger_than_the_sockets_buffers_arrive_whole_and_in_order():
    frames = [bytes([n]) * size for n, size in enumerate([1, 6_000_000, 0, 70_000, 1])]
    options = {"framing": "length", "encoding": None, "max_size": 2**23}
    server, outlet = TcpServer(**options), Outlet()
    with anyio.fail_after(30):
        async with pt.start(chain(actors.Iterate(frames), server)):
            client = TcpClient(HOST, await server.listening(), reconnect=False, **options)
            async with pt.start(chain(client, outlet)):
                assert await take(outlet, len(frames)) == frames
