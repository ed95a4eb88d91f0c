"""The classes that compute: arithmetic, logic, arrays, records and conversions."""

import pytest

import ptasync as pt
from ptasync.moml.values import to_text
from tests.moml.writing import connect, director, element, entity, model, port, recorder, run


def fed(kind, inputs, *children, output="output", domain="SDF", **parameters):
    """A model in which each (port, array expression) feeds one lane, for three iterations."""
    parts = [entity("it", f"actor.lib.{kind}", *children, **parameters), recorder()]
    for index, (name, items) in enumerate(inputs):
        parts.append(entity(f"in{index}", "actor.lib.Sequence", values=items, repeat=True))
        parts.append(connect(f"in{index}.output", f"it.{name}"))
    return model(director(domain, iterations=3), *parts, connect(f"it.{output}", "out.input"), k=7)


def written(loaded):
    return " | ".join(map(to_text, loaded["out"].values))


def case(kind, expected, *inputs, **parameters):
    lanes = [text.split(" ", 1) for text in inputs]
    return pytest.param(fed(kind, lanes, **parameters), expected, id=kind)


CASES = [
    case("conversions.BooleanToAnything", "1 | 0 | 0", "input {true, nil, false}"),
    case("logic.LogicalNot", "false | nil | true", "input {true, nil, false}"),
    case("logic.Comparator", "true | false | true", "left {1.0, nil}", "right {0}"),
    case("AddSubtract", "0.5 | 1.5 | 0.5", "plus {1, 2}", "minus {0.5}"),
    case("AddSubtract", '"a1" | "a2" | "a1"', 'plus {"a"}', "plus {1, 2}"),
    case("MultiplyDivide", "1 | -1 | 1", "multiply {7, -7}", "divide {2}", "divide {3}"),
    case("MultiplyDivide", "0.5 | Infinity | 0.5", "divide {2.0, 0.0}"),
    case("Scale", "[3] | [3] | [3]", "input {[1, 2]}", factor="[1; 1]", scaleOnLeft=False),
    case("Scale", "{2.0} | {4.0} | {2.0}", "input {{1}, {2}}", gain=2.0),
    case("AbsoluteValue", "5.0 | 5.0 | 5.0", "input {3 + 4i}"),
    case("Accumulator", "3 | 4 | 3", "input {2}", "reset {true, false}", init=1, upperBound=4),
    case("Average", "1 | 1 | 3", "input {1, 2, 6}"),
    case("Maximum", "1 | 0 | 1", "input {1, 3}", "input {-2i}", output="channelNumber"),
    case("Minimum", "1.0 | 2.5 | 1.0", "input {1, 3}", "input {2.5}", output="minimumValue"),
    case("MathFunction", "0.0 | -Infinity | NaN", "firstOperand {1, 0, -1}", function="log"),
    case(
        "MathFunction",
        "-1.0 | NaN | -1.0",
        "firstOperand {-7}",
        "secondOperand {3, 0}",
        function="modulo",
    ),
    case("TrigFunction", "0.0 | NaN | 0.0", "input {1, 2}", function="acos"),
    case("Quantizer", "0.0 | 1.0 | 4.0", "input {0.5, 0.6, 9}", levels="{0, 1, 4}"),
    case("Quantizer", "0.5 | -0.5 | 1.0", "input {0.7, -0.2, 1}", levels="", delta=0.5),
    case("LookupTable", "6 | 5 | 6", "input {1, 0}", table="{5, 6}"),
    case(
        "logic.LogicFunction",
        "true | false | true",
        "input {true, false}",
        "input {true}",
        function="xnor",
    ),
    case("logic.Comparator", "true | false | true", "left {1, 0}", "right {1.2}", tolerance=0.5),
    case("logic.Equals", "true | false | true", "input {1, 2}", "input {1.0}"),
    case("ArrayAppend", "{1.0, 2.5} | {1.0, 2.5} | {1.0, 2.5}", "input {{1}}", "input {{2.5}}"),
    case(
        "ArraySort",
        "{3, 1} | {3, 1} | {3, 1}",
        "input {{1, 3, 1}}",
        ascending=False,
        allowDuplicates=False,
    ),
    case("ArrayUpdate", "{1, 0} | {0, 1} | {0, 0}", "input {{0, 0}}", "index {0, 1, 2}"),
    case("ArrayToElements", "1 | 3 | 1", "input {{1, 2}, {3, 4}}"),
    case(
        "ArrayPeakSearch",
        "{1, 3} | {1} | {0}",
        "input {{0, 9, 0, 8, 0}, {0, 9, 8, 9, 0}, {1, 2, 3}}",
        output="peakIndices",
        scale="relative linear",
        dip=2,
        squelch=5,
    ),
    case(
        "SubMatrix", "[1; 3] | [2; 4] | [1; 3]", "input {[1, 2; 3, 4]}", "column {0, 1}", rowSpan=2
    ),
    case(
        "VectorAssembler", " | ".join(["[1.0, 2.0]"] * 3), "input {1}", "input {2}", isColumn=False
    ),
    case("VectorDisassembler", "1.0 | 1.0 | 1.0", "input {[1, 2]}"),
    case("conversions.BooleanToAnything", "2.5 | 0.0 | 2.5", "input {true, false}", trueValue=2.5),
    case("conversions.ExpressionToToken", "8 | {7} | 8", 'input {"k + 1", "{k}"}'),
    case("conversions.TokenToExpression", '"1" | "2" | "1"', "input {1, 2}"),
    case("string.StringSubstring", '"bc" | "" | "b"', 'input {"abc"}', "stop {-1, 1, 2}", start=1),
]


