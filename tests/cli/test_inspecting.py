import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from ptasync.cli import main
from ptasync.observe.top import screen
from tests.observe.server.serving import TOKEN, client, endless, served

MODEL = """
import ptasync as pt
model = pt.Composite("m", director=pt.SDF())
ramp, invert = pt.actors.Ramp(init=-3), pt.actors.Map(lambda x: 1 / x)
model.chain(model.add(ramp, name="ramp"), model.add(invert, name="invert"))
if __name__ == "__main__":
    print(pt.run(model, iterations=2, inspect=True).reason)
"""


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "model.py").write_text(MODEL)
    return str(path)


@contextmanager
def launched(*arguments):
    environment = {**os.environ, "PTASYNC_INSPECT_TOKEN": TOKEN}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *arguments], env=environment, **pipes) as child:
        try:
            line = child.stderr.readline()
            assert line.startswith("ptasync: inspector at http://127.0.0.1:") and TOKEN not in line
            with client(line.split()[-1]) as web:
                yield child, web
        finally:
            child.kill()


def until_it_lingers(child):
    said = ""
    while "Ctrl-C" not in said:
        said += (line := child.stderr.readline())
        assert line, said
    return said


def test_a_failed_run_is_shown_until_a_signal_and_keeps_its_status(model, tmp_path):
    output = tmp_path / "out.jsonl"
    flags = [
        "--inspect",
        "--paused",
        "--backend=trio",
        "--record=invert.output",
        "--output",
        output,
    ]
    with launched("-m", "ptasync", "run", model, *flags) as (child, web):
        assert web.get("/api/snapshot").json()["status"] == "paused"
        web.post("/api/resume")
        assert until_it_lingers(child).count("division by zero") == 1
        assert len(output.read_text().splitlines()) == 3
        assert web.get("/api/snapshot").json()["status"] == "failed"
        assert web.get("/api/actor?name=invert").json()["traceback"]
        assert web.post("/api/step").status_code == 409
        child.send_signal(signal.SIGTERM)
        assert child.wait(20) == 1


def test_ctrl_c_during_the_run_does_not_linger(model):
    with launched("-m", "ptasync", "run", model, "--inspect", "--paused") as (child, web):
        web.post("/api/step")
        child.send_signal(signal.SIGINT)
        assert (child.wait(20), child.stderr.read()) == (130, "")


def test_run_returns_its_result_at_ctrl_c(model):
    with launched(model) as (child, web):
        until_it_lingers(child)
        assert web.get("/api/snapshot").json()["status"] == "limit"
        child.send_signal(signal.SIGINT)
        assert (child.wait(20), child.stdout.read()) == (0, "limit\n")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["run", "m.py", "--paused"], "Add --inspect"),
        (["run", "--inspect", "m.py"], "The model comes before"),
        (["run", "m.py", "--inspect", "70000"], "up to 65535"),
        (["top", "nonsense"], "must look like"),
    ],
)
def test_wrong_usage(capsys, arguments, complaint):
    assert main(arguments) == 2
    assert complaint in capsys.readouterr().err


def test_a_failed_run_leaves_a_whole_trace(model, tmp_path, backend):
    trace = tmp_path / "trace.json"
    assert main(["run", model, "--trace", str(trace), "--backend", backend]) == 1
    events = json.loads(trace.read_text())["traceEvents"]
    assert {event["name"] for event in events if event["ph"] == "X"} >= {"ramp", "invert"}


def test_a_trace_does_not_overwrite_the_model(model, capsys):
    assert main(["run", model, "--trace", model]) == 2
    assert "would overwrite" in capsys.readouterr().err


def test_top_prints_plain_text_into_a_pipe(capsys):
    with served(endless()) as web:
        web.post("/api/step")
        address = f"http://127.0.0.1:{web.base_url.port}"
        assert main(["top", f"{address}/?token={TOKEN}"]) == 0
        out = capsys.readouterr().out
        assert out.startswith("paused") and "ramp.output -> sink.input" in out and "\x1b" not in out
        assert main(["top", f"{address}/?token=wrong"]) == 1
        assert "token is missing or wrong" in capsys.readouterr().err


@pytest.mark.parametrize("size", [None, (80, 24), (20, 5)])
def test_top_spells_out_control_characters_and_fits_the_screen(size):
    name = "\x1b]0;x\x07\x9b\n\u202e"
    task = {"state": "reading", "busy": 0.1, "firings": 3, "rate": 1.5}
    snapshot = {"status": "running", "time": 0, "lag": None, "uptime": 1, "channels": {}}
    snapshot["tasks"] = {f"{name}{n}" * 9: task for n in range(50)}
    snapshot |= {"modes": {name: name}, "findings": [{"kind": "hog", "text": name}]}
    lines = screen(snapshot, size)
    assert all(line.isprintable() for line in lines) and "\\x1b" in "".join(lines)
    if size:
        assert max(map(len, lines)) < size[0] and len(lines) <= size[1]
