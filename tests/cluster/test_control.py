"""Failures, stopping, pausing, listening and refusals, in a run on workers."""

import itertools
import threading
import time
import traceback

import anyio
import pytest

import ptasync as pt
from ptasync import actors, io
from ptasync.runtime.run import runner_of
from tests.cluster.test_same_streams import boxed, ticker
from tests.directors.pn.networks import count, pipeline, process, relay, until


class Stage(pt.Actor):
    input, output = pt.Input(), pt.Output()
    fails: str = ""
    lasts: float = 0.0
    wrapped: bool = False

    def initialize(self):
        self.seen = 0
        self.check("initialize")

    def fire(self):
        self.check("fire")
        self.seen += 1
        self.output.set(self.input.value)

    async def wrapup(self):
        await anyio.sleep(self.lasts)
        self.wrapped = True
        self.check("wrapup")

    def check(self, step):
        if step == self.fails:
            raise KeyError(step)


class Ears(pt.Listener):
    def __init__(self, *ports, slow=0.0):
        self.ports, self.slow, self.heard = ports or None, slow, []

    def on_token(self, *event):
        self.heard.append(event)
        if self.slow:
            time.sleep(self.slow)


@pytest.mark.parametrize("step", ["initialize", "fire", "wrapup"])
def test_an_error_has_its_actor_and_traceback_and_the_others_wrap_up(threads, backend, step):
    bad, good = pt.remote(Stage(step)), pt.remote(Stage())
    model, _ = pipeline(actors.Iterate([1]), bad, good)
    with pytest.raises(pt.ActorError) as caught:
        pt.run(model, backend=backend)
    assert caught.value.actor == bad.name
    assert isinstance(caught.value.__cause__, KeyError)
    assert "raise KeyError(step)" in "".join(traceback.format_exception(caught.value))
    assert good.wrapped == hasattr(good, "seen")  # it may have been stopped before it began


def test_two_failures_are_both_reported(threads, backend):
    model, _ = pipeline(actors.Iterate([1]), pt.remote(Stage("wrapup")), pt.remote(Stage("fire")))
    with pytest.raises(ExceptionGroup) as caught:
        pt.run(model, backend=backend)
    assert sorted(e.__cause__.args[0] for e in caught.value.exceptions) == ["fire", "wrapup"]


def test_no_worker_fires_unless_every_actor_is_initialized(threads, backend):
    first = pt.remote(Stage(), worker="a")
    model, _ = pipeline(pt.remote(actors.Ramp(), worker="a"), first, Stage("initialize"))
    with pytest.raises(pt.ActorError):
        pt.run(model, backend=backend)
    assert (first.seen, first.wrapped) == (0, True)


async def test_a_stop_waits_for_a_long_wrapup(threads, monkeypatch):
    monkeypatch.setattr("ptasync.cluster.driver._STOPPING_SECONDS", 0.0)
    stage = pt.remote(Stage(lasts=0.15))
    model, sink = pipeline(actors.Ramp(), stage)
    async with pt.start(model) as run:
        await until(lambda: sink.values)
        runner_of(run).extensions[-1]._stopping.add(1)  # as it soon says, unless it is busy
        run.stop()
        assert (await run.wait()).reason == "stopped"
    assert stage.wrapped


def test_what_cannot_be_pickled_is_named(threads):
    model, _ = pipeline(pt.remote(actors.Iterate(n for n in range(3))))
    with pytest.raises(pt.ModelError, match="'iterate' cannot be sent to a worker"):
        pt.run(model)
    lock = actors.Map(lambda n: threading.Lock() if n == 3 else n)
    model, sink = pipeline(actors.Iterate(range(500)), pt.remote(lock), capacity=2)
    with pytest.raises(pt.Error, match=r"map\.output .* cannot be pickled"):
        pt.run(model)
    assert sink.values == list(range(len(sink.values)))


def test_an_actor_on_a_worker_stops_the_run_at_its_time(threads, backend):
    async def stopper(self):
        await pt.sleep(2.5)
        pt.stop()

    model, _ = pipeline(ticker(1000))
    model.add(pt.remote(process(stopper, inputs="", outputs="")))
    result = pt.run(model, backend=backend)
    assert (result.reason, result.time) == ("stopped", 2.5)


