import pytest

import ptasync as pt
from ptasync import actors
from tests.kernel.models import line


class Hears(pt.Listener):
    def __init__(self, ports=None):
        self.ports, self.tokens, self.ends, self.sizes = ports, [], [], []

    def on_token(self, port, time, microstep, value):
        self.tokens.append((port, value))

    def on_task_end(self, name, state):
        self.ends.append((name, state))

    def on_growth(self, channel):
        self.sizes.append(channel.capacity)


def test_listeners_hear_their_ports_for_one_run(backend):
    group = pt.Composite("box")
    group.connect(group.add_input("input"), group.add_output("output"))
    model, _ = line(actors.Iterate([1, 2]), actors.Scale(10), group)
    every, one = Hears(), Hears(["box.output"])
    pt.run(model, listeners=[every, one], backend=backend)
    pt.run(model, backend=backend)
    assert one.tokens == [("box.output", 10), ("box.output", 20)]
    assert sorted(value for _, value in every.tokens) == [1, 2, 10, 20]
    assert sorted(every.ends) == [("iterate", "done"), ("recorder", "done"), ("scale", "done")]


def test_growth_is_heard(backend):
    @pt.process
    async def hoard(input: pt.Input[int], output: pt.Output[int]):
        for number in range(4):
            await output.send(number)

    model, listener = pt.Composite("m", pt.PN(capacity=1)), Hears()
    actor = model.add(hoard())
    model.chain(actor, actor)
    pt.run(model, listeners=[listener], backend=backend)
    assert listener.sizes == [2, 4]


def test_a_listeners_failure_ends_the_run_as_itself(backend):
    class Broken(pt.Listener):
        def on_token(self, *event):
            raise KeyError

    with pytest.raises(KeyError):
        pt.run(line(actors.Ramp())[0], listeners=[Broken()], backend=backend)


class Async(pt.Listener):
    async def on_token(self, *event): ...


@pytest.mark.parametrize(
    ("listener", "message"),
    [
        (Hears(["ramp.ouput"]), "Did you mean 'output'"),
        (Hears(["ramp"]), "Listen to: ramp.output"),
        (Hears, "an instance"),
        (Async(), "cannot be async"),
    ],
)
def test_a_bad_listener_is_refused(backend, listener, message):
    model, _ = line(actors.Ramp(limit=1))
    with pytest.raises(pt.ModelError, match=message):
        pt.run(model, listeners=[listener], backend=backend)
    assert pt.run(model, backend=backend).reason == "finished"