@pytest.mark.parametrize(("text", "expected"), CASES)
def test_a_class_computes_with_ptolemys_values(tmp_path, backend, text, expected):
    assert written(run(tmp_path, text, backend)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        case("MathFunction", "'cube' is not one of 'exp', ", "firstOperand {1}", function="cube"),
        case(
            "logic.LogicFunction", "'maybe' is not one of 'and', ", "input {true}", function="maybe"
        ),
        case("Quantizer", "must not fall", "input {1}", levels="{1, 0}"),
        case("SubMatrix", "1 by 2 matrix has no", "input {[1, 2]}", row=1),
        case("ArraySort", "needs an array", "input {1}"),
        case("string.StringSubstring", "no part from 0 to 2", 'input {"a"}', stop=2),
    ],
)
def test_what_cannot_be_computed_is_explained(tmp_path, backend, text, message):
    with pytest.raises(pt.Error, match=message):
        run(tmp_path, text, backend)


def test_a_true_gate_passes_neither_false_nor_nil(tmp_path, backend):
    text = fed("logic.TrueGate", [("input", "{nil, false, true}")], domain="SR")
    assert written(run(tmp_path, text, backend)) == "true"


def test_an_update_replaces_a_field_and_its_type(tmp_path, backend):
    inputs = [("input", "{{a = 1.5, b = 2}}"), ("a", "{3}")]
    text = fed("RecordUpdater", inputs, port("a", "input"), port("unused", "input"))
    assert written(run(tmp_path, text, backend)) == " | ".join(["{a = 3, b = 2}"] * 3)


def test_a_display_name_labels_a_field(tmp_path, backend):
    shown = element("display", name="x.y")
    field = element(
        "port",
        element("property", name="output"),
        shown,
        name="x",
        class_="ptolemy.actor.TypedIOPort",
    )
    text = fed("RecordDisassembler", [("input", '{{"x.y" = 1, x = 2}}')], field, output="x")
    assert written(run(tmp_path, text, backend)) == "1 | 1 | 1"


def test_under_de_early_tokens_wait_for_the_other_inputs(tmp_path, backend):
    text = model(
        director("DE", stopTime=5.0),
        entity(
            "fast",
            "actor.lib.DiscreteClock",
            period=3.0,
            values="{1, 2, 3}",
            offsets="{0.0, 1.0, 2.0}",
        ),
        entity("slow", "actor.lib.DiscreteClock", period=2.0, values="{9}", offsets="{0.5}"),
        entity("it", "actor.lib.ElementsToArray"),
        recorder(),
        connect("fast.output", "it.input"),
        connect("slow.output", "it.input"),
        connect("it.output", "out.input"),
    )
    loaded = run(tmp_path, text, backend)
    assert written(loaded) == "{1, 9} | {2, 9} | {3, 9}"
    assert loaded["out"].times == [0.5, 2.5, 4.5]
