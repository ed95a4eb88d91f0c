"""Load and analyse models without running them."""

from __future__ import annotations

import argparse
import sys
from importlib.util import find_spec

import ptasync as pt
from ptasync.cli import run, settings
from ptasync.cli.failures import explain
from ptasync.observe.texts import harmless
from ptasync.runtime.options import Options
from ptasync.runtime.starting import elaborate


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a model file")
    parser.add_argument("--explain", action="store_true", help="say what is fused, and why not")
    run.add_model_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    status = 0
    for path in arguments.models:
        try:
            pt.check(model := settings.load(path, arguments.set))
            lines = _fusion_of(model) if arguments.explain else []
        except pt.Error as error:
            print(explain(error, f"{path}: error: "), file=sys.stderr)
            status = 1
        else:
            print(f"{path}: ok", *map(harmless, lines), sep="\n", flush=True)
    return status


def _fusion_of(model: pt.Composite) -> list[str]:
    if find_spec("ptasync.fusion") is None:
        return ["Nothing is fused: this copy of ptasync has no optimiser (ptasync/fusion)."]
    from ptasync.fusion import explain

    elaboration = elaborate(model, Options())
    try:
        return explain.explain(elaboration.schedulers)
    finally:
        elaboration.undo()
