"""The manual's director, in a module of its own outside the package, with every feature."""

import ast
import copy
import importlib.util
import re
import subprocess
import sys

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.lowlevel import Channel, Director, Interceptor, Log, ModelState, Pool, Scheduler
from tests.observe.server.serving import served
from tests.test_docs import FENCE, ROOT, text

SOURCE = FENCE.search(text(ROOT / "docs" / "lowlevel.md"))[2]


@pytest.fixture(scope="module")
def lockstep(tmp_path_factory):
    path = tmp_path_factory.mktemp("elsewhere") / "lockstep.py"
    path.write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("lockstep", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.Lockstep


def test_it_is_short_and_uses_only_pinned_names():
    pinned = set(re.findall(r"\w+", text(ROOT / "tests" / "public_interface.txt")))
    nodes = list(ast.walk(ast.parse(SOURCE)))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert used - pinned == set()
    assert modules == {"dataclasses", "ptasync.lowlevel"}
    assert len(SOURCE.splitlines()) <= 80


def box(director, *stages, name="box"):
    made = pt.Composite(name, director)
    made.chain(*map(made.add, stages))
    made.connect(made.add_input("input"), stages[0].input)
    made.connect(stages[-1].output, made.add_output("output"))
    return made


def line(director, *stages):
    model = pt.Composite("m", director)
    model.chain(*stages, actors.Recorder())
    return model


def machine(first, second):
    """Goes to the other mode after each multiple of 3."""
    made = pt.Modal("machine")
    made.add_input("input")
    made.add_output("output")
    states = made.state("a", first), made.state("b", second)
    for here, there in (states, states[::-1]):
        here.to(there, lambda: made.input.present and made.input.value % 3 == 0)
    return made


def counting(period):
    """1, 2, 3... at 0, `period`, and so on."""
    return actors.Clock(period, 1), actors.Accumulator()


def in_de(lockstep):
    return line(pt.DE(), *counting(2), box(lockstep(1), actors.Scale(10)))


def around_de(lockstep):
    return line(lockstep(1), actors.Ramp(), box(pt.DE(), actors.TimeDelay(1.5)))


def in_a_machine(lockstep):
    modes = box(lockstep(0.5), actors.Accumulator(), name="sum"), box(None, actors.Scale(-1))
    return line(pt.DE(), *counting(2), machine(*modes))


def around_a_machine(lockstep):
    modes = box(pt.SDF(), actors.Scale(10), name="up"), box(pt.SDF(), actors.Scale(-1))
    return line(lockstep(1), actors.Ramp(1), machine(*modes))


def in_itself(lockstep):
    return line(lockstep(2), actors.Ramp(), box(lockstep(0.5), actors.Scale(2)))


def in_ct(lockstep):
    stages = box(lockstep(1), actors.Scale(2)), actors.ZeroOrderHold(0.0), actors.Integrator()
    return line(pt.CT(), actors.Clock(2, 1.0), *stages, actors.PeriodicSampler(4))


NESTINGS = {
    in_de: (7, [(2, 10), (4, 20), (6, 30)]),
    around_de: (6, [(3, 0), (4, 1), (5, 2), (6, 3)]),
    # The third token is on its way when its mode is left, and the mode is reset on return.
    in_a_machine: (13, [(1, 1), (3, 3), (6, -4), (8, -5), (10, -6), (13, 7)]),
    around_a_machine: (8, [(2, 10), (3, 20), (4, 30), (5, -4), (6, -5), (7, -6), (8, 70)]),
    in_itself: (8, [(4, 0), (6, 2), (8, 4)]),
    in_ct: (8, [(0, 0), (4, pytest.approx(4)), (8, pytest.approx(12))]),
}


@pytest.mark.parametrize("build", NESTINGS, ids=lambda build: build.__name__)
def test_it_nests_and_is_resumed_at_every_point(lockstep, build):
    until, expected = NESTINGS[build]
    pt.run(model := build(lockstep), until=until)
    assert [event[::2] for event in model["recorder"].events] == expected
    pt.testing.check(lambda: build(lockstep), until=until)


async def until_time(run, time):
    while run.snapshot().time < time:
        await run.step()


@pytest.mark.parametrize("nested", [False, True])
async def test_it_is_changed_while_it_runs(lockstep, nested):
    scale = actors.Scale(10)
    inner = box(lockstep(1), scale) if nested else scale
    model = line(pt.DE() if nested else lockstep(1), *counting(1), inner)
    async with pt.start(model, until=9, paused=True) as run:
        await until_time(run, 4)
        async with run.change() as change:
            change.set(scale, factor=100)
        await until_time(run, 6)
        with pytest.raises(pt.ModelError, match="is a process"):
            async with run.change() as change:
                change.replace(scale, actors.ConcurrentMap(anyio.sleep))
        async with run.change() as change:
            change.replace(scale, actors.Scale(-1))
        run.resume()
        await run.wait()
    before, between = ([1, 2, 3, 4], [5, 6]) if nested else ([1, 2, 3], [4, 5])
    after = [7, 8] if nested else [6, 7]
    expected = [10 * n for n in before] + [100 * n for n in between] + [-n for n in after]
    assert model["recorder"].values == expected


async def test_events_from_the_host_reach_it_in_real_time(lockstep):
    inlet, outlet = pt.io.Inlet(), pt.io.Outlet()
    model = pt.Composite("m", pt.DE())
    model.chain(inlet, box(lockstep(0.01), actors.Scale(2)), outlet)
    with anyio.fail_after(20):
        async with pt.start(model, realtime=True):
            for n in range(3):
                await inlet.send(n)
                assert await outlet.receive() == 2 * n


def test_it_shows_in_the_inspector(lockstep, backend):
    channel = "ramp.output -> box.input"
    with served(around_de(lockstep), backend) as web:
        assert "Lockstep" in web.get("/api/graph").text
        web.get("/api/channel", params={"id": channel})
        for _ in range(3):
            web.post("/api/step")
        snapshot = web.get("/api/snapshot").json()
        tokens = web.get("/api/channel", params={"id": channel}).json()["tokens"]
        setting = {"actor": "ramp", "parameter": "step", "value": "5"}
        assert web.post("/api/set", json=setting).json() == {"ok": True}
        assert web.get("/api/actor?name=ramp").json()["firings"] == 3
    assert [token["number"] for token in tokens] == [0, 1, 2]
    assert (snapshot["channels"][channel]["sent"], snapshot["channels"][channel]["size"]) == (3, 1)
    assert snapshot["tasks"]["box.time_delay"]["state"] == "delayed"


def test_the_command_line_runs_it_from_another_directory(tmp_path):
    (tmp_path / "lockstep.py").write_text(SOURCE)
    (tmp_path / "model.py").write_text(
        "import ptasync as pt\nfrom lockstep import Lockstep\n"
        "model = pt.Composite('m', Lockstep())\nmodel.chain(pt.actors.Ramp(), pt.actors.Map(print))"
    )
    command = [sys.executable, "-m", "ptasync", "run", "model.py", "--checkpoint", "saved"]
    printed = [
        subprocess.run([*command, "--until", end], cwd=tmp_path, capture_output=True, text=True)
        for end in ("2", "4")
    ]
    assert [each.stdout.split() for each in printed] == [["0", "1"], ["2", "3"]]


class Together(Director):
    """Runs processes as the manual says."""

    def schedule(self, level):
        return Network(level)


class Network(Scheduler):
    runs_processes = True

    async def start(self):
        await super().start()
        self.pool = Pool(self.engine)
        for channel in self.level.channels:
            channel.reset(2)
            channel.target.read_from(channel)
            channel.source.send_into(channel.source.channels)
        for task in self.level.tasks:
            self.pool.fiber(task, task.operations.run, task.actor.inline)
            self.timeline.request(task, self.timeline.ticks)

    def fire(self):
        pass

    async def postfire(self):
        for task in self.timeline.take_due():
            task.due = False
            task.fiber.wake()
        await self.pool.drain()


def two_processes(director, heard):
    @pt.process
    async def writer(output: pt.Output):
        for n in range(3):
            await output.send(n)
            await pt.sleep(2)

    @pt.process
    async def reader(input: pt.Input):
        async for token in input:
            heard.append((pt.now(), token))

    model = pt.Composite("m", director)
    model.chain(writer(), reader())
    return model


def test_a_director_runs_processes_only_if_it_says_so(lockstep, backend):
    pt.run(two_processes(Together(), heard := []), backend=backend)
    assert heard == [(0, 0), (2, 1), (4, 2)]
    with pytest.raises(pt.ModelError, match="'reader' is a process, and Lockstep runs none"):
        pt.check(two_processes(lockstep(), []))


def test_an_outside_actor_is_refused_where_its_tokens_would_never_come_in():
    model = pt.Composite("m", Together())
    model.chain(pt.io.Inlet(), pt.io.Outlet())
    with pytest.raises(pt.ModelError, match="'inlet' waits on the outside world"):
        pt.check(model)


def test_a_process_calls_the_send_and_receive_of_its_directors_channels():
    class Marking(Channel):
        async def send(self, port, token):
            await super().send(port, f"sent {token}")

        async def receive(self, port):
            return f"received {await super().receive(port)}"

    class Marked(Together):
        channel_type = Marking

    pt.run(two_processes(Marked(), heard := []))
    assert [token for _, token in heard] == [f"received sent {n}" for n in range(3)]


@pytest.mark.parametrize("around", [None, pt.DE(), pt.SDF(period=1)], ids=repr)
async def test_a_drain_delivers_what_is_between_rounds_and_then_ends(lockstep, around, caplog):
    stages = actors.Scale(2), box(pt.SDF(), actors.Scale(5), name="inner"), actors.Scale(-1)
    stages = stages if around is None else [box(lockstep(1), *stages)]
    model = line(around or lockstep(1), *counting(1), *stages)
    async with pt.start(model, paused=True) as run:
        await until_time(run, 5)
        run.stop(drain=True)
        result = await run.wait()
    assert model["recorder"].values == [-10, -20, -30, -40, -50, -60]
    assert (result.time < 15, caplog.text) == (True, "")


@pytest.mark.parametrize("director", [pt.DE, pt.PN])
async def test_a_tool_hears_a_run_from_its_start(director):
    arrived, switches = [], []

    class Arrivals(Log):
        def event(self, tag, port, value):
            arrived.append(value)

    class Doubling(Interceptor):
        async def receive(self, port, looping):
            return 2 * await self.inner.receive(port, looping)

    @pt.process
    async def relay(input: pt.Input, output: pt.Output):
        async for token in input:
            await output.send(token)

    model = line(director(), inlet := pt.io.Inlet(), relay())
    async with pt.start(model) as run:
        task = model["relay"].lowlevel.task
        task.intercept(Doubling(task))
        run.lowlevel.outside.log = Arrivals()
        run.lowlevel.probes.switch.add(switches.append)
        await inlet.send(1)
        await inlet.send(2)
        run.stop(drain=True)
    assert (arrived[:2], model["recorder"].values) == ([1, 2], [2, 4])
    assert task in switches


async def test_a_tool_loads_state_and_the_actors_hear_of_it():
    class Restored(actors.Accumulator):
        def after_restore(self):
            times.append(pt.now())

    times = []
    async with pt.start(line(pt.DE(), actors.Clock(1, 1), Restored()), paused=True) as run:
        await until_time(run, 2)
        async with run.lowlevel.rest.whole():
            state = copy.deepcopy(ModelState(run.lowlevel.outside.top).save())
    model = line(pt.DE(), actors.Clock(1, 1), Restored())
    async with pt.start(model, until=4, paused=True) as run:
        async with run.lowlevel.rest.whole():
            await ModelState(run.lowlevel.outside.top).load(state)
        run.resume()
        await run.wait()
    assert (times, model["recorder"].values) == ([2], [1, 2, 3, 4, 5])
