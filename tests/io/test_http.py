import logging
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.io import HttpPoll, HttpPost
from tests.io.peers import HOST, QUICK, certificates, chain


@contextmanager
def serving(*answers, key=None):
    """Gives each answer in turn, and the last for ever. None hangs up, and "stall" says nothing."""
    answers, requests, over = list(answers), [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = answers.pop(0) if len(answers) > 1 else answers[0]
            size = int(self.headers.get("content-length", 0))
            requests.append((self.headers, self.rfile.read(size)))
            if answer == "stall":
                over.wait()
            elif answer is not None:
                with suppress(OSError):
                    self.send_response(answer[0])
                    self.send_header("content-type", "text/plain; charset=latin-1")
                    self.end_headers()
                    self.wfile.write(answer[1])

        do_POST = do_GET

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        if key:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(key)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http{'s' * bool(key)}://{HOST}:{server.server_port}/?key=s3cret", requests
        finally:
            over.set()
            server.shutdown()


def test_polling_goes_on_past_faults(backend, caplog):
    faults = [(503, b""), None, (200, b"x" * 500_000), (404, b"")]
    with serving((200, b"\xe9"), *faults, (200, b"b")) as (url, _):
        sink = actors.Recorder()
        poll = HttpPoll(url, 0.01, max_size=10, **QUICK)
        pt.run(chain(poll, sink), backend=backend, iterations=2)
    assert sink.values == ["é", "b"]
    assert caplog.text.count("Trying again") == 4
    assert "larger than max_size, 10 bytes" in caplog.text


def test_a_stalled_server_times_out(backend):
    with serving("stall") as (url, _), pytest.raises(pt.ActorError, match="timed out"):
        pt.run(chain(HttpPoll(url, timeout=0.1, retries=0), actors.Discard()), backend=backend)


@pytest.mark.parametrize("director", [pt.PN, pt.SDF])
def test_a_failed_post_is_repeated_with_its_key_and_order_is_kept(backend, director):
    with serving((500, b""), None, (204, b"")) as (url, requests):
        model = chain(actors.Iterate([{"a": 1}, "b"]), HttpPost(url, **QUICK), director=director())
        pt.run(model, backend=backend)
    assert [body for _, body in requests] == [b'{"a": 1}'] * 3 + [b"b"]
    keys = [headers["idempotency-key"] for headers, _ in requests]
    assert keys[0] == keys[1] == keys[2] != keys[3]
    assert requests[0][0]["content-type"] == "application/json"


def test_a_rejected_token_fails_the_run_unless_it_has_somewhere_to_go(backend):
    with serving((400, b""), (400, b""), (200, b"")) as (url, _):
        model = chain(actors.Iterate("ab"), post := HttpPost(url))
        with pytest.raises(pt.ActorError, match="answered 400"):
            pt.run(model, backend=backend)
        model.connect(post.rejected, (sink := model.add(actors.Recorder())).input)
        pt.run(model, backend=backend)
    assert sink.values == ["a"]


def test_tls_is_verified_and_secrets_are_never_shown(backend, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    authority, key = certificates(tmp_path)
    with serving((200, b""), key=key) as (url, requests):
        with pytest.raises(pt.ActorError, match="certificate verify failed") as caught:
            pt.run(chain(actors.Iterate("a"), HttpPost(url)), backend=backend)
        post = HttpPost(url, tls=authority, username="ann", password="s3cret")
        pt.run(chain(actors.Iterate("a"), post), backend=backend)
    assert [headers["authorization"] for headers, _ in requests] == ["Basic YW5uOnMzY3JldA=="]
    shown = f"{caught.value}{post!r}{caplog.text}"
    assert "s3cret" not in shown
    assert "YW5u" not in shown
