"""Building, scheduling and running cost the same for each branch, however many there are.

The cost is a count of calls, which no other load on the machine disturbs.
"""

import cProfile
import pstats

import pytest

import ptasync as pt
from ptasync import actors

DIRECTORS = {
    "PN": pt.PN(),
    "CSP": pt.CSP(),
    "SDF": pt.SDF(),
    "DT": pt.DT(),
    "DDF": pt.DDF(),
    "SR": pt.SR(),
    "DE": pt.DE(),
    "DDE": pt.DDE(),
    "CT": pt.CT(until=3),
}


class Relay(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    inline = resumable = True

    async def run(self):
        async for token in self.input:
            await self.output.send(token)


def grouped():
    made, scale = pt.Composite("group"), actors.Scale(1)
    made.connect(made.add_input("input"), made.add(scale).input)
    made.connect(scale.output, made.add_output("output"))
    return made


BRANCHES = {"reactive": lambda: actors.Scale(1), "process": Relay, "composite": grouped}


def calls(kind, branch, count, directory):
    def work():
        model, add = pt.Composite("m", DIRECTORS[kind]), actors.Add()
        timed = kind in ("DE", "DDE", "CT")
        source = actors.Clock(1, 1, limit=2) if timed else actors.Ramp(1, 0, limit=2)
        for _ in range(count):
            model.chain(source, BRANCHES[branch](), add)
        model.chain(add, sink := actors.Recorder())
        pt.run(model, checkpoint=directory / str(count))
        assert sink.values == [count, count]

    profile = cProfile.Profile()
    profile.runcall(work)
    return pstats.Stats(profile).total_calls


@pytest.mark.parametrize("branch", BRANCHES)
@pytest.mark.parametrize("kind", DIRECTORS)
def test_the_cost_is_linear_in_the_branches(kind, branch, tmp_path):
    _, few, more, most = (calls(kind, branch, count, tmp_path) for count in (2, 30, 90, 270))
    assert (most - more) / (more - few) < 3 * 1.05
