import json
from itertools import pairwise

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.observe.trace import Trace
from tests.observe.test_sampler import WIRE, every_director, line, relay


def read(path, phase):
    return [event for event in json.loads(path.read_text())["traceEvents"] if event["ph"] == phase]


@every_director
@pytest.mark.parametrize("middle", [lambda: actors.Scale(1), relay], ids=["reactive", "process"])
def test_each_actor_gets_slices_that_do_not_overlap(director, middle, backend, tmp_path):
    path = tmp_path / "trace.json"
    pt.run(line(director, middle()), iterations=10, backend=backend, listeners=[Trace(path)])
    slices = read(path, "X")
    threads = {e["tid"]: e["args"]["name"] for e in read(path, "M") if "tid" in e}
    assert {"source", "middle", "sink"} == {threads[event["tid"]] for event in slices}
    assert all(a["ts"] + a["dur"] <= b["ts"] + 0.01 for a, b in pairwise(slices))


def test_fill_is_counted_and_a_long_trace_keeps_both_ends(backend, tmp_path):
    path, model = tmp_path / "trace.json", line(pt.PN(), relay(), capacity=4)
    pt.run(model, iterations=1000, backend=backend, listeners=[Trace(path, most=100)])
    assert len(read(path, "X") + read(path, "C")) == 100
    assert max(e["args"]["tokens"] for e in read(path, "C") if e["name"] == WIRE) == 4
    gap, end = read(path, "i")
    assert "left out" in gap["name"]
    assert end["name"] == "limit"


def test_a_failed_run_leaves_a_whole_file(backend, tmp_path):
    path, model = tmp_path / "trace.json", line(pt.DE(), actors.Map(lambda x: x / 0))
    with pytest.raises(pt.ActorError):
        pt.run(model, backend=backend, listeners=[Trace(path)])
    assert "ZeroDivisionError" in read(path, "i")[-1]["name"]


@pytest.mark.parametrize("seconds", [0, 0.02])
async def test_a_cancelled_run_leaves_a_whole_file(seconds, tmp_path):
    path = tmp_path / "trace.json"
    with anyio.move_on_after(seconds):
        async with pt.start(line(pt.PN(), relay()), listeners=[Trace(path)]) as run:
            await run.wait()
    assert read(path, "i")[-1]["name"] == "stopped"


def test_a_traced_process_with_subtasks_still_deadlocks(backend, tmp_path):
    @pt.process
    async def forking(input: pt.Input, output: pt.Output):
        async with anyio.create_task_group() as group:
            group.start_soon(input.receive)

    model = pt.Composite("m", director=pt.PN())
    a, b = model.add(forking()), model.add(relay())
    model.chain(a, b, a)
    with pytest.raises(pt.DeadlockError):
        pt.run(model, backend=backend, listeners=[Trace(tmp_path / "trace.json")])


def test_a_path_that_cannot_be_written_is_refused(backend, tmp_path):
    listeners = [Trace(tmp_path / "missing" / "trace.json")]
    with pytest.raises(pt.ModelError, match="cannot write the trace"):
        pt.run(line(pt.PN(), relay()), backend=backend, listeners=listeners)
