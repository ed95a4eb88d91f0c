import socket
from contextlib import ExitStack

import pytest

import ptasync as pt
from ptasync.observe.server import connections
from tests.observe.server.serving import TOKEN, client, connect, endless, served

LOOKS = ["/", "/static/index.html", "/api/graph", "/api/snapshot", "/metrics", "/nowhere"]
LOOKS += ["/api/actor?name=ramp", "/api/channel?id=x"]
COMMANDS = [f"/api/{name}" for name in ("pause", "resume", "step", "stop", "set")]


@pytest.fixture(scope="module")
def web():
    with served(endless()) as web:
        yield web


def status_of(web, data):
    with connect(web) as link, link.makefile("rb") as reply:
        link.sendall(data)
        return int(reply.readline().split()[1])


@pytest.mark.parametrize("token", ["x", TOKEN[:-1], TOKEN + "x", TOKEN.upper()])
def test_every_route_needs_the_token(web, token):
    with client(str(web.base_url), token) as stranger:
        answers = [*map(stranger.get, LOOKS), *map(stranger.post, COMMANDS)]
        answers.append(stranger.get("/?token=%ff%00é"))
        del stranger.headers["Authorization"]
        answers.append(stranger.get("/api/snapshot"))
        assert {answer.status_code for answer in answers} == {401}
        assert stranger.get(f"/api/snapshot?token={TOKEN}").json()["status"] == "paused"


@pytest.mark.parametrize(
    ("header", "value", "status"),
    [
        ("Host", "localhost:1234", 200),
        ("Host", "site.example", 403),
        ("Host", "127.0.0.1.site.example", 403),
        ("Origin", "http://site.example", 403),
        ("Origin", "http://127.0.0.1:1", 403),
        ("Origin", "null", 403),
        ("Origin", "OWN", 200),
    ],
)
def test_host_and_origin_are_checked(web, header, value, status):
    headers = {header: value.replace("OWN", f"http://127.0.0.1:{web.base_url.port}")}
    assert web.post("/api/pause", headers=headers).status_code == status


@pytest.mark.parametrize("path", ["../top.py", "%2e%2e/top.py", "..%2ftop.py", "..\\top.py", "%00"])
def test_no_path_leads_out_of_the_static_folder(web, path):
    request = f"GET /static/{path}?token={TOKEN} HTTP/1.1\r\nHost: localhost\r\n\r\n"
    assert status_of(web, request.encode()) == 404


def test_nothing_is_cached_framed_or_referred(web):
    for answer in (web.get("/"), web.get("/api/graph"), web.get("/nowhere"), web.head("/metrics")):
        assert answer.headers["cache-control"] == "no-store"
        assert answer.headers["referrer-policy"] == "no-referrer"
        assert "frame-ancestors 'none'" in answer.headers["content-security-policy"]


def test_a_link_cannot_give_a_command(web):
    assert {web.get(path).status_code for path in COMMANDS} == {405}


def test_bad_and_oversized_requests_are_refused(web):
    post = b"POST /api/set HTTP/1.1\r\nHost: localhost\r\n"
    assert status_of(web, b"\x16\x03\x01 hello\r\n\r\n") == 400
    assert status_of(web, post + b"Cookie: " + b"a" * 100_000) == 431
    assert status_of(web, post + b"Content-Length: 99999999999\r\n\r\n") == 413
    chunked = b"Transfer-Encoding: chunked\r\n\r\nfffff\r\n" + b"a" * 100_000
    assert status_of(web, post + chunked) == 413
    for body in (b"", b"[]", b"[" * 50_000, b"\xff", b'{"actor":1,"parameter":2,"value":3}'):
        assert web.post("/api/set", content=body).status_code == 400


def test_idle_strangers_make_way_for_the_user(web):
    with ExitStack() as stack:
        links = [stack.enter_context(connect(web)) for _ in range(connections.MOST_CONNECTIONS + 1)]
        assert links[0].recv(1) == b""
        with client(str(web.base_url)) as user:
            assert user.get("/api/snapshot").status_code == 200


def test_half_a_request_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(connections, "PATIENCE_SECONDS", 0.05)
    with served(endless()) as web, connect(web) as link:
        link.sendall(b"GET / HT")
        try:
            assert link.recv(1) == b""
        except ConnectionResetError:
            return  # it hung up before it had read even that


async def test_each_run_has_a_token_of_its_own_and_frees_its_port(monkeypatch, capsys):
    monkeypatch.delenv("PTASYNC_INSPECT_TOKEN", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        inspector, model = pt.Inspector(taken.getsockname()[1], paused=True), endless()
        with pytest.raises(pt.ModelError, match="cannot listen on port"):
            async with pt.start(model, inspect=inspector):
                pass
    urls = []
    for _ in range(2):
        async with pt.start(model, inspect=inspector):
            urls.append(inspector.url)
    assert urls[0] != urls[1] and urls[0].startswith(f"http://127.0.0.1:{inspector.port}/?token=")
    assert capsys.readouterr().err == "".join(f"ptasync: inspector at {url}\n" for url in urls)


@pytest.mark.parametrize("bad", [{"port": -1}, {"port": "80"}, {"token": "a"}, {"token": "<" * 20}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(pt.ModelError, match=next(iter(bad))):
        pt.Inspector(**bad)
