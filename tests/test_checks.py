"""Our own directors and actors pass the checks that `pt.testing` offers to others."""

import os
import random

import pytest

import ptasync as pt
from ptasync import actors
from tests.runtime.checkpoint import library, models

SEEDS = range(int(os.environ.get("PTASYNC_CHECK_SEEDS", "2")))


@pytest.fixture(autouse=True)
def no_fsync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["PN", "SDF", "SR", "DE", "CT"])
def test_random_nested_models(kind, seed):
    pt.testing.check(lambda: models.build(kind, seed)[0], until=2.5, seed=seed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("nested", [False, True], ids=["top", "inside"])
@pytest.mark.parametrize("director", [pt.CSP(), pt.DDE(capacity=2)], ids=["CSP", "DDE"])
def test_random_models_of_meetings_and_of_local_times(director, nested, seed):
    def build():
        rng, kind = random.Random(seed), "PN" if isinstance(director, pt.CSP) else "DE"
        stages = [models.stage(rng, kind, 1) for _ in range(3)]
        source = rng.choice([actors.Clock(0.3, 1.5), actors.PoissonClock(0.4), models.Ticker()])
        model = pt.Composite("m", pt.DE() if nested else director)
        model.chain(source, *([models.wrap(director, *stages)] if nested else stages))
        model.chain(model["box"] if nested else stages[-1], actors.Recorder())
        return model

    pt.testing.check(build, until=2.5, seed=seed)


class Chooser(pt.Actor):
    resumable = inline = True
    input = pt.Input(multi=True)
    output = pt.Output()

    async def run(self):
        while True:
            await self.output.send((await pt.choose(self.input)).value)
            await pt.safe_point()


class HostChooser(Chooser):
    inline = False


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("merge", [Chooser, HostChooser, actors.RendezvousMerge])
def test_lots_that_are_drawn_for_meetings(merge, seed):
    def build():
        model, chooser = pt.Composite("m", pt.CSP()), merge()
        for first in (10, 20, 30):
            model.chain(actors.Ramp(first, limit=3), chooser)
        model.chain(chooser, actors.Recorder())
        return model

    pt.testing.check(build, seed=seed)


class Sleeper(pt.Actor):
    resumable = True
    output = pt.Output()
    count: int = 0

    async def run(self):
        while True:
            await pt.sleep(1)
            self.count += 1
            await self.output.send(self.count)
            await pt.safe_point()


def test_local_times_that_have_alarms_for_the_same_time():
    def build():
        model = pt.Composite("m", pt.DDE())
        for _ in range(2):
            model.chain(Sleeper(), actors.Recorder())
        return model

    pt.testing.check(build, until=4)


def test_a_loop_of_local_times():
    def build():
        model, merge = pt.Composite("m", pt.DDE(capacity=1)), actors.Merge()
        model.chain(
            actors.Clock(1, 1, limit=2), merge, actors.Scale(2), actors.TimeDelay(0.7), merge
        )
        model.chain(merge, actors.Recorder())
        return model

    pt.testing.check(build, until=4)


@pytest.mark.parametrize("director", [pt.DT(period=1, until=4), pt.DDF(iterations=8)], ids=repr)
def test_several_rates(director):
    def build():
        model = pt.Composite("m", director)
        model.chain(actors.Ramp(), actors.UpSample(3), actors.DownSample(2), actors.Recorder())
        return model

    pt.testing.check(build)


@pytest.mark.parametrize("index", range(len(library.discrete())))
def test_the_actors_that_keep_state(index):
    def build():
        model, numbers = pt.Composite("m", pt.DE()), actors.Accumulator()
        model.chain(actors.Clock(1, 1), numbers)
        actor = model.add(library.discrete()[index])
        for port in list(actor.lowlevel.ports.values()):
            if isinstance(port, pt.Input) and port.name != "reset":
                model.connect(numbers.output, port)
        model.chain(actor, actors.Recorder())
        return model

    pt.testing.check(build, until=9)
