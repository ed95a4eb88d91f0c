"""Guards, actions, and each kind of transition."""

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.modal.models import Events, around, events, machine, refine, ticks


def test_outputs_see_old_variables_and_assignments_are_simultaneous(backend):
    m, x, y = machine()
    a, b, seen = m.variable("a", 0), m.variable("b", 1), m.variable("seen", [])
    s = m.state("s")
    step = {a: b, b: lambda: a.value + b.value}
    s.to(s, x, emit={y: a}, assign=step, do=lambda: seen.value.append(a.value))
    assert ticks(m, [1, 1, None, 1, 1, 1], backend) == [0, 1, None, 1, 2, 3]
    assert seen.value == [1, 1, 2, 3, 5]


def test_a_guard_that_reads_an_absent_port_is_false_and_the_default_is_last(backend):
    m, x, y = machine()
    s = m.state("s")
    s.to(s, default=True, emit={y: "default"})
    s.to(s, lambda: x.value > 0, emit={y: x})
    assert ticks(m, [5, None, -1], backend) == [5, "default", "default"]


@pytest.mark.parametrize(
    ("preemptive", "history", "expected"),
    [
        (False, False, [0, 1, None, 0]),
        (False, True, [0, 1, None, 2]),
        (True, False, [0, None, None, 0]),
        (True, True, [0, None, None, 1]),
    ],
)
def test_preemption_and_history(preemptive, history, expected, backend):
    m, x, _ = machine()
    on, off = refine(m, "on", actors.Ramp()), m.state("off")
    on.to(off, x, preemptive=preemptive)
    off.to(on, x, history=history)
    assert ticks(m, [None, 1, 1, None], backend) == expected
    assert m.mode == "on"


def test_a_transition_reads_and_overrides_the_refinements_output(backend):
    m, _, y = machine()
    s = refine(m, "s", actors.Ramp())
    s.to(s, lambda: y.value == 2, emit={y: lambda: -y.value})
    assert ticks(m, [None] * 5, backend) == [0, 1, -2, 0, 1]


def test_immediate_transitions_pass_through_a_state_without_firing_it(backend):
    m, x, y = machine()
    a, b, c = m.state("a"), refine(m, "b", actors.Const("b")), refine(m, "c", actors.Const("c"))
    a.to(b, x, emit={y: "left a"})
    b.to(c, lambda: x.value > 1, immediate=True, emit={y: lambda: y.value + " and b"})
    c.to(a)
    assert ticks(m, [2, None, 1, None], backend) == ["left a and b", "c", "left a", "b"]


def test_immediate_transitions_from_the_initial_state(backend):
    m, _, _ = machine()
    refine(m, "a", actors.Const("a")).to(refine(m, "b", actors.Const("b")), immediate=True)
    assert ticks(m, [None], backend) == ["b"]
    m, _, y = machine()
    m.state("a").to(m.state("b"), immediate=True, emit={y: "hello"})
    assert events(m, {3: 1}, 5, backend) == [(0, 0, "hello")]
    m, x, _ = machine()
    kept = m.variable("kept", 0)
    m.state("a").to(m.state("b"), immediate=True, assign={kept: x})
    ticks(m, [7], backend)
    assert kept.value == 7


def test_a_cycle_of_immediate_transitions_is_an_error(backend):
    m, x, _ = machine()
    a, b = m.state("a"), m.state("b")
    a.to(b, x, immediate=True)
    b.to(a, immediate=True)
    with pytest.raises(pt.CausalityError, match="a -> b, b -> a"):
        ticks(m, [1], backend)


@pytest.mark.parametrize("marked", [False, True])
def test_two_enabled_transitions_are_an_error_unless_all_are_marked(marked, backend):
    m, x, _ = machine()
    a = m.state("a")
    a.to(m.state("b"), x, nondeterministic=marked)
    a.to(m.state("c"), lambda: x.value > 1)
    with pytest.raises(pt.ModelError, match=r"'m' at time 1\.0: a -> b, a -> c"):
        ticks(m, [None, 2], backend)


def test_nondeterministic_choices_follow_the_seed_and_are_independent(backend):
    def draw(seed, backend):
        m, _, y = machine()
        a, b = m.state("a"), m.state("b")
        for bit in "01":
            a.to(b, nondeterministic=True, emit={y: bit})
            both = {y: lambda bit=bit: y.value + bit}
            b.to(a, nondeterministic=True, immediate=True, emit=both)
        return ticks(m, [None] * 40, backend, seed=seed)

    assert draw(1, backend) == draw(1, "asyncio") != draw(2, backend)
    assert set(draw(1, backend)) == {"00", "01", "10", "11"}


