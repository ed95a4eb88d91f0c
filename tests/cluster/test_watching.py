"""What snapshots, the inspector, pictures and traces show of a model that spans workers."""

import time
from contextlib import asynccontextmanager

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.fusion import forecast
from ptasync.observe import diagnosis, metrics, top
from ptasync.observe.sampler import Sampler
from ptasync.observe.trace import Trace
from ptasync.runtime.options import Options
from ptasync.runtime.run import runner_of
from ptasync.runtime.starting import elaborate
from tests.observe.test_sampler import findings, relay, until
from tests.observe.test_trace import read

pytestmark = pytest.mark.usefixtures("threads")


@pytest.fixture(autouse=True)
def prompt_reports(threads, monkeypatch):
    monkeypatch.setattr("ptasync.cluster.worker._REPORT_SECONDS", 0.02)
    monkeypatch.setattr("ptasync.cluster.status._SAMPLE_SECONDS", 0.02)
    monkeypatch.setattr("ptasync.cluster.status._SAMPLE_SHARE", 1)


class Total(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    total: int = 0
    password: str = "hunter2"

    def fire(self):
        self.output.set(self.input.value)

    def postfire(self):
        self.total += self.input.value


@pt.process
async def stall(input: pt.Input):
    await anyio.sleep_forever()


def chain(capacity=4, **parts):
    model = pt.Composite("m", director=pt.PN(capacity=capacity))
    model.chain(*(model.add(part, name) for name, part in parts.items()))
    return model


def box(director, **parts):
    made = pt.Composite("box", director=director)
    added = [made.add(part, name) for name, part in parts.items()]
    made.connect(made.add_input("input"), added[0].input)
    made.chain(*added)
    made.connect(added[-1].output, made.add_output("output"))
    return made


def nested():
    """A machine that changes its mode at the token 2, in a composite on the worker `far`."""
    machine = pt.Modal("machine")
    port = machine.add_input("input")
    machine.add_output("output")
    early = machine.state("early", actors.Scale(1))
    early.to(machine.state("late", actors.Scale(10)), when=lambda: port.value == 2)
    return pt.remote(box(pt.SDF(), total=Total(), machine=machine), worker="far")


@asynccontextmanager
async def watched(model, **options):
    async with pt.start(model, **options) as run:
        yield run, Sampler(runner_of(run))


def figures(snapshot):
    tasks = {name: (t.state, t.firings, t.waiting_on) for name, t in snapshot.tasks.items()}
    return tasks, {c.name: (c.size, c.capacity, c.sent, c.dropped) for c in snapshot.channels}


def test_the_last_snapshot_is_that_of_one_process_but_for_the_workers(backend):
    model = chain(
        source=actors.Iterate(range(9)),
        box=nested(),
        relay=pt.remote(relay()),
        sink=actors.Recorder(),
    )
    alone = pt.run(model, backend=backend, cluster=False).snapshot
    split = pt.run(model, backend=backend).snapshot
    assert figures(split) == figures(alone)
    assert {task.worker for task in alone.tasks.values()} == {None}
    workers = {name: task.worker for name, task in split.tasks.items()}
    assert (workers["source"], workers["relay"]) == (None, "relay")
    assert workers["box"] == workers["box.machine.late"] == "far"
    assert model["box.machine"].mode == "late"


async def test_a_jam_is_shown_as_in_one_process():
    def jam():
        far = pt.remote(relay(), worker="a")
        return chain(source=actors.Ramp(), relay=far, end=pt.remote(stall(), worker="b"))

    async with pt.start(jam(), cluster=False) as run:
        await until(lambda: all(c.size == 4 for c in run.snapshot().channels))
        await run.pause()
        wanted = figures(run.snapshot())
    assert wanted[0]["relay"][::2] == ("writing", ("relay.output -> end.input",))
    async with watched(jam()) as (run, sampler):
        await until(lambda: figures(run.snapshot()) == wanted)
        [found] = await until(lambda: findings(sampler, "bottleneck"))
        assert found["actors"] == ["end"]
        where = await until(lambda: sampler.actor("end")["where"])
        assert where["code"] == "await anyio.sleep_forever()"
        assert sampler.channel("relay.output -> end.input")["tokens"] == []


async def test_modes_fields_and_taps_are_live_at_any_depth():
    inlet = pt.io.Inlet()
    model = chain(inlet=inlet, box=nested(), sink=actors.Recorder())
    wire = "box.total.output -> box.machine.input"

    def fields():
        return {p["name"]: p["value"] for p in sampler.actor("box.total")["parameters"]}

    async with watched(model) as (_, sampler):
        assert sampler.snapshot()["modes"] == {"box.machine": "early"}
        assert fields() == {}
        await until(fields)
        sampler.channel(wire)
        await until(lambda: sampler._workers._driver._tapped[1])
        for token in (1, 2, 3):
            await inlet.send(token)
        await until(lambda: fields() == {"total": "6", "password": "(hidden)"})
        assert [token["text"] for token in sampler.channel(wire)["tokens"]] == ["1", "2", "3"]
        seen, panel = sampler.snapshot(), sampler.actor("box.total")
        assert seen["modes"] == {"box.machine": "late"}
        assert seen["workers"] == {"far": {"node": "127.0.0.1"}}
        assert (panel["worker"], panel["node"], panel["firings"]) == ("far", "127.0.0.1", 3)
        assert not any(parameter["settable"] for parameter in panel["parameters"])
        with pytest.raises(pt.ModelError, match="a run on workers cannot be changed"):
            await sampler.set("box.total", "total", "0")
    exposed = metrics.exposition(seen).decode()
    assert 'ptasync_task_worker{task="box.total",worker="far"} 1' in exposed
    assert 'ptasync_worker_node{node="127.0.0.1",worker="far"} 1' in exposed
    rows = {line.split()[0]: line.split()[-2:] for line in top.screen(seen)[::-1] if line}
    assert (rows["TASK"], rows["box.total"]) == (["WORKER", "NODE"], ["far", "127.0.0.1"])
    assert all(len(line) < 60 for line in top.screen(seen, (60, 10)))


async def test_a_slow_remote_actor_is_the_bottleneck():
    slow = pt.remote(actors.Map(lambda token: time.sleep(0.01)), worker="far")
    async with watched(chain(source=actors.Ramp(), slow=slow, sink=actors.Discard())) as (_, s):
        assert s.snapshot()["tasks"]["slow"]["busy"] is None
        [found] = await until(lambda: findings(s, "bottleneck"))
        assert found["actors"] == ["slow"] and "on the worker 'far'" in found["text"]
        await until(lambda: s.actor("slow")["seconds"])


async def test_fused_remote_actors_are_marked():
    first, second = (pt.remote(actors.Scale(1), worker="far") for _ in range(2))
    model = chain(256, source=actors.Ramp(), first=first, second=second, sink=actors.Discard())
    async with pt.start(model) as run:
        await until(lambda: run.snapshot().tasks["second"].fused)


async def test_a_pause_holds_the_workers_and_a_step_moves_a_token():
    model = chain(source=pt.remote(actors.Ramp()), sink=pt.remote(actors.Discard()))
    async with watched(model, paused=True) as (run, sampler):
        await until(lambda: runner_of(run).begun and runner_of(run).top.at_rest())
        for steps in (1, 2, 3):
            await run.step()
            await until(runner_of(run).top.at_rest)
            assert run.snapshot().channels[0].sent == steps
        assert sampler.snapshot()["status"] == "paused"


async def ended(model, error):
    async with watched(model) as (run, sampler):
        with pytest.raises(error):
            await run.wait()
    return sampler


async def test_a_remote_failure_is_shown_with_its_traceback():
    inner = box(pt.SDF(), total=Total(), invert=actors.Map(lambda x: 1 / (3 - x)))
    model = chain(source=actors.Ramp(), box=pt.remote(inner), sink=actors.Discard())
    sampler = await ended(model, pt.ActorError)
    [found] = findings(sampler, "failure")
    assert found["actors"] == ["box.invert"] and "1 / (3 - x)" in found["traceback"]
    assert sampler.actor("box.invert")["state"] == "failed"
    assert sampler.actor("box.invert")["firings"] == 3


@pytest.mark.parametrize("workers", ["ab", "aa"])
async def test_a_deadlock_is_shown_with_its_cycle(workers):
    model = chain(a=pt.remote(relay(), worker=workers[0]), b=pt.remote(relay(), worker=workers[1]))
    model.chain(model["b"], model["a"])
    sampler = await ended(model, pt.DeadlockError)
    [found] = findings(sampler, "deadlock")
    assert sorted(found["channels"]) == ["a.output -> b.input", "b.output -> a.input"]
    assert sampler.snapshot()["tasks"]["a"]["waiting_on"] == ["b.output -> a.input"]


async def test_a_silent_worker_is_pointed_out_and_a_lost_one_blamed(monkeypatch):
    async with watched(chain(source=actors.Ramp(), end=pt.remote(stall()))) as (run, sampler):
        await until(lambda: sampler.actor("end")["where"])
        assert findings(sampler, "hog") == []
        transport = sampler._workers._driver._transport
        transport._dead.add(1)
        monkeypatch.setattr(diagnosis, "_SILENT_SECONDS", 0.05)
        [found] = await until(lambda: findings(sampler, "hog"))
        assert found["actors"] == ["end"] and "has not reported" in found["text"]
        transport.kill(1)
        with pytest.raises(pt.WorkerLostError):
            await run.wait()
    assert [found["actors"] for found in findings(sampler, "failure")] == [["end"]]
    assert sampler.snapshot()["tasks"]["end"]["state"] == "failed"


def test_the_page_keeps_its_address_when_a_run_resumes(threads, monkeypatch, tmp_path):
    inspector, urls, launch = pt.Inspector(linger=False), [], threads.launch

    async def launch_and_lose_the_first(transport, assignments):
        await launch(transport, assignments)
        urls.append(inspector.url)
        if len(urls) == 1:
            transport.kill(1)

    monkeypatch.setattr(threads, "launch", launch_and_lose_the_first)
    model = chain(source=actors.Ramp(), total=pt.remote(Total()), sink=actors.Discard())
    pt.run(model, iterations=4, checkpoint=tmp_path, inspect=inspector)
    assert model["total"].total == 6 and urls == [urls[0]] * 2


async def test_marks_that_a_run_ignores_are_not_shown():
    model = chain(source=actors.Ramp(), end=pt.remote(stall()))
    async with watched(model, cluster=False) as (_, sampler):
        assert {node["worker"] for node in sampler.graph()["nodes"]} == {None}
        assert (sampler.snapshot()["workers"], sampler.actor("end")["worker"]) == ({}, None)


@pytest.mark.parametrize("format", ["dot", "mermaid"])
def test_a_picture_marks_the_outermost_remote_parts(format):
    model = chain(source=actors.Ramp(), box=nested(), end=pt.remote(actors.Discard()))
    picture = pt.draw(model, format)
    assert (picture.count("on worker far"), picture.count("remote")) == (1, 1)


def test_a_trace_says_what_it_lacks(tmp_path, caplog):
    model = chain(source=actors.Iterate(range(3)), end=pt.remote(actors.Discard()))
    pt.run(model, listeners=[Trace(path := tmp_path / "trace.json")])
    assert {event["name"] for event in read(path, "X")} == {"source"}
    assert "runs on workers: end" in read(path, "i")[0]["name"]
    assert "runs on workers: end" in caplog.text


def test_no_explained_region_spans_two_processes():
    far = {name: pt.remote(actors.Scale(2), worker="far") for name in "bc"}
    model = chain(ramp=actors.Ramp(), a=actors.Scale(2), **far, d=pt.remote(actors.Discard()))
    elaboration = elaborate(model, Options())
    try:
        groups = forecast.plan(elaboration.schedulers[0]).groups
        assert sorted([t.name for t in g.tasks] for g in groups) == [
            ["b", "c"],
            ["d"],
            ["ramp", "a"],
        ]
    finally:
        elaboration.undo()


async def test_a_listener_that_leaves_at_a_token_costs_the_next_one_nothing():
    far, heard = pt.remote(relay()), []

    def once(token):
        far.output.probe.discard(once)

    async with pt.start(chain(source=actors.Iterate([1, 2]), far=far), paused=True) as run:
        far.output.probe.add(once)
        far.output.probe.add(heard.append)
        run.resume()
        await run.wait()
    assert heard == [1, 2]
