import os
import pty
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.cli import main
from ptasync.observe import plot, progress
from ptasync.runtime.run import runner_of
from tests.moml import writing as moml

EXAMPLES = Path(__file__).parents[2] / "examples"
HOSTILE = [
    "<img src=x onerror=alert(1)>",
    'a"]; b -> c',
    "\\N \\G \\",
    "&lt; &amp; &#65;",
    "$x^$ *a* `b` _c_",
    "direction TB",
    "]]> é",
]


def texts(svg):
    found = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
    return [(each.text or "").replace("\xa0", " ") for each in found]


def hostile():
    model = pt.Composite("<script>", director=pt.PN())
    model.chain(*(model.add(actors.Map(str), name=name) for name in [*HOSTILE, "\0\n", " "]))
    return model


def recorded(tokens, backend="asyncio", name="out"):
    model = pt.Composite("m", director=pt.PN())
    model.chain(model.add(actors.Iterate(tokens)), model.add(actors.Recorder(), name=name))
    pt.run(model, backend=backend)
    return model[name]


def test_names_stay_text_in_svg_which_needs_no_program(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert {*HOSTILE, "<script>", "\\x00\\n"} <= set(texts(hostile()._repr_svg_()))


@pytest.mark.skipif(shutil.which("dot") is None, reason="Graphviz's dot is not installed")
def test_names_stay_text_in_dot():
    text = pt.draw(hostile(), "dot").encode()
    done = subprocess.run(["dot", "-Tsvg"], input=text, capture_output=True, check=True)
    assert set(HOSTILE) <= set(texts(done.stdout))


def test_names_stay_text_in_mermaid():
    labels = re.findall(r'\["<b>([\w #;]*)</b>', text := pt.draw(hostile(), "mermaid"))
    assert [re.sub(r"#(\d+);", lambda m: chr(int(m[1])), each) for each in labels][:-2] == HOSTILE
    assert "direction TB" not in text


def test_a_drawing_has_ports_directors_modes_and_feedback(tmp_path):
    assert main(["draw", str(EXAMPLES / "bouncing_ball.py"), "-o", str(tmp_path / "a.svg")]) == 0
    shown = set(texts((tmp_path / "a.svg").read_bytes()))
    assert {"CT", "Modal", "CT, in mode flying", "resting", "impact", "trigger"} <= shown
    assert "dir=back" in pt.draw(pt.load(EXAMPLES / "hamming.py"), "dot")


def test_a_model_with_a_mistake_is_drawn_with_a_warning(tmp_path, capsys):
    source, out = tmp_path / "m.py", tmp_path / "m.mmd"
    source.write_text("import ptasync as pt\nmodel = pt.Composite('lost')\n")
    assert main(["draw", str(source), "--output", str(out)]) == 0
    assert "no director" in capsys.readouterr().err and out.read_text().startswith("flowchart")
    assert main(["draw", str(source), "--output", str(source), "--format", "dot"]) == 2
    assert main(["draw", str(source), "--output", str(tmp_path / "m.bmp")]) == 2


def test_a_recorder_gives_arrays(backend):
    times, values = recorded([(1, 2), (3, 4)], backend).to_numpy()
    assert times.tolist() == [0, 0] and values.tolist() == [[1, 2], [3, 4]]
    for odd in ([[1], [1, 2]], [1, "a"], []):
        assert recorded(odd, backend).to_numpy()[1].tolist() == odd


def test_events_are_stems_and_a_discontinuity_is_a_jump(backend):
    model = pt.load(EXAMPLES / "bouncing_ball.py")
    for port in ("velocity", "impact"):
        model.connect(model[f"ball.{port}"], model.add(actors.Recorder(), name=port).input)
    pt.run(model, until=1.2, backend=backend)
    velocity, impact = pt.plot(model).axes
    bounces = model["impact"].times
    assert len(bounces) == 2 and np.isnan(velocity.lines[0].get_ydata()).sum() == 2
    jumps, stems = (axes.collections[0].get_segments() for axes in (velocity, impact))
    assert [low[0] for low, high in jumps if low[1] < 0 < high[1]] == bounces
    assert [low[0] for low, _ in stems] == bounces and impact.lines[0].get_linestyle() == "None"


@pytest.mark.parametrize(
    ("tokens", "curves"),
    [
        ([np.array([1, 2]), np.array([3, 4])], [[1, 3], [2, 4]]),
        ([1 + 2j], [[1], [2]]),
        ([1, None, 10**400, float("inf")], [[1, np.nan, np.nan, np.nan]]),
        (["a", "b", "a"], [[0, 1, 0]]),
        ([object()], []),
        ([], []),
    ],
)
def test_each_number_in_a_token_has_a_curve(tokens, curves):
    (axes,) = pt.plot(recorded(tokens)).axes
    np.testing.assert_equal([line.get_ydata().tolist() for line in axes.lines], curves)


@pytest.mark.parametrize(("count", "edges"), [(1, [-0.5, 0.5]), (3, [-0.5, 0.5, 1.5, 2.5])])
def test_each_wide_token_has_a_column_of_the_image(count, edges):
    (image,) = pt.plot(recorded([np.arange(20)] * count)).axes[0].collections
    assert image.get_coordinates()[0, :, 0].tolist() == edges


def test_a_point_between_two_gaps_is_marked_in_a_long_line():
    (line,) = pt.plot(recorded([1, None, 2, None, *range(200)])).axes[0].lines
    assert line.get_marker() == "o" and np.flatnonzero(line.get_markevery()).tolist() == [0, 2]


def test_moml_plotters_keep_their_kind_and_channels(tmp_path, backend):
    legend = moml.parameter("legend", "_a, $x^$", "kernel.util.StringAttribute")
    text = moml.model(
        moml.director("SDF", iterations=3),
        moml.entity("a", "actor.lib.Ramp"),
        moml.entity("b", "actor.lib.Ramp", step=10),
        moml.entity("$y^$", "actor.lib.gui.SequenceScope", legend, xInit=5, xUnit=2),
        moml.entity("xy", "actor.lib.gui.XYPlotter"),
        moml.entity("bins", "actor.lib.gui.HistogramPlotter", binWidth=2, binOffset=1),
        moml.connect("a.output", "$y^$.input", "xy.inputX", "bins.input"),
        moml.connect("b.output", "$y^$.input", "xy.inputY"),
    )
    figure = pt.plot(moml.run(tmp_path, text, backend))
    sequence, xy, bins = figure.axes
    assert sequence.lines[1].get_xydata().tolist() == [[5, 0], [7, 10], [9, 20]]
    assert [each.get_text() for each in sequence.get_legend().get_texts()] == ["_a", "$x^$"]
    assert xy.lines[0].get_xydata().tolist() == [[0, 0], [1, 10], [2, 20]]
    counts, edges, _ = bins.patches[0].get_data()
    assert (counts.tolist(), edges.tolist()) == ([2, 1], [0, 2, 4])
    assert plot.render(figure, "png").startswith(b"\x89PNG")  # as mathtext, the names would fail


def test_a_plot_that_cannot_be_made_is_refused_before_the_run(tmp_path, capfd, monkeypatch):
    def refusal(file, *more):
        assert main(["run", str(EXAMPLES / "two_clocks.py"), "--plot", str(file), *more])
        out, error = capfd.readouterr()
        assert not out and not file.exists()
        return error

    assert "--record" in refusal(tmp_path / "a.png")
    assert ".png" in refusal(tmp_path / "a.txt")
    assert "no folder" in refusal(tmp_path / "gone" / "a.png")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install '.[plot]'" in refusal(tmp_path / "a.png", "--record", "add.output")


def test_a_recorded_port_is_plotted(tmp_path, backend):
    command = ["run", str(EXAMPLES / "two_clocks.py"), "--record", "add.output"]
    assert main([*command, "--backend", backend, "--plot", str(tmp_path / "a.svg")]) == 0
    assert "add.output" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("director", "expected"),
    [
        (pt.SR(period=1, until=4), (4, 4, "s")),
        (pt.SDF(iterations=7), (7, 7, "iterations")),
        (pt.PN(iterations=5), (5, 5, "tokens")),
    ],
)
async def test_progress_is_measured_against_the_limit(director, expected):
    model = pt.Composite("m", director=director)
    model.chain(model.add(actors.Ramp()), model.add(actors.Discard()))
    async with pt.start(model) as run:
        await run.wait()
        assert progress.measure(runner_of(run).top) == expected


def test_the_bar_keeps_to_the_last_line_and_gives_it_back(tmp_path, backend):
    (tmp_path / "m.py").write_text(
        "import sys, ptasync as pt, ptasync.observe.progress as progress\n"
        "progress.DELAY_SECONDS = 0\n"
        "def ask(token):\n"
        "    print('half', end='', flush=True)\n"
        "    print(' and', sys.stdin.readline().strip())\n"
        "model = pt.Composite('m', director=pt.SDF(iterations=1))\n"
        "model.chain(model.add(pt.actors.Ramp()), model.add(pt.actors.Map(ask)))\n"
    )
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "ptasync", "run", tmp_path / "m.py", "--backend", backend]
    streams = {"stdin": subprocess.PIPE, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command, env={**os.environ, "TERM": "xterm"}, **streams) as child:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal:
            seen = b""
            while b"0/1 iterations" not in seen:
                seen += terminal.read(4096)
            child.communicate(b"half\n")
            while b"\x1b[r" not in seen:
                seen += terminal.read(4096)
    assert child.returncode == 0 and b"\x1b[1;23r" in seen
    assert re.sub(rb"\x1b7.*?\x1b8|\x1bD|\x1b\[[AJ]", b"", seen).startswith(b"half and half\r\n")
