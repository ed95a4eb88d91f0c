"""`load`: the reader for a model file, by its suffix."""

from __future__ import annotations

import os
from pathlib import Path

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError
from ptasync.runtime.load import load_python


def load(path: str | os.PathLike[str]) -> Composite:
    """Return the `model` of a Python file. The file is run, so load only those that you trust."""
    if Path(path).suffix.lower() != ".py":
        raise ModelError(f"cannot load {os.fspath(path)}: a model file ends in .py.")
    return load_python(path)
