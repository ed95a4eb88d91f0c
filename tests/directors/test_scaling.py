"""Building and running cost a fixed number of operations for each actor, whatever the shape."""

import sys

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.sdf.graphs import Resample
from tests.moml import writing

DIRECTORS = {"DE": pt.DE, "SR": pt.SR, "SDF": pt.SDF, "DT": pt.DT, "DDF": pt.DDF}


def chain(model, source, size):
    """Added against the flow, so that the order of names is of no help."""
    stages = [model.add(actors.Scale(1), name=f"s{size - n:05}") for n in range(size)]
    model.chain(source, *stages, actors.Discard())


def fan_out(model, source, size):
    for _ in range(size):
        model.chain(source, actors.Scale(1), actors.Discard())


def fan_in(model, source, size):
    """The writers end together, and leave tokens behind."""
    add = model.add(actors.Add())
    for _ in range(size):
        model.chain(actors.Iterate([1, 2]), add)
    model.chain(source, add, actors.Discard())


def diamond(model, source, size):
    add = model.add(actors.Add())
    for _ in range(size):
        model.chain(source, actors.Scale(1), add)
    model.chain(add, actors.Discard())


def comb(model, source, size):
    """Each stage also reads the source and feeds one sum, so they see their tokens one by one."""
    total, last = model.add(actors.Add()), source
    for _ in range(size):
        model.chain(last, stage := actors.Add(), total)
        model.chain(source, last := stage)
    model.chain(total, actors.Discard())


def loop(model, source, size):
    add, gate = model.add(actors.Add()), model.add(actors.Select())
    model.connect(source.output, gate.control)
    model.connect(source.output, gate.true)
    model.connect(add.output, gate.false)
    for _ in range(size):
        model.chain(gate, actors.Scale(1), add)


def bursts(model, source, size):
    for _ in range(size):
        model.chain(source, Resample(1, 2), actors.Discard())


def gathering(model, source, size):
    """Under DT, each pair starts later than the one before."""
    stages = [Resample(*[(2, 1), (1, 2)][n % 2]) for n in range(size)]
    for number, stage in enumerate(stages):
        model.add(stage, name=f"s{size - number:05}")
    model.chain(source, *stages, actors.Discard())


def lines_run(work):
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    return count


def assert_linear(work):
    work(2)  # imports
    small, medium, large = (lines_run(lambda size=size: work(size)) for size in (20, 60, 100))
    assert large - medium < 1.08 * (medium - small)


CASES = [(d, shape) for d in DIRECTORS for shape in (chain, fan_out, fan_in, diamond, comb)]
CASES += [("DE", loop), ("SR", loop), ("DE", bursts), ("DDF", bursts), ("DDF", gathering)]


@pytest.mark.parametrize(("director", "shape"), CASES)
def test_a_model_costs_in_proportion_to_its_size(director, shape):
    def work(size):
        model = pt.Composite("m", DIRECTORS[director]())
        shape(model, model.add(actors.Iterate([1, 2, 3, 4])), size)
        assert pt.run(model, fuse=False).reason == "finished"

    assert_linear(work)


def test_dt_makes_its_timetable_in_one_pass():
    def work(size):
        model = pt.Composite("m", pt.DT())
        gathering(model, model.add(actors.Ramp()), size)
        pt.run(model, iterations=0)

    assert_linear(work)


@pytest.mark.parametrize("domain", DIRECTORS)
def test_so_does_a_loaded_one(domain, tmp_path):
    def work(size):
        names = [f"s{n}" for n in range(size)]
        text = writing.model(
            writing.director(domain, iterations=3, stopTime=3),
            writing.entity(
                "source", "actor.lib.DiscreteClock" if domain == "DE" else "actor.lib.Ramp"
            ),
            writing.entity("add", "actor.lib.AddSubtract"),
            *(writing.entity(name, "actor.lib.Scale") for name in names),
            writing.connect("source.output", *(f"{name}.input" for name in names)),
            *(writing.connect(f"{name}.output", "add.plus") for name in names),
        )
        writing.run(tmp_path, text, fuse=False)

    assert_linear(work)


def test_a_token_goes_down_a_loaded_ddf_chain_at_the_same_cost_for_each_round(tmp_path):
    def work(size):
        text = writing.model(
            writing.director("DDF"),
            writing.entity("s0", "actor.lib.Ramp", firingCountLimit=1),
            *(writing.entity(f"s{n + 1}", "actor.lib.Scale") for n in range(size)),
            *(writing.connect(f"s{n}.output", f"s{n + 1}.input") for n in range(size)),
        )
        writing.run(tmp_path, text)

    assert_linear(work)
