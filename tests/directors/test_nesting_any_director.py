"""CSP, DDE, DDF and DT inside and around each director, each other included."""

import itertools

import pytest

import ptasync as pt
from ptasync import actors

DIRECTORS = {
    "PN": pt.PN,
    "SDF": pt.SDF,
    "SR": pt.SR,
    "DE": pt.DE,
    "CT": pt.CT,
    "CSP": pt.CSP,
    "DDE": pt.DDE,
    "DDF": pt.DDF,
    "DT": lambda: pt.DT(1),
}
KINDS = [*DIRECTORS, "modal"]
PAIRS = [p for p in itertools.product(KINDS, KINDS) if {"CSP", "DDE", "DDF", "DT"} & set(p)]


def around(kind, inside):
    if kind == "modal":
        box = pt.Modal("box")
        box.add_input("input"), box.add_output("output")
        box.state("only", inside)
        return box
    box = pt.Composite("box", DIRECTORS[kind]())
    box.connect(box.add_input("input"), box.add(inside).input)
    box.connect(inside.output, box.add_output("output"))
    return box


@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_a_running_total_keeps_its_values_and_times(outer, inner, backend):
    model, sink = pt.Composite("m", pt.DE()), actors.Recorder()
    parts = [actors.Clock(1, value=3), around(outer, around(inner, actors.Accumulator())), sink]
    model.chain(*map(model.add, parts))
    pt.run(model, until=2, backend=backend)
    assert (sink.times, sink.values) == ([0, 1, 2], [3, 6, 9])
