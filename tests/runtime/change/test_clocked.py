import itertools
import math
import random

import pytest

import ptasync as pt
from ptasync import actors


class Editor(pt.Actor):
    """Makes a change once it has seen `after` tokens."""

    input = pt.Input()
    edit: object
    after: int = 3
    change = None

    def postfire(self):
        self.after -= self.input.present
        if self.input.present and not self.after:
            with pt.change() as self.change:
                self.edit(self.change)


@pt.process(inline=True)
async def total(input: pt.Input, output: pt.Output):
    so_far = 0
    async for token in input:
        so_far += token
        await output.send(so_far)


@pt.process(inline=True)
async def relay(input: pt.Input, output: pt.Output):
    async for token in input:
        await output.send(token)


def boxed(director, actor, name="box"):
    box = pt.Composite(name, director=director)
    inner = box.add(actor, name="inner")
    box.connect(box.add_input("input"), inner.input)
    box.connect(inner.output, box.add_output("output"))
    return box


def run(director, middle, edit, backend):
    """Send 1 to 6 through `middle`, and make a change after the third."""
    model = pt.Composite("m", director=director)
    ramp = model.add(actors.Ramp(1, limit=6), name="ramp")
    if isinstance(director, pt.DE | pt.CT):
        model.connect(model.add(actors.Clock(1, limit=6)).output, ramp.trigger)
    sink, editor = model.add(actors.Recorder(), name="sink"), model.add(Editor(edit))
    model.chain(ramp, model.add(middle, name="mid"), sink)
    model.chain(ramp, editor)
    pt.run(model, backend=backend)
    return sink.values, editor.change


OUTER = [pt.SDF(), pt.SR(), pt.DE(), pt.CT(until=10)]
INNER = [None, pt.PN(), pt.SDF(), pt.SR(), pt.DE(), pt.CT()]


def kind(director):
    return type(director).__name__


@pytest.mark.parametrize("inner", INNER, ids=kind)
@pytest.mark.parametrize("outer", OUTER, ids=kind)
def test_an_actor_is_put_behind_a_process_that_keeps_its_state(outer, inner, backend):
    def edit(change):
        new = change.add(actors.Scale(10), to="mid")
        change.chain("mid.inner", new)
        change.connect(new.output, "mid.output")

    values, change = run(outer, boxed(inner, total()), edit, backend)
    assert change.error is None and values == [1, 3, 6, 100, 150, 210]


@pytest.mark.parametrize("inner", INNER, ids=kind)
@pytest.mark.parametrize("outer", OUTER, ids=kind)
def test_a_composite_is_replaced(outer, inner):
    def edit(change):
        change.replace("mid", boxed(inner, total()))

    values, change = run(outer, boxed(inner, actors.Scale(2)), edit, "asyncio")
    assert change.error is None and values == [2, 4, 6, 4, 9, 15]


@pytest.mark.parametrize("outer", OUTER, ids=kind)
def test_what_preinitialize_derives_follows_a_setting(outer, backend):
    values, _ = run(outer, actors.FIR([1, 0]), lambda c: c.set("mid", taps=[1, 1]), backend)
    assert values == [1, 2, 3, 7, 9, 11]


def test_a_new_rate_gives_a_new_schedule_at_every_level(backend):
    inner = boxed(pt.SDF(), actors.Repeat(1))
    values, _ = run(pt.SDF(), inner, lambda c: c.set("mid.inner", count=2), backend)
    assert values == [1, 2, 3, 4, 4, 5, 5, 6, 6]


def loop(change):
    add = change.add(actors.Apply(lambda a, b: a + b))
    change.connect("ramp.output", add.a)
    change.connect(add.output, add.b)
    change.connect(add.output, "mid.input")


def unbalance(change):
    add, twice = change.add(actors.Apply(lambda a, b: a + b)), change.add(actors.Repeat(2))
    change.chain("ramp", twice)
    change.connect(twice.output, add.a)
    change.connect("ramp.output", add.b)


@pytest.mark.parametrize(
    ("director", "edit", "reason"),
    [
        (pt.SR(), loop, "causality loop"),
        (pt.DE(), loop, "causality loop"),
        (pt.SDF(), loop, "too few initial tokens"),
        (pt.SDF(), unbalance, "inconsistent rates"),
        (pt.DE(), lambda c: c.set("clock", period=-1), "period"),
        (pt.DE(), lambda c: c.set("clock", offset=1), "only in initialize"),
        (pt.DE(), lambda c: c.set("mid", x=1), "no parameter"),
    ],
)
def test_a_refused_change_is_logged_and_the_model_runs_on(director, edit, reason, backend, caplog):
    values, change = run(director, total(), edit, backend)
    assert values == [1, 3, 6, 10, 15, 21]
    assert reason in str(change.error) and reason in caplog.text


def test_pending_events_are_kept_or_refuse_the_change(backend):
    values, change = run(pt.DE(), actors.TimeDelay(2.5), lambda c: c.set("mid", delay=9), backend)
    assert change.made and values == [1, 2, 3, 4, 5, 6]
    replace = lambda c: c.replace("mid", actors.Scale(1))  # noqa: E731
    values, change = run(pt.DE(), actors.TimeDelay(2.5), replace, backend)
    assert "events pending" in str(change.error) and values == [1, 2, 3, 4, 5, 6]


