"""`--set actor.parameter=VALUE`. The value is read as data, and never run."""

from __future__ import annotations

import argparse

import ptasync as pt
from ptasync._loading import is_moml
from ptasync.cli.failures import UsageError
from ptasync.kernel.errors import suggest
from ptasync.runtime.settings import parameters, parse


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"write actor.parameter=VALUE, not {text!r}")
    return name.strip(), value


def load(path: str, assignments: list[tuple[str, str]]) -> pt.Composite:
    """In a MoML file a value is an expression, and may change the very shape of the model."""
    if is_moml(path):
        from ptasync.moml.loader import SettingError, load_moml

        try:
            return load_moml(path, dict(assignments))
        except SettingError as error:
            raise UsageError(f"--set {error}") from None
    model = pt.load(path)
    for name, text in assignments:
        apply(model, name, text)
    return model


def apply(model: pt.Composite, name: str, text: str) -> None:
    path, _, parameter = name.rpartition(".")
    try:
        actor = model[path] if path else model
    except pt.ModelError as error:
        raise UsageError(f"--set {name}: {error}") from None
    if isinstance(actor, pt.Composite):
        prefix = f"{path}." if path else ""
        names = [f"{prefix}{n}.{p}" for n, a in actor._children.items() for p in parameters(a)]
        raise UsageError(f"--set {name}: write actor.parameter. {suggest(name, names)}")
    if parameter not in (known := parameters(actor)):
        raise UsageError(
            f"--set {name}: {path!r} has no parameter {parameter!r}. {suggest(parameter, known)}"
        )
    try:
        value = parse(actor, parameter, text)
    except ValueError as error:
        raise UsageError(f"--set {name}: it takes {error}, not {text!r}.") from None
    setattr(actor, parameter, value)
