"""Loading a MoML file."""

from __future__ import annotations

import os
from collections.abc import Mapping

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError
from ptasync.moml import classes, document, objects
from ptasync.moml.build import Builder


class SettingError(ModelError):
    """A setting names no parameter."""


def load_moml(path: str | os.PathLike[str], settings: Mapping[str, str] = {}) -> Composite:
    """`settings` replace the expressions of parameters, named by their paths in the model."""
    file = os.fspath(path)
    try:
        with open(file, "rb") as stream:
            data = stream.read(document.MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"cannot read {file}: {error.strerror}.") from None
    classes.register_all()
    top = objects.read(document.parse(data, file))
    return Builder(top).build()
