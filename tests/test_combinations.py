"""Each feature of a run, alone and in pairs, under each director and nesting.

A combination gives the tokens of the plain run, or is refused with the reason before any flow.
PTASYNC_ALL_COMBINATIONS=1 tries every pair on every model, on both backends.
"""

import itertools
import os

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.cluster.conftest import threads  # noqa: F401
from tests.runtime.checkpoint import models

EVERYTHING = bool(os.environ.get("PTASYNC_ALL_COMBINATIONS"))
UNTIL = 3.0
DIRECTORS = {
    "PN": lambda: pt.PN(capacity=2),
    "SDF": lambda: pt.SDF(period=0.25),
    "SR": lambda: pt.SR(period=0.25),
    "DT": lambda: pt.DT(0.25),
    "DE": pt.DE,
    "CT": lambda: pt.CT(max_step=0.25),
    "CSP": pt.CSP,
    "DDE": pt.DDE,
    "DDF": pt.DDF,
}


@pytest.fixture(autouse=True)
def no_fsync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def modes():
    machine = pt.Modal("machine")
    token, _ = machine.add_input("input"), machine.add_output("output")
    summing, scaling = machine.state("a", actors.Accumulator()), machine.state("b", actors.Scale(3))
    summing.to(scaling, lambda: token.value % 4 == 0)
    scaling.to(summing, lambda: token.value % 4 == 2, history=True)
    return machine


INSIDES = {
    "flat": actors.Accumulator,
    "modes": modes,
    "CT": lambda: models.plant(pt.CT(rtol=1e-3, max_step=0.25)),
    **{
        name: lambda name=name: models.wrap(getattr(pt, name)(), actors.Accumulator())
        for name in ("PN", "SDF", "SR", "DE", "CSP", "DDE", "DDF")
    },
}
MODELS = [(top, inside) for top in DIRECTORS for inside in INSIDES]


