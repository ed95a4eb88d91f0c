"""How each kind of model is made afresh for a point, and which settings it takes."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from ptasync.cluster.sweeps.fingerprint import digest_of, fingerprint
from ptasync.cluster.sweeps.grid import Grid, GridError, Typed, ambiguous
from ptasync.cluster.sweeps.measures import Measure, check_ports
from ptasync.directors.modal.machine import Modal
from ptasync.directors.modal.states import Variable
from ptasync.io.files import in_model
from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError, describe, excerpt, suggest
from ptasync.loading import is_moml
from ptasync.runtime import settings as reading
from ptasync.runtime.load import MODULE_PREFIX, Builder, new_module, read_model_file
from ptasync.runtime.starting import check

_MOST_TRIES = 10  # at building a model to check the settings against


class Recipe(Protocol):
    def identity(self) -> str:
        """What tells this model from others, in a journal."""

    def check(self, grid: Grid, record: Sequence[str]) -> None:
        """Refuse mistakes, and put values in place of the grid's `Typed` texts."""

    def make(self, settings: Mapping[str, Any], seed: int) -> tuple[Composite, Measure | None]:
        """The model for one point, and its own measure. Called once on a copy of the recipe."""


def recipe_for(model: object) -> Recipe:
    if isinstance(model, str | os.PathLike):
        if is_moml(model):
            from ptasync.cluster.sweeps.moml_files import MomlFile

            return MomlFile(model)
        if Path(model).suffix.lower() != ".py":
            raise ModelError(f"cannot load {model}: a model file ends in .py, .xml or .moml.")
        return PythonFile(model)
    if isinstance(model, Composite):
        if model.lowlevel.running:
            raise ModelError(
                f"{model.lowlevel.label!r} is running, and cannot be swept until it ends."
            )
        if model.lowlevel.parent is not None:
            raise ModelError(f"{model.full_name!r} is part of a larger model. Sweep that one.")
        if model.director is None:
            check(model)  # no setting can mend that
        return Objects(model, None)
    if callable(model):
        return Objects(None, model)
    raise ModelError(
        f"a sweep takes a file's path, a Composite or a function that builds one, "
        f"not {excerpt(model)}."
    )


