"""Checks that any director or actor should pass: how a model is run changes none of its results.

Each takes `build`, which makes the model anew at every call, and the options of `pt.run` that say
when it ends. The results are what its `Recorder`s hold, and why and when it ended.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from itertools import zip_longest
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any, cast

import anyio
import numpy as np

from ptasync.actors.sinks import Recorder
from ptasync.fusion.fitness import without_warm_up
from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, excerpt, listing, require_time
from ptasync.kernel.fields import is_ours
from ptasync.lowlevel import Task
from ptasync.runtime.checkpoint import Checkpoints
from ptasync.runtime.run import start
from ptasync.runtime.snapshot import Result

__all__ = [
    "check",
    "check_backends",
    "check_fusion",
    "check_refiring",
    "check_resuming",
    "check_stepping",
]

_Build = Callable[[], Composite]

_BACKENDS = ("asyncio", "trio")
_OPTIONS = ("until", "iterations", "seed", "timeout", "realtime", "replay", "listeners", "cluster")
_MOST_STEPS = 10_000
_SECONDS = 20.0  # for a plain run, unless a `timeout` is given
_STEPPING_SLOWS = 10  # a run in steps may take this many times as long


def check(build: _Build, *, resumable: bool = True, **options: Any) -> None:
    """Make all the checks. Give `resumable=False` for a model that cannot keep checkpoints."""
    check_backends(build, **options)
    check_fusion(build, **options)
    check_refiring(build, **options)
    check_stepping(build, **options)
    if resumable:
        check_resuming(build, **options)


def check_backends(build: _Build, **options: Any) -> None:
    """The results are the same on trio as on asyncio."""
    trial = _Trial(build, options)
    trial.compare("on trio", lambda: trial.run(_whole, "trio"))


def check_fusion(build: _Build, **options: Any) -> None:
    """They are the same with `fuse=False` as when all that can be is fused from the start."""
    trial = _Trial(build, options)
    with without_warm_up():
        trial.compare("when fused", lambda: trial.run(_whole))


def check_refiring(build: _Build, **options: Any) -> None:
    """They are the same if each `fire` of your own actors and nested directors is called twice."""
    trial = _Trial(build, options)
    trial.compare("when fire() is repeated", lambda: trial.run(_refired, fuse=False))


def check_stepping(build: _Build, **options: Any) -> None:
    """They are the same if the run is paused at every point, on either backend."""
    trial = _Trial(build, options)
    for backend in _BACKENDS:
        stepped = partial(trial.run, _stepped, backend, _STEPPING_SLOWS)
        trial.compare(f"when stepped on {backend}", stepped)


def check_resuming(build: _Build, **options: Any) -> None:
    """They are the same if, after every step, the run is saved and a new model goes on from there.

    The backends take turns.
    """
    if options.get("replay") is not None:
        raise ModelError("a replay cannot keep checkpoints. Check it with resumable=False.")
    trial = _Trial(build, options)

    def resumed() -> _Outcome:
        outcome, deadline = None, monotonic() + _STEPPING_SLOWS * trial.seconds
        with TemporaryDirectory() as directory:
            saving, steps = Checkpoints(directory, every=None, keep=1), _steps()
            while outcome is None:
                if monotonic() > deadline:
                    raise _overdue(_STEPPING_SLOWS * trial.seconds)
                outcome = trial.run(_one_step, _BACKENDS[next(steps) % 2], checkpoint=saving)
        return cast("_Outcome", outcome)

    trial.compare("when resumed after every step", resumed)


class _Trial:
    """A model's plain run, and the means to run it in other ways."""

    def __init__(self, build: _Build, options: dict[str, Any]) -> None:
        if not callable(build):
            raise ModelError(f"a check needs a function that builds the model, not {build!r}.")
        if unfit := [name for name in options if name not in _OPTIONS]:
            raise ModelError(
                f"a check chooses how the model is run, so leave out {listing(unfit)}. "
                f"It takes {', '.join(_OPTIONS)}."
            )
        with suppress(RuntimeError):  # which says that no event loop is running
            anyio.get_cancelled_exc_class()
            raise ModelError(
                "a check runs event loops of its own. Call it from a plain function, or as "
                "`await anyio.to_thread.run_sync(...)`."
            )
        self._build = build
        self._options = ({} if options.get("replay") else {"seed": 0}) | options
        self.seconds = self._options.pop("timeout", _SECONDS)
        require_time("a check", "timeout", self.seconds, positive=True)
        self._expected: _Outcome = self.run(_whole, fuse=False)
        if not any(self._expected.events.values()):
            raise ModelError(
                "no Recorder of the model has had a token, so there is nothing to compare. "
                "Connect one to each output that is to be checked."
            )

    def run(self, way: Any, backend: str = "asyncio", slowness: int = 1, **more: Any) -> Any:
        async def in_time(model: Composite) -> Any:
            with anyio.move_on_after(slowness * self.seconds):
                return await way(model, self._options | more)
            raise _overdue(slowness * self.seconds)

        return anyio.run(in_time, self._build(), backend=backend)

    def compare(self, how: str, run: Callable[[], _Outcome]) -> None:
        try:
            found = run()
        except Exception as error:
            error.add_note(f"That happens {how}, and not in a plain run.")
            raise
        _compare(self._expected, found, how)