def test_tokens_that_wait_for_a_process_follow_it(backend):
    @pt.process(inline=True)
    async def asleep(input: pt.Input, output: pt.Output):
        await pt.sleep(100)

    values, _ = run(pt.DE(), asleep(), lambda c: c.replace("mid", total(), discard=True), backend)
    assert values == [1, 3, 6, 10, 15, 21]


@pytest.mark.parametrize("nested", [False, True])
def test_a_solver_goes_on_with_the_new_equations(nested, backend):
    plant = pt.Composite("plant", director=pt.CT(rtol=1e-9))
    x, gain = plant.add(actors.Integrator(1.0), name="x"), plant.add(actors.Scale(-1), name="gain")
    plant.chain(x, gain, x)
    model = pt.Composite("m", director=pt.DE()) if nested else plant
    area = actors.Integrator(0.0)

    def edit(change):
        change.set(gain, factor=-2)
        change.chain(x, change.add(area, to=plant))

    if nested:
        model.add(plant)
    model.chain(model.add(actors.SingleEvent(1.0)), model.add(Editor(edit, after=1)))
    pt.run(model, until=2, backend=backend)
    assert x.state == pytest.approx(math.exp(-3), rel=1e-5)
    assert area.state == pytest.approx((math.exp(-1) - math.exp(-3)) / 2, rel=1e-5)


def test_a_modal_model_is_fixed_but_its_refinements_are_not(backend):
    def machine():
        modal = pt.Modal("modal")
        modal.add_input("input"), modal.add_output("output")
        modal.state("on", boxed(pt.SR(), actors.Scale(1)))
        return modal

    values, change = run(pt.SR(), machine(), lambda c: c.remove("mid.on"), backend)
    assert "modal model" in str(change.error) and values == [1, 2, 3, 4, 5, 6]
    values, _ = run(pt.SR(), machine(), lambda c: c.replace("mid.on.inner", total()), backend)
    assert values == [1, 2, 3, 4, 9, 15]


@pytest.mark.parametrize("director", [pt.PN(), pt.SDF(), pt.SR(), pt.DE()], ids=kind)
def test_a_process_waits_for_its_change_and_hears_a_refusal(director, backend):
    sink = actors.Recorder()

    @pt.process
    async def grower(output: pt.Output):
        with pytest.raises(pt.ModelError, match="not connected"):
            async with pt.change() as change:
                change.add(actors.Scale(2))
        async with pt.change() as change:
            change.connect(output, change.add(sink).input)
        await output.send("hello")

    model = pt.Composite("m", director=director)
    model.add(grower())
    pt.run(model, backend=backend)
    assert sink.values == ["hello"]


async def test_the_host_adds_a_clock_to_a_paused_run():
    model = pt.Composite("m", director=pt.DE())
    slow = model.add(actors.Recorder())
    model.chain(model.add(actors.Clock(10)), slow)
    async with pt.start(model, until=12, paused=True) as run:
        await run.step()
        async with run.change() as change:
            fast = change.add(actors.Recorder())
            change.chain(change.add(actors.Clock(4, offset=1)), fast)
        assert run.paused
        run.resume()
        await run.wait()
    assert (slow.times, fast.times) == ([0, 10], [1, 5, 9])


@pytest.mark.parametrize("inner", INNER[1:], ids=kind)
async def test_the_host_changes_a_level_inside_a_process_network(inner):
    model = pt.Composite("m", director=pt.PN())
    inlet, outlet = model.add(pt.io.Inlet()), model.add(pt.io.Outlet())
    box = boxed(pt.SDF(), boxed(inner, actors.Scale(2)))
    model.chain(inlet, model.add(box), outlet)
    async with pt.start(model) as run:
        await inlet.send(1)
        assert await outlet.receive() == 2
        async with run.change() as change:
            change.replace("box.inner.inner", actors.Scale(3))
        await inlet.send(1)
        assert await outlet.receive() == 3


@pytest.mark.parametrize("outer", [pt.PN(capacity=2), pt.SDF(), pt.SR(), pt.DE()], ids=kind)
async def test_random_changes_to_a_busy_model_lose_no_token(outer):
    rng, inners = random.Random(2), INNER[:-1]

    def plain():
        return rng.choice([actors.Scale(1), relay(), boxed(rng.choice(inners), actors.Scale(1))])

    model = pt.Composite("m", director=outer)
    box, sink = boxed(rng.choice(inners[1:]), plain()), model.add(actors.Recorder())
    source = model.add(actors.Iterate(itertools.count()))
    model.chain(source, model.add(plain(), name="a"), model.add(box), sink)
    async with pt.start(model, paused=True) as run:
        for _ in range(20):
            for _ in range(rng.randrange(3)):
                await run.step()
            async with run.change() as change:
                change.replace(rng.choice(["a", "box.inner"]), plain())
    assert len(sink.values) > 3 and sink.values == list(range(len(sink.values)))


def test_a_setting_keeps_the_state_of_library_actors(backend):
    values, change = run(pt.SDF(), actors.Scale(1), lambda c: c.set("sink", limit=5), backend)
    assert change.made and values == [2, 3, 4, 5, 6]
    longer = lambda c: c.set("mid", numerator=[1, 1, 1])  # noqa: E731
    values, _ = run(pt.SDF(), actors.IIR([1], [1]), longer, backend)
    assert values == [1, 2, 3, 4, 9, 15]
