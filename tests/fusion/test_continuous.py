"""Continuous models give the same bits, and the same counts, whether or not they are fused."""

import math
import os
import random

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.fusion import continuous, fitness
from ptasync.fusion.continuous.trials import CompiledTrials
from ptasync.runtime.options import Options
from ptasync.runtime.starting import elaborate
from tests.directors.ct.models import block, falling, pipeline, record

SEEDS = 200 if os.environ.get("PTASYNC_SOAK") else 15
DIRECTORS = [
    pt.CT("RK45", 1e-5, 1e-7),
    pt.CT("RK45", 1e-7, 1e-9),
    pt.CT("RK23", 1e-3, 1e-5),
    pt.CT("RK4", max_step=0.03),
    pt.CT("Euler", max_step=0.03),
    pt.CT("Trapezoidal", max_step=0.2),
]


@pytest.fixture(autouse=True)
def short_warm_up(monkeypatch):
    monkeypatch.setattr(fitness, "WARM_UP", 3)


class Clip(pt.Actor):
    input = pt.Input[float]()
    output = pt.Output[float]()

    def fire(self):
        self.output.set(max(-1, min(1, self.input.value)))


class Sometimes(pt.Actor):
    output = pt.Output[float]()

    def fire(self):
        if 0.5 < pt.now() < 1:
            self.output.set(pt.now() - 0.5)


def outcome(build, fuse, backend="asyncio", until=2):
    model, recorders = build()
    snapshot = pt.run(model, until=until, fuse=fuse, backend=backend).snapshot
    firings = {name: task.firings for name, task in snapshot.tasks.items()}
    sent = [channel.sent for channel in snapshot.channels]
    traces = [[(*tag, np.asarray(v).tobytes()) for *tag, v in r.events] for r in recorders]
    return traces, firings, sent


def assert_same(build, **options):
    fused = outcome(build, True, **options)
    assert fused == outcome(build, False, **options)
    assert any(fused[0])


def relay(rng):
    machine = pt.Modal("relay")
    given, output = machine.add_input("input"), machine.add_output("output")
    lag = block("up", pt.CT(), actors.Map(math.cos), actors.Integrator())
    up, down = machine.state("up", lag), machine.state("down", actors.Scale(-1.5))
    level, history = rng.uniform(0.1, 0.4), rng.random() < 0.5
    up.to(down, when=lambda: output.value > level and pt.now() % 0.7 < 0.35)
    down.to(up, when=lambda: given.present and pt.now() % 0.7 > 0.4, history=history)
    return machine


def random_model(seed):
    rng = random.Random(seed)
    model = pt.Composite("model", rng.choice(DIRECTORS))
    add, connect = model.add, model.connect
    states = [add(actors.Integrator(rng.uniform(-1, 1))) for _ in range(rng.randint(1, 3))]
    signals = [state.output for state in states]

    def fed(actor, *ports):
        for port in ports or [actor.input]:
            connect(rng.choice(signals), port)
        return actor

    def held():
        sampler, hold = fed(add(actors.PeriodicSampler(0.45))), add(actors.ZeroOrderHold())
        model.chain(sampler, hold)
        return hold

    def gappy():
        total = fed(add(actors.Add()))
        connect(add(Sometimes()).output, total.input)
        return total

    plain = [
        lambda: fed(add(actors.Scale(rng.uniform(-1, 1)))),
        lambda: add(actors.Const(rng.randint(-1, 1))),
        lambda: fed(total := add(actors.Add()), total.input, total.minus),
        lambda: fed(add(actors.Map(math.sin))),
    ]
    own = [
        lambda: fed(add(Clip())),
        lambda: add(actors.Sinusoid(frequency=0.7)),
        lambda: fed(add(actors.ODE(lambda t, x, u: math.cos(t) - x + u))),
        held,
        gappy,
    ]
    rare = [
        lambda: fed(add(actors.TransferFunction([1], [1, 1, 2]))),
        lambda: fed(
            add(relay(rng), f"relay{len(signals)}"), model[f"relay{len(signals)}"]["input"]
        ),
    ]
    for _ in range(rng.randint(2, 5)):
        made = rng.choice([plain, plain + own, plain + own + 2 * rare][seed % 3])()
        signals.append(made["output"] if isinstance(made, pt.Modal) else made.output)
    for state in states:
        connect(rng.choice(signals[len(states) :]), state.input)
    if rng.random() < 0.2:
        connect(add(actors.Clock(0.8)).output, states[0].impulse)
    if rng.random() < 0.2:
        signals.append(fed(add(actors.LevelCrossing(0.2))).output)
    return model, [
        record(model, port) for port in signals if rng.random() < 0.7 or port is signals[0]
    ]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_models_give_the_same_traces(seed):
    assert_same(lambda: random_model(seed), backend=["asyncio", "trio"][seed % 2])