def test_supervision_works_on_a_worker(threads, backend):
    model, sink = pipeline(actors.Iterate([1, 0, 2]), stage := actors.Map(lambda n: 2 // n))
    pt.supervise(pt.remote(stage), "restart")
    model.connect(stage.dead_letters, (dead := model.add(actors.Recorder())).input)

    def outcome(cluster):
        task = pt.run(model, backend=backend, cluster=cluster).snapshot.tasks["map"]
        return sink.events, [letter.token for letter in dead.values], task.restarts

    assert outcome(True) == outcome(False)


@pt.process(outside=True)
async def feed(output: pt.Output, most: int | None = None):
    for n in itertools.islice(itertools.count(), most):
        await output.send(n)
    await anyio.sleep_forever()


@pytest.mark.parametrize(
    "source",
    [
        lambda: process(count, inputs=""),
        actors.Ramp,
        feed,
        lambda: feed(3),
        lambda: boxed(pt.DE(), actors.Clock(1), fed=False),
    ],
)
async def test_a_drain_loses_nothing(threads, source, caplog):
    threads.longest_delay = 0.001
    model, sink = pipeline(pt.remote(source()), pt.remote(process(relay)), capacity=4)
    async with pt.start(model) as run:
        await until(lambda: sink.values)
        run.stop(drain=True)
        result = await run.wait()
    assert result.reason == "stopped"
    assert {channel.sent for channel in result.snapshot.channels} == {len(sink.values)}
    assert not caplog.records


async def test_a_drain_waits_for_delays_inside_a_remote_composite(threads):
    delay = pt.remote(boxed(pt.DE(), actors.TimeDelay(50)))
    model, sink = pipeline(inlet := io.Inlet(), delay)
    model.chain(
        model.add(boxed(pt.SDF(period=20), actors.Ramp(), fed=False)), model.add(actors.Discard())
    )
    async with pt.start(model) as run:
        await inlet.send("token")
        run.stop(drain=True)
        await run.wait()
    assert sink.values == ["token"]


async def test_steps_move_the_tokens_that_they_do_in_one_process(threads):
    threads.longest_delay = 0.002
    model, sink = pipeline(pt.remote(process(count, inputs="")), pt.remote(process(relay)))

    async def counts(cluster):
        seen = []
        async with pt.start(model, paused=True, cluster=cluster) as run:
            for _ in range(3):
                await run.step()
                seen.append([channel.sent for channel in run.snapshot().channels])
            run.resume()
            await until(lambda: len(sink.values) > 100)
            await run.pause()
            before = run.snapshot().channels
            await anyio.sleep(0.02)
            assert run.snapshot().channels == before
        return seen

    assert await counts(True) == await counts(False)


async def test_time_waits_for_a_worker_that_is_paused(threads):
    async def bursts(self):
        for _ in range(2):
            for _ in range(3):
                await self.output.send(pt.now())
            await pt.sleep(1)

    model, sink = pipeline(pt.remote(process(bursts, inputs="")))
    model.add(ticker(3))
    async with pt.start(model, paused=True, seed=1) as run:
        for _ in range(3):
            await run.step()
        run.resume()
        await run.wait()
    assert sink.values == sink.times == [0, 0, 0, 1, 1, 1]


def test_listeners_hear_remote_ports_at_their_times(threads, backend):
    model, _ = pipeline(pt.remote(ticker(30)), pt.remote(boxed(pt.DE(), actors.TimeDelay(1))))

    def heard(cluster):
        pt.run(model, seed=1, backend=backend, cluster=cluster, listeners=[ears := Ears()])
        return sorted(ears.heard)

    assert heard(True) == heard(False)


async def test_a_slow_listener_holds_a_worker_back(threads):
    async def trickle(self):
        for n in itertools.count():
            await self.output.send(n)
            await anyio.sleep(0)

    model = pt.Composite("m", pt.PN())
    model.add(pt.remote(process(trickle, inputs="")))
    ears = Ears(slow=0.005)
    async with pt.start(model, listeners=[ears]):
        await until(lambda: len(ears.heard) > 30)
        before = len(ears.heard)
    assert len(ears.heard) - before < 100


class SlowWriter(pt.Actor):
    input, outside = pt.Input(), True
    written: tuple = ()

    async def run(self):
        async for token in self.input:
            await anyio.sleep(0.004)
            self.written += (token,)


@pytest.mark.parametrize("away", [0, 1])
def test_time_waits_for_a_writer_that_the_world_holds_back(threads, backend, away):
    async def clock(self):
        for n in range(12):
            await self.output.send(n)
            await pt.sleep(1)

    stages = [process(clock, inputs=""), SlowWriter()]
    pt.remote(stages[away])
    model = pt.Composite("m", pt.PN(capacity=1))
    model.chain(*map(model.add, stages))
    model.add(ticker(50))
    pt.run(model, until=20, backend=backend, seed=1)
    assert stages[1].written == tuple(range(12))


def test_silence_on_a_worker_brings_the_run_to_until(threads, backend):
    model, _ = pipeline(pt.remote(feed(2)))
    assert pt.run(model, until=0.05, backend=backend).reason == "limit"


def test_real_time_paces_a_remote_composite(threads, backend):
    model, sink = pipeline(pt.remote(boxed(pt.DE(), actors.Clock(1), fed=False)))
    began = time.monotonic()
    pt.run(model, until=3, realtime=30, backend=backend)
    assert sink.times == [0, 1, 2, 3]
    assert time.monotonic() - began >= 0.099


def test_files_are_read_and_written_on_workers(threads, backend, tmp_path):
    (tmp_path / "in").write_text(text := "".join(f"{n}\n" for n in range(300)))
    model = pt.Composite("m", pt.PN())
    ends = io.ReadLines(tmp_path / "in"), io.WriteLines(tmp_path / "out")
    model.chain(*(model.add(pt.remote(end)) for end in ends))
    pt.run(model, backend=backend)
    assert (tmp_path / "out").read_text() == text


def test_a_remote_machine_comes_back_with_its_mode_and_variables(threads):
    machine = pt.Modal("beeper")
    button, _ = machine.add_input("button"), machine.add_output("output")
    presses = machine.variable("presses", 0)
    on, off = machine.state("on", actors.Clock(1, "beep")), machine.state("off")
    on.to(off, when=button, assign={presses: lambda: presses.value + 1})
    off.to(on, when=button, history=True)
    model, sink = pipeline(boxed(pt.DE(), actors.Clock(2.5), fed=False), pt.remote(machine))

    def outcome(cluster):
        pt.run(model, until=11, cluster=cluster)
        return sink.events, machine.mode, presses.value

    assert outcome(True) == outcome(False)


def test_a_loaded_model_runs_twice(threads, tmp_path):
    (path := tmp_path / "model.py").write_text(
        "import ptasync as pt\n"
        "from ptasync import actors\n"
        "class Sum(pt.Actor):\n"
        "    input = pt.Input()\n"
        "    total: int = 0\n"
        "    def postfire(self): self.total += self.input.value\n"
        "model = pt.Composite('m', pt.PN())\n"
        "model.chain(model.add(actors.Iterate(range(5))), model.add(pt.remote(Sum())))\n"
    )
    model = pt.load(path)
    for _ in range(2):
        pt.run(model)
        assert model["sum"].total == 10


async def test_changes_are_refused(threads):
    model, _ = pipeline(pt.remote(feed(0)))
    async with pt.start(model) as run:
        with pytest.raises(pt.ModelError, match="a run on workers cannot be changed"):
            async with run.change() as change:
                change.add(actors.Ramp())
    async with pt.start(pipeline(feed(0))[0]) as run:
        with pytest.raises(pt.ModelError, match="a change cannot start a worker"):
            async with run.change() as change:
                change.add(pt.remote(actors.Ramp()))


@pytest.mark.parametrize(
    ("stage", "reason"),
    [
        (lambda: boxed(pt.DE(), pt.remote(actors.Ramp()), fed=False), "cannot be split"),
        (lambda: pt.remote(boxed(pt.DE(), feed(), fed=False)), "waits on the world"),
        (lambda: pt.remote(io.Inlet()), "exchanges tokens with the program"),
        (lambda: pt.remote(io.ReadLines("-")), "standard input"),
    ],
)
def test_check_refuses_what_cannot_be_placed_without_ray(monkeypatch, stage, reason):
    monkeypatch.delattr("ptasync.cluster.remote.require_ray")
    model, _ = pipeline(stage())
    for attempt in (pt.check, pt.run):
        with pytest.raises(pt.ModelError, match=reason):
            attempt(model)


@pytest.mark.parametrize("cluster", [None, 3, "", ["host"]])
def test_a_bad_cluster_is_refused(cluster):
    with pytest.raises(pt.ModelError, match="cluster is True, False or the address"):
        pt.run(pipeline(actors.Iterate([1]))[0], cluster=cluster)


async def test_a_stop_does_not_wait_for_a_writer_that_is_fed_for_ever(threads):
    model = pt.Composite("m", pt.PN())
    model.chain(*(model.add(pt.remote(end, worker="a")) for end in (feed(), SlowWriter())))
    async with pt.start(model) as run:
        await until(lambda: run.snapshot().channels[0].sent)
        run.stop()
        assert (await run.wait()).reason == "stopped"
    assert model["slow_writer"].written == tuple(range(len(model["slow_writer"].written)))


def test_an_actor_from_moml_is_refused(tmp_path):
    (path := tmp_path / "m.xml").write_text(
        '<entity name="m" class="ptolemy.actor.TypedCompositeActor">'
        '<property name="director" class="ptolemy.domains.pn.kernel.PNDirector"/>'
        '<entity name="ramp" class="ptolemy.actor.lib.Ramp"/></entity>'
    )
    model = pt.load(path)
    pt.remote(model["ramp"])
    with pytest.raises(pt.ModelError, match="'ramp' was loaded from MoML"):
        pt.run(model)
