"""What a state may hold, its local time, and how its end or failure is taken up."""

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.modal.models import Events, around, box, events, machine, refine, ticks


class Sum(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    total: int = 0

    def fire(self):
        if self.input.present:
            self.output.set(self.total + self.input.value)

    def postfire(self):
        self.total += sum(self.input.values)


async def running_sum(input: pt.Input, output: pt.Output):
    total = 0
    async for value in input:
        total += value
        await output.send(total)


def inner_machine():
    inner, _, _ = machine("inner")
    refine(inner, "only", Sum())
    return inner


SUMS = {
    "atomic": Sum,
    "process": pt.process(running_sum),
    "inline process": pt.process(inline=True)(running_sum),
    "no director": lambda: box(None, Sum()),
    "SR": lambda: box(pt.SR(), Sum()),
    "DE": lambda: box(pt.DE(), Sum()),
    "SDF": lambda: box(pt.SDF(), Sum()),
    "PN": lambda: box(pt.PN(), pt.process(running_sum)()),
    "modal": inner_machine,
}


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("kind", SUMS)
def test_any_refinement_is_suspended_and_then_reset_or_resumed(kind, history, backend):
    def build():
        m, x, _ = machine()
        actor = SUMS[kind]()
        on = refine(m, "on", actor) if isinstance(actor, pt.Actor) else m.state("on", actor)
        off = m.state("off")
        on.to(off, lambda: x.value == 0, preemptive=True)
        off.to(on, lambda: x.value == 0, history=history)
        return m

    items, last = [1, 2, 0, 50, 0, 4], 7 if history else 4
    assert ticks(build(), items, backend) == [1, 3, None, None, None, last]
    found = events(build(), dict(enumerate(items)), 9, backend)
    assert [(time, value) for time, _, value in found] == [(0, 1), (1, 3), (5, last)]


@pt.process
async def sleeper(output: pt.Output):
    while True:
        await pt.sleep(2)
        await output.send(pt.now())


def stamped(director):
    return box(director, actors.Clock(2, offset=2), actors.Map(lambda _: pt.now()), fed=False)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("make", [sleeper, lambda: stamped(pt.DE()), lambda: stamped(None)])
def test_local_time_stands_still_in_an_inactive_mode(make, history, backend):
    m, x, _ = machine()
    actor = make()
    on = refine(m, "on", actor) if isinstance(actor, pt.Actor) else m.state("on", actor)
    off = m.state("off")
    on.to(off, x)
    off.to(on, x, history=history)
    found = [(time, local) for time, _, local in events(m, {3: 1, 10: 1}, 13, backend)]
    assert found == ([(2, 2), (11, 4), (13, 6)] if history else [(2, 2), (12, 2)])


def test_a_mode_that_only_let_time_pass_is_reset_too(backend):
    m, x, _ = machine()
    on, off = refine(m, "on", actors.Clock(5, offset=5)), m.state("off")
    on.to(off, x)
    off.to(on, x)
    assert events(m, {3: 1, 4: 1}, 10, backend) == [(9, 0, 1)]


def test_a_token_set_in_initialize_leaves_at_each_entry(backend):
    class Greeter(pt.Actor):
        input = pt.Input()
        output = pt.Output()

        def initialize(self):
            self.output.set("hello")

    m, x, _ = machine()
    s = refine(m, "s", Greeter())
    s.to(s, x)
    assert events(m, {2: 1}, 3, backend) == [(0, 0, "hello"), (2, 1, "hello")]


def climber():
    """y rises by one a second up to 2, and the machine then rests."""
    return box(pt.CT(), actors.Const(1.0), actors.Integrator(), fed=False)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("director", [pt.CT(), pt.DE()])
@pytest.mark.parametrize("preemptive", [False, True])
def test_guards_on_continuous_signals_are_located(director, nested, preemptive, backend):
    m, refinement, times = pt.Modal("m"), climber(), []
    y = m.add_output("y")
    if nested:
        inner = pt.Modal("inner")
        inner.add_output("y")
        inner.state("only", refinement)
        refinement = inner
    up = m.state("up", refinement)
    level = pt.now if preemptive else lambda: y.value
    options = {"preemptive": preemptive, "do": lambda: times.append(pt.now())}
    up.to(m.state("rest"), lambda: level() >= 1.2345, **options)
    # A solver's trials overshoot both guards, which is no ambiguity.
    up.to(m.state("too far"), lambda: level() >= 1.2346, **options)
    model = pt.Composite("top", director)
    model.connect(model.add(m).y, model.add(actors.Discard()).input)
    pt.run(model, until=10, backend=backend)
    assert (m.mode, times) == ("rest", [pytest.approx(1.2345, abs=1e-8)])


def test_a_state_without_guards_does_not_keep_a_solver_going(backend):
    m, _, _ = machine()
    m.state("s", box(pt.CT(max_step=1), actors.TimeDelay(1)))
    model = around(m, actors.Iterate([1, 2]), pt.DE())
    assert pt.run(model, iterations=50, backend=backend).reason == "finished"
    assert model["sink"].values == [1, 2]


def test_under_dataflow_a_machine_has_its_refinements_rates(backend):
    class Pairs(pt.Actor):
        input = pt.Input(rate=2)
        output = pt.Output()

        def fire(self):
            self.output.set(tuple(self.input.values))

    m, x, y = machine()
    one, two = m.state("one"), refine(m, "two", Pairs())
    one.to(two, lambda: x.value == 1, emit={y: x})
    one.to(one, default=True, emit={y: x})
    model = around(m, actors.Ramp(limit=6), pt.PN())
    for _ in range(2):
        pt.run(model, backend=backend)
        assert model["sink"].values == [0, 1, (2, 3), (4, 5)]


def test_a_machine_finishes_with_a_refinement_that_it_cannot_leave(backend):
    m = pt.Modal("m")
    m.add_output("output")
    m.state("a", actors.Ramp(limit=2)).to(m.state("b", actors.Ramp(5, limit=2)), on="termination")
    model = pt.Composite("top", pt.PN())
    model.chain(model.add(m), sink := model.add(actors.Recorder()))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [0, 1, 5, 6]


def ending_machine():
    inner = pt.Modal("inner")
    y = inner.add_output("y")
    refine_with = actors.Clock(1)
    a = inner.state("a", refine_with, ports={"output": y})
    a.to(inner.state("end", final=True), lambda: pt.now() >= 1)
    return inner


@pytest.mark.parametrize(
    ("make", "end"),
    [
        (lambda: box(pt.DE(), actors.Clock(1, limit=2), fed=False), 1),
        (lambda: box(pt.DE(until=1.5), actors.Clock(1), fed=False), 1.5),
        (ending_machine, 1),
    ],
)
@pytest.mark.parametrize("emits", [False, True])
def test_a_termination_transition_waits_for_the_refinement(make, end, emits, backend):
    m, _, y = machine()
    a, b = m.state("a", make()), refine(m, "b", actors.Clock(9, "b"))
    a.to(b, on="termination", emit={y: "over"} if emits else None)
    found = [(time, value) for time, _, value in events(m, {}, 5, backend)]
    assert found == [(0, 1), (1, 1), *[(end, "over")] * emits, (end, "b")]


def test_a_default_transition_yields_to_termination(backend):
    m, _, _ = machine()
    a, b = refine(m, "a", actors.Ramp(limit=1)), refine(m, "b", actors.Const("b"))
    a.to(a, default=True, history=True)
    a.to(b, on="termination")
    assert ticks(m, [None] * 3, backend) == [0, None, "b"]


class Fragile(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    hook: str

    def fail_in(self, hook):
        if hook == self.hook:
            raise ValueError(hook)

    def initialize(self):
        self.fail_in("initialize")

    def fire(self):
        self.fail_in("fire")

    def postfire(self):
        self.fail_in("postfire")

    def wrapup(self):
        self.fail_in("wrapup")


@pt.process
async def fragile(input: pt.Input, output: pt.Output):
    await input.receive()
    raise ValueError("run")


@pytest.mark.parametrize("director", [None, pt.DE(), pt.PN()])
@pytest.mark.parametrize("hook", ["initialize", "fire", "postfire", "run"])
def test_an_error_transition_takes_a_failure_and_a_retry_starts_afresh(hook, director, backend):
    m, x, y = machine()
    actor = fragile() if hook == "run" else Fragile(hook)
    work = m.state("work", box(director, actor)) if director else refine(m, "work", actor)
    broken = m.state("broken")
    work.to(broken, on="error", emit={y: lambda: str(m.error)})
    broken.to(work, lambda: x.value == "retry", history=True)
    found = [(time, value) for time, _, value in events(m, {1: 1, 2: "retry", 3: 1}, 5, backend)]
    assert found == [(time, hook) for time in ((0, 2) if hook == "initialize" else (1, 3))]


@pytest.mark.parametrize("hook", ["initialize", "fire", "postfire", "wrapup"])
def test_a_failure_that_no_transition_takes_fails_the_run(hook, backend):
    m, _, _ = machine()
    work = refine(m, "work", Fragile(hook))
    work.to(m.state("broken"), lambda: isinstance(m.error, KeyError), on="error")
    with pytest.raises(pt.ActorError, match=rf"'m\.work' failed .* ValueError: {hook}"):
        events(m, {1: 1}, 5, backend)


def test_a_failure_goes_up_to_the_machine_that_takes_it(backend):
    inner, _, _ = machine("inner")
    refine(inner, "work", Fragile("fire")).to(inner.state("no"), lambda: False, on="error")
    m, _, y = machine()
    m.state("outer", inner).to(m.state("broken"), on="error", emit={y: "caught"})
    assert events(m, {1: 1}, 5, backend) == [(1, 0, "caught")]


def test_a_process_that_starts_again_learns_that_its_input_has_ended(backend):
    @pt.process
    async def drain(input: pt.Input, output: pt.Output):
        await output.send(len([value async for value in input]))

    m, _, _ = machine()
    rounds = m.variable("rounds", 0)
    s = refine(m, "s", drain())
    s.to(s, lambda: rounds.value < 1, on="termination", assign={rounds: 1})
    model = around(m, actors.Clock(1, limit=3), pt.DE())
    pt.run(model, backend=backend)
    assert model["sink"].values == [3, 0]


def test_setting_an_output_in_postfire_is_an_error(backend):
    class Late(Sum):
        def postfire(self):
            self.output.set(1)

    m, _, _ = machine()
    refine(m, "s", Late())
    with pytest.raises(pt.ActorError, match="set in postfire"):
        pt.run(around(m, Events({1: 1}), pt.DE()), backend=backend)


@pytest.mark.parametrize("director", [pt.PN, pt.CSP])
def test_a_reset_network_sends_nothing_from_its_earlier_life(director, backend):
    line = pt.Composite("line", director())
    delay, scale = actors.Delay(-1), actors.Scale(1)
    line.chain(delay, scale)
    line.connect(line.add_input("input"), delay.input)
    line.connect(scale.output, line.add_output("output"))

    machine = pt.Modal("machine")
    token, _ = machine.add_input("input"), machine.add_output("output")
    delaying = machine.state("delaying", line)
    delaying.to(delaying, when=lambda: token.value == 2)

    model, sink = pt.Composite("model", pt.SR()), actors.Recorder()
    model.chain(actors.Ramp(), machine, sink)
    pt.run(model, iterations=6, backend=backend)
    assert sink.values == [-1, 0, 1, -1, 3, 4]


def test_of_two_outputs_joined_to_one_port_an_absent_one_hides_no_token(backend):
    class Parity(pt.Actor):
        x = pt.Input()
        even = pt.Output()
        odd = pt.Output()

        def fire(self):
            (self.odd if self.x.value % 2 else self.even).set(self.x.value)

    m, _, y = machine()
    m.state("only", Parity(), ports={"even": y, "odd": y})
    assert ticks(m, [0, 1, 2, 3], backend) == [0, 1, 2, 3]
