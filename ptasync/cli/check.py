"""Load and analyse models without running them."""

from __future__ import annotations

import argparse
import sys

import ptasync as pt
from ptasync.cli.failures import explain


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a model file")


def execute(arguments: argparse.Namespace) -> int:
    status = 0
    for path in arguments.models:
        try:
            pt.check(pt.load(path))
        except pt.Error as error:
            print(explain(error, f"{path}: error: "), file=sys.stderr)
            status = 1
        else:
            print(f"{path}: ok", flush=True)
    return status
