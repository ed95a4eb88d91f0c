"""Each model of computation inside each, with values and times."""

import itertools

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.sdf.graphs import Resample, box, line

FAR = 1000  # an inner `until` keeps a composite from being absorbed by its own kind
PATIENCE = 60  # seconds, after which a run is taken never to end
KINDS = ["PN", "SDF", "SR", "DE", "CT", "modal"]
DIRECTORS = {
    "PN": pt.PN(),
    "SDF": pt.SDF(),
    "SDF with a period": pt.SDF(period=1),
    "SR": pt.SR(),
    "SR with a period": pt.SR(period=1),
    "DE": pt.DE(),
    "CT": pt.CT(),
}
OUTERS = [*DIRECTORS, "modal"]


class Total(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    total: float = 0

    def fire(self):
        if self.input.present:
            self.output.set(self.total + self.input.value)

    def postfire(self):
        self.total += sum(self.input.values)


class Sample(pt.Actor):
    input = pt.Input()
    trigger = pt.Input()
    output = pt.Output()

    def fire(self):
        if self.trigger.present:
            self.output.set(round(self.input.value, 6))


@pt.process
async def slow_total(input: pt.Input, output: pt.Output):
    total = 0
    async for token in input:
        total += token
        await pt.sleep(1)
        await output.send(total)


def machine(refinement):
    made = pt.Modal("machine")
    if hasattr(refinement, "input"):
        made.add_input("input")
    made.add_output("output")
    made.state("only", refinement)
    return made


def plant(**settings):
    """The integral of the held input, sampled at each input."""
    made = pt.Composite("box", pt.CT(max_step=0.5, **settings))
    hold, integrator, sample = map(
        made.add, (actors.ZeroOrderHold(), actors.Integrator(), Sample())
    )
    made.connect(made.add_input("input"), hold.input)
    made.chain(hold, integrator, sample)
    made.connect(made.input, sample.trigger)
    made.connect(sample.output, made.add_output("output"))
    return made


def toggle():
    """Adds up the odd tokens and negates the even ones."""
    made = pt.Modal("box")
    token = made.add_input("input")
    made.add_output("output")
    adding, negating = made.state("adding", Total()), made.state("negating", actors.Scale(-1))
    adding.to(negating, token)
    negating.to(adding, token, history=True)
    return made


# Each with its output for the tokens 1, 2, 3 and 4 at the times 0, 1, 2 and 3.
INNERS = {
    "PN": (lambda: box(pt.PN(until=FAR), slow_total()), [(1, 1), (2, 3), (3, 6), (4, 10)]),
    "SDF": (lambda: box(pt.SDF(until=FAR), Resample(2, 1), Total()), [(1, 3), (3, 10)]),
    "SR": (
        lambda: box(pt.SR(until=FAR), Total(), actors.Filter(lambda x: x != 3)),
        [(0, 1), (2, 6), (3, 10)],
    ),
    "DE": (
        lambda: box(pt.DE(until=FAR), Total(), actors.TimeDelay(1)),
        [(1, 1), (2, 3), (3, 6), (4, 10)],
    ),
    "CT": (plant, [(0, 0), (1, 1), (2, 3), (3, 6)]),
    "modal": (toggle, [(0, 1), (1, -2), (2, 4), (3, -4)]),
}
for periodic in (pt.SDF, pt.SR):
    INNERS[f"{periodic.__name__} with a period"] = (
        lambda periodic=periodic: box(periodic(period=2), Total()),
        [(0, 1), (2, 3), (4, 6), (6, 10)],
    )


def wrap(kind, inner):
    return machine(inner) if kind == "modal" else box(getattr(pt, kind)(until=FAR), inner)


def under(outer, *stages):
    """A machine has no clock of its own, so it is run under DE."""
    if outer == "modal":
        return line(pt.DE(), *stages[:-1], machine(stages[-1]))
    return line(DIRECTORS[outer], *stages)


def counter():
    """1, 2, 3 and 4, a second apart."""
    return actors.Clock(1, limit=4), Total()


def trace(sink):
    return list(zip(sink.times, sink.values, strict=True))


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("outer", OUTERS)
def test_timed_tokens_pass_through_each_pair(backend, outer, inner):
    build, expected = INNERS[inner]
    model, sink = under(outer, *counter(), build())
    pt.run(model, until=7, backend=backend)
    assert trace(sink) == expected


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("outer", OUTERS)
async def test_a_finite_stream_ends_each_pair_with_nothing_lost(outer, inner):
    build, expected = INNERS[inner]
    if inner == "CT":  # an integrator would go on for ever
        build = lambda: box(pt.CT(max_step=1), Total(), actors.TimeDelay(1))  # noqa: E731
        expected = INNERS["DE"][1]
    model, sink = under(outer, actors.Iterate([1, 2, 3, 4]), build())
    assert await ending(model) == "finished"
    assert sink.values == [value for _, value in expected]


async def ending(model, **settings):
    async with pt.start(model, **settings) as run:
        with anyio.fail_after(PATIENCE):
            return (await run.wait()).reason


def source_of_kind(kind):
    """A composite without inputs that gives 1, 2 and 3 at the times 0, 1 and 2."""
    if kind == "modal":
        return machine(source_of_kind("DE"))
    if kind in ("SDF", "SR"):
        return box(getattr(pt, kind)(period=1), actors.Ramp(1, limit=3))
    settings = {"max_step": 1} if kind == "CT" else {}
    return box(getattr(pt, kind)(until=FAR, **settings), actors.Clock(1, limit=3), Total())


@pytest.mark.parametrize("inner", KINDS)
@pytest.mark.parametrize("outer", OUTERS)
async def test_a_timed_source_of_each_kind_drives_and_ends_each_kind(outer, inner):
    model, sink = under(outer, source_of_kind(inner))
    assert await ending(model) == "finished"
    assert trace(sink) == [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize("inner", ["PN", "SDF", "SR", "DE", "modal"])
@pytest.mark.parametrize("outer", ["PN", "SDF", "SR", "SDF with a period", "SR with a period"])
async def test_an_untimed_inner_source_is_drained(outer, inner):
    items = actors.Iterate([1, 2, 3])
    model, sink = under(outer, wrap(inner, items))
    if inner == "DE" and "period" in outer:  # to DE they are three events at time 0
        with pytest.raises(pt.ModelError, match="more events than 'm' has ticks"):
            await ending(model)
        return
    assert await ending(model) == "finished"
    assert sink.values == [1, 2, 3]


@pytest.mark.parametrize(("middle", "inner"), list(itertools.product(KINDS, KINDS)))
@pytest.mark.parametrize("outer", ["PN", "SR with a period", "CT"])
def test_three_levels(backend, outer, middle, inner):
    build, expected = INNERS[inner]
    model, sink = under(outer, *counter(), wrap(middle, build()))
    pt.run(model, until=5, backend=backend)
    assert trace(sink) == expected


@pytest.mark.parametrize("controller", ["SDF", "SR"])
def test_a_sampled_controller_closes_a_continuous_loop(backend, controller):
    model = pt.Composite("m", pt.CT())
    control = box(getattr(pt, controller)(period=1), actors.Scale(-0.5))
    state, sink = model.add(actors.Integrator(8.0)), model.add(actors.Recorder())
    model.chain(state, model.add(control), model.add(actors.ZeroOrderHold()), state)
    model.chain(control, sink)
    pt.run(model, until=3, backend=backend)
    assert sink.times == [0, 1, 2, 3]
    assert sink.values == pytest.approx([-4, -2, -1, -0.5])


@pytest.mark.parametrize("kind", ["SDF", "SR", "CT", "modal"])
def test_a_solver_sees_through_an_untimed_composite(backend, kind):
    model = pt.Composite("m", pt.CT())
    state = model.add(actors.Integrator(1.0))
    model.chain(state, model.add(wrap(kind, actors.Scale(-1))), state)
    model.chain(state, sink := model.add(actors.Recorder()))
    pt.run(model, until=1, backend=backend)
    assert sink.values[-1] == pytest.approx(0.36787944, abs=1e-5)


def test_a_periodic_composite_holds_back_an_endless_writer_under_pn(backend):
    stages = [box(pt.SDF(period=1), Total(), name="a"), box(pt.SR(period=1), Total(), name="b")]
    model, sink = line(pt.PN(), actors.Ramp(1), *stages)
    pt.run(model, until=2, backend=backend)
    assert trace(sink) == [(0, 1), (1, 4), (2, 10)]


@pytest.mark.parametrize("outer", ["SR with a period", "DE", "CT", "modal"])
def test_an_inner_network_runs_until_it_is_quiet(backend, outer):
    @pt.process
    async def halve(input: pt.Input, back: pt.Input, forth: pt.Output, output: pt.Output):
        async for token in input:
            for _ in range(20):
                await forth.send(token)
                token = await back.receive()
            await output.send(token)

    inner = box(pt.PN(), loop := halve())
    inner.connect(loop.forth, inner.add(double := actors.Scale(2)).input)
    inner.connect(double.output, loop.back)
    model, sink = under(outer, *counter(), inner)
    pt.run(model, until=1, backend=backend)
    assert trace(sink) == [(0, 2**20), (1, 2**21)]


@pytest.mark.parametrize("outer", ["SDF", "SR", "DE", "CT"])
@pytest.mark.parametrize("read", [False, True])
def test_an_inner_network_that_never_goes_quiet_is_refused(backend, outer, read):
    model = pt.Composite("m", DIRECTORS[outer])
    model.add(box(pt.PN(max_burst=1000), actors.Ramp(), *[actors.Discard()][:read]))
    if not read:
        model["box"].add(actors.Const(0), name="idle")
    with pytest.raises(pt.ZenoError, match=r"'box' never goes quiet.*box\.(ramp|idle)"):
        pt.run(model, backend=backend)


@pytest.mark.parametrize("inner", KINDS[:-1])
@pytest.mark.parametrize("outer", ["PN", "SDF", "SR with a period", "DE"])
def test_an_inner_level_has_its_own_start_and_end(backend, outer, inner):
    director = getattr(pt, inner)(start=10, until=12)
    model, sink = under(outer, *counter(), box(director, actors.Map(lambda _: pt.now())))
    pt.run(model, until=5, backend=backend)
    assert trace(sink) == [(0, 10), (1, 11), (2, 12)]


@pytest.mark.parametrize("inner", ["PN", "SDF", "SR", "DE"])
@pytest.mark.parametrize("outer", ["PN", "SDF", "SR with a period", "DE"])
def test_inner_iterations_end_only_the_inner_level(backend, outer, inner):
    clock, total = counter()
    model, sink = under(outer, clock, total, box(getattr(pt, inner)(iterations=2), Total()))
    model.chain(total, direct := model.add(actors.Recorder()))
    pt.run(model, until=5, backend=backend)
    assert (trace(sink), direct.values) == ([(0, 1), (1, 3)], [1, 2, 3, 4])


class Witness(actors.Scale):
    def wrapup(self):
        self.factor += 1


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(KINDS, KINDS)))
def test_a_failure_names_the_inner_actor_and_everything_is_wrapped_up(backend, outer, inner):
    before, faulty = Witness(1), actors.Map(lambda x: 1 / (x - 3))
    model, sink = under(outer, *counter(), before, wrap(inner, faulty))
    with pytest.raises(pt.ActorError) as failure:
        pt.run(model, until=5, backend=backend)
    assert (failure.value.actor, failure.value.time) == (faulty.full_name, 2)
    assert isinstance(failure.value.__cause__, ZeroDivisionError)
    assert (sink.values, before.factor) == ([-0.5, -1], 2)


