"""A Ptolemy II file, loaded afresh for each point."""

from __future__ import annotations

import json
import logging
import math
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy

from ptasync.cluster.sweeps.fingerprint import digest_of
from ptasync.cluster.sweeps.grid import Grid, GridError, Typed, ambiguous
from ptasync.cluster.sweeps.measures import check_ports
from ptasync.io.files import in_model
from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError, excerpt
from ptasync.moml import document, reading
from ptasync.moml.loader import SettingError, load_moml
from ptasync.runtime.load import read_model_file

_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,8})")  # to Ptolemy II, a leading zero means octal
_REAL = re.compile(r"-?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]{1,2})?")


class MomlFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._source, self._path = read_model_file(path), Path(path).resolve()
        self._full_names: dict[str, str] = {}

    def identity(self) -> str:
        return digest_of(self._source)

    def check(self, grid: Grid, record: Sequence[str]) -> None:
        first = {name: values[0] for name, values in grid.axes.items()}
        model = self._sample(first)
        check_ports(model, record)
        top = reading.read(document.parse(self._source, str(self._path)))
        for name in grid.axes:
            full = name if "." in name or name in top.properties else _full_name(model, name)
            full = full.removeprefix(f".{top.name}.")
            if full in self._full_names.values():
                raise GridError(f"{name}: another setting names the same parameter. Give it once.")
            self._full_names[name] = full
        self._try(first)
        if len(grid.seeds) > 1 and not any(n.lower().endswith("seed") for n in grid.axes):
            _warn_of_fixed_seeds(model)
        for name, values in grid.axes.items():
            tried = {_kind(name, values[0])}
            for value in values:
                if (kind := _kind(name, value)) not in tried:
                    tried.add(kind)
                    self._try(first | {name: value})
            grid.axes[name] = [_data(v) if isinstance(v, Typed) else v for v in values]

    def make(self, settings: Mapping[str, Any], seed: int) -> tuple[Composite, None]:
        texts = {self._full_names[n]: _expression(n, value) for n, value in settings.items()}
        with suppress(OSError):
            if self._path.read_bytes() == self._source:
                return load_moml(self._path, texts), None
        with tempfile.TemporaryDirectory() as folder:  # it was edited, or is on another machine
            (copy := Path(folder, self._path.name)).write_bytes(self._source)
            return load_moml(copy, texts), None

    def _sample(self, settings: Mapping[str, Any]) -> Composite:
        try:
            return load_moml(self._path)
        except ModelError:
            with suppress(ModelError):  # a setting may replace what is wrong with the file
                return load_moml(self._path, {n: _expression(n, v) for n, v in settings.items()})
            raise

    def _try(self, settings: Mapping[str, Any]) -> None:
        try:
            self.make(settings, 0)
        except (SettingError, GridError) as error:
            raise GridError(str(error)) from None
        except ModelError:
            pass  # the point fails, and its row says why


def _warn_of_fixed_seeds(model: Composite) -> None:
    for actor in in_model(model, Actor):
        scope: Any = getattr(getattr(actor, "origin", None), "scope", ())
        if {"seed", "privateSeed"} <= {parameter.name for parameter in scope}:
            for name in ("privateSeed", "seed"):
                if scope[name]:
                    logging.getLogger("ptasync").warning(
                        "the file fixes %s.%s, so the sweep's seeds do not reach it. Set it to 0.",
                        actor.lowlevel.label,
                        name,
                    )
                    return


def _full_name(model: Composite, name: str) -> str:
    owners = []
    for actor in in_model(model, Actor):
        scope = getattr(getattr(actor, "origin", None), "scope", ())
        if any(parameter.name == name for parameter in scope):
            owners.append(actor.lowlevel.label)
    if len(owners) > 1:
        raise ambiguous(name, owners)
    return f"{owners[0]}.{name}" if owners else name


def _kind(name: str, value: object) -> object:
    """Numbers of one type are all well formed if one is, which saves a load for each."""
    text = _expression(name, value)
    return int if _WHOLE.fullmatch(text) else float if _REAL.fullmatch(text) else text


def _data(text: str) -> object:
    """A number for the table, where its expression means just the same."""
    if _WHOLE.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return {"true": True, "false": False}.get(text, str(text))


def _expression(name: str, value: object, inner: bool = False) -> str:
    if isinstance(value, numpy.ndarray | numpy.generic):
        value = value.tolist()
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"' if inner else str(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return f"{value}" if abs(value) < 2**31 else f"{value}L"
    if isinstance(value, float):
        return repr(value) if math.isfinite(value) else json.dumps(value)
    if isinstance(value, list | tuple):
        return "{" + ", ".join(_expression(name, item, True) for item in value) + "}"
    raise GridError(f"{name}: a Ptolemy II model cannot take {excerpt(value)}. Give an expression.")
