"""The class table: what one row says, and what an actor's ports and fields say for it."""

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.moml import table
from tests.moml.writing import connect, director, entity, load, model, recorder, run


@pytest.fixture
def define():
    yield lambda **row: table.define("actor.lib.New", **row)
    del table.ACTORS["actor.lib.New"]


def ramp_into(it, port="input", output="output"):
    return model(
        director("SDF", iterations=4),
        entity("ramp", "actor.lib.Ramp"),
        it,
        recorder(),
        connect("ramp.output", f"it.{port}"),
        connect(f"it.{output}", "out.input"),
        k=1,
    )


def test_an_actor_of_the_library_takes_one_row(define, tmp_path):
    define(
        actor=actors.Limiter,
        parameters={"bottom": "0.0"},
        rename={"bottom": "lower", "limited": "output"},
        convert={"bottom": float},
        fixed={"upper": 2},
        multiports=["limited"],
    )
    loaded = run(tmp_path, ramp_into(entity("it", "actor.lib.New", bottom="k"), output="limited"))
    assert loaded["out"].values == [1, 1, 2, 2]
    assert loaded["it"].output.multi
    assert not actors.Limiter().output.multi


def test_fields_and_ports_speak_for_the_row(define, tmp_path):
    class Line(pt.Actor):
        input = pt.Input[float]()
        output = pt.Output[str]()
        slope: float = table.parameter("2", name="gradient", port=True)
        unit_name: str = table.parameter("m", text=True, convert=str.upper)

        def fire(self):
            self.output.set(f"{self.slope * self.input.value} {self.unit_name}")

    define(actor=Line, parameters={"unitName": "km"})
    loaded = run(tmp_path, ramp_into(entity("it", "actor.lib.New")))
    assert loaded["out"].values == ["0.0 KM", "2.0 KM", "4.0 KM", "6.0 KM"]
    assert list(loaded["it"].origin.ports) == ["input", "output", "gradient"]


def test_ports_whose_types_clash_are_refused(tmp_path):
    text = model(
        director("SDF", iterations=1),
        entity("sine", "actor.lib.Sinewave"),
        entity("not", "actor.lib.logic.LogicalNot"),
        connect("sine.output", "not.input"),
    )
    with pytest.raises(pt.ModelError, match=r"sends float, but .* takes bool"):
        load(tmp_path, text)
