"""Can and must: what a machine says of its outputs while its input `x` is not known."""

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.modal.models import Events, box, machine, refine


def looped(m, backend, iterations=1):
    """The values at `y`, when `y` is fed back to `x`."""
    model = pt.Composite("top", pt.SR())
    model.connect(model.add(m).y, m.x)
    model.connect(m.y, (sink := model.add(actors.Recorder())).input)
    pt.run(model, iterations=iterations, backend=backend)
    return sink.values


def test_an_output_is_absent_if_nothing_can_write_it_but_present_only_if_something_must(backend):
    m, x, y = machine()
    one, two = m.state("one"), m.state("two")
    one.to(one, x)
    one.to(two, lambda: not x.present)
    two.to(one, x, emit={y: True})
    two.to(two, lambda: not x.present, emit={y: True})
    assert (looped(m, backend), m.mode) == ([], "two")
    with pytest.raises(pt.CausalityError, match=r"m\.y -> m\.x"):
        pt.run(m.lowlevel.parent, iterations=2, backend=backend)


@pytest.mark.parametrize(
    ("guard", "expected"),
    [
        (lambda x: x.present or 1 > 0, [1]),
        (lambda x: (x.present and x.value > 0) or 1 > 0, [1]),
        (lambda x: abs(x.value.real - 1) > 0 and 1 < 0, []),
        (lambda x: x.value > 0, None),
        (lambda x: x.present or not x.present, None),
        # None of these can be intercepted, and none may pass for false.
        (lambda x: x.present is True, None),
        (lambda x: x.value is None, None),
        (lambda x: isinstance(x.value, int), None),
        (lambda x: str(x.value) == "1", None),
        (lambda x: x.value in {1, 2}, None),
        (lambda x: len(x.values) == 1, None),
    ],
)
def test_guards_follow_kleenes_logic(guard, expected, backend):
    m, x, y = machine()
    s = m.state("s")
    s.to(s, lambda: guard(x), emit={y: 1})
    if expected is None:
        with pytest.raises(pt.CausalityError):
            looped(m, backend)
    else:
        assert looped(m, backend) == expected


def test_an_output_action_that_reads_an_unknown_input_waits_for_it(backend):
    m, x, y = machine()
    z, s = m.add_output("z"), m.state("s")
    s.to(s, emit={y: 5, z: lambda: (x.present, y.value)})
    model = pt.Composite("top", pt.SR())
    model.connect(model.add(m).y, x)
    model.connect(z, (sink := model.add(actors.Recorder())).input)
    pt.run(model, iterations=1, backend=backend)
    assert sink.values == [(True, 5)]


@pytest.mark.parametrize("preemptive", [False, True])
def test_only_an_unknown_preemptive_guard_holds_the_refinement_back(preemptive, backend):
    m, x, _ = machine()
    s = m.state("s", box(pt.SR(), actors.Delay(1), actors.Scale(2)))
    s.to(s, lambda: x.value == 8, preemptive=preemptive)
    if preemptive:
        with pytest.raises(pt.CausalityError):
            looped(m, backend)
    else:
        assert looped(m, backend, 5) == [2, 4, 8, 2, 4]


def test_an_output_of_an_error_transition_is_not_known_before_the_refinement_fires(backend):
    m, x, y = machine()
    m.add_output("output")
    alarm = m.add_output("alarm")
    work = m.state("work", actors.Map(lambda value: 1 / 0), ports={"input": x})
    work.to(m.state("broken"), on="error", emit={alarm: "alarm"})
    model = pt.Composite("top", pt.SR())
    add = model.add(actors.Add())
    model.connect(model.add(m).y, add.input)
    model.connect(model.add(actors.Const(1)).output, add.input)
    model.connect(add.output, x)
    model.connect(alarm, (sink := model.add(actors.Recorder())).input)
    pt.run(model, iterations=1, backend=backend)
    assert (sink.values, y.present) == (["alarm"], False)


def test_a_delay_in_a_refinement_breaks_a_de_loop(backend):
    m, x, y = machine()
    refine(m, "s", actors.TimeDelay(1)).to(m.state("off"), lambda: x.value > 3)
    model = pt.Composite("top", pt.DE())
    add, twice = model.add(actors.Add()), model.add(actors.Scale(2))
    model.connect(model.add(Events({0: 1})).output, add.input)
    model.add(m)
    model.connect(y, twice.input)
    model.chain(twice, add, m)
    model.connect(y, (sink := model.add(actors.Recorder())).input)
    pt.run(model, until=9, backend=backend)
    assert sink.events == [(1, 0, 1), (2, 0, 2)]
