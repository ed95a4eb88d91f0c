"""`load`: the reader for a model file, by its suffix."""

from __future__ import annotations

import os
from pathlib import Path

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError
from ptasync.runtime.load import model_among, run_file


def load(path: str | os.PathLike[str]) -> Composite:
    """Return the model in a Ptolemy II file (.xml or .moml), or the `model` of a Python file.

    A Python file is run, so load only those that you trust. A Ptolemy II file is only data.
    """
    if is_moml(path):
        from ptasync.moml.loader import load_moml  # most programs never need it

        return load_moml(path)
    if Path(path).suffix.lower() != ".py":
        raise ModelError(f"cannot load {os.fspath(path)}: a model file ends in .py, .xml or .moml.")
    return model_among(run_file(path), path)


def is_moml(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".xml", ".moml")