class Picky(pt.Actor):
    input, output = pt.Input(), pt.Output()
    bad: int = 0

    def fire(self):
        if self.input.present:
            self.output.set(self.input.value + 0 // (self.input.value - self.bad))


def build(top, inside, features=()):
    model = pt.Composite("model", director=DIRECTORS[top]())
    ticked = top in ("SDF", "SR", "DT")
    source = [actors.Ramp(1)] if ticked else [actors.Clock(0.25), actors.Accumulator()]
    # A change replaces a wrong gain with the one that the other runs have from the start.
    gain = model.add(actors.Scale(7 if {"set", "rewire"} & {*features} else 2), name="gain")
    picky, middle = model.add(Picky(), name="picky"), model.add(INSIDES[inside](), name="middle")
    sink = model.add(actors.Recorder(), name="sink")
    model.chain(*map(model.add, source), picky, middle, gain, sink)
    if "supervise" in features:
        model.connect(picky.output, (spare := model.add(Picky(bad=3), name="spare")).input)
        pt.supervise(spare, "skip")
    if "workers" in features:
        pt.remote(middle)
    return model, sink


class Ear(pt.Listener):
    ports = ("gain.output",)

    def __init__(self):
        self.values = []

    def on_token(self, port, time, microstep, value):
        self.values.append(value)


OPTIONS = {
    "checkpoint": lambda folder: {"checkpoint": folder / "saved"},
    "replay": lambda folder: {"record_inputs": folder / "inputs"},
    "set": lambda _: {},
    "rewire": lambda _: {},
    "drain": lambda _: {},
    "step": lambda _: {},
    "supervise": lambda _: {},
    "listen": lambda _: {"listeners": [Ear()]},
    "realtime": lambda _: {"realtime": 500},
    "inspect": lambda _: {"inspect": True},
    "unfused": lambda _: {"fuse": False},
    "workers": lambda _: {},
}


def refusal(top, inside, features):
    """What the error must say, or None if the combination works."""
    changes = {"set", "rewire"} & features
    reasons = {
        "Leave out the checkpoints": {"checkpoint", "replay"} <= features,
        "PN": "workers" in features and top != "PN",
        "on workers cannot be": "workers" in features and (changes or "replay" in features),
        "recorded or replayed": "replay" in features and changes,
        "add, remove or rewire": {"checkpoint", "rewire"} <= features,
        "takes no changes": changes and top in ("DT", "DDE"),
        "CSP": "rewire" in features and top == "CSP",
    }
    return "|".join(reason for reason, applies in reasons.items() if applies) or None


async def play(model, features, options, cut_short):
    async with pt.start(model, until=UNTIL, seed=1, paused=True, **options) as run:
        await run.pause()
        if cut_short is not None and "set" in features:
            async with run.change() as change:
                change.set("gain", factor=2)
        if cut_short is not None and "rewire" in features:
            async with run.change() as change:
                change.replace("gain", actors.Scale(2))
        for _ in range(7 if cut_short or {"step", "drain"} & features else 0):
            await run.step()
        if cut_short:
            return None
        if "drain" in features:
            run.stop(drain=True, timeout=20)
        else:
            run.resume()
        return await run.wait()


async def outcome(top, inside, features, folder):
    def options():
        return {k: v for name in features for k, v in OPTIONS[name](folder).items()}

    resumes = "checkpoint" in features
    model, sink = build(top, inside, features)
    result = await play(model, features, given := options(), cut_short=resumes)
    heard = [ear.values for ear in given.get("listeners", ())]
    if resumes:
        model, sink = build(top, inside, features)
        result = await play(model, features, given := options(), cut_short=None)
        heard = [heard[0] + ear.values for ear in given.get("listeners", ())]
    assert all(values == sink.values for values in heard)
    if "drain" in features and not resumes and inside != "CT":
        assert len(sink.values) == result.snapshot.tasks["picky"].firings or top == "CT"
    if "replay" in features:
        model, again = build(top, inside, features)
        async with pt.start(model, replay=folder / "inputs") as run:
            await run.wait()
        assert again.events == sink.events
    return sink


async def check(top, inside, features, folder):
    features = set(features)
    folder.mkdir()
    with anyio.fail_after(15):
        if reason := refusal(top, inside, features):
            with pytest.raises(pt.ModelError, match=reason):
                await outcome(top, inside, features, folder)
            return
        plain = await outcome(top, inside, set(), folder)
        sink = await outcome(top, inside, features, folder)
    count = None
    if "drain" in features:  # a plant goes on from the last input that it was given
        count = 1 if inside == "CT" else len(sink.values)
    assert len(plain.values) > 3
    assert sink.values[:count] == pytest.approx(plain.values[:count], rel=1e-9)
    assert sink.times[:count] == plain.times[:count]


PAIRS = list(itertools.combinations(OPTIONS, 2))
NAMED = [
    ("DE", "modes", ("checkpoint",)),
    ("CT", "modes", ("checkpoint", "set")),
    ("PN", "modes", ("checkpoint", "set")),
    ("CSP", "flat", ("replay",)),
    ("DE", "CSP", ("replay",)),
    ("DE", "CT", ("realtime",)),
    ("PN", "CT", ("realtime", "checkpoint")),
    ("PN", "DE", ("workers", "inspect")),
    ("PN", "DDF", ("workers", "checkpoint")),
    ("DDF", "modes", ("checkpoint", "set")),
    ("DDF", "CT", ("replay", "realtime")),
    ("DDF", "PN", ("rewire", "drain")),
    ("DDF", "flat", ("supervise", "inspect")),
    ("PN", "modes", ("workers", "checkpoint")),
]
# Each pair on one model. The stride has no factor in common with the number of models.
SPREAD = [(*MODELS[11 * n % len(MODELS)], pair) for n, pair in enumerate(PAIRS)]
BACKENDS = ("asyncio", "trio")
CASES = [(*case, backend) for case in NAMED for backend in BACKENDS]
CASES += [(*case, BACKENDS[n % 2]) for n, case in enumerate(SPREAD)]
if EVERYTHING:
    CASES = [(*m, pair, backend) for m in MODELS for pair in PAIRS for backend in BACKENDS]


@pytest.mark.parametrize(
    ("top", "inside", "features", "loop"),
    CASES,
    ids=lambda value: value if isinstance(value, str) else "+".join(value),
)
def test_features_work_together_or_are_refused(top, inside, features, loop, tmp_path, request):
    if "workers" in features:
        request.getfixturevalue("threads")
    anyio.run(check, top, inside, features, tmp_path / "run", backend=loop)


def numeric():
    """Runs as blocks."""
    return [actors.Ramp(0.5), actors.Scale(1.5), actors.FIR([0.5, 0.25])]


def drawing():
    """Runs as straight-line code."""
    return [actors.Ramp(), actors.Map(lambda n: n + pt.rng().random()), actors.Accumulator()]


@pytest.mark.parametrize("stages", [numeric, drawing])
@pytest.mark.parametrize("top", ["PN", "SDF", "SR"])
async def test_a_checkpoint_of_fused_code_resumes_fused_or_not(top, stages, tmp_path):
    async def go(**options):
        model = pt.Composite("model", director=getattr(pt, top)())
        model.chain(*map(model.add, stages()), sink := model.add(actors.Recorder()))
        async with pt.start(model, iterations=1500, seed=1, **options) as run:
            await run.wait()
        return sink.values, run

    expected, _ = await go(fuse=False)
    saving = pt.Checkpoints(tmp_path, every=0.001, keep=999)
    values, run = await go(checkpoint=saving)
    assert values == expected
    assert any(task.fused for task in run.snapshot().tasks.values())
    saved = sorted(tmp_path.glob("*.checkpoint"))
    for number, path in enumerate(saved[len(saved) // 2 :][:2]):
        (folder := tmp_path / path.stem).mkdir()
        path.rename(folder / path.name)
        assert (await go(checkpoint=folder, fuse=not number))[0] == values
