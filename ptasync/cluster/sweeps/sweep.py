"""`sweep`: check what was asked for, share out the points, and gather the table."""

from __future__ import annotations

import inspect
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Literal, NoReturn

from tqdm import tqdm

from ptasync.cluster.local_ray import require_ray
from ptasync.cluster.sweeps.fingerprint import fingerprint
from ptasync.cluster.sweeps.grid import Grid
from ptasync.cluster.sweeps.packing import pack
from ptasync.cluster.sweeps.point import Job, Outcome
from ptasync.cluster.sweeps.recipes import recipe_for
from ptasync.cluster.sweeps.resume_file import ResumeFile
from ptasync.cluster.sweeps.table import SweepTable, tabulate
from ptasync.directors.pn import PN
from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError, excerpt, require_count
from ptasync.kernel.time import Seconds
from ptasync.runtime.snapshot import Result


def sweep(
    model: str | os.PathLike[str] | Composite | Callable[..., Composite],
    settings: Mapping[str, object] | None = None,
    *,
    until: Seconds | None = None,
    iterations: int | None = None,
    backend: Literal["asyncio", "trio"] | str = "asyncio",
    seeds: int | Iterable[int] = 1,
    fuse: bool = True,
    cluster: str | bool = False,
    workers: int | None = None,
    measure: Callable[[Composite, Result], object] | None = None,
    record: Iterable[str] = (),
    resume: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SweepTable:
    """Run a fresh copy of a model for each combination of settings and seeds, and return a table.

    `model` is a file, a Composite, or a function that builds one from keyword arguments.
    `settings` gives the values of each "actor.parameter" or argument. `seeds` is a count, from 0,
    or the seeds themselves. `until`, `iterations`, `backend` and `fuse` are those of `run`.

    `measure(model, result)` gives a number or a dict of columns, and `record` names outputs to
    summarise. With neither, the model's Recorders are summarised. A point that fails is a row with
    its error.

    Points run in `workers` local processes, one a core by default. `cluster`, True or an address,
    runs them on Ray. `resume` names a journal: the points that it holds are not run again.
    """
    _check(measure, until, iterations, backend, workers, cluster)
    record = (record,) if isinstance(record, str) else tuple(dict.fromkeys(record))
    grid = Grid({} if settings is None else settings, seeds)
    recipe = recipe_for(model)
    # Before the check, which may call a builder that has effects.
    known = {} if resume is None else {"model": recipe.identity()}
    recipe.check(grid, record)
    for name, values in grid.axes.items():
        pack(values, f"a value of {name!r}")
    options = {"until": until, "iterations": iterations, "backend": backend, "fuse": fuse}
    job = Job(pack((recipe, measure), "the model or its measure"), record, options)
    outcomes: dict[int, Outcome] = {}
    with ExitStack() as stack:
        stack.enter_context(_sigterm_as_exit())
        journal = None
        if resume is not None:
            asked = known | {  # the backend, fusion and the workers change no result
                "measure": measure and fingerprint(measure),
                "settings": [[name, fingerprint(v)] for name, v in grid.axes.items()],
                "seeds": fingerprint(grid.seeds),
                "record": list(record),
                "until": None if until is None else repr(float(until)),
                "iterations": None if iterations is None else int(iterations),
            }
            journal = stack.enter_context(closing(ResumeFile(resume, asked, len(grid))))
            outcomes = {n: each for n, each in journal.outcomes.items() if each.error is None}
        if len(outcomes) < len(grid):
            shown = progress and sys.stderr is not None and sys.stderr.isatty()
            bar = tqdm(total=len(grid), initial=len(outcomes), unit="point") if shown else None
            if bar is not None:
                stack.enter_context(bar)
            ended = _run(job, _points(grid, set(outcomes)), workers, cluster)
            failed = 0
            for number, outcome in stack.enter_context(closing(ended)):
                outcomes[number] = outcome
                if journal is not None:
                    journal.add(number, outcome)
                if bar is not None:
                    if outcome.error is not None:
                        bar.set_postfix(failed=(failed := failed + 1), refresh=False)
                    bar.update()
    return tabulate(grid, outcomes)


def _check(
    measure: Any, until: Any, iterations: Any, backend: str, workers: object, cluster: object
) -> None:
    PN(until=until, iterations=iterations)  # any director refuses wrong limits
    if backend not in ("asyncio", "trio"):
        raise ModelError(f"the backend is 'asyncio' or 'trio', not {backend!r}.")
    if workers is not None:
        require_count("sweep", "workers", workers)
    if not isinstance(cluster, bool | str) or cluster == "":
        raise ModelError(f"cluster is True, False or the address of Ray, not {cluster!r}.")
    if cluster:
        require_ray()
    if measure is not None:
        try:
            with suppress(ValueError):  # some built-in functions have no signature
                inspect.signature(measure).bind(None, None)
            if inspect.iscoroutinefunction(measure):
                raise TypeError
        except TypeError:
            raise ModelError(
                f"measure is a plain function of (model, result), and {excerpt(measure)} is not."
            ) from None


def _points(grid: Grid, done: set[int]) -> Iterator[tuple[int, bytes, int]]:
    for number in range(len(grid)):
        if number not in done:
            settings, seed = grid.point(number)
            yield number, pack(settings, "a setting"), seed


def _run(
    job: Job, points: Iterator[tuple[int, bytes, int]], workers: int | None, cluster: str | bool
) -> Generator[tuple[int, Outcome]]:
    if cluster is False:
        from ptasync.cluster.sweeps import processes

        return processes.run_points(job, points, workers)
    from ptasync.cluster.sweeps import ray_tasks

    return ray_tasks.run_points(job, points, workers, None if cluster is True else cluster)


@contextmanager
def _sigterm_as_exit() -> Iterator[None]:
    """So that the workers are stopped, unless the program has a handler of its own."""

    def leave(number: int, frame: object) -> NoReturn:
        raise SystemExit(128 + number)

    main = threading.current_thread() is threading.main_thread()
    if taken := main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        if taken and signal.getsignal(signal.SIGTERM) is leave:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
