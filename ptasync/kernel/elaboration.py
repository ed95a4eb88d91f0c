"""From a model as it was built to the levels, tasks and channels of one run."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from ptasync.kernel.actor import Actor, Before
from ptasync.kernel.channel import Channel
from ptasync.kernel.composite import (
    Composite,
    CompositeInput,
    CompositeOutput,
    Connection,
    check_types,
)
from ptasync.kernel.director import Director
from ptasync.kernel.engine import IDLE, Engine
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.fields import fresh
from ptasync.kernel.port import Input, Output, Port, check_rate
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.task import CURSOR, Cursor, Task

MAX_NESTING = 150
"""Levels with directors of their own. Each costs stack frames at every firing."""

Route: TypeAlias = tuple[Output[Any], list[Connection]]
"""A writer, and the connections that lead back to it from a reader."""


class Elaboration:
    """A model, checked and bound to one run until `release`."""

    def __init__(self, model: Composite, director: Director, engine: Engine) -> None:
        self.engine = engine
        self.levels: list[Level] = [Level(model, director, engine, None)]
        self.schedulers: list[Scheduler] = []  # in the order of `levels`: outer before inner
        self.joining: set[Task] = set()  # being initialized for a change that may yet be refused
        self.entities: dict[int, Entity] = {}  # by id: a dataclass actor cannot be hashed
        self.before: list[tuple[Actor, Before]] = []
        self._problems: list[str] = []
        token = CURSOR.set(Cursor())
        try:
            self._build(model)
        except BaseException:
            self.undo()
            raise
        finally:
            CURSOR.reset(token)

    @property
    def tasks(self) -> Iterator[Task]:
        return (task for level in self.levels for task in level.tasks)

    @property
    def channels(self) -> Iterator[Channel]:
        return (channel for level in self.levels for channel in level.channels)

    def release(self) -> None:
        """Free the model for another run. Its actors keep what this run left in them."""
        for entity in self.entities.values():
            free(entity)

    def undo(self) -> None:
        """Free a model that has not run, and give its actors back what they held before."""
        self.release()
        for actor, before in self.before:
            actor.lowlevel.undo_entering(before)

    def _build(self, model: Composite) -> None:
        self._claim(model)
        for level in self.levels:  # grows as opaque composites are found
            self.gather(level)
            self.wire(level)
        self.check(self.channels)
        self.analyse(self.tasks)

    def check(self, channels: Iterable[Channel]) -> None:
        for channel in channels:
            check_types(origin(channel.source), channel.target)
        if self._problems:
            raise ModelError(listing(self._problems, "\n", most=20))

    def analyse(self, tasks: Iterable[Task]) -> None:
        for task in tasks:
            with _placing(task.actor):
                preinitialize(task)
        for level in reversed(self.levels):
            with _placing(level.composite):
                scheduler = level.director.schedule(level)
                check_processes(level.tasks)
            self.schedulers.append(scheduler)
            self.engine.probes.scheduled(scheduler)
            if (owner := level.owner) is not None:
                owner.inner, owner.strict, owner.suspends = scheduler, scheduler.strict, True
                owner.fire, owner.postfire = scheduler.fire_nested, scheduler.postfire_nested
                for hook in level.composite.lowlevel.on_task:
                    hook(owner)
        self.schedulers.reverse()

    def _claim(self, entity: Entity) -> None:
        if entity.lowlevel.running:
            raise ModelError(
                f"{entity.lowlevel.label!r} is already running. To run two at once, build it twice."
            )
        if isinstance(entity, Actor):
            self.before.append((entity, entity.lowlevel.enter_run()))
        entity.lowlevel.running = True
        self.entities[id(entity)] = entity
        if isinstance(entity, Composite):
            entity.lowlevel.prepare()
            entity.lowlevel._onward = None
        for port in _faces(entity):
            port.unbind()

    def gather(self, level: Level) -> None:
        """Make a task of every actor and opaque composite in the level."""
        for port in level.composite.lowlevel.ports.values():
            if isinstance(port, CompositeInput):
                level.inputs.append(port)
                _bind(port.inside, level.entry)
            elif isinstance(port, CompositeOutput):
                level.outputs.append(port)
                _bind(port.inside, level.exit)
        level.composite.lowlevel.home = level, level.director
        level.tasks += self.take_in(
            level.composite.lowlevel.children.values(), level, level.director
        )
        for index, task in enumerate([*level.tasks, level.entry, level.exit]):
            task.index = index

    def take_in(self, entities: Iterable[Entity], level: Level, director: Director) -> list[Task]:
        """Claim entities for a level, and return their tasks in order of name."""
        tasks = []
        pending = [(entities, director)]
        while pending:
            children, director = pending.pop()
            for child in children:
                self._claim(child)
                if not isinstance(child, Composite):
                    tasks.append(_task_of(child, level, director))
                    continue
                own = child.director or level.director.lend(level)
                if own is None or (level.director.absorbs(own) and not child.lowlevel.on_task):
                    child.lowlevel.home = level, own or director
                    pending.append((child.lowlevel.children.values(), own or director))
                else:
                    tasks.append(_task_of(child, level, director))
                    self._descend(Level(child, own, self.engine, tasks[-1]))
        return sorted(tasks, key=lambda task: task.name)

    def _descend(self, inner: Level) -> None:
        if depth(inner) > MAX_NESTING:
            raise ModelError(
                f"{inner.composite.lowlevel.name!r} is under more than {MAX_NESTING} directors. "
                "Leave the director out of composites that only group actors."
            )
        self.levels.append(inner)

    def wire(self, level: Level) -> None:
        """Give every input in the level a channel from the output that it leads back to."""
        for task in [*level.tasks, level.exit]:
            for target in task.inputs:
                for source, path in self.routes(target):
                    channel = target.channel = channel_along(source, target, path)
                    source.channels.append(channel)
                    level.channels.append(channel)
            self.check_lanes(task)

    def check_lanes(self, task: Task) -> None:
        for port in () if task.actor is None else task.actor.lowlevel.ports.values():
            if isinstance(port, Input) and port.multi and not len(port):
                self._unconnected(port, None)

    def routes(self, target: Input[Any]) -> list[Route]:
        """What writes to an input. Only a modal model's outputs have more than one writer."""
        level = target.task.level
        leaves = target.task is level.exit
        outer = level.composite.lowlevel.ports[target.name] if leaves else target
        place = level.composite if leaves else _container(target)
        connections = place.lowlevel.connections.get(outer, [])
        if not connections:
            self._unconnected(target, None)
        return [route for step in connections if (route := self._trace(level, step, target))]

    def _trace(self, level: Level, connection: Connection, target: Input[Any]) -> Route | None:
        """Follow a connection back through the ports of transparent composites."""
        path = [connection]
        seen: set[Port] = set()
        while (source := path[-1].source).task is None or source.owner is level.composite:
            owner = source.owner
            assert isinstance(owner, Composite)
            if isinstance(source, CompositeInput) and owner is level.composite:
                if not source.connected:
                    self._unconnected(target, source)
                    return None
                source = source.inside
                break
            place = owner if isinstance(source, CompositeOutput) else _container(source)
            if source in seen or source not in place.lowlevel.connections:
                self._unconnected(target, source)
                return None
            seen.add(source)
            path.append(place.lowlevel.connections[source][0])
        assert isinstance(source, Output)
        if _undriven(source):
            self._unconnected(target, source)
            return None
        return source, path

    def _unconnected(self, port: Input[Any], loose_end: Port | None) -> None:
        if port.optional:
            return
        if loose_end is None:
            self._problems.append(
                f"{port.full_name} is not connected. Connect an output to it, or declare it "
                "Input(optional=True)."
            )
        else:
            self._problems.append(
                f"{port.full_name} is not connected: it leads to {loose_end.full_name}, which "
                "nothing writes to. Connect an output to that port."
            )


