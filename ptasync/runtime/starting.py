"""From a model and its options to a run that is going, and on to its end."""

from __future__ import annotations

import dataclasses
from collections.abc import AsyncIterator, Collection
from contextlib import ExitStack, asynccontextmanager
from importlib.util import find_spec

import anyio

from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import EndOfStream, ModelError
from ptasync.kernel.pace import Pacer
from ptasync.lowlevel import Engine, Resolution
from ptasync.runtime.inspection import as_inspector, watching
from ptasync.runtime.listener import attach
from ptasync.runtime.options import Options
from ptasync.runtime.placement import placed, placement_of
from ptasync.runtime.runner import Runner


def elaborate(model: Composite, options: Options, excused: Collection[str] = ()) -> Elaboration:
    """The `excused` actors will not be run, so what they would open need not exist."""
    until, iterations = options.until, options.iterations
    if not isinstance(model, Composite):
        fix = "Add it to one." if isinstance(model, Entity) else "For a file, use pt.load(path)."
        raise ModelError(f"a model is a Composite, and {model!r} is not. {fix}")
    if model.lowlevel.parent is not None:
        raise ModelError(f"{model.full_name!r} is part of a larger model. Run that one.")
    if (director := model.director) is None:
        if model.lowlevel.origin:
            raise ModelError(
                f"{model.lowlevel.origin}: the model {model.name!r} has no director. Add one."
            )
        raise ModelError(
            f"the model {model.name!r} has no director. "
            f"Give it one: Composite({model.name!r}, director=pt.PN())."
        )
    if until is not None:
        director = dataclasses.replace(director, until=until)
    if iterations is not None:
        director = dataclasses.replace(director, iterations=iterations)
    # A Ptolemy II file may stop before it starts, and then does nothing.
    end, beginning = (until if model.lowlevel.origin else director.until), director.start or 0
    if end is not None and end < beginning:
        raise ModelError(f"until={end} is before the model's start, at time {beginning}.")
    engine = Engine(Resolution(director.resolution), options.seed)
    engine.outside.excused.update(excused)
    if options.fuse and find_spec("ptasync.fusion") is not None:
        from ptasync.fusion import optimise

        engine.probes.scheduled.add(optimise)
    return Elaboration(model, director, engine)


def check(model: Composite) -> None:
    """Analyse a model without running it. Raises the `ModelError` that a run would."""
    elaboration = elaborate(model, Options(fuse=False))
    try:
        find_outside_actors(elaboration)
        if remote := placed(elaboration.entities.values()):
            placement_of(remote[0]).check(elaboration)
    finally:
        elaboration.undo()


def find_outside_actors(elaboration: Elaboration) -> None:
    outside = elaboration.engine.outside
    for task in elaboration.tasks:
        outside.live |= outside.is_outside(task)


@asynccontextmanager
async def running(model: Composite, options: Options) -> AsyncIterator[Runner]:
    recording = None
    if options.record_inputs is not None or options.replay is not None:
        from ptasync.runtime.replay import plan

        recording = plan(options)
        options = recording.options
    elaboration = elaborate(model, options, () if recording is None else recording.excused)
    watchers = ExitStack()
    try:
        runner = Runner(elaboration, options)
        _extend(runner, recorded=recording is not None)
        if recording is not None:
            runner.extensions.append(recording.extension(runner))
        for listener in options.listeners:
            attach(listener, runner)
        paused = options.paused
        if options.inspect is not False:
            inspector = as_inspector(options.inspect)
            watchers.enter_context(watching(inspector, runner))
            paused = paused or inspector.paused
    except BaseException:
        watchers.close()
        elaboration.undo()
        raise
    if paused:
        runner.engine.rest.pause()
    async with conduct(runner, watchers):
        yield runner


def _extend(runner: Runner, recorded: bool) -> None:
    options, outside = runner.options, runner.engine.outside
    if options.realtime:
        pace = float(options.realtime), options.overrun, options.max_lag
        outside.pacer = Pacer(runner.engine.backend.clock, runner.top.timeline, *pace)
        outside.live = True
    find_outside_actors(runner.elaboration)
    if options.checkpoint is not None:
        from ptasync.runtime.checkpoint import Checkpointer

        runner.checkpointer = Checkpointer(runner, options.checkpoint)
        runner.extensions.append(runner.checkpointer)
    if options.cluster is not False and (remote := placed(runner.elaboration.entities.values())):
        if recorded:
            raise ModelError(
                "a run on workers cannot be recorded or replayed. Give cluster=False to run "
                "the model in one process."
            )
        address = None if options.cluster is True else options.cluster
        runner.extensions.append(placement_of(remote[0]).extension(runner, address))


@asynccontextmanager
async def conduct(run: Runner, watchers: ExitStack | None = None) -> AsyncIterator[None]:
    """Set a run going beside a block, and see it to its end. Then close `watchers`."""
    raised: list[BaseException] = []
    try:
        async with anyio.create_task_group() as group:
            run.group = group
            group.start_soon(run.live, name=run.top.level.name)
            try:
                yield
                if run.draining:
                    await run.over.wait()
            except run.engine.backend.cancelled:
                raise
            except BaseException as error:  # kept from the task group, which would wrap it
                raised.append(error)
            finally:
                run.stop()
    finally:  # a failure outranks a cancellation, which would otherwise hide it
        if watchers is not None:
            watchers.close()
        failure = None if run.reported else run.failure()
        if failure is not None and failure not in raised:
            # The failure is why an inlet or an outlet ended under the body.
            raised = [*(e for e in raised if not isinstance(e, EndOfStream)), failure]
        if raised:
            raise raised[0] if len(raised) == 1 else BaseExceptionGroup("2 failures", raised)
