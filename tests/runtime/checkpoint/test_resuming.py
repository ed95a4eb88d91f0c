"""A run that is saved, and resumed in a model built anew, gives the unbroken run's results."""

import os
import random
import shutil

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.runtime.checkpoint import models

SEEDS = int(os.environ.get("PTASYNC_CHECKPOINT_SEEDS", "2"))
UNTIL = 6.0


@pytest.fixture(autouse=True)
def no_fsync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def trace(kind, sink):
    """A process network has times, but no microsteps."""
    return list(zip(sink.times, sink.values, strict=True)) if kind == "PN" else sink.events


def unbroken(kind, seed, backend):
    model, sink = models.build(kind, seed)
    try:
        result = pt.run(model, until=UNTIL, seed=seed, backend=backend)
    except pt.Error:  # not every random model has a meaning
        return None
    return trace(kind, sink), result.reason, result.time


async def in_pieces(build, folder, rng, **options):
    """Step a little, stop, and go on in a new model, some times over."""
    for _ in range(5):
        model, _ = build()
        async with pt.start(model, checkpoint=folder, paused=True, **options) as run:
            await run.pause()
            for _ in range(rng.choice([0, 1, 2, 5, 9])):
                if not run.done:
                    await run.step()
    model, sink = build()
    async with pt.start(model, checkpoint=folder, **options) as run:
        return sink, await run.wait()


@pytest.mark.parametrize("kind", ["PN", "SDF", "SR", "DE", "CT"])
def test_random_models_stopped_at_random_instants(kind, backend, tmp_path):
    checked = 0
    for seed in range(backend == "trio", 2 * SEEDS, 2):
        if (expected := unbroken(kind, seed, backend)) is None:
            continue

        async def main(seed=seed):
            folder, rng = tmp_path / str(seed), random.Random(seed)
            return await in_pieces(
                lambda: models.build(kind, seed), folder, rng, until=UNTIL, seed=seed
            )

        sink, result = anyio.run(main, backend=backend)
        assert (trace(kind, sink), result.reason, result.time) == expected, f"seed {seed}"
        checked += bool(expected[0])
    assert checked


def test_a_solver_inside_a_level_that_has_finished(backend, tmp_path):
    for until in (3.0, 4.5, UNTIL):
        model, sink = models.build("SR", 28)
        pt.run(model, until=until, seed=28, backend=backend, checkpoint=tmp_path)
    assert sink.times == [event[0] for event in unbroken("SR", 28, backend)[0]]


@pytest.mark.parametrize("kind", ["PN", "SDF", "SR", "DE", "CT"])
def test_random_models_cut_by_until_and_resumed_with_a_later_one(kind, backend, tmp_path):
    for seed in range(100 + (backend == "trio"), 100 + 2 * SEEDS, 2):
        if (expected := unbroken(kind, seed, backend)) is None:
            continue
        rng = random.Random(seed)
        for until in [*sorted(rng.uniform(0, UNTIL) for _ in range(2)), UNTIL]:
            model, sink = models.build(kind, seed)
            result = pt.run(
                model, until=until, seed=seed, backend=backend, checkpoint=tmp_path / "c"
            )
        shutil.rmtree(tmp_path / "c")
        assert result.reason == expected[1], f"seed {seed}"
        if any("integrator" in name for name in result.snapshot.tasks):  # a step ends at `until`
            assert sink.values == pytest.approx([e[-1] for e in expected[0]], rel=0.05, abs=0.05)
        else:
            assert trace(kind, sink) == expected[0], f"seed {seed}"


@pytest.mark.parametrize("solver", ["RK45", "BackwardEuler", "Radau", "BDF", "LSODA"])
def test_a_solver_goes_on_with_the_very_same_steps(solver, backend, tmp_path):
    def build():
        model = pt.Composite("spring", director=pt.CT(solver, rtol=1e-2, atol=1e-3))
        speed, place = model.add(actors.Integrator(1.0)), model.add(actors.Integrator(0.0))
        model.chain(speed, place, model.add(actors.Scale(-4.0)), speed)
        model.chain(place, model.add(actors.LevelCrossing(0.1)), model.add(actors.Discard()))
        model.chain(place, sink := model.add(actors.Recorder()))
        return model, sink

    model, expected = build()
    pt.run(model, until=0.5, backend=backend)
    sink, _ = anyio.run(
        lambda: in_pieces(build, tmp_path, random.Random(1), until=0.5), backend=backend
    )
    assert sink.events == expected.events


async def test_a_busy_network_is_saved_while_it_runs(tmp_path):
    def build():
        model = pt.Composite("busy", director=pt.PN(capacity=2))
        merge, sink = model.add(actors.OrderedMerge()), model.add(actors.Recorder())
        for start in (0, 1):
            model.connect(model.add(actors.Iterate(range(start, 600, 2))).output, merge.input)
        stages = [models.feedback("PN"), models.HostPairs(), models.dealt()]
        model.connect(models.series(model, merge.output, stages), sink.input)
        return model, sink

    model, expected = build()
    async with pt.start(model, seed=1) as run:
        await run.wait()
    model, sink = build()
    async with pt.start(model, seed=1, checkpoint=pt.Checkpoints(tmp_path, 0.001, keep=999)) as run:
        await run.checkpoint()
        await run.wait()
    assert sink.values == expected.values
    for path in sorted(tmp_path.glob("*.checkpoint"))[:3]:
        (folder := tmp_path / path.stem).mkdir()
        shutil.copy(path, folder)
        model, sink = build()
        async with pt.start(model, checkpoint=folder) as run:
            await run.wait()
        assert sink.values == expected.values
