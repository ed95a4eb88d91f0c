import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import anyio
from prometheus_client.parser import text_string_to_metric_families

import ptasync as pt
from ptasync.observe.sampler import Sampler
from ptasync.observe.server import bridge, routes
from tests.observe.server.serving import TOKEN, connect, endless, served, snapshot_when

CHANNEL = "ramp.output -> sink.input"


def test_a_run_is_steered_and_outlived(backend):
    with served(endless(), backend) as web:
        assert [edge["id"] for edge in web.get("/api/graph").json()["edges"]] == [CHANNEL]
        assert web.get("/api/channel", params={"id": CHANNEL}).json()["tokens"] == []
        setting = {"actor": "ramp", "parameter": "step", "value": "5"}
        assert web.post("/api/set", json=setting).json() == {"ok": True}
        assert web.post("/api/set", json={**setting, "parameter": "stp"}).status_code == 400
        for sent in (1, 2):
            assert web.post("/api/step").status_code == 200
            assert web.get("/api/snapshot").json()["channels"][CHANNEL]["sent"] == sent
        tokens = web.get("/api/channel", params={"id": CHANNEL}).json()["tokens"]
        assert [token["number"] for token in tokens] == [0, 5]
        assert web.get("/api/actor?name=nobody").status_code == 404
        assert web.get("/api/channel?id=x&after=y").status_code == 400
        web.post("/api/resume")
        snapshot_when(web, lambda now: now["channels"][CHANNEL]["sent"] > 2)
        web.post("/api/stop")
        snapshot_when(web, lambda now: now["status"] == "stopped")
        assert web.get("/api/actor?name=ramp").json()["firings"] > 2


def test_metrics_keep_names_as_text():
    name = 'a"} 1\\ x'
    with served(endless(name)) as web:
        web.post("/api/step")
        families = text_string_to_metric_families(web.get("/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert found["ptasync_task_firings_total", name] == 1
    assert found["ptasync_channel_sent_total", f"{name}.output -> sink.input"] == 1
    assert (found["ptasync_status", "paused"], found["ptasync_status", "failed"]) == (1, 0)


def test_an_actor_that_blocks_the_loop_is_named_while_it_does(backend, monkeypatch):
    entered, release = threading.Event(), threading.Event()

    @pt.process
    async def stuck(output: pt.Output[int]):
        await output.send(1)  # where a paused run holds it
        entered.set()
        release.wait(60)
        await anyio.sleep_forever()

    model = pt.Composite("m", director=pt.PN())
    model.chain(model.add(stuck(), name="stuck"), model.add(pt.actors.Discard()))
    with served(model, backend) as web:
        try:
            web.post("/api/resume")
            assert entered.wait(30)
            monkeypatch.setattr(bridge, "_QUICK_SECONDS", 0.05)
            monkeypatch.setattr(bridge, "_PATIENCE_SECONDS", 0.2)
            hog = snapshot_when(web, lambda now: "blocked the" in str(now))["findings"][0]
            assert (hog["kind"], hog["actors"]) == ("hog", ["stuck"])
            assert "release.wait(60)" in hog["traceback"]
            assert web.get("/api/graph").json()["name"] == "m"
            assert web.post("/api/stop").status_code == 503
        finally:
            monkeypatch.undo()
            release.set()
        while web.get("/api/actor?name=stuck").status_code == 503:
            time.sleep(0.02)
        assert web.get("/api/snapshot").json()["status"] == "running"  # refused means not done


def test_clients_share_an_answer(monkeypatch):
    monkeypatch.setattr(routes, "_FRESH_SECONDS", 60)
    with served(endless(), paused=False) as web, ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: web.get("/api/snapshot").text, range(16)))) == 1


def test_costly_answers_are_rationed(monkeypatch):
    monkeypatch.setattr(bridge, "SHARE", 0.1)
    monkeypatch.setattr(bridge, "_BURST_SECONDS", 0.001)
    monkeypatch.setattr(routes, "_FRESH_SECONDS", 0)

    def costly(self, name):
        until = time.thread_time() + 0.02
        while time.thread_time() < until:
            pass
        return {}

    monkeypatch.setattr(Sampler, "actor", costly)
    model = pt.Composite("m", director=pt.PN())
    model.add(pt.process(idle)())
    with served(model, paused=False) as web:
        began = time.monotonic()
        assert {web.get("/api/actor?name=x").status_code for _ in range(3)} == {200}
        assert time.monotonic() - began > 0.3  # load can only make it longer


async def idle():
    await anyio.sleep_forever()


def test_a_stalled_browser_gets_no_queue(backend, monkeypatch):
    monkeypatch.setattr(routes, "_FRESH_SECONDS", 0)
    monkeypatch.setattr(bridge, "SHARE", 1)
    asked, large = threading.Semaphore(0), {"doc": "x" * 2_000_000}  # past any socket's buffers
    monkeypatch.setattr(Sampler, "actor", lambda *_: asked.release() or large)
    request = f"GET /api/actor?name=a&token={TOKEN} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
    with served(endless(), backend, paused=False) as web, connect(web) as stalled:
        web.get("/api/channel", params={"id": CHANNEL})
        stalled.sendall(request)
        stalled.recv(1)
        stalled.setblocking(False)
        tracemalloc.start()
        try:
            with suppress(BlockingIOError):
                for _ in range(1000):
                    stalled.send(request * 100)
            before = web.get("/api/snapshot").json()["channels"][CHANNEL]["sent"]
            snapshot_when(web, lambda now: now["channels"][CHANNEL]["sent"] > before + 5_000)
            grown, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert grown < 300_000
        assert asked.acquire(blocking=False) and not asked.acquire(blocking=False)
