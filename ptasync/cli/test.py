"""Run self-checking models, and print PASS or FAIL for each."""

from __future__ import annotations

import argparse
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

import anyio

import ptasync as pt
from ptasync.actors.checking import Checker, why_unproven
from ptasync.cli import run, settings
from ptasync.cli.failures import UsageError
from ptasync.io import files
from ptasync.runtime import starting
from ptasync.runtime.options import Options
from ptasync.runtime.signals import Stopper, waking_asyncio

_GRACE_SECONDS = 1.0


class _Overdue(BaseException):
    """Not an Exception, so that no actor's `except` swallows it."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a model with test actors")
    parser.add_argument(
        "--timeout",
        type=_duration,
        default=30.0,
        metavar="SECONDS",
        help="fail a model that runs longer (default: 30)",
    )
    run.add_model_options(parser)
    run.add_run_options(parser)


def _duration(text: str) -> float:
    if not (value := run.seconds(text)) > 0:
        raise argparse.ArgumentTypeError(f"it must be more than 0, not {text}")
    return value


def execute(arguments: argparse.Namespace) -> int:
    status = 0
    for path in arguments.models:
        stopper = Stopper()
        try:
            # Standard output holds only verdicts, whatever the models print.
            with redirect_stdout(sys.stderr), _alarm(arguments.timeout + _GRACE_SECONDS):
                why = _failure(path, arguments, stopper)
        except (Exception, SystemExit, _Overdue, BaseExceptionGroup) as error:
            why = _describe(error, arguments.timeout)
        stopper.pass_on(nested=True)  # a model that was interrupted gets no verdict
        if why is None:
            print(f"PASS {path}", flush=True)
        else:
            print(f"FAIL {path}: {_one_line(why)}", flush=True)
            status = 1
    return status


def _failure(path: str, arguments: argparse.Namespace, stopper: Stopper) -> str | None:
    began = time.monotonic()
    model = settings.load(path, arguments.set, arguments.seed)
    checkers = list(files.in_model(model, Checker))
    if not checkers:
        return "it has no test actor, so there is nothing to check."
    left = arguments.timeout - (time.monotonic() - began)
    with stopper.handling_signals():
        leaving = anyio.run(_run, model, arguments, left, stopper, backend=arguments.backend)
    if leaving is not None:
        raise leaving
    return why_unproven(checkers)


async def _run(
    model: pt.Composite, arguments: argparse.Namespace, seconds: float, stopper: Stopper
) -> BaseException | None:
    try:
        with waking_asyncio() if arguments.backend == "asyncio" else nullcontext():
            options = Options(
                until=arguments.until,
                iterations=arguments.iterations,
                seed=arguments.seed,
                fuse=arguments.fuse,
            )
            async with starting.running(model, options) as running:
                stopper.attach(running)
                with anyio.move_on_after(seconds) as timer:
                    await running.wait()
    except (SystemExit, KeyboardInterrupt) as leaving:  # asyncio would tear its loop down
        return leaving
    return _Overdue() if timer.cancelled_caught else None


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """Break into code that never gives the event loop a turn, where the system allows it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (hasattr(signal, "setitimer") and in_main_thread and seconds < 1e8):
        yield
        return

    def ring(*_: object) -> None:
        raise _Overdue

    handler = signal.signal(signal.SIGALRM, ring)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds, _GRACE_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


def _describe(error: BaseException, timeout: float) -> str:
    if isinstance(error, KeyboardInterrupt):
        raise error
    if isinstance(error, BaseExceptionGroup):
        return " | ".join(dict.fromkeys(_describe(each, timeout) for each in error.exceptions))
    if isinstance(error, _Overdue):
        return f"it did not end in {timeout:g} s. Give it a limit, or raise --timeout."
    if isinstance(error, SystemExit):
        return f"it exited ({error.code})."
    if isinstance(error, pt.Error | UsageError):
        return str(error)
    return f"internal error, {type(error).__name__}: {error}"


def _one_line(text: str) -> str:
    """A model's own text must not be able to forge a verdict, or to break the printing."""
    line = "".join(c if c.isprintable() else " " for c in " | ".join(text.splitlines()))
    encoding = sys.stdout.encoding or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)