class Objects:
    """A model, or a function that builds one. With both, the function serves if it is needed."""

    def __init__(self, model: Composite | None, builder: Callable[..., object] | None) -> None:
        self._model, self._builder = model, Builder(builder)

    def identity(self) -> str:
        return fingerprint((self._model, self._builder.function))

    def check(self, grid: Grid, record: Sequence[str]) -> None:
        arguments = self._builder.arguments
        for name in filter(self._builder.takes, grid.axes):
            reader = _reader(reading.parse_argument, arguments.get(name))
            grid.axes[name] = _read(name, grid.axes[name], reader)
        rest = [name for name in grid.axes if not self._builder.takes(name)]
        if self._model is None or self._builder.is_wanted(grid.axes, seeded=True):
            for name in self._builder.missing(grid.axes):
                unknown = f" It has no argument {rest[0]!r}." if rest else ""
                raise GridError(f"the model's builder needs a value for {name!r}.{unknown}")
            if not rest and not record:
                return
        model = self._sample(grid)
        check_ports(model, record)
        taken: dict[tuple[int, str], str] = {}
        for name in rest:
            holder, field = _find(model, name, list(arguments))
            if (other := taken.setdefault((id(holder), field), name)) != name:
                raise GridError(f"{name}: it is the same parameter as {other!r}. Give it once.")
            if isinstance(holder, Variable):
                reader = _reader(reading.parse_like, holder.initial)
            else:
                reader = _reader(reading.parse, holder, field)
            grid.axes[name] = _read(name, grid.axes[name], reader)

    def make(self, settings: Mapping[str, Any], seed: int) -> tuple[Composite, Measure | None]:
        model = self._build(settings, seed)
        for name, value in settings.items():
            if not self._builder.takes(name):
                setattr(*_find(model, name), value)
        return model, None

    def _sample(self, grid: Grid) -> Composite:
        """A point that cannot be built is only a failed point, so others are tried."""
        step = max(len(grid) // _MOST_TRIES, 1)
        for number in range(0, len(grid), step):
            try:
                return self._build(*grid.point(number))
            except Exception as error:
                failure = error
        raise ModelError(f"cannot build the model: {describe(failure)}") from failure

    def _build(self, settings: Mapping[str, Any], seed: int) -> Composite:
        if self._model is None or self._builder.is_wanted(settings, seeded=True):
            return self._builder.build(settings, seed)
        return self._model


class PythonFile:
    """Keeps the file's text, so that an edit during the sweep changes nothing."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._source, self._path = read_model_file(path), Path(path).resolve()

    def identity(self) -> str:
        return digest_of(self._source)

    def check(self, grid: Grid, record: Sequence[str]) -> None:
        self._run()[0].check(grid, record)

    def make(self, settings: Mapping[str, Any], seed: int) -> tuple[Composite, Measure | None]:
        objects, measure = self._run()
        return objects.make(settings, seed)[0], measure

    def _run(self) -> tuple[Objects, Measure | None]:
        names = vars(new_module(f"{MODULE_PREFIX}swept", self._path))  # it replaces the last one
        try:
            exec(compile(self._source, self._path, "exec", dont_inherit=True), names)
        except ModelError:
            raise
        except (Exception, SystemExit) as error:
            raise ModelError(f"cannot load {self._path}: {describe(error)}") from error
        model, builder, measure = map(names.get, ("model", "build", "measure"))
        model = model if isinstance(model, Composite) else None
        builder = builder if callable(builder) else None
        if model is None and builder is None:
            raise ModelError(
                f"{self._path} has neither a Composite named `model` nor a function named `build`."
            )
        # An actor's class, which `@process` also makes, may happen to have this name.
        is_measure = callable(measure) and not isinstance(measure, type)
        return Objects(model, builder), measure if is_measure else None


def _find(
    model: Composite, name: str, others: Sequence[str] = ()
) -> tuple[Actor | Variable[Any], str]:
    """The object that a setting is for, and the attribute that it sets."""
    if not model.lowlevel.origin:
        owner, parameter = _locate(model, name, others)
        if not owner.lowlevel.origin:
            if isinstance(owner, Modal):
                return owner.lowlevel.variables[parameter], "initial"
            return owner, parameter
    # A run would quietly put the file's own value back.
    raise GridError(f"{name}: to set a Ptolemy II model's parameters, sweep the path of its file.")


def _locate(model: Composite, name: str, others: Sequence[str]) -> tuple[Actor | Modal, str]:
    path, _, parameter = name.rpartition(".")
    if path:
        try:
            actor = model[path]
        except ModelError as error:
            raise GridError(f"{name}: {error}") from None
        known = (
            list(actor.lowlevel.variables)
            if isinstance(actor, Modal)
            else reading.parameters(actor)
        )
        if parameter not in known:
            hint = suggest(parameter, known)
            raise GridError(f"{name}: {path!r} has no parameter {parameter!r}. {hint}")
        return actor, parameter
    if isinstance(model, Modal) and name in model.lowlevel.variables:
        return model, name
    actors = list(in_model(model, Actor))
    owners = [actor for actor in actors if name in reading.parameters(actor)]
    if len(owners) == 1:
        return owners[0], name
    if owners:
        raise ambiguous(name, [actor.lowlevel.label for actor in owners])
    known = [
        f"{actor.lowlevel.label}.{each}" for actor in actors for each in reading.parameters(actor)
    ]
    raise GridError(f"{name}: the model has no such parameter. {suggest(name, [*others, *known])}")


def _reader(parse: Callable[..., object], *target: object) -> Callable[[str], object]:
    return lambda text: parse(*target, text)


def _read(name: str, values: list[Any], reader: Callable[[str], object]) -> list[Any]:
    read = []
    for value in values:
        try:
            read.append(reader(str(value)) if isinstance(value, Typed) else value)
        except ValueError as error:
            raise GridError(f"{name}: it takes {error}, not {str(value)!r}.") from None
    return read
