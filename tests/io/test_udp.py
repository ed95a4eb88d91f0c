import socket

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.io import Inlet, Outlet, UdpClient, UdpServer
from tests.io.peers import HOST, running, take, until


async def test_replies_reach_the_sender_and_large_datagrams_are_dropped(caplog):
    server, outlet = UdpServer(addressed=True, max_size=4), Outlet()
    double = actors.Map(lambda message: message.reply(message.data * 2))
    async with running(server, double, loop=True):
        client = UdpClient(HOST, await server.listening())
        async with running(actors.Iterate(["a", "12345", "123", "", "é"]), client, outlet):
            assert await take(outlet, 3) == ["aa", "", "éé"]
    assert "larger than max_size, 4 bytes" in caplog.text
    assert "6 bytes is past the limit of 4" in caplog.text


async def test_a_client_outlives_its_peer(caplog):
    inlet = Inlet()
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind((HOST, 0))
        port = peer.getsockname()[1]
    async with running(inlet, UdpClient(HOST, port)):
        await inlet.send("lost")
        await until(lambda: "not delivered" in caplog.text)
        server, outlet = UdpServer(port), Outlet()
        async with running(server, outlet):
            await server.listening()
            await inlet.send("found")
            assert await outlet.receive() == "found"


async def test_a_server_needs_an_address_to_write_to():
    with pytest.raises(pt.ActorError, match="needs an address"):
        async with running(actors.Iterate("a"), UdpServer()) as run:
            await run.wait()
