"""A run on workers is saved as one state, and goes on from it after the loss of a worker."""

import os
import random
import shutil

import anyio
import pytest

import ptasync as pt
from ptasync import actors, io
from ptasync.runtime.run import runner_of
from tests.directors.pn.networks import pipeline, until
from tests.runtime.checkpoint import models

SEEDS = int(os.environ.get("PTASYNC_CHECKPOINT_SEEDS", "2"))
DOOM = {}  # worker threads share it with the test


@pytest.fixture(autouse=True)
def transports(threads, monkeypatch):
    """One for each attempt."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    made, launch, kill = [], threads.launch, threads.kill

    async def noted(self, assignments):
        made.append(self)
        await launch(self, assignments)

    threads.launch = noted
    DOOM.update(at=[], always=False, kill=lambda: kill(made[-1], 1))
    return made


class Doomed(pt.Actor):
    """A running sum, whose worker is lost at the tokens in DOOM."""

    input, output = pt.Input(), pt.Output()
    total: int = 0

    def fire(self):
        if self.input.value in DOOM["at"]:
            if not DOOM["always"]:
                DOOM["at"].remove(self.input.value)
            DOOM["kill"]()
        self.output.set(self.total + self.input.value)

    def postfire(self):
        self.total += self.input.value


def sums(count):
    return [n * (n + 1) // 2 for n in range(count)]


def summing(count, **settings):
    return pipeline(actors.Iterate(range(count)), pt.remote(Doomed(), worker="w"), **settings)


def placed(seed, dice):
    model, sink = models.build("PN", seed)
    children = list(model.lowlevel.children.values())
    for child in dice.sample(children, dice.randint(1, len(children))):
        pt.remote(child, worker=dice.choice("ab"))
    return model, sink


def trace(sink):
    return list(zip(sink.times, sink.values, strict=True))


def test_a_lost_worker_is_named_with_what_it_held(backend):
    DOOM["at"] = [50]
    with pytest.raises(pt.WorkerLostError, match=r"'w' was lost.*doomed.*killed") as caught:
        pt.run(summing(1000)[0], backend=backend)
    assert (caught.value.worker, caught.value.actors) == ("w", ("doomed",))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_models_resume_under_any_placement(seed, backend, threads, tmp_path):
    seed = 2 * seed + (backend == "trio")
    dice, options = random.Random(seed), {"until": 3.0, "seed": seed}
    threads.longest_delay = dice.choice([0, 0.002])
    model, expected = models.build("PN", seed)
    try:
        whole = pt.run(model, backend=backend, **options)
    except pt.Error:  # not every random model has a meaning
        return

    async def in_pieces():
        for _ in range(3):
            model, _ = placed(seed, dice)
            async with pt.start(model, checkpoint=tmp_path / "c", paused=True, **options) as run:
                await run.checkpoint()
                for _ in range(dice.choice([1, 4, 9])):
                    await run.step()
            if runner_of(run).reason != "stopped":
                return

    anyio.run(in_pieces, backend=backend)
    pt.run(placed(seed, dice)[0], checkpoint=tmp_path / "d", until=1.3, seed=seed, backend=backend)
    shutil.copytree(tmp_path / "c", tmp_path / "e")
    solves = any("integrator" in name for name in whole.snapshot.tasks)  # a step ends at `until`
    for folder, cluster in (("c", True), ("e", False), ("d", True))[: 3 - solves]:
        model, sink = placed(seed, dice)
        result = pt.run(
            model, checkpoint=tmp_path / folder, cluster=cluster, backend=backend, **options
        )
        assert (trace(sink), result.reason) == (trace(expected), whole.reason), folder


async def test_every_checkpoint_of_a_busy_run_is_a_whole_state(threads, tmp_path):
    threads.longest_delay = 0.001

    def build():
        stages = [pt.remote(models.Pairs()), pt.remote(actors.Accumulator()), models.HostPairs()]
        return pipeline(actors.Iterate(range(80)), *stages, capacity=4)

    async def finish(**options):
        model, sink = build()
        async with pt.start(model, seed=1, **options) as run:
            await run.wait()
        return sink.values

    expected = await finish(cluster=False)
    await finish(checkpoint=pt.Checkpoints(tmp_path / "all", every=0.005, keep=1000))
    files = sorted((tmp_path / "all").glob("*.checkpoint"))
    assert len(files) > 2
    for file in files[:: len(files) // 4 + 1]:
        (tmp_path / file.stem).mkdir()
        shutil.copy(file, tmp_path / file.stem)
        assert await finish(checkpoint=tmp_path / file.stem, cluster=False) == expected


def test_run_resumes_by_itself_with_nothing_lost_or_doubled(backend, transports, tmp_path, caplog):
    DOOM["at"] = [0, 60, 110]
    model, sink = summing(120, capacity=4)
    writer = model.add(io.WriteLines(tmp_path / "out.txt"))
    model.connect(model["doomed"].output, writer.input)
    model.connect(model["doomed"].output, model.add(io.WriteLines(tmp_path / "near.txt")).input)
    pt.remote(writer)
    pt.remote(sink, worker="w")
    result = pt.run(model, backend=backend, checkpoint=pt.Checkpoints(tmp_path / "c", every=0.01))
    assert (result.reason, sink.values) == ("finished", sums(120))
    for name in ("out.txt", "near.txt"):
        assert list(map(int, (tmp_path / name).read_text().split())) == sums(120)
    assert len(transports) == 4
    assert caplog.text.count("it was killed. Resuming from the last checkpoint") == 3


def test_a_worker_that_is_always_lost_at_one_token_ends_the_run(backend, transports, tmp_path):
    DOOM.update(at=[5], always=True)
    with pytest.raises(pt.WorkerLostError, match="resumed 3 times"):
        pt.run(summing(100)[0], backend=backend, checkpoint=tmp_path)
    assert len(transports) == 4


async def test_start_raises_the_loss_and_starting_again_resumes(transports, tmp_path):
    model, sink = summing(10**9, capacity=2)
    async with pt.start(model, iterations=100, checkpoint=tmp_path, paused=True) as run:
        await run.checkpoint()
        while len(sink.values) < 5:
            await run.step()
        await run.checkpoint()
        transports[0].kill(1)
        with pytest.raises(pt.WorkerLostError):
            await run.wait()
    DOOM["at"] = [3]  # it must not come by here again
    async with pt.start(model, iterations=100, checkpoint=tmp_path) as run:
        await run.wait()
    assert sink.values == sums(100)


def test_a_remote_source_keeps_its_count_towards_iterations(backend, tmp_path):
    for limit in (1.0, 100.0):
        model, sink = pipeline(pt.remote(models.Ticker()))
        pt.run(model, until=limit, iterations=9, seed=1, backend=backend, checkpoint=tmp_path)
    assert sink.values == list(range(1, 10))


def test_a_remote_clock_that_was_saved_in_a_firing_is_woken_again(backend, tmp_path):
    model, expected = models.build("PN", 20)  # at 1.3 its source waits for room
    pt.run(model, until=3.0, seed=20, backend=backend)
    for limit in (1.3, 3.0):
        model, sink = models.build("PN", 20)
        pt.remote(model["source"])
        pt.run(model, until=limit, seed=20, backend=backend, checkpoint=tmp_path)
    assert trace(sink) == trace(expected)


def test_a_finished_run_gives_back_a_remote_machine(backend, tmp_path):
    outcomes = []
    for options in ({"cluster": False}, {"checkpoint": tmp_path}, {"checkpoint": tmp_path}):
        machine = pt.remote(models.machine(random.Random(1), "PN", 2))
        model, sink = pipeline(actors.Iterate([1.0, 2.0, 3.0, 4.0]), machine)
        pt.run(model, seed=1, backend=backend, **options)
        outcomes.append((sink.values, machine.lowlevel.variables["count"].value))
    assert outcomes[0] == outcomes[2]
    assert outcomes[0][0] == outcomes[1][0]


def test_a_finished_run_gives_back_the_remote_results(backend, transports, tmp_path):
    for _ in range(2):
        model, sink = summing(10)
        pt.remote(sink)
        pt.run(model, backend=backend, checkpoint=tmp_path)
        assert (sink.values, model["doomed"].total) == (sums(10), 45)
    assert len(transports) == 1


def test_a_channel_that_drops_is_saved_with_its_tokens_once(backend, tmp_path):
    def build():
        model = pt.Composite("m", pt.PN())
        source, slow = model.add(actors.Iterate([])), model.add(pt.remote(models.Slow()))
        model.connect(source.output, slow.input, initial=[10, 20, 30], capacity=8, drop="oldest")
        model.chain(slow, sink := model.add(actors.Recorder()))
        return model, sink

    model, expected = build()
    pt.run(model, seed=1, backend=backend, cluster=False)
    for limit in (0.05, 9.0):
        model, sink = build()
        pt.run(model, until=limit, seed=1, backend=backend, checkpoint=tmp_path)
    assert sink.values == expected.values and len(sink.values) == 3


class Batches(pt.Actor):
    """Can be saved only at every fifth token, as it has a hook and is inline."""

    resumable = inline = True
    input, output = pt.Input(), pt.Output()
    refuses: bool = False

    def before_checkpoint(self):
        if self.refuses and DOOM["always"]:
            raise OSError("no room")

    async def run(self):
        async for total in self.input:
            for _ in range(4):
                total += await self.input.receive()
            await self.output.send(total)


async def test_a_save_steps_a_remote_process_to_its_safe_point(tmp_path):
    for last in (False, True):
        model, sink = pipeline(actors.Iterate(range(100)), pt.remote(Batches()), capacity=1)
        async with pt.start(model, checkpoint=tmp_path) as run:
            await (run.wait() if last else until(lambda sink=sink: sink.values))
    assert sink.values == [sum(range(n, n + 5)) for n in range(0, 100, 5)]


async def test_a_remote_hook_that_fails_spoils_only_that_save(tmp_path):
    model, _ = pipeline(actors.Iterate(range(10**9)), pt.remote(Batches(refuses=True)))
    async with pt.start(model, checkpoint=tmp_path) as run:
        await run.checkpoint()
        DOOM["always"] = True
        with pytest.raises(pt.CheckpointError, match=r"'batches' raised OSError: no room"):
            await run.checkpoint()
        DOOM["always"] = False
        await run.checkpoint()
