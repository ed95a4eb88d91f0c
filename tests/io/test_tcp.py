import random
import socket
import struct

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.io import Inlet, Outlet, TcpClient, TcpServer
from ptasync.io._framing import Splitter, frame
from tests.io.peers import (
    HOST,
    QUICK,
    certificates,
    chain,
    listener,
    read,
    rest,
    running,
    take,
    until,
)


def shout():
    return actors.Map(lambda message: message.reply(message.data.upper()))


@pytest.mark.parametrize("framing", ["lines", "length"])
def test_frames_survive_any_chunking(framing):
    rng = random.Random(1)
    frames = [rng.randbytes(rng.randrange(41)).replace(b"\n", b".") for _ in range(300)]
    data = b"".join(frame(one, framing, None) for one in frames)
    splitter, got, at = Splitter(framing, 40, text=False), [], 0
    while at < len(data):
        got += splitter.feed(data[at : (at := at + rng.randrange(1, 90))])
        assert not splitter.too_large
    assert got == frames


@pytest.mark.parametrize("director", [pt.PN, pt.DE])
async def test_a_reply_reaches_only_the_peer_that_asked_even_after_it_half_closes(director):
    server = TcpServer(addressed=True)
    async with running(server, shout(), loop=True, director=director()):
        port = await server.listening()
        async with (
            await anyio.connect_tcp(HOST, port) as a,
            await anyio.connect_tcp(HOST, port) as b,
        ):
            await a.send(b"one\r\ntwo\n")
            await a.send_eof()
            assert await read(a, 8) == b"ONE\nTWO\n"
            await b.send("é\n".encode())
            assert await read(b, 3) == "É\n".encode()


async def test_bad_peers_do_not_end_a_server(caplog):
    server, outlet = TcpServer(max_size=8), Outlet()
    async with running(server, outlet):
        port = await server.listening()
        async with await anyio.connect_tcp(HOST, port) as peer:
            await peer.send(b"12345678\n123456789")
            assert await rest(peer) == b""
        async with await anyio.connect_tcp(HOST, port) as peer:
            await peer.send(b"21.")
            await peer.send_eof()
            await rest(peer)
        with socket.create_connection((HOST, port)) as raw:
            raw.sendall(b"\xff\n")
            assert await take(outlet, 2) == ["12345678", "\ufffd"]
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        await until(lambda: "reset" in caplog.text)
        async with await anyio.connect_tcp(HOST, port) as peer:
            await peer.send(b"fine\n")
            assert await outlet.receive() == "fine"
    assert "larger than max_size, 8 bytes" in caplog.text
    assert "closed inside a frame" in caplog.text


async def test_a_length_past_the_limit_is_refused_before_its_bytes_come(caplog):
    server, outlet = TcpServer(framing="length", encoding=None), Outlet()
    async with running(server, outlet):
        async with await anyio.connect_tcp(HOST, await server.listening()) as peer:
            await peer.send(b"\0\0\0\2a\n\0\0\0\0\xff\xff\xff\xff")
            await rest(peer)
        assert await take(outlet, 2) == [b"a\n", b""]
    assert "max_size" in caplog.text


async def test_connections_past_the_limit_are_closed(caplog):
    server, outlet = TcpServer(max_connections=1), Outlet()
    async with running(server, outlet):
        port = await server.listening()
        async with await anyio.connect_tcp(HOST, port) as first:
            async with await anyio.connect_tcp(HOST, port) as second:
                assert await rest(second) == b""
            await first.send(b"in\n")
            assert await outlet.receive() == "in"
    assert "max_connections is 1" in caplog.text


