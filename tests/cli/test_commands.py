import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ptasync as pt
from ptasync.cli import main

HEAD = """
import dataclasses, numpy, ptasync as pt
from ptasync import actors
@dataclasses.dataclass
class Point:
    x: float
@pt.process
async def show(output: pt.Output, n: int = 0, x: float = 0, s: str = "", on: bool = False):
    await output.send([n, x, s, on])
model = pt.Composite("m", director=pt.PN())
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(*members):
        Path("m.py").write_text(f"{HEAD}model.chain(*map(model.add, [{', '.join(members)}]))\n")
        return "m.py"

    return write


def values(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [json.loads(line, parse_constant=pytest.fail)["value"] for line in lines]


def test_any_token_is_recorded_as_strict_json(model, capsys, backend):
    path = model("actors.Iterate([numpy.array([1, numpy.nan]), b'a', Point(1e999), {(1,): 2j}])")
    assert main(["run", path, "--record", "iterate.output", "--backend", backend]) == 0
    assert values(capsys) == [[1, "NaN"], "a", {"x": "Infinity"}, {"[1]": {"real": 0, "imag": 2}}]


def test_text_in_csv_is_never_a_formula(model):
    path = model("actors.Iterate(['=1+1', -2, ' @x', 'a,b'])")
    assert main(["run", path, "--record", "iterate.output", "--output", "o.csv"]) == 0
    rows = csv.DictReader(Path("o.csv").read_text().splitlines())
    assert [row["value"] for row in rows] == ["'=1+1", "-2", "' @x", "a,b"]


def test_set_follows_the_declared_type(model, capsys):
    settings = [f"--set=show.{s}" for s in ("n=1e3", "x=2", "s=007", "on=yes")]
    assert main(["run", model("show()"), "--record", "show.output", *settings]) == 0
    assert values(capsys) == [[1000, 2.0, "007", True]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "shw.n=1"], "Did you mean 'show'"),
        (["--set", "show.onn=1"], "Did you mean 'on'"),
        (["--set", "show.n=1+len('a')"], "takes a whole number"),
        (["--record", "show"], "Record show.output"),
        (["--output", "o.csv"], "Add --record"),
        (["--record", "show.output", "--output", "o.xls"], ".csv or .jsonl"),
        (["--iterations", "-1"], "0 or more"),
        (["--overrun", "slip"], "Add --realtime"),
    ],
)
def test_wrong_usage_says_the_fix(arguments, message, model, capsys):
    assert main(["run", model("show()"), *arguments]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["run", "sweep"])
def test_output_never_replaces_the_input(command, model):
    Path("in.csv").write_text("precious")
    path = model("pt.io.ReadLines('in.csv')")
    assert main([command, path, "--record", "read_lines.output", "--output", "./in.csv"]) == 2
    assert Path("in.csv").read_text() == "precious"


@pytest.mark.parametrize("option", ["--record-inputs", "--replay", "--plot"])
def test_a_file_sink_may_not_share_a_file_with_an_option(option, model, capsys):
    path = model("actors.Iterate([1])", "pt.io.WriteLines('a.svg')")
    assert main(["run", path, option, "a.svg"]) == 2
    assert "'write_lines' uses that file" in capsys.readouterr().err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_a_failure_that_names_the_file(model, capsys, monkeypatch):
    path = model("actors.Iterate([1])", "actors.Map(print)")
    Path("o.csv").symlink_to("/dev/full")
    assert main(["run", path, "--record", "iterate.output", "--output", "o.csv"]) == 1
    assert "cannot write o.csv: No space" in capsys.readouterr().err
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(["run", path]) == 1
    assert "cannot write standard output: No space" in capsys.readouterr().err


def test_a_dash_draws_to_standard_output(model, capsys):
    assert main(["draw", model("show()"), "--format", "dot", "--output", "-"]) == 0
    assert "digraph" in capsys.readouterr().out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_shuts_down_a_model_under_test(number, model, backend, capsys):
    block = f"lambda _: (signal.raise_signal({number:d}), time.sleep(600))"
    path = model("actors.Iterate([1])", f"actors.Map({block})", "actors.Expect([1])")
    Path(path).write_text(f"import signal, time\n{Path(path).read_text()}")
    assert main(["test", path, path, "--backend", backend]) == 128 + number
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("members", [["actors.Ramp()", "actors.Map(lambda n: 1 / n)"], ["1 / 0"]])
def test_a_failure_shows_only_the_users_frames(members, model, capsys):
    assert main(["run", model(*members)]) == 1
    error = capsys.readouterr().err
    assert "ZeroDivisionError" in error
    assert error.count("File ") == error.count('m.py", line') == 1


def test_check_goes_on_after_a_bad_model(model, capsys):
    assert main(["check", "gone.py", model("actors.Ramp()")]) == 1
    out, error = capsys.readouterr()
    assert out == "m.py: ok\n" and "cannot read gone.py" in error


def launch(*arguments):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-m", "ptasync", "run", *arguments], **pipes)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_wait_on_silent_input(number, model, backend):
    with launch(model("pt.io.ReadLines()", "pt.io.WriteLines()"), "--backend", backend) as child:
        child.stdin.write(b"a\n")
        child.stdin.flush()
        assert child.stdout.readline() == b"a\n"
        child.send_signal(number)
        assert (child.wait(20), child.stderr.read()) == (128 + number, b"")


@pytest.mark.parametrize("sink", ["pt.io.WriteLines()", "actors.Map(print)", None])
def test_a_closed_pipe_ends_the_run_quietly(sink, model):
    members, record = ([sink], []) if sink else ([], ["--record", "ramp.output"])
    with launch(model("actors.Ramp()", *members), *record) as child:
        child.stdout.readline()
        child.stdout.close()
        assert (child.wait(20), child.stderr.read()) == (0, b"")


def test_an_actor_that_has_a_field_named_owner_is_not_taken_for_a_port(model, capsys):
    path = model("type('Pet', (actors.Ramp,), {'owner': 'me'})(limit=1)")
    assert main(["run", path, "--record", "pet"]) == 2
    assert "Record pet.output" in capsys.readouterr().err

    class Listener(pt.Listener):
        ports = ("pet",)

        def on_token(self, port, time, microstep, value):
            raise AssertionError("it is refused before the run")

    with pytest.raises(pt.ModelError, match=r"Listen to: pet\.output"):
        pt.run(pt.load(path), listeners=[Listener()])
