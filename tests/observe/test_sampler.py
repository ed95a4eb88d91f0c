import enum
import json
import sys
import threading
import time
from pathlib import Path

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.observe import taps
from ptasync.observe.graph import describe
from ptasync.observe.sampler import Sampler
from ptasync.runtime.run import runner_of

DIRECTORS = {
    "PN": pt.PN(),
    "SDF": pt.SDF(),
    "SR": pt.SR(period=1),
    "DE": pt.DE(),
    "CT": pt.CT(),
}
every_director = pytest.mark.parametrize("director", DIRECTORS.values(), ids=DIRECTORS)
WIRE = "source.output -> middle.input"


def line(director, middle, capacity=None):
    model = pt.Composite("line", director=director)
    timed = isinstance(director, pt.DE | pt.CT)
    source = model.add(actors.Clock(1, value=3) if timed else actors.Const(3), "source")
    model.connect(source.output, model.add(middle, "middle").input, capacity)
    model.chain(middle, model.add(actors.Recorder(limit=1), "sink"))
    return model


def machine_around(refinement):
    machine = pt.Modal("machine")
    port = machine.add_input("input")
    machine.add_output("output")
    first = machine.state("first", refinement)
    first.to(machine.state("never", actors.Scale(0)), when=lambda: port.value < 0)
    return machine


async def until(find):
    with anyio.fail_after(20):
        while not (found := find()):
            await anyio.sleep(0.01)
    return found


def findings(sampler, kind):
    return [f for f in sampler.snapshot()["findings"] if f["kind"] == kind]


@pt.process
async def relay(input: pt.Input, output: pt.Output):
    while True:
        token = await input.receive()  # waits here
        await output.send(token)


class Stuck(pt.Actor):
    input = pt.Input()
    output = pt.Output()

    async def fire(self):
        await anyio.sleep_forever()


@every_director
async def test_it_counts_taps_and_sets_under_every_director(director):
    model = line(director, actors.Scale(2))
    out = "middle.output -> sink.input"
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        assert (await until(lambda: sampler.channel(out)["tokens"]))[-1]["number"] == 6
        await sampler.set("middle", "factor", "5")
        await until(lambda: sampler.channel(out)["tokens"][-1]["text"] in ("15", "15.0"))
        await run.pause()
        seen, truth = sampler.snapshot(), run.snapshot()
        assert seen["status"] == "paused"
        assert {n: (t["state"], t["firings"]) for n, t in seen["tasks"].items()} == {
            n: (t.state, t.firings) for n, t in truth.tasks.items()
        }
        assert seen["channels"][out]["rate"] > 0
        assert set(seen["channels"]) == {edge["id"] for edge in sampler.graph()["edges"]}
        tokens = sampler.channel(out)["tokens"]
        assert len(tokens) <= taps.MOST_TOKENS
        assert tokens[-1]["seq"] == seen["channels"][out]["sent"]
        assert sampler.channel(out, tokens[-1]["seq"])["tokens"] == []
    assert sampler.snapshot()["status"] == "stopped"
    assert sampler.channel(out)["tokens"] == tokens
    json.dumps([sampler.snapshot(), sampler.actor("middle"), sampler.graph()], allow_nan=False)


@every_director
async def test_the_slow_actor_is_the_bottleneck(director):
    model = line(director, actors.Map(lambda x: time.sleep(0.002) or x), capacity=4)
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        (found,) = await until(lambda: findings(sampler, "bottleneck"))
        assert found["actors"] == ["middle"]
        assert sampler.actor("middle")["seconds"] > sampler.actor("sink")["seconds"]


@every_director
async def test_an_actor_that_awaits_holds_the_model_back(director):
    async with pt.start(line(director, Stuck())) as run:
        sampler = Sampler(runner_of(run))
        (found,) = await until(lambda: findings(sampler, "bottleneck"))
        assert found["actors"] == ["middle"]
        assert sampler.actor("middle")["where"]["code"] == "await anyio.sleep_forever()"


