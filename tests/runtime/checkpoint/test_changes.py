"""Checkpoints of a run whose parameters are set, or whose fused pass is handed over."""

import os
from dataclasses import field

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.runtime.run import runner_of
from tests.runtime.checkpoint import models


@pytest.fixture(autouse=True)
def no_fsync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


class Gain(pt.Actor):
    input, output = pt.Input(), pt.Output()
    decibels: float = 0.0
    secret: str = field(default="", metadata={"shared": True})

    def preinitialize(self):
        self._factor = 10 ** (self.decibels / 20)

    def fire(self):
        if self.input.present:
            self.output.set(self._factor * self.input.value)


class Tuner(pt.Actor):
    input = pt.Input()

    def postfire(self):
        if self.input.present and pt.now() == 1:
            with pt.change() as change:
                change.set("gain", decibels=20)


def build(director):
    model = pt.Composite("model", director=director)
    gain, sink = model.add(Gain(), name="gain"), model.add(actors.Recorder())
    model.chain(model.add(actors.Clock(1)), gain, sink)
    return model, sink


@pytest.mark.parametrize("director", [pt.PN(), pt.DE(), pt.CT()], ids=lambda d: type(d).__name__)
def test_what_an_actor_has_set_outlasts_two_resumptions(director, backend, tmp_path):
    for until in (1, 2.5, 4):
        model, sink = build(director)
        model.chain(model["gain"], model.add(Tuner()))
        pt.run(model, until=until, checkpoint=tmp_path, backend=backend)
    assert sink.values == [1, 1, 10, 10, 10]


async def test_a_mode_that_is_reset_after_resuming_keeps_the_setting(tmp_path):
    for until in (1, 4):
        machine = pt.Modal("machine")
        tick, _ = machine.add_input("input"), machine.add_output("output")
        only = machine.state("only", gain := Gain())
        only.to(only, tick)
        model, sink = pt.Composite("model", director=pt.DE()), actors.Recorder()
        model.chain(*map(model.add, [actors.Clock(1), machine, sink]))
        async with pt.start(model, until=until, checkpoint=tmp_path, paused=True) as run:
            if until == 1:
                async with run.change() as change:
                    change.set(gain, decibels=20)
            run.resume()
            await run.wait()
    assert sink.values == [10] * 5


REFUSED = {
    "add, remove or rewire": lambda change: change.replace("gain", Gain(20)),
    "never saved": lambda change: change.set("gain", secret="word"),
    "gain.decibels": lambda change: change.set("gain", decibels=object()),
    "set the process": lambda change: change.set("pairs", seen=[1]),
    "its rates": lambda change: change.set("thin", factor=3),
}


@pytest.mark.parametrize("reason", REFUSED)
async def test_a_refused_change_leaves_the_run_and_its_checkpoints_whole(reason, tmp_path):
    for until in (1, 3):
        model, sink = build(pt.PN())
        more = {"pairs": models.Pairs(), "thin": actors.DownSample(2), "end": actors.Discard()}
        model.chain(model["gain"], *(model.add(actor, name) for name, actor in more.items()))
        async with pt.start(model, until=until, checkpoint=tmp_path, paused=True) as run:
            await run.step()
            with pytest.raises(pt.ModelError, match=f"keeps checkpoints cannot.*{reason}"):
                async with run.change() as change:
                    REFUSED[reason](change)
            run.resume()
            await run.wait()
    assert sink.values == [1, 1, 1, 1]


async def test_firings_of_a_pass_that_was_handed_over_are_not_made_again(tmp_path):
    drawn, runs = [], []

    def draw(n):
        drawn.append(n)
        return n, pt.rng().random()

    def passes(pair):
        if pair[0] == 700 and runs:
            runner_of(runs[0]).engine.rest.pause()  # as a save does, and at just this moment
            runs.pop().stop()
        return pair[0] != 700  # the first refusal breaks off the fused pass

    async def go(stops=False, **options):
        model, sink = pt.Composite("model", director=pt.PN()), actors.Recorder()
        stages = [actors.Ramp(), actors.Map(draw), actors.Filter(passes), sink]
        model.chain(*map(model.add, stages))
        async with pt.start(model, iterations=800, seed=1, **options) as run:
            if stops:
                runs.append(run)
            await run.wait()
        return sink.values

    expected = await go(fuse=False)
    drawn.clear()
    await go(stops=True, checkpoint=tmp_path)
    assert await go(checkpoint=tmp_path) == expected
    assert drawn == list(range(800))


async def test_a_network_is_set_between_its_saves(tmp_path):
    def busy():
        model, sink = pt.Composite("model", director=pt.PN(capacity=2)), actors.Recorder()
        model.chain(*map(model.add, [actors.Ramp(1), actors.Scale(1), models.HostPairs(), sink]))
        return model, sink

    (model, whole), saving = busy(), pt.Checkpoints(tmp_path, 0.001, keep=999)
    async with pt.start(model, iterations=400, seed=1, checkpoint=saving, paused=True) as run:
        for factor in range(2, 6):
            await run.step()
            async with run.change() as change:
                change.set("scale", factor=factor)
        await run.checkpoint()
        path = max(tmp_path.glob("*.checkpoint"))
        run.resume()
        await run.wait()
    (folder := tmp_path / "again").mkdir()
    path.rename(folder / path.name)
    model, sink = busy()
    async with pt.start(model, iterations=400, checkpoint=folder) as run:
        await run.wait()
    assert sink.values == whole.values
    assert model["scale"].factor == 5
