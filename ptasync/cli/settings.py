"""`--set actor.parameter=VALUE`. The value is read as data, and never run."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import ptasync as pt
from ptasync.cli.failures import UsageError
from ptasync.kernel.errors import describe, suggest
from ptasync.loading import is_moml
from ptasync.runtime.load import Builder, model_among, run_file, seed_globals
from ptasync.runtime.settings import parameters, parse, parse_argument, parse_like


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"write actor.parameter=VALUE, not {text!r}")
    return name.strip(), value


def load(path: str, assignments: list[tuple[str, str]], seed: int | None = None) -> pt.Composite:
    """In a MoML file a value is an expression, and may change the very shape of the model."""
    if seed is not None:
        seed_globals(seed)
    if is_moml(path):
        from ptasync.moml.loader import SettingError, load_moml

        try:
            return load_moml(path, dict(assignments))
        except SettingError as error:
            raise UsageError(f"--set {error}") from None
    if Path(path).suffix.lower() != ".py":
        return pt.load(path)  # which says what a model file is
    names, texts = run_file(path), dict(assignments)
    builder = Builder(names["build"] if callable(names.get("build")) else None)
    only_way = builder.function is not None and not isinstance(names.get("model"), pt.Composite)
    if only_way or builder.is_wanted(texts, seeded=seed is not None):
        model = _build(path, builder, texts, seed)
    else:
        model = model_among(names, path)
    for name, text in assignments:
        if not builder.takes(name):
            apply(model, name, text, list(builder.arguments))
    return model


def _build(path: str, builder: Builder, texts: dict[str, str], seed: int | None) -> pt.Composite:
    for name in builder.missing(texts):
        raise UsageError(f"`build` in {path} needs a value for {name!r}. Add --set {name}=VALUE.")
    values = {}
    for name in filter(builder.takes, texts):
        try:
            values[name] = parse_argument(builder.arguments.get(name), texts[name])
        except ValueError as error:
            raise UsageError(f"--set {name}: it takes {error}, not {texts[name]!r}.") from None
    try:
        return builder.build(values, seed)
    except pt.ModelError:
        raise
    except (Exception, SystemExit) as error:
        raise pt.ModelError(f"cannot build the model of {path}: {describe(error)}") from error


def apply(model: pt.Composite, name: str, text: str, arguments: Sequence[str]) -> None:
    path, _, parameter = name.rpartition(".")
    try:
        actor = model[path] if path else model
    except pt.ModelError as error:
        raise UsageError(f"--set {name}: {error}") from None
    if parameter not in (known := _settable(actor)):
        if not isinstance(actor, pt.Composite):
            hint = suggest(parameter, known)
            raise UsageError(f"--set {name}: {path!r} has no parameter {parameter!r}. {hint}")
        inner = [f"{n}.{p}" for n, a in actor.lowlevel.children.items() for p in _settable(a)]
        names = [f"{path}.{each}" if path else each for each in (*known, *inner)]
        form = "machine.variable or actor.parameter" if known else "actor.parameter"
        if arguments and not path:
            form, names = f"an argument of `build`, or {form}", [*arguments, *names]
        raise UsageError(f"--set {name}: write {form}. {suggest(name, names)}")
    try:
        if isinstance(actor, pt.Modal):
            variable = actor.lowlevel.variables[parameter]
            variable.initial = variable.value = parse_like(variable.initial, text)
        elif isinstance(actor, pt.Actor):
            setattr(actor, parameter, parse(actor, parameter, text))
    except ValueError as error:
        raise UsageError(f"--set {name}: it takes {error}, not {text!r}.") from None


def _settable(owner: object) -> list[str]:
    return list(owner.lowlevel.variables) if isinstance(owner, pt.Modal) else parameters(owner)
