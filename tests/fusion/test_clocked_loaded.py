"""Loaded models are fused too, and keep Ptolemy II's arithmetic and instants."""

import anyio
import pytest

from ptasync.actors.sinks import events_by_lane
from ptasync.moml.values import to_text
from tests.fusion.clocked import observe
from tests.moml.writing import connect, director, entity, load, model, parameter, port, recorder

DIRECTORS = {
    "untimed": director("SDF", iterations=300),
    "periodic": director("SDF", iterations=0, period=0.1, stopTime=29.9),
    "synchronous": director("SR", iterations=40),
}


def compare(folder, text):
    """The events of `out`, which are the same with and without fusion."""
    outcomes = []
    for fuse in (False, True):
        loaded = load(folder, text)
        seen, fused = anyio.run(observe, loaded, fuse, False)
        outcomes.append((seen, repr(events_by_lane(loaded["out"]))))
    assert outcomes[0] == outcomes[1]
    assert fused
    return loaded["out"].events


@pytest.mark.parametrize("timing", DIRECTORS)
@pytest.mark.parametrize(
    ("init", "step", "value", "limit"),
    [(-7.0, 0.1, 0.3, 0), (-30.0, 0.25, 0.0, 211), (2**31 - 99, 1, 3, 0), (1e306, 1e306, 2, 0)],
)
def test_arithmetic(timing, init, step, value, limit, tmp_path):
    text = model(
        DIRECTORS[timing],
        entity("ramp", "actor.lib.Ramp", init=init, step=step, firingCountLimit=limit),
        entity("const", "actor.lib.Const", value=value),
        entity("scale", "actor.lib.Scale", factor=3),
        entity("add", "actor.lib.AddSubtract"),
        entity("times", "actor.lib.MultiplyDivide"),
        entity("ratio", "actor.lib.MultiplyDivide"),
        entity("size", "actor.lib.AbsoluteValue"),
        recorder(),
        connect("ramp.output", "scale.input", "add.minus", "ratio.divide"),
        connect("const.output", "add.plus", "times.multiply"),
        connect("scale.output", "add.plus"),
        connect("add.output", "times.multiply", "size.input"),
        connect("times.output", "ratio.multiply"),
        connect("ratio.output", "out.input"),
        connect("size.output", "out.input"),
    )
    assert len(compare(tmp_path, text)) >= 80


def test_several_tokens_keep_their_microstep(tmp_path):
    text = model(
        director("DE", stopTime=20.0),
        entity("clock", "actor.lib.DiscreteClock", period=1.0),
        entity("parts", "domains.sdf.lib.ArrayToSequence", arrayLength=2),
        entity("const", "actor.lib.Const", value="{1, 2}"),
        recorder(),
        connect("clock.output", "const.trigger"),
        connect("const.output", "parts.input"),
        connect("parts.output", "out.input"),
    )
    assert compare(tmp_path, text) == [(t, 1, n) for t in range(21) for n in (1, 2)]


@pytest.mark.parametrize("domain", ["SDF", "DE"])
def test_the_stop_time_may_move(domain, tmp_path):
    timed = [entity("clock", "actor.lib.DiscreteClock"), connect("clock.output", "ramp.trigger")]
    text = model(
        parameter("end", 1000.0),
        director(
            domain, stopTime="end", **({} if domain == "DE" else {"period": 1.0, "iterations": 0})
        ),
        entity("ramp", "actor.lib.Ramp", init=100.0, step=-1.0),
        entity("set", "actor.lib.SetVariable", variableName="end", delayed=False),
        recorder(),
        connect("ramp.output", "set.input", "out.input"),
        *(timed if domain == "DE" else ()),
    )
    assert compare(tmp_path, text)[-1][0] == 50


@pytest.mark.parametrize("timing", ["untimed", "synchronous"])
@pytest.mark.parametrize(
    ("kind", "name", "declared", "operands", "result"),
    [
        ("AddSubtract", "plus", None, [2**31 - 1, 2**31 - 1, 0.5], 2**32 - 1.5),
        ("AddSubtract", "plus", None, [0.5, 1.5, '"a"'], "0.51.5a"),
        ("MultiplyDivide", "multiply", None, [2**16, 2**16, 0.5], 2.0**31),
        ("MultiplyDivide", "multiply", "complex", [0.5, 3.0], 1.5 + 0j),
        ("Scale", "input", "double", [3], 3.0),
    ],
)
def test_operands_are_converted_first(timing, kind, name, declared, operands, result, tmp_path):
    text = model(
        DIRECTORS[timing],
        entity("it", f"actor.lib.{kind}", port(name, "input", type=declared)),
        *(entity(f"c{n}", "actor.lib.Const", value=value) for n, value in enumerate(operands)),
        *(connect(f"c{n}.output", f"it.{name}") for n in range(len(operands))),
        entity("text", "actor.lib.conversions.TokenToExpression"),
        recorder(),
        connect("it.output", "text.input"),
        connect("text.output", "out.input"),
    )
    assert {value for _, _, value in compare(tmp_path, text)} == {to_text(result)}


def test_a_recorder_converts_blocks_too(tmp_path):
    text = model(
        director("SDF", iterations=3000),
        entity("const", "actor.lib.Const", value=0.5),
        entity("out", "actor.lib.Recorder", port("input", "input", type="string")),
        connect("const.output", "out.input"),
    )
    assert [value for _, _, value in compare(tmp_path, text)] == ["0.5"] * 3000
