"""Run a model for each combination of settings and seeds."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path

import ptasync as pt
from ptasync.cli import plotting, recording, run, settings
from ptasync.cli.failures import UsageError, writing

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_MOST_ERRORS = 5  # that are printed whole


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Python file with `model` or `build`, or a MoML file")
    add(
        "--set",
        action="append",
        default=[],
        type=settings.assignment,
        metavar="NAME=A,B,...",
        help="the values of a parameter (repeatable)",
    )
    add("--seeds", type=at_least_one, default=1, metavar="N", help="seeds from --seed, or from 0")
    run.add_run_options(parser)
    add(
        "--record",
        action="append",
        default=[],
        metavar="PORT",
        help="give the count, last and mean of actor.output (repeatable)",
    )
    add("--output", metavar="FILE", help="write the table to a .csv or .jsonl file")
    add("--resume", metavar="FILE", help="keep a journal in FILE, and go on from it")
    add("--workers", type=at_least_one, metavar="N", help="points at a time (default: one a core)")
    add(
        "--cluster",
        nargs="?",
        const=True,
        default=False,
        metavar="ADDRESS",
        help="run the points on Ray (default: a local one)",
    )
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")


def at_least_one(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"it must be 1 or more, not {value}")
    return value


def split(name: str, text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    values, start = [], 0
    awaited: list[str] = []
    quote, escaped = "", False
    for place, mark in enumerate(text):
        if quote:
            quote = "" if mark == quote and not escaped else quote
            escaped = mark == "\\" and not escaped
        elif mark in "\"'" and not (place and text[place - 1].isalnum()):  # not an apostrophe
            quote = mark
        elif mark in _CLOSERS:
            awaited.append(_CLOSERS[mark])
        elif awaited and mark == awaited[-1]:
            awaited.pop()
        elif mark == "," and not awaited:
            values.append(text[start:place].strip())
            start = place + 1
    values.append(text[start:].strip())
    if quote or awaited:
        raise UsageError(f"--set {name}: a closing {quote or awaited[-1]} is missing in {text!r}.")
    if "" in values:
        raise UsageError(f'--set {name}: a value is missing in {text!r}. For empty text, write "".')
    return values


def execute(arguments: argparse.Namespace) -> int:
    from ptasync.cluster.sweeps.grid import GridError, Typed
    from ptasync.cluster.sweeps.table import write_lines

    axes = {}
    for name, text in arguments.set:
        if name in axes:
            raise UsageError(f"--set {name} is given twice. List its values with commas.")
        axes[name] = [Typed(value) for value in split(name, text)]
    _check_files(arguments)
    first = arguments.seed or 0
    try:
        with redirect_stdout(sys.stderr):  # what the model's file prints is no part of the table
            if arguments.output not in (None, "-") and Path(arguments.output).exists():
                _spare_files_of_the_model(arguments, axes, first)
            table = pt.sweep(
                arguments.model,
                axes,
                seeds=range(first, first + arguments.seeds),
                record=arguments.record,
                until=arguments.until,
                iterations=arguments.iterations,
                backend=arguments.backend,
                fuse=arguments.fuse,
                workers=arguments.workers,
                cluster=arguments.cluster,
                resume=arguments.resume,
                progress=arguments.progress,
            )
    except GridError as error:
        raise UsageError(str(error)) from None
    if arguments.output is None:
        print(table)
    elif arguments.output == "-":
        write_lines(table, sys.stdout)
    else:
        try:
            with writing(arguments.output):
                table.write(arguments.output)
        except OSError:
            write_lines(table, sys.stdout)  # it may have taken hours
            raise
    return _report_failures(table, [*axes, "seed"])


def _check_files(arguments: argparse.Namespace) -> None:
    from ptasync.cluster.sweeps.table import suffix_of

    if arguments.resume is not None:
        plotting.check_target("--resume", arguments.resume, arguments.model)
    if arguments.output not in (None, "-"):
        plotting.check_target("--output", arguments.output, arguments.model, arguments.resume)
        try:
            suffix_of(arguments.output)
        except pt.ModelError as error:
            raise UsageError(f"--output: {error}") from None


def _spare_files_of_the_model(
    arguments: argparse.Namespace, axes: Mapping[str, object], seed: int
) -> None:
    """The table must not replace the model's input. The first point stands for them all."""
    from ptasync.cluster.sweeps.grid import Grid
    from ptasync.cluster.sweeps.recipes import recipe_for

    try:
        recipe, grid = recipe_for(arguments.model), Grid(axes, [seed])
        recipe.check(grid, ())
        model, _ = recipe.make(*grid.point(0))
    except (Exception, SystemExit):  # the sweep says what is wrong
        return
    recording.require_unused("--output", arguments.output, model)


def _report_failures(table: pt.SweepTable, names: list[str]) -> int:
    if not (failed := [row for row in table if row["error"] is not None]):
        return 0
    print(f"ptasync: error: {len(failed)} of {len(table)} points failed.", file=sys.stderr)
    for row in failed[:_MOST_ERRORS]:
        point = " ".join(f"{name}={row[name]}" for name in names)
        print(f"  {point}: {row['error']}", file=sys.stderr)
    return 1
