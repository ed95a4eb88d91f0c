import sys

import pytest

import ptasync as pt


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_each_load_gives_a_new_model_and_skips_the_script_part(tmp_path):
    (tmp_path / "loaded_neighbour.py").write_text("NAME = 'near'")
    (path := tmp_path / "m.py").write_text(
        "import ptasync, loaded_neighbour\n"
        "model = ptasync.Composite(loaded_neighbour.NAME)\n"
        "assert __name__ != '__main__'"
    )
    assert pt.load(path).name == "near"
    assert pt.load(path) is not pt.load(path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import ptasync; top = ptasync.Composite('t')", "Rename one of: top"),
        ("model = 3", "must be a Composite"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(0)", "__main__"),
    ],
)
def test_a_file_without_a_model_is_refused(source, message, tmp_path):
    (tmp_path / "m.py").write_text(source)
    with pytest.raises(pt.ModelError, match=message):
        pt.load(tmp_path / "m.py")
