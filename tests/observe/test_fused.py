"""What the inspector and a trace show of actors that are fused."""

import time

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.fusion import fitness
from ptasync.observe import metrics, top
from ptasync.observe.sampler import Sampler
from ptasync.observe.trace import Trace
from ptasync.runtime.run import runner_of
from tests.observe.test_sampler import findings, line, until
from tests.observe.test_trace import read

DIRECTORS = {"PN": pt.PN(), "SDF": pt.SDF(), "SR": pt.SR(period=1), "DE": pt.DE()}
every_director = pytest.mark.parametrize("director", DIRECTORS.values(), ids=DIRECTORS)


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(fitness, "WARM_UP", 0)


class SlowOnBlocks(pt.Actor):
    input = pt.Input()
    output = pt.Output()

    def fire(self):
        self.output.set(self.input.value)

    def fire_block(self, count):
        time.sleep(0.02)
        self.output.set(self.input.value)


@every_director
async def test_a_fused_task_is_marked_counted_and_tapped(director):
    out = "middle.output -> sink.input"
    async with pt.start(line(director, actors.Scale(2))) as run:
        sampler = Sampler(runner_of(run))
        await until(lambda: sampler.actor("middle")["fused"])
        assert (await until(lambda: sampler.channel(out)["tokens"]))[-1]["number"] == 6
        await run.pause()
        seen, truth = sampler.snapshot(), run.snapshot()
        assert {n: (t["state"], t["fused"], t["firings"]) for n, t in seen["tasks"].items()} == {
            n: (t.state, t.fused, t.firings) for n, t in truth.tasks.items()
        }
        assert seen["tasks"]["middle"]["rate"] > 0
        assert sampler.channel(out)["tokens"][-1]["seq"] == seen["channels"][out]["sent"]
        assert any(row.startswith("middle") and ", fused" in row for row in top.screen(seen))
        assert b'ptasync_task_fused{task="middle"} 1.0' in metrics.exposition(seen)


@pytest.mark.parametrize("director", [pt.PN(), pt.SDF()], ids=["PN", "SDF"])
@pytest.mark.parametrize("on_blocks", [False, True])
async def test_the_slow_member_of_a_region_is_the_bottleneck(director, on_blocks):
    middle = SlowOnBlocks() if on_blocks else actors.Map(lambda x: time.sleep(0.002) or x)
    async with pt.start(line(director, middle)) as run:
        sampler = Sampler(runner_of(run))
        (found,) = await until(lambda: findings(sampler, "bottleneck"))
        assert found["actors"] == ["middle"] and sampler.actor("middle")["fused"]


async def test_back_pressure_is_followed_through_a_region():
    @pt.process
    async def slow(input: pt.Input):
        for _ in range(500):
            await input.receive()
        await anyio.sleep_forever()

    model = pt.Composite("held", director=pt.PN())
    model.chain(*map(model.add, [actors.Ramp(), actors.Scale(2), actors.Map(abs), slow()]))
    async with pt.start(model) as run:
        sampler = Sampler(runner_of(run))
        (found,) = await until(lambda: findings(sampler, "bottleneck"))
        assert found["actors"] == ["slow"] and not findings(sampler, "deadlock")

        def states():
            return [sampler.actor(name)["state"] for name in ("ramp", "scale", "map")]

        await until(lambda: states() == ["writing"] * 3)
        assert sampler.actor("scale")["fused"] and not sampler.actor("slow")["fused"]


@every_director
async def test_a_traceback_begins_in_the_actor(director):
    left = iter(range(20, -1, -1))
    async with pt.start(line(director, actors.Map(lambda x: x / next(left)))) as run:
        sampler = Sampler(runner_of(run))
        with pytest.raises(pt.ActorError):
            await run.wait()
    trace = sampler.actor("middle")["traceback"]
    assert "x / next(left)" in trace and "<generated>" not in trace


@pytest.mark.parametrize("director", [pt.PN(), pt.SDF()], ids=["PN", "SDF"])
def test_a_trace_has_slices_for_fused_firings_and_for_blocks(director, backend, tmp_path):
    def slices(middle):
        path = tmp_path / "trace.json"
        pt.run(line(director, middle), iterations=200, backend=backend, listeners=[Trace(path)])
        return read(path, "X")

    assert sum(event["name"] == "middle" for event in slices(actors.Map(abs))) >= 200
    assert any(e["name"] == "(numpy blocks)" and e["dur"] >= 20_000 for e in slices(SlowOnBlocks()))
