"""Checks that any director or actor should pass: how a model is run changes none of its results.

Each takes `build`, which makes the model anew at every call, and any options of `pt.run` that say
when it ends. The results are what its `Recorder`s hold, and why and when it ended.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from tempfile import TemporaryDirectory
from typing import Any

import anyio
from numpy.testing import assert_equal

from ptasync.actors.sinks import Recorder
from ptasync.fusion.fitness import without_warm_up
from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, excerpt
from ptasync.lowlevel import Task
from ptasync.runtime.checkpoint import Checkpoints
from ptasync.runtime.run import runner_of, start
from ptasync.runtime.snapshot import Result

__all__ = ["check", "check_backends", "check_fusion", "check_resuming", "check_stepping"]

_Build = Callable[[], Composite]

_BACKENDS = ("asyncio", "trio")
_MOST_STEPS = 10_000


def check(build: _Build, *, resumable: bool = True, **options: Any) -> None:
    """Make all the checks. Give `resumable=False` for a model that cannot keep checkpoints."""
    check_backends(build, **options)
    check_fusion(build, **options)
    check_stepping(build, **options)
    if resumable:
        check_resuming(build, **options)


def check_backends(build: _Build, **options: Any) -> None:
    """The results are the same on trio as on asyncio."""
    _compare(_reference(build, options), _run(_whole, build, options, "trio"), "on trio")


def check_fusion(build: _Build, **options: Any) -> None:
    """They are the same with `fuse=False` as when all that can be is fused from the start."""
    expected = _reference(build, options)
    with without_warm_up():
        _compare(expected, _run(_whole, build, options | {"fuse": True}), "when fused")


def check_stepping(build: _Build, **options: Any) -> None:
    """They are the same if the run is paused at every point, on either backend."""
    expected = _reference(build, options)
    for backend in _BACKENDS:
        _compare(expected, _run(_stepped, build, options, backend), f"when stepped on {backend}")


def check_resuming(build: _Build, **options: Any) -> None:
    """They are the same if, after every step, the run is saved and a new model goes on from there.

    The backends take turns.
    """
    expected = _reference(build, options)
    with TemporaryDirectory() as directory:
        saving = options | {"checkpoint": Checkpoints(directory, every=None, keep=1)}
        for count in _steps():
            outcome = _run(_one_step, build, saving, _BACKENDS[count % 2])
            if outcome is not None:
                break
    _compare(expected, outcome, "when resumed after every step")


@dataclass(frozen=True)
class _Outcome:
    end: tuple[str, float]
    events: dict[str, list[tuple[Any, ...]]]


def _outcome(model: Composite, result: Result) -> _Outcome:
    events = {}
    for recorder in _recorders(model):
        with_microsteps = _has_microsteps(recorder.lowlevel.task)
        events[recorder.full_name] = [e if with_microsteps else e[::2] for e in recorder.events]
    return _Outcome((result.reason, result.time), events)


def _recorders(entity: Entity) -> Iterator[Recorder[Any]]:
    if isinstance(entity, Recorder):
        yield entity
    elif isinstance(entity, Composite):
        for child in entity.lowlevel.children.values():
            yield from _recorders(child)


def _has_microsteps(task: Task) -> bool:
    level = task.level
    return level.scheduler.has_instants and (level.owner is None or _has_microsteps(level.owner))


def _run(way: Any, build: _Build, options: dict[str, Any], backend: str = "asyncio") -> Any:
    return anyio.run(way, build(), {"seed": 0} | options, backend=backend)


def _reference(build: _Build, options: dict[str, Any]) -> _Outcome:
    if not callable(build):
        raise ModelError(f"a check needs a function that builds the model, not {build!r}.")
    outcome: _Outcome = _run(_whole, build, options | {"fuse": False})
    if not any(outcome.events.values()):
        raise ModelError(
            "no Recorder of the model has had a token, so there is nothing to compare. "
            "Connect one to each output that is to be checked."
        )
    return outcome


async def _whole(model: Composite, options: dict[str, Any]) -> _Outcome:
    async with start(model, **options) as run:
        return _outcome(model, await run.wait())


async def _stepped(model: Composite, options: dict[str, Any]) -> _Outcome:
    async with start(model, paused=True, **options) as run:
        for _ in _steps():
            await run.step()
            if run.done:
                break
        return _outcome(model, await run.wait())


async def _one_step(model: Composite, options: dict[str, Any]) -> _Outcome | None:
    """None if there is more to come."""
    async with start(model, paused=True, **options) as run:
        await run.step()
        run.stop()
        result = await run.wait()
        stopped_itself = runner_of(run).engine.concluding
    return None if result.reason == "stopped" and not stopped_itself else _outcome(model, result)


def _steps() -> Iterator[int]:
    yield from range(_MOST_STEPS)
    raise AssertionError(
        f"the run has not ended after {_MOST_STEPS:,} steps. Either it is too long to be checked "
        "at every point, or it makes no progress when it is interrupted."
    )


def _compare(expected: _Outcome, found: _Outcome, how: str) -> None:
    for name, events in expected.events.items():
        for index, (one, other) in enumerate(zip_longest(events, found.events.get(name, ()))):
            if not _same(one, other):
                raise AssertionError(
                    f"{name!r} differs {how}: its event {index} is {_shown(other)}, "
                    f"and in a plain run {_shown(one)}."
                )
    if found.end != expected.end:
        raise AssertionError(
            f"the run's end differs {how}: {found.end}, and in a plain run {expected.end}."
        )


def _same(one: object, other: object) -> bool:
    """Arrays are compared by element, and a NaN equals a NaN."""
    with suppress(AssertionError):
        assert_equal(one, other)
        return True
    return False


def _shown(event: tuple[Any, ...] | None) -> str:
    return "missing" if event is None else excerpt(event)