async def test_back_pressure_is_followed_to_the_slow_sink():
    model = pt.Composite("m", director=pt.PN(capacity=2))
    model.chain(model.add(actors.Ramp()), model.add(relay()), model.add(Stuck()))
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        await until(lambda: sampler.snapshot()["tasks"]["relay"]["state"] == "writing")
        (found,) = await until(lambda: findings(sampler, "bottleneck"))
        assert found["actors"] == ["stuck"]
        queued = sampler.channel("relay.output -> stuck.input")["tokens"]
        assert [(token["seq"], token["text"]) for token in queued] == [(2, "1"), (3, "2")]
    assert sampler.snapshot()["tasks"]["relay"]["waiting_on"] == ["relay.output -> stuck.input"]


@pytest.mark.parametrize("policy", ["raise", "stop"])
async def test_a_deadlock_is_kept_after_the_end(policy):
    model = pt.Composite("m", director=pt.PN(on_deadlock=policy))
    a, b = model.add(relay(), "a"), model.add(relay(), "b")
    model.chain(a, b, a)
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        if policy == "raise":
            with pytest.raises(pt.DeadlockError):
                await run.wait()
        else:
            await run.wait()
    (found,) = sampler.snapshot()["findings"]
    assert sampler.snapshot()["status"] == found["kind"] == "deadlock"
    assert found["actors"] == ["a", "b"]
    assert found["channels"] == ["b.output -> a.input", "a.output -> b.input"]
    actor = sampler.actor("a")
    assert (actor["state"], actor["where"]["file"]) == ("reading", __file__)
    assert actor["where"]["code"].endswith("# waits here")


@every_director
async def test_a_failure_keeps_its_actor_and_traceback(director):
    async with pt.start(line(director, actors.Map(lambda x: x / 0))) as run:
        sampler = Sampler(runner_of(run))
        with pytest.raises(pt.ActorError):
            await run.wait()
    (found,) = findings(sampler, "failure")
    assert found["actors"] == ["middle"]
    assert "x / 0" in found["traceback"] == sampler.actor("middle")["traceback"]
    seen = sampler.snapshot()
    assert seen["status"] == seen["tasks"]["middle"]["state"] == "failed"


async def test_a_hog_is_named_with_its_line():
    def block(token):
        deadline = time.monotonic() + 20
        while not samplers[0]._profiler.hogs and time.monotonic() < deadline:
            time.sleep(0.01)
        raise pt.EndOfStream

    async with pt.start(line(pt.PN(), actors.Map(block))) as run:
        samplers = [Sampler(runner_of(run))]
        await run.wait()
    (found,) = findings(samplers[0], "hog")
    assert found["actors"] == ["middle"]
    assert "test_sampler.py:" in found["text"]


async def test_growth_is_seen_also_by_a_late_sampler_and_finished_tasks_are_done():
    @pt.process
    async def burst(many: pt.Output, one: pt.Output):
        for number in range(8):
            await many.send(number)
        await one.send(0)

    @pt.process
    async def late(many: pt.Input, one: pt.Input):
        await one.receive()

    model = pt.Composite("m", director=pt.PN(capacity=1))
    writer, reader = model.add(burst()), model.add(late())
    model.connect(writer.many, reader.many)
    model.connect(writer.one, reader.one)
    async with pt.start(model) as run:
        await run.wait()
    seen = Sampler(runner_of(run)).snapshot()
    assert seen["status"] == "finished"
    assert {task["state"] for task in seen["tasks"].values()} == {"done"}
    assert [f["channels"] for f in seen["findings"]] == [["burst.many -> late.many"]]


@every_director
async def test_modes_are_shown_and_only_the_active_one_is_heard(director):
    async with pt.start(line(director, machine_around(actors.Scale(2)))) as run:
        sampler = Sampler(runner_of(run))
        idle = "middle.input -> middle.never.input"
        sampler.channel(idle)
        await until(lambda: sampler.channel("middle.input -> middle.first.input")["tokens"])
        await until(lambda: sampler.channel("middle.first.output -> middle.output")["tokens"])
        assert sampler.channel(idle)["tokens"] == []
        assert sampler.snapshot()["modes"] == {"middle": "first"}


async def test_the_graph_and_taps_follow_a_change():
    model = line(pt.PN(), actors.Scale(2))
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        await until(lambda: sampler.channel(WIRE)["tokens"])
        async with run.change() as change:
            change.replace("source", actors.Ramp(100))
        await until(lambda: any(t["number"] >= 100 for t in sampler.channel(WIRE)["tokens"]))
        assert sampler.graph()["version"] == sampler.snapshot()["version"] == 1
        assert "Ramp" in [node["class"] for node in sampler.graph()["nodes"]]


