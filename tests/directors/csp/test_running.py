"""CSP with the rest of the system: nesting, control, replay, changes and the examples."""

import itertools
import random
import re
import runpy
from pathlib import Path

import anyio
import anyio.lowlevel
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.csp.networks import network

EXAMPLES = Path(__file__).parents[3] / "examples"


def doubler(director, *before):
    inner = pt.Composite("inner", director=director)
    stages = [inner.add(actor) for actor in (*before, actors.Scale(2))]
    inner.connect(inner.add_input("input"), stages[0].input)
    if before:
        inner.chain(*stages)
    inner.connect(stages[-1].output, inner.add_output("output"))
    return inner


@pt.process(inline=True)
async def ticker(output: pt.Output[int]):
    for n in (1, 2, 3):
        await pt.sleep(1)
        await output.send(n)


def modal(refinement):
    machine = pt.Modal("modal")
    machine.add_input("input"), machine.add_output("output")
    machine.state("only", refinement=refinement)
    return machine


@pytest.mark.parametrize("inner", [pt.PN(), pt.SDF(), pt.SR(), pt.DE(), pt.CSP(until=9), None])
def test_other_directors_inside_csp(backend, inner):
    model, sink = pt.Composite("m", director=pt.CSP()), actors.Recorder()
    stage = doubler(inner) if inner else modal(doubler(pt.SDF()))
    model.chain(model.add(ticker()), model.add(stage), model.add(sink))
    pt.run(model, backend=backend)
    assert (sink.times, sink.values) == ([1, 2, 3], [2, 4, 6])


def test_continuous_time_inside_csp(backend):
    inner = pt.Composite("inner", director=pt.CT())
    state = inner.add(actors.Integrator(0.0))
    inner.chain(inner.add(actors.Const(2.0)), state)
    inner.connect(state.output, inner.add_output("output"))
    model, sink = pt.Composite("m", director=pt.CSP()), actors.Recorder()
    model.chain(model.add(inner), model.add(sink))
    pt.run(model, until=2, backend=backend)
    assert sink.times[-1] > 1 and sink.values == pytest.approx([2 * t for t in sink.times])


@pytest.mark.parametrize("in_a_mode", [False, True])
@pytest.mark.parametrize("outer", [pt.PN(), pt.SDF(period=1), pt.SR(period=1), pt.DE(), pt.CT()])
def test_csp_inside_other_directors(backend, outer, in_a_mode):
    model, sink = pt.Composite("m", director=outer), actors.Recorder()
    inner = doubler(pt.CSP(), actors.Buffer())
    model.chain(*map(model.add, (ticker(), modal(inner) if in_a_mode else inner, sink)))
    pt.run(model, until=4, backend=backend)
    assert (sink.times, sink.values) == ([1, 2, 3], [2, 4, 6])


async def count(self):
    for n in itertools.count():
        await self.output.send(n)


async def test_pause_step_snapshot_and_stop():
    got = []

    async def take(self):
        async for token in self.input[0]:
            got.append(token)

    async with pt.start(network("ab", a=count, b=take)) as run:
        while not got:
            await anyio.sleep(0.001)
        await run.pause()
        before = len(got)
        await anyio.wait_all_tasks_blocked()
        assert run.snapshot().channels[0].sent == len(got) == before
        for _ in range(3):
            await run.step()
        assert before + 2 <= len(got) <= before + 3
        run.resume()
        run.stop()
        result = await run.wait()
    assert result.reason == "stopped" and got == list(range(result.snapshot.channels[0].sent))


async def test_a_snapshot_says_who_waits_to_send_or_receive():
    async def idle(self):
        await anyio.sleep_forever()

    model = network("ab bc", a=count, b=idle, c=lambda self: pt.choose(self.input))
    async with pt.start(model) as run:
        await anyio.wait_all_tasks_blocked()
        tasks = run.snapshot().tasks
        run.stop()
    assert [tasks[name].state for name in "abc"] == ["writing", "external", "reading"]
    assert tasks["a"].waiting_on == ("a.output[0] -> b.input[0]",)


@pytest.mark.parametrize("realtime", [False, 50])
def test_a_replay_repeats_meetings_that_timing_decided(backend, tmp_path, realtime):
    async def jittery(self):
        for n in range(8):
            await anyio.sleep(random.random() / 500)
            if n % 2 and not realtime:
                await pt.choose(False, pt.offer(self.output, (self.name, random.random())))
            else:
                await self.output.send((self.name, random.random()))

    def run(**options):
        model, sink = network("", a=jittery, b=jittery, c=jittery), actors.Recorder()
        merge = model.add(actors.RendezvousMerge())
        for name in "abc":
            model.connect(model[name].output, merge.input)
        model.chain(merge, model.add(sink))
        pt.run(model, backend=backend, **options)
        return sink.events

    live = run(record_inputs=tmp_path / "tape", realtime=realtime)
    assert len(live) == 24 and run(replay=tmp_path / "tape") == live