@pytest.mark.parametrize("inner", KINDS)
@pytest.mark.parametrize("outer", KINDS)
async def test_stopping_unwinds_an_inner_process_once(outer, inner):
    waiting, unwound = anyio.Event(), []

    @pt.process
    async def stuck(input: pt.Input, output: pt.Output):
        try:
            await input.receive()
            waiting.set()
            await anyio.sleep_forever()
        finally:
            unwound.append(True)

    model, _ = under(outer, *counter(), wrap(inner, stuck()))
    async with pt.start(model) as run:
        await waiting.wait()
        run.stop()
        assert (await run.wait()).reason == "stopped"
    assert unwound == [True]


@pytest.mark.parametrize("inner", ["PN", "SDF"])
@pytest.mark.parametrize("outer", ["SDF", "SR", "DE"])
def test_a_delay_inside_a_dataflow_composite_does_not_break_a_loop(outer, inner):
    add = actors.Add()
    model, _ = under(outer, *counter(), add)
    model.chain(add, model.add(box(getattr(pt, inner)(until=FAR), actors.Delay(0))), add)
    with pytest.raises(pt.ModelError, match=r"-> box\.input"):
        pt.check(model)


@pytest.mark.parametrize("inner", KINDS)
def test_each_kind_under_a_machine_at_the_top(backend, inner):
    (build, expected), sink, model = INNERS[inner], actors.Recorder(), pt.Modal("m")
    director = pt.DE() if inner == "modal" else getattr(pt, inner)()
    model.state("only", box(director, *counter(), build(), sink))
    pt.run(model, until=5, backend=backend)
    assert trace(sink) == expected