def ball(director):
    flight = pt.Composite("flight", pt.CT())
    speed, position = falling(flight)
    flight.connect(position.output, flight.add_output("height"))
    machine = pt.Modal("ball")
    height, impact = machine.add_output("height"), machine.add_output("impact")
    flying = machine.state("flying", flight)
    flying.to(
        flying,
        when=lambda: height.value <= 0 and speed.state < 0,
        emit={impact: lambda: speed.state},
        assign={"flying.position.state": 0.0, "flying.speed.state": lambda: -0.9 * speed.state},
    )
    model = pt.Composite("model", director)
    model.add(machine)
    return model, [record(model, height), record(model, impact)]


@pytest.mark.parametrize("director", [pt.CT(), pt.CT("RK23"), pt.DE()], ids=["RK45", "RK23", "DE"])
def test_a_ball_bounces_alike(director):
    assert_same(lambda: ball(director), until=2.1)
    assert len(outcome(lambda: ball(director), True, until=2.1)[0][1]) == 3


@pytest.mark.parametrize("size", [3, 40])
def test_states_that_are_arrays_give_the_same_traces(size):
    def build():
        state = actors.Integrator(np.linspace(0, 1, size))
        model, recorder = pipeline(pt.CT(), state, actors.Map(np.cos), gain := actors.Scale(-2))
        model.connect(gain.output, state.input)
        return model, [recorder]

    assert_same(build)


def decay(*stages, director=None):
    model = pt.Composite("model", director or pt.CT(max_step=0.01))
    state = model.add(actors.Integrator(1.0), "x")
    model.chain(state, model.add(actors.Scale(-1), "gain"), *map(model.add, stages), state)
    return model, [record(model, state.output)]


def test_a_formula_and_a_users_actor_fail_under_their_own_names():
    class Brittle(Clip):
        def fire(self):
            self.output.set(self.input.value / (pt.now() < 1))

    for fuse in (True, False):
        with pytest.raises(pt.ActorError, match=r"'brittle' failed at time 1\.0") as caught:
            pt.run(decay(Brittle())[0], until=2, fuse=fuse)
        assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("fuse", [True, False])
def test_a_trial_that_fails_is_tried_again_with_a_shorter_step(fuse):
    failures = []

    def root(x):
        failures.extend([x] if x < 0 else [])
        return math.sqrt(x) ** 2

    model = pt.Composite("model", pt.CT(max_step=50, atol=1e-3))
    state = model.add(actors.Integrator(1.0))
    model.chain(state, model.add(actors.Map(root)), model.add(actors.Scale(-1)), state)
    recorder = record(model, state.output)
    pt.run(model, until=30, fuse=fuse)
    assert failures and recorder.times[-1] == 30 and 0 <= recorder.values[-1] < 1e-3


def test_few_trials_are_left_to_the_director(monkeypatch):
    made, learn = [], CompiledTrials.learn
    monkeypatch.setattr(CompiledTrials, "learn", lambda trials: made.append(1) or learn(trials))
    for model, _ in (decay(Clip()), ball(pt.CT())):
        made.clear()
        pt.run(model, until=2)
        assert 0 < len(made) < 10


def test_an_iteration_limit_is_kept():
    model, (recorder,) = decay()
    pt.run(model, until=2, iterations=77)
    assert len(recorder.values) == 77


def test_the_description_says_what_is_fused_and_why_not():
    async def slowly(x):
        return x

    def lines(model):
        return "\n".join(
            continuous.describe(elaborate(model, Options(fuse=False)).engine.outside.top)
        )

    assert "trials: x, gain" in lines(decay()[0])
    assert "flying.speed" in lines(ball(pt.CT())[0])
    assert "the firing of map awaits" in lines(decay(actors.Map(slowly))[0])
    assert "not RK45" in lines(decay(director=pt.CT("BDF"))[0])


def assigned():
    """An actor sets the state between two steps, with no event to say so."""

    class Kick(pt.Actor):
        input = pt.Input[float]()

        def postfire(self):
            if self.input.value < 0.5:
                model["x"].state = 1.0

    model, _ = decay(director=pt.CT("RK23", max_step=0.05))
    model.chain(model["x"], Kick())
    return model


def with_a_reader_that_finishes():
    model, _ = decay(director=pt.CT(max_step=0.05))
    model.chain(model["x"], actors.Take(17), actors.Recorder())
    return model


def overshooting():
    """Long steps make the derivative NaN, and are tried again."""
    root = actors.Map(lambda x: -(np.sqrt(-x) ** 2))
    return decay(root, actors.Scale(20.0), director=pt.CT(max_step=1, atol=1e-2))[0]


@pytest.mark.parametrize("build", [assigned, with_a_reader_that_finishes, overshooting])
def test_the_tight_loop_takes_the_steps_of_a_run_that_is_paused_at_each(build):
    pt.testing.check_stepping(build, until=2)
    pt.testing.check_fusion(build, until=2)