async def test_a_tap_lapses_and_nothing_is_left_behind(monkeypatch):
    monkeypatch.setattr(taps, "LAPSE_SECONDS", 0.01)
    model, interval = line(pt.PN(), actors.Scale(2)), sys.getswitchinterval()
    port = model["source.output"]
    async with pt.start(model) as run:
        Sampler(runner_of(run)).channel(WIRE)
        assert port.probe
        await until(lambda: not port.probe)
        assert port.sole_queue is port.channels[0]
    assert sys.getswitchinterval() == pytest.approx(interval, abs=1e-5)
    assert "ptasync profiler" not in [thread.name for thread in threading.enumerate()]


async def test_bad_settings_are_refused_and_secrets_hidden():
    class Login(actors.Scale):
        retries: int = 1
        password: str = "hunter2"
        url: str = "https://me:hunter2@example.invalid/hunter2?k=hunter2"

    model = line(pt.SDF(), Login(2))
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        assert "hunter2" not in json.dumps(sampler.actor("middle"))
        for actor, parameter, text, why in [
            ("middle", "retries", "__import__('os')", "takes a whole number"),
            ("middle", "retries", "1" * 20_000, "at most"),
            ("middle", "retry", "1", "Did you mean 'retries'"),
            ("middle", "password", "x", "secret"),
            ("muddle", "retries", "1", "Did you mean 'middle'"),
        ]:
            with pytest.raises(pt.ModelError, match=why):
                await sampler.set(actor, parameter, text)
        assert model["middle"].retries == 1
        with pytest.raises(KeyError):
            sampler.channel("nothing")
    with pytest.raises(pt.ModelError, match="has ended"):
        await sampler.set("middle", "retries", "2")


async def test_setting_what_is_shown_keeps_the_value_or_is_refused():
    Colour = enum.Enum("Colour", "red green")
    whole = {"colour": Colour.red, "folder": Path("/a/b"), "label": "Wait…"}
    in_part = {"url": "https://me@example.invalid", "store": "db://me:pw@db/x", "note": "x" * 300}

    class Tuned(actors.Scale):
        colour: Colour
        folder: Path
        label: str
        url: str
        store: str
        note: str

    middle = Tuned(2, **whole, **in_part)
    async with pt.start(line(pt.SDF(), middle)) as run:
        sampler = Sampler(runner_of(run))
        shown = {each["name"]: each["value"] for each in sampler.actor("middle")["parameters"]}
        for name in whole:
            await sampler.set("middle", name, shown[name])
        for name in in_part:
            with pytest.raises(pt.ModelError, match="shown only in part"):
                await sampler.set("middle", name, shown[name])
        await sampler.set("middle", "note", "short")
    expected = whole | in_part | {"note": "short"}
    assert {name: getattr(middle, name) for name in expected} == expected


def test_a_graph_crosses_transparent_composites_and_marks_feedback():
    model = pt.Composite("m", director=pt.PN())
    group = model.add(pt.Composite("group"))
    inner = group.add(relay())
    group.connect(group.add_input("input"), inner.input)
    group.connect(inner.output, group.add_output("output"))
    machine = model.add(machine_around(actors.Scale(2)))
    model.connect(group.output, machine.input)
    model.connect(machine.output, group.input, initial=[0])
    graph = describe(model)
    assert [(e["id"], e["initial"]) for e in graph["edges"] if e["feedback"]] == [
        ("machine.output -> group.relay.input", 1)
    ]
    nodes = {node["id"]: node for node in graph["nodes"]}
    assert (nodes["group.relay"]["parent"], nodes["group.relay"]["kind"]) == ("group", "process")
    assert nodes["machine"]["transitions"][0]["label"] == "port < 0"


async def test_nothing_has_a_rate_once_the_run_is_over():
    model = pt.Composite("m", director=pt.PN())
    model.chain(model.add(actors.Ramp(), "ramp"), model.add(actors.Discard()))
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        await until(lambda: sampler.snapshot()["tasks"]["ramp"]["rate"])
    last = sampler.snapshot()
    assert {counts["rate"] for counts in (*last["tasks"].values(), *last["channels"].values())} == {
        0
    }