def channel_along(source: Output[Any], target: Input[Any], path: list[Connection]) -> Channel:
    capacities = [step.capacity for step in path if step.capacity is not None]
    initial = tuple(fresh(token) for step in path for token in step.initial)
    copies = any(step.copies for step in path)
    drops = {step.drop for step in path if step.drop is not None}
    if len(drops) > 1:
        raise ModelError(
            f"the connections that lead to {target.full_name} drop both the oldest and the newest "
            "token. Choose one."
        )
    capacity = max(capacities, default=None)
    kind = target.task.level.director.channel_type
    return kind(source, target, capacity, initial, copies, next(iter(drops), None))


def check_processes(tasks: Iterable[Task]) -> None:
    """Refuse those that their directors would leave unstarted, or wait on for ever."""
    for task in tasks:
        scheduler, director = task.level.scheduler, type(task.level.director).__name__
        if task.is_process and not scheduler.runs_processes:
            raise ModelError(
                f"{task.name!r} is a process, and {director} runs none. Put it in a DE composite."
            )
        if task.actor is not None and task.actor.outside and not scheduler.runs_outside_actors:
            raise ModelError(
                f"{task.name!r} waits on the outside world, which {director} does not provide "
                "for. Put it in a DE composite."
            )


def depth(level: Level) -> int:
    count = 0
    while level.owner is not None:
        level, count = level.owner.level, count + 1
    return count


