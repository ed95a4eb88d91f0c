"""A beginner's mistakes are answered with what to write instead."""

import inspect
import traceback
from dataclasses import field
from fractions import Fraction

import numpy
import pytest

import ptasync as pt
from ptasync import actors
from tests.kernel.models import line, outputs


class Relay(pt.Actor):
    input = pt.Input()
    output = pt.Output()


class Applies(Relay):
    f: object

    def fire(self):
        self.output.set(self.f(self.input))


@pytest.mark.parametrize("director", [pt.PN(), pt.SDF(), pt.SR()], ids=["PN", "SDF", "SR"])
@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.parametrize(
    "use", [bool, lambda x: x == 2, lambda x: x > 1, lambda x: 2 * x, lambda x: numpy.ones(2) * x]
)
def test_a_port_used_as_its_token_says_to_read_it(director, fuse, use):
    model = pt.Composite("m", director)
    model.chain(actors.Const(1), Applies(use), actors.Discard())
    with pytest.raises(pt.ActorError, match=r"input\.value"):
        pt.run(model, iterations=3, fuse=fuse)


@pytest.mark.parametrize(
    "guard", [lambda x, v: x > 1, lambda x, v: not x, lambda x, v: v == 1, lambda x, v: v + 1]
)
def test_a_guard_that_forgets_value_is_told(guard):
    machine = pt.Modal("machine")
    x, v = machine.add_input("input"), machine.variable("v", 0)
    machine.state("a").to(machine.state("b"), when=lambda: guard(x, v))
    model = pt.Composite("m", pt.DE())
    model.chain(actors.Clock(1), machine)
    with pytest.raises(pt.ActorError, match=r"(input|v)\.value"):
        pt.run(model, until=2)


def test_a_process_can_test_and_compare_what_first_returns(backend):
    @pt.process
    async def relay(input: pt.Input, output: pt.Output):
        while port := await pt.first(input, timeout=1):
            await output.send((port == input, await port.receive()))

    assert outputs(backend, actors.Iterate([1]), relay()) == [(True, 1)]


def test_a_list_can_be_extended_with_a_ports_lanes():
    lanes, port = [], Relay().input
    lanes += port
    assert lanes == [port]


class SetsPort(Relay):
    def fire(self):
        self.output.set(self.input)


class Returns(Relay):
    def fire(self):
        return self.input.value + 1


class PlainRun(Relay):
    def run(self):
        pass


class Stores(Relay):
    async def run(self):
        token = self.input.receive()
        await self.output.send(token)


@pt.process
async def forwards(input: pt.Input, output: pt.Output):
    await output.send(input.receive())


@pt.process
async def naps(output: pt.Output):
    pt.sleep(1)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (SetsPort, r"self\.input\.value"),
        (Returns, r"call \.set\(\)"),
        (PlainRun, "async def"),
        (Stores, r"input\.receive\(\) is not awaited"),
        (forwards, r"input\.receive\(\) is not awaited"),
        (naps, r"pt\.sleep\(\) is not awaited"),
    ],
)
def test_a_slip_is_refused_when_the_actor_is_added(make, advice):
    with pytest.raises(pt.ModelError, match=advice):
        pt.Composite("m").add(make())


def test_awaiting_later_or_elsewhere_is_no_slip(backend):
    class Delegates(Relay):
        def run(self):
            return self.loop()

        async def loop(self):
            await self.output.send(await self.input.receive())

    @pt.process
    async def later(input: pt.Input, output: pt.Output):
        token = input.receive()
        token = await token
        await output.send(token)

    assert outputs(backend, actors.Iterate([1]), Delegates(), later()) == [1]


def test_a_computed_result_of_fire_and_an_assigned_value_say_to_set():
    class Computes(Relay):
        def fire(self):
            return abs(self.input.value)

    with pytest.raises(pt.ActorError, match=r"returns nothing: call \.set"):
        pt.run(line(actors.Iterate([1]), Computes())[0], fuse=False)
    with pytest.raises(AttributeError, match=r"output\.set\(value\)"):
        Computes().output.value = 1


@pytest.mark.parametrize(
    "body",
    [
        "outside: float = 20.0",
        "outside = 20.0",
        "inline: bool = True",
        "resumable: int = 3",
        "lowlevel = False",
        "def __init__(self): self.lowlevel = None",
        "def postfire(self): self.lowlevel = 'pump'",
        "def __init__(self): self.outside = 20.0",
        "def lowlevel(self): pass",
    ],
)
def test_a_name_that_every_actor_has_is_refused(body):
    with pytest.raises(pt.ModelError, match="Choose another name"):
        exec(f"class Mine(pt.Actor):\n {body}\npt.Composite('m').add(Mine())", {"pt": pt})


