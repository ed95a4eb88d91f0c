"""Run a model to its end."""

from __future__ import annotations

import argparse
import math
import signal
import sys
from pathlib import Path
from typing import Any

import ptasync as pt
from ptasync.cli import plotting, recording, settings
from ptasync.cli.failures import UsageError, explain
from ptasync.runtime.inspection import lingering

_ENDINGS = {
    "finished": "finished",
    "limit": "reached its limit",
    "stopped": "stopped",
    "deadlock": "ended in deadlock",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Python file with `model` or `build`, or a MoML file")
    add_model_options(parser)
    add_run_options(parser)
    add(
        "--record",
        action="append",
        default=[],
        metavar="PORT",
        help="write the tokens of actor.output as JSON Lines (repeatable)",
    )
    add("--output", metavar="FILE", help="record to a .csv or .jsonl file")
    add("--realtime", action="store_true", help="keep model time from running ahead of the clock")
    add("--speed", type=positive, metavar="X", help="real time, X times as fast as the clock")
    add(
        "--overrun",
        choices=["catch_up", "slip", "raise"],
        help="what to do when the model falls behind the clock",
    )
    add("--checkpoint", metavar="DIR", help="save the run's state in DIR, and resume from it")
    add("--checkpoint-every", type=positive, metavar="SECONDS", help="how often to save")
    add("--record-inputs", metavar="FILE", help="log outside events and choices, for --replay")
    add("--replay", metavar="FILE", help="repeat a recorded run without the outside world")
    add("--drain", action="store_true", help="on Ctrl-C or SIGTERM, finish what is in flight")
    add("--drain-timeout", type=positive, metavar="SECONDS", help="drain for this long, not 5 s")
    add(
        "--inspect",
        nargs="?",
        const=0,
        type=port,
        metavar="PORT",
        help="serve a live page of the run, on this machine only (default: a free port)",
    )
    add("--paused", action="store_true", help="start held, to be stepped from the inspector")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--cluster", metavar="ADDRESS", help="the Ray cluster for remote actors")
    where.add_argument("--no-cluster", action="store_true", help="keep remote actors here")
    add("--trace", metavar="FILE", help="write when each actor ran, as a trace for Perfetto")
    plotting.configure(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=settings.assignment,
        metavar="NAME=VALUE",
        help="set actor.parameter, machine.variable or an argument of `build` (repeatable)",
    )


def add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--until", type=seconds, metavar="T", help="stop after this model time, in seconds")
    add("--iterations", type=count, metavar="N", help="instants, or under PN tokens per source")
    add("--backend", choices=["asyncio", "trio"], default="asyncio", help="the event loop")
    add("--seed", type=int, metavar="N", help="make random actors repeat")
    add("--no-fuse", dest="fuse", action="store_false", help="do not optimise")


def seconds(text: str) -> float:
    if math.isnan(value := float(text)):
        raise ValueError(text)
    return value


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"it must be more than 0, not {text}")
    return value


def _life(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of a long-lived run that were given."""
    checkpoint = arguments.checkpoint
    if arguments.checkpoint_every is not None:
        if checkpoint is None:
            raise UsageError("--checkpoint-every has nowhere to save. Add --checkpoint DIR.")
        checkpoint = pt.Checkpoints(checkpoint, every=arguments.checkpoint_every)
    if arguments.overrun not in (None, "catch_up") and not (arguments.realtime or arguments.speed):
        raise UsageError("--overrun needs a clock to fall behind. Add --realtime or --speed X.")
    options = {
        "realtime": arguments.speed or arguments.realtime,
        "overrun": arguments.overrun,
        "checkpoint": checkpoint,
        "record_inputs": arguments.record_inputs,
        "replay": arguments.replay,
        "drain": arguments.drain_timeout or arguments.drain or None,
    }
    return {name: value for name, value in options.items() if value is not None}


def count(text: str) -> int:
    if (value := int(text)) < 0:
        raise argparse.ArgumentTypeError(f"it must be 0 or more, not {value}")
    return value


def port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 6 and int(text) < 2**16):
        raise argparse.ArgumentTypeError(
            f"a port is a number up to 65535, not {text!r}. The model comes before --inspect"
        )
    return int(text)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.inspect is None:
        if arguments.paused:
            raise UsageError("--paused would wait for ever, with no way to resume. Add --inspect.")
        return _run(arguments, False)
    inspector = pt.Inspector(arguments.inspect, paused=arguments.paused)
    # The run's files are complete, and its error is printed, before the page is left standing.
    with lingering(inspector, until=(signal.SIGINT, signal.SIGTERM)):
        try:
            return _run(arguments, inspector)
        except (UsageError, BrokenPipeError):
            raise
        except Exception as error:
            print(explain(error), file=sys.stderr)
            return 1


def _trace(arguments: argparse.Namespace, model: pt.Composite) -> pt.Listener:
    from ptasync.observe.trace import Trace

    others = arguments.output, arguments.plot, arguments.record_inputs, arguments.replay
    plotting.check_target("--trace", arguments.trace, arguments.model, *others)
    recording.require_unused("--trace", arguments.trace, model)
    return Trace(arguments.trace)


def _run(arguments: argparse.Namespace, inspector: pt.Inspector | bool) -> int:
    if arguments.output is not None and not arguments.record:
        raise UsageError("--output has nothing to write. Add --record actor.output.")
    life = _life(arguments)
    for kept in (arguments.record_inputs, arguments.replay):
        if kept and arguments.output and Path(kept).resolve() == Path(arguments.output).resolve():
            raise UsageError(f"--output {kept} would overwrite the recording. Name another file.")
    recorder = recording.Recording(arguments.record, arguments.output)
    model = settings.load(arguments.model, arguments.set, arguments.seed)
    recorder.check(model)
    for option in ("record_inputs", "replay", "plot"):
        if (file := getattr(arguments, option)) is not None:
            recording.require_unused(f"--{option.replace('_', '-')}", file, model)
    pictures = plotting.Pictures(arguments, model)
    listeners = [*([recorder] if arguments.record else []), *pictures.listeners]
    if arguments.trace is not None:
        listeners.append(_trace(arguments, model))
    interrupted = False
    try:
        with pictures.around_run():
            result = pt.run(
                model,
                until=arguments.until,
                iterations=arguments.iterations,
                backend=arguments.backend,
                seed=arguments.seed,
                fuse=arguments.fuse,
                cluster=not arguments.no_cluster and (arguments.cluster or True),
                listeners=listeners,
                inspect=inspector,
                **life,
            )
        recorder.open()  # a run that recorded nothing must not leave an older run's file
        if sys.stderr.isatty() and not (arguments.record and arguments.output in (None, "-")):
            print(f"ptasync: {_ENDINGS[result.reason]} at time {result.time}", file=sys.stderr)
    except pt.ActorError as error:
        if not recording.is_closed_output(error.__cause__):
            raise
    except (KeyboardInterrupt, SystemExit):
        interrupted = True
        raise
    finally:
        recorder.close(interrupted)
    return 0