def test_a_stopped_run_replays(backend, tmp_path):
    def run(**options):
        got = []

        async def take(self):
            while taken := await pt.choose(self.input):
                got.append((taken.port.name, taken.value))
                if len(got) == 20:
                    pt.stop()

        result = pt.run(network("ac bc", a=count, b=count, c=take), backend=backend, **options)
        return result.reason, got

    assert run(record_inputs=tmp_path / "tape") == run(replay=tmp_path / "tape")


def test_real_time_keeps_model_times(backend):
    model, sink = pt.Composite("m", director=pt.CSP()), actors.Recorder()
    model.chain(model.add(ticker()), model.add(actors.Buffer()), model.add(sink))
    pt.run(model, realtime=100, backend=backend)
    assert (sink.times, sink.values) == ([1, 2, 3], [1, 2, 3])


def test_checkpoints_are_refused_for_a_process_that_cannot_be_resumed(tmp_path):
    with pytest.raises(pt.Error, match="'a' cannot be resumed"):
        pt.run(network("", a=count), checkpoint=pt.Checkpoints(tmp_path))


def test_a_removal_is_refused_and_loses_nothing(backend):
    got = []

    async def remover(self):
        with pytest.raises(pt.ModelError, match="not take any away"):
            async with pt.change() as change:
                change.remove(model["a"])
        got.append(await self.input[0].receive())

    model = network("ab", a=count, b=remover)
    pt.run(model, backend=backend)
    assert got == [0]


def test_philosophers_share_chopsticks_or_deadlock(backend):
    table = runpy.run_path(str(EXAMPLES / "philosophers.py"))["table"]
    model = table()
    assert pt.run(model, seed=1, backend=backend).reason == "finished"
    for n in range(5):
        mine, theirs = (model[f"philosopher{k % 5}"].meals for k in (n, n + 1))
        assert len(mine) == 20
        assert all(a[1] <= b[0] for a, b in itertools.pairwise(sorted(mine + theirs)))
    with pytest.raises(pt.DeadlockError, match="'philosopher0' waits for 'chopstick1'"):
        pt.run(table(careful=False), seed=2, backend=backend)


@pytest.mark.parametrize("seed", range(3))
def test_the_bus_goes_by_priority_whatever_the_seed(backend, capsys, seed):
    pt.run(runpy.run_path(str(EXAMPLES / "bus_contention.py"))["model"], seed=seed, backend=backend)
    assert capsys.readouterr().out.splitlines() == [f"{t} cpu{t % 3}" for t in range(12)]


def test_the_sieve_grows(backend, capsys):
    result = pt.run(runpy.run_path(str(EXAMPLES / "rendezvous_sieve.py"))["model"], backend=backend)
    primes = [str(n) for n in range(2, 100) if all(n % d for d in range(2, n))]
    assert capsys.readouterr().out.split() == primes
    assert not any(channel.size for channel in result.snapshot.channels)


def test_mm1_waits_as_theory_says(backend, capsys):
    pt.run(runpy.run_path(str(EXAMPLES / "mm1.py"))["model"], seed=1, backend=backend)
    mean, margin, _ = map(float, re.findall(r"\d\.\d+", capsys.readouterr().out))
    assert abs(mean - 0.5) < margin < 0.25


async def test_partners_about_to_meet_are_not_shown_as_blocked():
    async def take(self):
        async for _ in self.input[0]:
            pass

    async def spin(self):
        while True:
            await pt.choose(self.input, timeout=None)

    async with pt.start(network("ab cd", a=count, b=take, c=count, d=spin)) as run:
        for _ in range(200):
            await anyio.lowlevel.checkpoint()
            tasks = run.snapshot().tasks
            assert (tasks["a"].state, tasks["b"].state) != ("writing", "reading")
        run.stop()


def test_a_supervised_actor_skips_a_token(backend):
    model, sink = pt.Composite("m", director=pt.CSP()), actors.Recorder()
    invert = model.add(actors.Map(lambda x: 1 / x))
    pt.supervise(invert, "skip")
    model.chain(model.add(actors.Iterate([1, 0, 2])), invert, model.add(sink))
    pt.run(model, backend=backend)
    assert sink.values == [1, 0.5]
