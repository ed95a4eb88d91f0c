"""Random models give the same values, times and microsteps in ptasync as in the interpreter.

To try more of them: PTASYNC_SEEDS=5000 pytest tests/reference
"""

import os

import pytest

import ptasync as pt
from tests.reference import interpreter as ref
from tests.reference.builder import Builder
from tests.reference.generator import Generator

INSTANTS = 25
SEEDS = int(os.environ.get("PTASYNC_SEEDS", "60"))
BATCHES = 4


def diagrams(spec):
    if isinstance(spec, ref.Diagram):
        yield spec
    for part in getattr(spec, "parts", None) or getattr(spec, "refinements", ()):
        yield from diagrams(part)


def compare(seed, backend):
    """Returns the number of events that were compared."""
    generator = Generator(seed)
    spec = generator.model()
    expected, instants = ref.run(spec, INSTANTS)
    builder = Builder(f"{seed} {backend}")  # so each backend gets another order and nesting
    model = builder.build(spec)[0]
    try:
        pt.check(model)
    except pt.CausalityError:  # the loop may be in a mode that is never entered
        points = (d.fixed_point(d.s0, [ref.ABSENT] * d.inputs) for d in diagrams(spec))
        assert any(ref.UNKNOWN in point.values() for point in points), seed
        return 0
    # DE is not bound to stick where the paper does: it leaves a loop alone if no event is in it.
    if instants < INSTANTS and not generator.timed:
        with pytest.raises((pt.CausalityError, ExceptionGroup)) as caught:
            pt.run(model, iterations=INSTANTS, backend=backend)
        failures = getattr(caught.value, "exceptions", [caught.value])  # one for each stuck loop
        assert all(isinstance(failure, pt.CausalityError) for failure in failures), seed
    else:
        pt.run(model, iterations=instants, backend=backend)
    traces = {name: r.events for name, r in builder.recorders.items() if r.events}
    assert traces == expected, seed
    return sum(map(len, traces.values()))


@pytest.mark.parametrize("batch", range(BATCHES))
def test_random_models_have_the_same_traces(batch, backend):
    seeds = range(batch, SEEDS, BATCHES)
    assert sum(compare(seed, backend) for seed in seeds) > INSTANTS * len(seeds)


def test_the_interpreter_gives_the_papers_timed_modal_model():
    def switch(target):
        return [ref.Transition("ordinary", ("present", 0), target, None, False, True)]

    machine = ref.Machine([ref.Clock(2, 1, 0), None], [switch(1), switch(0)])
    parts, reads = [ref.Clock(5, 1, 0), machine, ref.Probe("y")], [[], [(0, 0)] * 2, [(1, 0)]]
    traces, _ = ref.run(ref.Diagram("DE", 0, parts, reads, []), 7)
    assert [time / 2 for time, _, _ in traces["y"]] == [0, 3.5, 4.5, 8]  # in half seconds
