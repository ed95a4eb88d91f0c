"""`run`, `check` and `test` on MoML, and `test` on Python."""

import json
import sys

import pytest

from ptasync.cli import main
from tests.moml.writing import connect, director, entity, model, parameter, save


def ramp(kind="Test", iterations=3, **expected):
    return model(
        director("SDF", iterations=iterations),
        entity("ramp", "actor.lib.Ramp", step="gain"),
        entity("test", f"actor.lib.{kind}", **expected),
        connect("ramp.output", "test.input"),
        gain=1,
    )


VERDICTS = {
    "right": (ramp(correctValues="{0, 1, 2}"), None),
    "more tokens": (ramp(correctValues="{0, 1}"), None),
    "tolerance": (ramp(correctValues="{0.05, 1.0}", tolerance=0.1), None),
    "nil": (ramp("NonStrictTest", correctValues="{0, nil, 2}"), None),
    "some": (ramp(correctValues="{0, 1, 2, 3}", requireAllCorrectValues=False), None),
    "wrong": (ramp(correctValues="{0, 1, 3}"), "token 2 is 2, and should be 3"),
    "wrong, non-strict": (ramp("NonStrictTest", correctValues="{0, 2}"), "should be 2"),
    "few": (ramp(correctValues="{0, 1, 2, 3}"), "only 3 of 4"),
    "width": (ramp(correctValues="{{0, 0}}"), "1 channel"),
    "training": (ramp(correctValues="{0}", trainingMode=True), "training mode"),
    "only nil": (ramp("NonStrictTest", correctValues="{nil}"), "compared nothing"),
    "no test": (ramp("Discard"), "no test actor"),
    "never fired": (model(director("DE"), entity("t", "actor.lib.Test")), "never fired"),
    "no director": (model(entity("t", "actor.lib.Test")), "has no director"),
    "forged": (model(entity("x\nPASS y", "a.B\nPASS y")), "not supported"),
    "broken": ("<entity", "not well-formed"),
}


def test_each_model_gets_one_verdict(tmp_path, capsys, backend):
    paths = [save(tmp_path, text, f"{name}.xml") for name, (text, _) in VERDICTS.items()]
    assert main(["test", "--backend", backend, *map(str, paths)]) == 1
    lines = capsys.readouterr().out.splitlines()
    for line, path, (_, why) in zip(lines, paths, VERDICTS.values(), strict=True):
        if why is None:
            assert line == f"PASS {path}"
        else:
            assert line.startswith(f"FAIL {path}: ")
            assert why in line


PYTHON = """
import ptasync as pt
from ptasync import actors
def work(x):
    print("noise")
    {}
model = pt.Composite("m", director=pt.PN())
model.chain(*map(model.add, [actors.Iterate([1]), actors.Map(work), actors.Expect([2])]))
"""


def test_python_models_are_tested_whatever_they_do(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    bodies = ["return 3", "raise SystemExit(0)", "return 2"]
    paths = [str(save(tmp_path, PYTHON.format(b), f"m{n}.py")) for n, b in enumerate(bodies)]
    assert main(["test", *paths]) == 1
    assert [line[:4] for line in capsys.readouterr().out.splitlines()] == ["FAIL", "FAIL", "PASS"]
    assert main(["test", paths[2]]) == 0


def test_an_endless_model_fails(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    endless = save(tmp_path, ramp(iterations=0, correctValues="{0}"))
    stuck = save(tmp_path, PYTHON.format("while True: pass"), "m.py")
    assert main(["test", "--timeout", "0.1", str(endless), str(stuck)]) == 1
    assert capsys.readouterr().out.count("did not end in 0.1 s") == 2


def recorded(capsys, path, *options):
    assert main(["run", str(path), *options]) == 0
    return [json.loads(line)["value"] for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--set", "gain=2*2"], [0, 4, 8]),
        (["--set", "ramp.init=0.5", "--set", "director.iterations=2"], [0.5, 1.5]),
        (["--set", "director.period=1.0", "--until", "1"], [0, 1]),
        (["--iterations", "1"], [0]),
    ],
)
def test_run_takes_settings_and_limits(tmp_path, capsys, options, expected):
    path = save(tmp_path, ramp("Discard"))
    assert recorded(capsys, path, "--record", "ramp.output", *options) == expected


def test_a_shorter_run_is_no_failure_but_is_no_pass(tmp_path):
    path = str(save(tmp_path, ramp(correctValues="{0, 1, 2}")))
    assert main(["run", path, "--iterations", "1"]) == 0
    assert main(["test", path, "--iterations", "1"]) == 1


def test_ports_have_the_files_names_and_tokens_are_json(tmp_path, capsys):
    text = model(
        director("SR", iterations=1),
        entity("c", "actor.lib.Const", value='{a = {1, nil}, m = [1.5; 2.5], s = "x", n = 2L}'),
        entity("yes", "actor.lib.Const", value=True),
        entity("switch", "actor.lib.BooleanSwitch"),
        connect("c.output", "switch.input"),
        connect("yes.output", "switch.control"),
    )
    tokens = recorded(capsys, save(tmp_path, text), "--record", "switch.trueOutput")
    assert tokens == [{"a": [1, None], "m": [[1.5], [2.5]], "s": "x", "n": 2}]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("gian=1", "Did you mean 'gain'"),
        ("ramp.stp=1", "Did you mean 'step'"),
        ("rmp.step=1", "Did you mean 'ramp'"),
        ("director.iteration=1", "Did you mean 'iterations'"),
        ("gain=1+", "--set gain: "),
    ],
)
def test_a_wrong_setting_is_wrong_usage(tmp_path, capsys, setting, message):
    assert main(["run", str(save(tmp_path, ramp("Discard"))), "--set", setting]) == 2
    assert message in capsys.readouterr().err


def test_check_reports_file_line_and_name(tmp_path, capsys):
    good = save(tmp_path, ramp("Discard"))
    bad = save(tmp_path, model(parameter("x", None, "actor.Odd")), "bad.xml")
    assert main(["check", str(bad), str(good)]) == 1
    out, err = capsys.readouterr()
    assert out == f"{good}: ok\n"
    assert f"{bad}:2: 'x'" in err
