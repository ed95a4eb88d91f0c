"""`ptasync check --explain` says what runs then do."""

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.cli import main
from ptasync.fusion import blocks, explain, forecast
from ptasync.runtime.options import Options
from ptasync.runtime.starting import elaborate


@pt.process
async def relay(input: pt.Input, output: pt.Output):
    async for token in input:
        await output.send(token)


def chain(director, *parts, name="chain"):
    model = pt.Composite(name, director)
    model.chain(*map(model.add, parts))
    return model


def box(director):
    inner = chain(director, first := actors.Scale(2), last := actors.Scale(3), name="box")
    inner.connect(inner.add_input("input"), first.input)
    inner.connect(last.output, inner.add_output("output"))
    return inner


def machine():
    modal = pt.Modal("machine")
    port, _ = modal.add_input("input"), modal.add_output("output")
    modal.state("on", box(pt.SDF())).to(
        modal.state("off", actors.Scale(0)), when=lambda: port.value < 0
    )
    return modal


def looked_at(model, look):
    elaboration = elaborate(model, Options())
    try:
        return look(elaboration.schedulers)
    finally:
        elaboration.undo()


def text_of(model):
    return "\n".join(looked_at(model, explain.explain))


MIDDLES = {
    "numeric": lambda: [actors.Scale(2), actors.Scale(3)],
    "function": lambda: [actors.Scale(2), actors.Map(abs)],
    "process": lambda: [actors.Scale(2), relay(), actors.Scale(3), actors.Map(abs)],
    "delay": lambda: [actors.Scale(2), actors.Delay(0), actors.Scale(3)],
    "nested": lambda: [box(pt.SDF(iterations=10**6)), actors.Scale(2)],
    "modal": lambda: [machine(), actors.Scale(2)],
}
LONG = [MIDDLES["numeric"], MIDDLES["function"]]  # enough for a block
PERIOD = {pt.SR: {"period": 1}}
MODELS = {
    f"{kind.__name__}-{name}": lambda kind=kind, middle=middle: chain(
        kind(iterations=400 if kind is pt.PN or middle in LONG else 30, **PERIOD.get(kind, {})),
        actors.Clock(1) if kind is pt.DE else actors.Ramp(),
        *middle(),
        actors.Recorder(),
    )
    for kind in (pt.PN, pt.SDF, pt.SR, pt.DE)
    for name, middle in MIDDLES.items()
} | {
    "rates": lambda: chain(
        pt.SDF(), actors.Iterate([0.5] * 999), actors.DownSample(3), actors.Recorder()
    ),
    "timed": lambda: chain(pt.PN(until=300), actors.Clock(1), relay()),
    "CSP": lambda: chain(pt.CSP(iterations=9), actors.Ramp(), actors.Recorder()),
    "DT": lambda: chain(pt.DT(period=1, iterations=9), actors.Ramp(), actors.Recorder()),
    "DDE": lambda: chain(pt.DDE(until=9), actors.Clock(1), actors.Scale(2), actors.Recorder()),
    "CT": lambda: chain(
        pt.CT(until=50), actors.Const(1.0), actors.Integrator(), actors.Scale(2), actors.Recorder()
    ),
}
del MODELS["DE-delay"]


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_the_plan_is_what_a_run_does(build, backend, monkeypatch):
    def read(schedulers):
        plans = list(map(forecast.plan, schedulers))
        groups = [group for plan in plans for group in plan.groups]
        fused = {task.name for group in groups for task in group.tasks}
        left_out = {task.name for plan in plans for task in plan.left_out}
        return fused, left_out, {t.name for g in groups if not g.no_blocks for t in g.tasks}

    def postfire(task, *arguments):
        took_blocks.add(task.name)
        real(task, *arguments)

    took_blocks, real = set(), blocks._postfire
    monkeypatch.setattr(blocks, "_postfire", postfire)
    fused, left_out, on_blocks = looked_at(model := build(), read)
    tasks = pt.run(model, backend=backend).snapshot.tasks
    assert fused == {name for name, task in tasks.items() if task.fused}
    assert left_out == set(tasks) - fused
    assert ("recorder" in on_blocks) == ("recorder" in took_blocks)


def test_it_gives_reasons_and_fixes():
    parts = actors.Ramp(), actors.Scale(2), relay(), actors.Map(abs), actors.Recorder()
    assert text_of(chain(pt.PN(capacity=1024), *parts)).splitlines()[:6] == [
        "chain (PN)",
        "  fused, on numpy blocks: ramp, scale",
        "  fused: map, recorder",
        "    no blocks, because of map: it has no fire_block(). "
        "Give it one, or use a library actor that has one.",
        "  not fused: relay",
        "    it is a process. Only actors with fire() and postfire() are fused.",
    ]
    assert "there is no fusion under CSP" in text_of(MODELS["CSP"]())
    assert "the solver's" in text_of(MODELS["CT"]())


@pytest.mark.parametrize("kind", [pt.PN, pt.SR])
def test_it_is_short_for_a_thousand_actors(kind):
    middle = (part for _ in range(250) for part in (relay(), box(pt.SDF(iterations=9))))
    text = text_of(chain(kind(), actors.Ramp(), *middle, actors.Recorder()))
    assert len(text.splitlines()) < 30 and len(text) < 2500


def test_the_command_explains_a_ptolemy_file(tmp_path, capsys):
    path = tmp_path / "model.xml"
    path.write_text("""<entity name="top" class="ptolemy.actor.TypedCompositeActor">
      <property name="director" class="ptolemy.domains.sdf.kernel.SDFDirector"/>
      <entity name="Ramp&#x9b;" class="ptolemy.actor.lib.Ramp"/>
      <entity name="Discard" class="ptolemy.actor.lib.Discard"/>
      <relation name="r" class="ptolemy.actor.TypedIORelation"/>
      <link port="Ramp&#x9b;.output" relation="r"/><link port="Discard.input" relation="r"/>
    </entity>""")
    assert main(["check", "--explain", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[:3] == [f"{path}: ok", "top (SDF)", "  fused, on numpy blocks: Ramp\\x9b, Discard"]
