"""Checkpoints outlive the process, the version, and the manner of death."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors, io
from tests.runtime.checkpoint import library, plant, solvers

HERE = Path(__file__).parent


def python(module, *arguments):
    command = [sys.executable, "-m", f"tests.runtime.checkpoint.{module}", *map(str, arguments)]
    done = subprocess.run(command, cwd=HERE.parents[2], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_resumes(folder, backend):
    whole, resumed = plant.build(), plant.build()
    pt.run(whole, until=30, seed=7, backend=backend)
    pt.run(resumed, until=30, backend=backend, checkpoint=folder)  # the seed is in there
    assert resumed["sink"].times == whole["sink"].times
    assert resumed["sink"].values == pytest.approx(whole["sink"].values, rel=1e-12)
    assert max(whole["sink"].times) > 25


def test_saved_at_15_and_resumed_in_a_new_process_to_30(tmp_path):
    python("plant", tmp_path / "asyncio")
    shutil.copytree(tmp_path / "asyncio", tmp_path / "trio")
    for backend in ("asyncio", "trio"):
        assert_resumes(tmp_path / backend, backend)


@pytest.mark.parametrize("name", ["at_the_start", "at_15"])
def test_format_1_always_opens(name, backend, tmp_path):
    shutil.copy(HERE / "format_1" / f"{name}.checkpoint", tmp_path / "00000001.checkpoint")
    assert_resumes(tmp_path, backend)


def test_format_1_always_opens_with_the_state_of_library_actors(backend, tmp_path, monkeypatch):
    def outcome(**options):
        model, sinks, seen = library.build()
        pt.run(model, until=library.END, backend=backend, **options)
        results = {name: sink.events for name, sink in sinks.items()}
        return results | {path.name: path.read_text() for path in tmp_path.glob("out.*")}, seen

    monkeypatch.chdir(tmp_path)
    library.write_inputs()
    whole, _ = outcome(seed=7)
    for path in tmp_path.glob("out.*"):
        path.write_text(path.read_text() + "written after the save\n")
    (saved := tmp_path / "saved").mkdir()
    shutil.copy(HERE / "format_1" / "library.checkpoint", saved / "00000001.checkpoint")
    resumed, seen = outcome(checkpoint=saved)
    assert all(whole.values())
    assert (resumed, seen[0]) == (whole, 6)


def test_format_1_always_opens_within_a_step_of_every_solver(backend, tmp_path):
    shutil.copy(HERE / "format_1" / "solvers.checkpoint", tmp_path / "00000001.checkpoint")
    (whole, expected), (resumed, found) = solvers.build(), solvers.build()
    pt.run(whole, backend=backend)
    pt.run(resumed, backend=backend, checkpoint=tmp_path)
    for solver in solvers.SOLVERS:
        # Another version of scipy starts again from the last instant.
        tolerance = 1e-4 if solver in ("Radau", "BDF", "LSODA") else 1e-9
        (bounces, samples), (same_bounces, same_samples) = expected[solver], found[solver]
        assert bounces.times[0] < solvers.SAVED_AT < bounces.times[-1], solver
        assert same_bounces.times == pytest.approx(bounces.times, tolerance), solver
        assert same_samples.times == samples.times == [0, 0.5, 1, 1.5, 2], solver
        np.testing.assert_allclose(same_samples.values, samples.values, tolerance, err_msg=solver)


def test_library_actors_have_the_fields_that_format_1_names():
    """A checkpoint is refused if they differ, so a change here needs a migration."""
    lines = (HERE / "format_1" / "fields.txt").read_text().splitlines()
    stored = {name: fields for name, *fields in map(str.split, lines)}
    kinds = {name: getattr(actors, name, None) or getattr(io, name) for name in stored}
    assert {name: sorted(kind.__declaration__.fields) for name, kind in kinds.items()} == stored


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_no_record_is_lost_or_doubled_through_50_kills(tmp_path):
    assert python("crashes", tmp_path, 1).strip() == "50 kills"
