"""Load and analyse models without running them."""

from __future__ import annotations

import argparse
import sys

import ptasync as pt
from ptasync.cli import run, settings
from ptasync.cli.failures import explain


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a model file")
    run.add_model_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    status = 0
    for path in arguments.models:
        try:
            pt.check(settings.load(path, arguments.set))
        except pt.Error as error:
            print(explain(error, f"{path}: error: "), file=sys.stderr)
            status = 1
        else:
            print(f"{path}: ok", flush=True)
    return status