def free(entity: Entity) -> None:
    """Let an entity go from its run."""
    entity.lowlevel.running = False
    if isinstance(entity, Actor):
        entity.lowlevel.leave_run()
    for port in _faces(entity):
        port._engine = IDLE
        port.reroute()


@contextmanager
def _placing(entity: Entity | None) -> Iterator[None]:
    """Begin a refusal with the file and line of an entity that has them."""
    try:
        yield
    except ModelError as error:
        if entity is not None and entity.lowlevel.origin.rpartition(":")[0] not in str(error):
            error.args = (f"{entity.lowlevel.origin}: {error}",)
        raise


def _faces(entity: Entity) -> Iterator[Port]:
    for port in entity.lowlevel.ports.values():
        yield port
        yield from port.lanes
        if isinstance(port, CompositeInput | CompositeOutput):
            yield port.inside


def _container(port: Port) -> Composite:
    assert port.owner is not None
    assert port.owner.lowlevel.parent is not None
    return port.owner.lowlevel.parent


def _undriven(port: Output[Any]) -> bool:
    owner = port.owner
    if not isinstance(port, CompositeOutput) or not isinstance(owner, Composite):
        return False
    return port not in owner.lowlevel.connections and not getattr(
        owner.director, "writes_outputs", False
    )


def origin(port: Output[Any]) -> Output[Any]:
    """The atomic actor's output behind the ports of opaque composites."""
    seen = set()
    while isinstance(owner := port.owner, Composite) and port not in seen:
        seen.add(port)
        face = port.inside if isinstance(port, CompositeOutput) else owner.lowlevel.ports[port.name]
        if not isinstance(face, Input) or face.channel is None:
            break
        port = face.channel.source
    return port


def _bind(port: Port, task: Task) -> None:
    port.bind(task)
    for lane in port:
        lane.bind(task)
        if isinstance(lane, Input):
            task.inputs.append(lane)
        elif isinstance(lane, Output):
            task.outputs.append(lane)


def _task_of(entity: Entity, level: Level, director: Director) -> Task:
    actor = entity if isinstance(entity, Actor) else None
    task = Task(entity.lowlevel.path, level, director, actor)
    for port in entity.lowlevel.ports.values():
        _bind(port, task)
    if actor is not None:
        actor.lowlevel.task = task
        for hook in actor.lowlevel.on_task:
            hook(task)
    return task


def preinitialize(task: Task) -> None:
    actor = task.actor
    if actor is None:
        return
    kind = type(actor)
    if task.is_process and (kind.fire is not Actor.fire or kind.postfire is not Actor.postfire):
        raise ModelError(f"{task.name!r} has both run() and fire() or postfire(). Keep one style.")
    if inspect.iscoroutinefunction(actor.preinitialize):
        raise ModelError(f"{task.name!r}: preinitialize() cannot be async. Use initialize().")
    for hook in ("run", "initialize", "fire", "postfire", "wrapup"):
        step = getattr(kind, hook, None)
        if inspect.isgeneratorfunction(step) or inspect.isasyncgenfunction(step):
            raise ModelError(f"{task.name!r}: {hook}() must not yield. Write to an output port.")
    CURSOR.get().task = task
    try:
        actor.preinitialize()
    except Exception as error:
        if task.name in task.engine.outside.excused:
            pass
        elif isinstance(error, ModelError) and task.name in str(error):
            raise
        else:
            raise ModelError(f"{task.name!r} cannot run: {error}") from error
    task.strict = actor.strict or task.is_process
    for port in actor.lowlevel.ports.values():
        check_rate(port)
        for lane in port.lanes:
            lane.rate = port.rate