def test_a_final_state_finishes_the_machine(backend):
    m, x, y = machine()
    m.state("a").to(m.state("end", final=True), lambda: x.value == 2, emit={y: "bye"})
    model = around(m, actors.Ramp(), pt.PN())
    assert pt.run(model, backend=backend).reason == "finished"
    assert (model["sink"].values, m.mode) == (["bye"], "end")


def test_under_de_a_machine_reacts_only_to_its_own_events(backend):
    m, _, y = machine()
    s = m.state("s")
    s.to(s, emit={y: pt.now})
    refine(m, "never entered", actors.Const(0))
    model = around(m, Events({2: 1}), pt.DE())
    model.add(actors.Clock(0.5))
    pt.run(model, until=3, backend=backend)
    assert model["sink"].values == [2]


def test_a_reset_hands_assigned_fields_to_initialize_for_that_entry_only(backend):
    m, x, _ = machine()
    s = refine(m, "s", actors.Clock(1))
    s.to(s, lambda: x.value > 0, assign={"s.offset": x})
    s.to(s, lambda: x.value == 0)
    found = events(m, {0.5: 0.25, 2: 0}, 3, backend)
    assert [time for time, _, _ in found] == [0, 0.75, 1.75, 2, 3]


async def test_events_that_come_while_an_action_awaits_are_handled_in_order():
    m, x, _ = machine()
    log, began, release = [], anyio.Event(), anyio.Event()

    async def handle():
        log.append(("begin", x.value))
        began.set()
        await release.wait()
        log.append(("end", x.value))

    s = m.state("s")
    s.to(s, x, do=handle)
    inlet = pt.io.Inlet()
    async with pt.start(around(m, inlet, pt.PN())) as run:
        async with inlet:
            await inlet.send(0)
            await began.wait()
            for n in (1, 2, 3):
                await inlet.send(n)
            assert log == [("begin", 0)]
            release.set()
        await run.wait()
    assert log == [(what, n) for n in range(4) for what in ("begin", "end")]


@pytest.mark.parametrize("what", ["guard", "output action", "assignment", "action"])
def test_a_failure_names_the_transition(what, backend):
    m, x, y = machine()
    a, n = m.state("a"), m.variable("n", 0)

    def fail():
        return 1 / 0

    options = {"output action": {"emit": {y: fail}}, "assignment": {"assign": {n: fail}}}
    options |= {"guard": {"when": fail}, "action": {"do": fail}}
    a.to(m.state("b"), **{"when": x} | options[what])
    with pytest.raises(pt.ActorError, match=f"in the {what} of a -> b") as caught:
        ticks(m, [1], backend)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_guard_that_returns_a_port_is_a_mistake(backend):
    m, x, _ = machine()
    m.state("a").to(m.state("b"), lambda: x)
    with pytest.raises(pt.ActorError, match=r"Write x\.present"):
        ticks(m, [None], backend)


async def _async():
    return True


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, s: s.to("s"), "must lead to a state"),
        (lambda m, s: s.to(s, True), "Give a function"),
        (lambda m, s: s.to(s, _async), "cannot be async"),
        (lambda m, s: s.to(s, emit={m.y: _async}), "cannot be async"),
        (lambda m, s: s.to(s, emit=m.y), "is a dict"),
        (lambda m, s: s.to(s, emit={m.x: 1}), "can emit on outputs"),
        (lambda m, s: s.to(s, assign={"s.gain": 1}), "no actor or port 's'"),
        (lambda m, s: s.to(refine(m, "r", actors.Ramp()), assign={"r.stp": 1}), "mean 'step'"),
        (lambda m, s: s.to(s, on="error"), "needs a refinement"),
        (lambda m, s: m.state("s"), "already has a state"),
        (lambda m, s: m.state("end", final=True).to(s), "is final"),
        (lambda m, s: m.state("end", actors.Ramp(), final=True), "would never fire"),
        (lambda m, s: m.state("r", actors.Ramp()), "has no port 'output'"),
        (lambda m, s: m.add(actors.Ramp()), "goes into a state"),
    ],
)
def test_mistakes_are_refused_with_their_fix(mistake, message, backend):
    m, _, _ = machine()
    with pytest.raises(pt.ModelError, match=message):
        mistake(m, m.state("s"))
        ticks(m, [1], backend)