def _overdue(seconds: float) -> AssertionError:
    return AssertionError(
        f"the run has not ended after {seconds:g} s. End it with `until` or `iterations`, or "
        "give the check a longer `timeout`."
    )


@dataclass(frozen=True)
class _Outcome:
    end: tuple[str, float]
    events: dict[str, list[tuple[Any, ...]]]


def _outcome(model: Composite, result: Result) -> _Outcome:
    events = {}
    for recorder in (each for each in _entities(model) if isinstance(each, Recorder)):
        with_microsteps = _has_microsteps(recorder.lowlevel.task)
        events[recorder.full_name] = [e if with_microsteps else e[::2] for e in recorder.events]
    return _Outcome((result.reason, result.time), events)


def _entities(entity: Entity) -> Iterator[Entity]:
    yield entity
    for child in entity.lowlevel.children.values() if isinstance(entity, Composite) else ():
        yield from _entities(child)


def _has_microsteps(task: Task) -> bool:
    level = task.level
    return level.scheduler.has_instants and (level.owner is None or _has_microsteps(level.owner))


async def _whole(model: Composite, options: dict[str, Any]) -> _Outcome:
    async with start(model, **options) as run:
        return _outcome(model, await run.wait())


async def _refired(model: Composite, options: dict[str, Any]) -> _Outcome:
    hooks = [(each.lowlevel, each.lowlevel.on_task) for each in _entities(model) if _is_yours(each)]
    for info, usual in hooks:
        info.on_task = (_fire_twice, *usual)
    try:
        return await _whole(model, options)
    finally:
        for info, usual in hooks:
            info.on_task = usual


def _is_yours(entity: Any) -> bool:
    owner, name = (
        (entity.director, "schedule") if isinstance(entity, Composite) else (entity, "fire")
    )
    return owner is not None and not is_ours(getattr(type(owner), name))


def _fire_twice(task: Task) -> None:
    fire = task.fire

    def twice() -> Awaitable[None] | None:
        before = [(port, len(port.tokens), port.cleared) for port in task.outputs]

        def again() -> Awaitable[None] | None:
            for port, count, cleared in before:
                del port.tokens[count:]
                port.cleared = cleared
            return fire()

        async def after(first: Awaitable[None]) -> None:
            await first
            if (second := again()) is not None:
                await second

        return again() if (first := fire()) is None else after(first)

    task.fire = twice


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
        stopped_itself = run.lowlevel.concluding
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


def _same(one: Any, other: Any) -> bool:
    """By type and content, at any depth. A NaN equals a NaN, and numpy's scalars are Python's."""
    one, other = (x.item() if isinstance(x, np.generic) else x for x in (one, other))
    if type(one) is not type(other):
        return False
    if isinstance(one, np.ndarray):
        return one.shape == other.shape and _same(one.tolist(), other.tolist())
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, Mapping):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if is_dataclass(one):
        names = (field.name for field in fields(one) if field.compare)
        return all(_same(getattr(one, name), getattr(other, name)) for name in names)
    if one is not other and not (_defines_equality(type(one)) or callable(one)):
        return _same(one.__reduce_ex__(4)[1:], other.__reduce_ex__(4)[1:])  # what a copy would get
    return bool(one == other or (one != one and other != other))


def _defines_equality(kind: type) -> bool:
    return any("__eq__" in vars(base) for base in kind.__mro__[:-1])


def _shown(event: tuple[Any, ...] | None) -> str:
    return "missing" if event is None else excerpt(event)
