"""Ptolemy II's models give the same tokens, fused or not."""

from collections import defaultdict

import anyio
import pytest

import ptasync as pt
from tests.fusion.clocked import observe
from tests.moml.test_corpus import models, pytestmark  # noqa: F401

SHARES = 4


def by_port(seen):
    ports = defaultdict(list)
    for name, *event in seen["trace"]:
        if len(event) > 1:  # a token, not the end of a task
            ports[name].append(event)
    return seen["end"], ports


def agree(plain, quick, model):
    """How far ahead a process has run, when another stops the model, is up to the schedule."""
    (end, ours), (other_end, theirs) = by_port(plain), by_port(quick)
    if isinstance(model.director, pt.PN) and end == other_end == "stopped":
        common = {name: min(len(ours[name]), len(theirs[name])) for name in {*ours, *theirs}}
        return all(ours[name][:n] == theirs[name][:n] for name, n in common.items())
    return (end, ours) == (other_end, theirs)


@pytest.mark.parametrize("share", range(SHARES))
def test_traces_are_equal(models, share):  # noqa: F811
    models = models[share::SHARES]
    differing, with_fusion = [], 0
    for path in models:
        plain, _ = anyio.run(observe, pt.load(path), False)
        quick, fused = anyio.run(observe, model := pt.load(path), True)
        with_fusion += bool(fused)
        if not agree(plain, quick, model):
            differing.append(path.name)
    assert differing == []
    assert with_fusion > len(models) / 3
