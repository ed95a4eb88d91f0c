import logging

import anyio
import pytest

import ptasync as pt
from ptasync import actors


class Relay(pt.Actor):
    input = pt.Input()
    output = pt.Output()


class Assigns(Relay):
    def fire(self):
        self.output = self.input.value


class Misspelt(Relay):
    def fier(self):
        self.output.set(self.input.value)


class Sends(Relay):
    def fire(self):
        self.output.send(self.input.value)


class Loops(Relay):
    async def run(self):
        for token in self.input:
            await self.output.send(token)


class Uncalled(pt.Actor):
    input = pt.Input[int]


@pt.process
async def loops(input: pt.Input, output: pt.Output):
    for token in input:
        await output.send(token)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (Assigns, r"self\.output\.set\(value\)"),
        (Misspelt, r"Is fier\(\) a misspelling"),
        (Sends, "only a process can send"),
        (Loops, "async for"),
        (loops, "async for"),
        (Uncalled, "Add parentheses"),
    ],
)
def test_a_slip_that_would_lose_tokens_is_refused(make, advice):
    with pytest.raises(pt.ModelError, match=advice):
        pt.Composite("m", pt.PN()).add(make())


def test_lanes_and_other_objects_with_a_ports_name_are_no_slips(backend):
    class Box:
        output = None

    class Sums(pt.Actor):
        input = pt.Input(multi=True)
        output = pt.Output()

        async def run(self):
            box = Box()
            box.output = 0
            for lane in self.input:
                box.output += await lane.receive()
            await self.output.send(box.output)

    model, sink = pt.Composite("m", pt.PN()), actors.Recorder()
    model.chain(*map(model.add, [actors.Iterate([4]), Sums(), sink]))
    pt.run(model, backend=backend)
    assert sink.values == [4]


def test_a_list_given_to_chain_and_a_path_given_to_run_say_what_to_write():
    with pytest.raises(pt.ModelError, match=r"chain\(\*actors\)"):
        pt.Composite("m").chain([actors.Ramp(), actors.Discard()])
    with pytest.raises(pt.ModelError, match=r"pt\.load"):
        pt.run("model.py")


@pytest.mark.parametrize("director", [pt.PN(), pt.SDF()], ids=["PN", "SDF"])
async def test_a_busy_untimed_model_says_that_it_will_not_reach_until(
    director, caplog, monkeypatch
):
    monkeypatch.setattr("ptasync.runtime.runner.STANDSTILL_SECONDS", 0.5)
    model = pt.Composite("m", director)
    model.chain(model.add(actors.Ramp()), model.add(actors.Discard()))
    with caplog.at_level(logging.WARNING), anyio.fail_after(20):
        async with pt.start(model, until=5):
            while "no nearer to `until`" not in caplog.text:
                await anyio.sleep(0.01)
    assert "iterations" in caplog.text