async def test_a_slow_model_holds_the_peer_back_and_loses_nothing():
    server, outlet, line = TcpServer(), Outlet(capacity=1), b"x" * 9999 + b"\n"
    async with running(server, outlet):
        with socket.create_connection((HOST, await server.listening())) as raw:
            raw.setblocking(False)
            sent = stuck = 0
            while stuck < 10:
                try:
                    sent, stuck = sent + raw.send(line[sent % len(line) :]), 0
                except BlockingIOError:
                    stuck += 1
                    await anyio.sleep(0.005)
                assert sent < 64e6
            assert set(await take(outlet, sent // len(line))) == {"x" * 9999}


async def test_a_stalled_peer_is_dropped_and_the_next_is_served(caplog):
    server = TcpServer(timeout=0.1)
    async with running(actors.Const("x" * 200_000), server):
        port = await server.listening()
        with socket.create_connection((HOST, port)):
            await until(lambda: "took no frame" in caplog.text)
        async with await anyio.connect_tcp(HOST, port) as peer:
            assert await read(peer, 3) == b"xxx"


@pytest.mark.parametrize("director", [pt.PN, pt.SDF])
async def test_a_server_keeps_tokens_for_its_first_peer_and_ends_with_its_input(director):
    server = TcpServer()
    async with running(
        actors.Iterate([1, {"a": None}, "x\ny", b"z"]), server, director=director()
    ) as run:
        async with await anyio.connect_tcp(HOST, await server.listening()) as peer:
            assert await rest(peer) == b'1\n{"a": null}\nz\n'
        assert (await run.wait()).reason == "finished"


async def test_a_client_connects_again_and_greets_each_time(caplog):
    async with listener() as (accepting, port):
        inlet, outlet = Inlet(), Outlet()
        client = TcpClient(HOST, port, greeting=["hi"], max_size=4, **QUICK)
        async with running(inlet, client, outlet) as run:
            for answer in (b"a\n", b"b\ntoo long\n"):
                async with await accepting.accept() as peer:
                    assert await read(peer, 3) == b"hi\n"
                    await peer.send(answer)
            async with await accepting.accept() as peer:
                async with inlet:
                    await inlet.send("last")
                assert await rest(peer) == b"hi\nlast\n"
                await peer.send(b"c\n")
            assert [token async for token in outlet] == ["a", "b", "c"]
            await run.wait()
    assert caplog.text.count("Trying again") == 2


async def test_without_reconnect_the_stream_ends_with_the_connection():
    async with listener() as (accepting, port):
        sink = actors.Recorder()
        async with running(TcpClient(HOST, port, reconnect=False), sink) as run:
            async with await accepting.accept() as peer:
                await peer.send(b"a\nb\n")
            await run.wait()
    assert sink.values == ["a", "b"]


def test_a_client_gives_up_after_its_retries(backend, caplog):
    with socket.socket() as deaf:
        deaf.bind((HOST, 0))
        client = TcpClient(*deaf.getsockname(), retries=2, **QUICK)
        with pytest.raises(pt.ActorError, match=r"Connection refused\. Gave up after 2"):
            pt.run(chain(client, actors.Discard()), backend=backend)
    assert caplog.text.count("Trying again") == 2


async def test_tls_is_verified(tmp_path):
    authority, key = certificates(tmp_path)
    server, outlet = TcpServer(tls=key, addressed=True), Outlet()
    async with running(server, shout(), loop=True):
        port = await server.listening()
        with pytest.raises(pt.ActorError, match="certificate verify failed"):
            async with running(TcpClient(HOST, port, tls=True), actors.Discard()) as run:
                await run.wait()
        async with running(actors.Iterate("ab"), TcpClient(HOST, port, tls=authority), outlet):
            assert await take(outlet, 2) == ["A", "B"]


async def test_a_port_in_use_is_named():
    async with listener() as (_, port):
        server = TcpServer(port)
        with pytest.raises(pt.ActorError, match=f"cannot listen on 127.0.0.1:{port}"):
            async with running(server, actors.Discard()) as run:
                with pytest.raises(RuntimeError, match="not listening"):
                    await server.listening()
                await run.wait()


@pytest.mark.parametrize(
    ("actor", "words"),
    [
        (TcpServer(70000), "port must be"),
        (TcpServer(tls=True), "key and certificate"),
        (TcpServer(framing="json"), "framing must be"),
        (TcpServer(encoding="utf-16"), "cannot be told apart"),
        (TcpClient("127.0.0.1:1", 1), "host must be"),
        (TcpClient(HOST, 1, backoff=1), "backoff must be"),
        (TcpClient(HOST, 1, greeting="hi"), "greeting must be"),
    ],
)
def test_wrong_parameters_are_refused_before_the_run(actor, words):
    with pytest.raises(pt.ModelError, match=words):
        pt.check(chain(actor, actors.Discard()))


async def test_a_client_goes_on_to_the_next_address_of_a_host(monkeypatch):
    server, seen = pt.io.TcpServer(), actors.Recorder()
    serving, calling = pt.Composite("s", pt.PN()), pt.Composite("c", pt.PN())
    serving.chain(server, seen)
    async with pt.start(serving):
        port, resolve = await server.listening(), socket.getaddrinfo
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            ports = [closed.getsockname()[1], port]

            def two_addresses(host, *arguments, **named):
                if host not in ("twice.test", b"twice.test"):
                    return resolve(host, *arguments, **named)
                return [
                    (socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", p)) for p in ports
                ]

            monkeypatch.setattr(socket, "getaddrinfo", two_addresses)
            calling.chain(actors.Iterate(["a"]), pt.io.TcpClient("twice.test", port, retries=0))
            async with pt.start(calling):
                with anyio.fail_after(20):
                    while seen.values != ["a"]:
                        await anyio.sleep(0.001)