def test_misplaced_arguments_are_put_right():
    class Gain(Relay):
        gain = 2

    with pytest.raises(pt.ParameterError, match="`gain: int = "):
        Gain(gain=3)
    with pytest.raises(pt.ModelError, match="the name comes first"):
        pt.Composite(pt.PN())
    with pytest.raises(pt.ModelError, match=r"add\(actor, name='x'\)"):
        pt.Composite("m").add("x", actors.Discard())
    with pytest.raises(AttributeError, match=r"pt\.run\(model\)"):
        pt.Composite("m").run()
    with pytest.raises(pt.ModelError, match="before the model's start"):
        pt.run(line(actors.Iterate([1]))[0], until=-1)


async def test_start_and_run_say_how_they_are_used():
    model, sink = line(actors.Iterate([1]))
    with pytest.raises(TypeError, match=r"async with pt\.start"):
        await pt.start(model)
    with pytest.raises(TypeError, match=r"async with pt\.start"), pt.start(model):
        pass
    with pytest.raises(TypeError, match=r"async with pt\.start"):
        await pt.run(model)
    with pytest.warns(RuntimeWarning, match="alone runs nothing"):
        pt.start(model)
    assert sink.values == []


def test_a_traceback_has_the_users_frames_and_few_others(backend):
    with pytest.raises(pt.ActorError) as caught:
        outputs(backend, actors.Iterate([1]), Applies(lambda port: 1 / 0))
    text = "".join(traceback.format_exception(caught.value))
    assert "1 / 0" in text
    assert "anyio" not in text
    assert text.count('  File "') <= 6


def test_an_error_in_a_mode_gives_the_models_time(backend):
    machine = pt.Modal("machine")
    x = machine.add_input("input")
    machine.add_output("output")
    failing = machine.state("b", Applies(lambda port: 1 / 0))
    machine.state("a", initial=True).to(failing, when=lambda: x.present and pt.now() >= 2)
    model = pt.Composite("m", pt.DE())
    model.chain(actors.Clock(1), machine)
    with pytest.raises(pt.ActorError, match=r"at time 3\.0 \(its local time is 1\.0\)") as caught:
        pt.run(model, until=5, backend=backend)
    assert caught.value.time == 3


@pytest.mark.parametrize("deadline", [1 / 3, 2 / 3, 0.1 + 0.2, 1e9 / 7, Fraction(1, 3)])
def test_a_process_can_sleep_to_a_deadline(deadline, backend):
    @pt.process
    async def waits(output: pt.Output):
        while pt.now() < deadline:
            await pt.sleep(deadline - pt.now())
        await pt.sleep(deadline - pt.now())
        await output.send(pt.now())

    model, sink = pt.Composite("m", pt.DE()), actors.Recorder()
    model.chain(waits(), sink)
    pt.run(model, backend=backend)
    assert 0 <= sink.values[0] - deadline < 2e-10


def test_chain_adds_the_actors_that_are_in_no_model(backend):
    model, sink = pt.Composite("m", pt.PN()), actors.Recorder()
    with pytest.raises(pt.ModelError, match="cannot chain"):
        model.chain(sink, actors.Scale(2))
    model.chain(model.add(actors.Iterate([1]), "source"), actors.Scale(2), actors.Scale(3), sink)
    result = pt.run(model, backend=backend)
    assert sink.values == [6]
    assert set(result.snapshot.tasks) == {"source", "scale", "scale_2", "recorder"}


def test_signatures_show_the_real_parameters():
    class Tank(Relay):
        area: float
        level: float = 1.0
        log: list = field(default_factory=list, kw_only=True)
        hidden: int = field(default=0, init=False)

    @pt.process
    async def pump(output: pt.Output, rate: int = 2):
        pass

    shown = "(area: float, level: float = 1.0, *, log: list = <factory>)"
    assert str(inspect.signature(Tank)) == shown
    assert str(inspect.signature(pump)) == "(rate: int = 2)"
    assert list(inspect.signature(pt.Composite).parameters) == ["name", "director"]
    assert [name for name in dir(pt) if not name.startswith("__")] == sorted(pt.__all__)
