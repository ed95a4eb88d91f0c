"""From edited composites to the tasks and channels that come and go in each level."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration, channel_along, depth
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.fields import fresh
from ptasync.kernel.port import Input
from ptasync.lowlevel import (
    Channel,
    CompositeInput,
    CompositeOutput,
    Delta,
    Level,
    Port,
    Refit,
    Task,
    UndoLog,
)
from ptasync.runtime.change import parameters
from ptasync.runtime.change.editor import Editor
from ptasync.runtime.placement import placed

_OPTIONS = ("source", "requested_capacity", "initial", "copies", "drop")
_NAME = attrgetter("name")


class Wiring(Elaboration):
    """The elaboration of just what a change adds, and of its joints with the running model.

    It looks only at what the edits touch, never at a whole level.
    """

    def __init__(self, running: Elaboration, editor: Editor, undo: UndoLog) -> None:
        self.engine, self.levels, self.schedulers = running.engine, [], []
        self.entities, self.before, self._problems = {}, [], []
        self.refits: dict[Level, Refit] = {}  # of the running levels, outer before inner
        self.added: list[Task] = []  # to running levels
        self.leaving: dict[int, Entity] = {}  # by id, at any depth
        self.doomed: set[Task] = set()  # leaving, with leave to lose what they hold
        self.seeds: dict[Channel, list[Any]] = {}  # the initial tokens that channels are to get
        self.heirs: dict[Input[Any], list[Input[Any]]] = {}
        self.expendable: set[Input[Any]] = set()
        self.merely_set: list[tuple[Actor, dict[str, Any]]] = []  # with no effect as yet
        self.presets = UndoLog()  # of new actors' fields, which must stand while they initialize
        self.running, self.editor, self._undo = running, editor, undo

    def build(self) -> None:
        editor = self.editor
        for entity in editor.removed:
            if id(entity) in self.running.entities:
                self._take_out(entity)
        for actor, values in editor.values.values():
            if editor.holds(actor) and actor.lowlevel.running:
                parameters.refuse_idle_settings(actor, values)
                self._delta(actor.lowlevel.task.level).tuned[actor.lowlevel.task] = None
            elif editor.holds(actor):
                parameters.assign(actor, values, self.presets)
        self._follow_lanes()
        self._take_all_in()
        if self.engine.runner.options.cluster is not False and (
            remote := placed(self.entities.values())
        ):
            raise ModelError(
                f"{remote[0].lowlevel.label!r} is remote, and a change cannot start a worker. Add "
                "it without pt.remote, or put it in the model before the run."
            )
        self._find_heirs()
        ports = {port: None for task in self.added for port in task.inputs}
        for target in editor.rewired:
            if editor.holds(target.owner) and target not in editor.lost_lanes:
                ports.update(dict.fromkeys(self._readers(target, deep=True)))
        inheritors = {heir for heirs in self.heirs.values() for heir in heirs}
        new_levels = set(self.levels)
        for port in sorted(ports, key=lambda port: depth(port.task.level)):
            if port.task.level not in new_levels:
                self._rewire(port, port in inheritors)
        for level in self.levels:
            self.wire(level)
        for refit in self.refits.values():
            for task in (*refit.delta.added, *refit.delta.reshaped):
                self.check_lanes(task)
        self.check([*(port.channel for port in ports if port.channel is not None), *self.channels])

    def plan(self) -> None:
        """Preinitialize, and plan each level after those inside it."""
        self.analyse([*self.added, *self.tasks])
        for refit in reversed(self.refits.values()):
            delta = refit.delta
            for task in delta.tuned | delta.reshaped:
                if (actor := task.actor) is None or (task.is_process and task not in delta.tuned):
                    continue
                _, values = self.editor.values.get(id(actor), (actor, {}))
                reshaped, derived = parameters.retune(task, values, self._undo)
                if reshaped:
                    delta.reshaped[task] = None
                if not derived:
                    self.merely_set.append((actor, values))
            rates = [(port, port.rate) for port in refit.level.composite.lowlevel.ports.values()]
            try:
                refit.plan(self._undo)
            finally:
                for port, rate in rates:
                    self._undo.keep(port, "rate", rate)
            owner = refit.level.owner
            if owner is not None and any(port.rate != rate for port, rate in rates):
                self._delta(owner.level).reshaped[owner] = None

    def task_of(self, entity: Entity) -> Task | None:
        """None for a transparent composite."""
        if isinstance(entity, Actor):
            return entity.lowlevel.task
        assert isinstance(entity, Composite)
        level = entity.lowlevel.home[0]
        return level.owner if level.composite is entity else None

    def _delta(self, level: Level) -> Delta:
        if level not in self.refits:
            if (owner := level.owner) is not None:
                self._delta(owner.level).tuned[owner] = None
            self.refits[level] = level.scheduler.refit()
        return self.refits[level].delta

    def _take_out(self, entity: Entity) -> None:
        assert entity.lowlevel.parent is not None
        level = entity.lowlevel.parent.lowlevel.home[0]
        delta, members = self._delta(level), [entity]
        for member in members:
            members += member.lowlevel.children.values() if isinstance(member, Composite) else ()
        members = [member for member in members if member.lowlevel.running]
        self.leaving.update((id(member), member) for member in members)
        expendable = any(entity is other for other in self.editor.expendable)
        for task in filter(None, map(self.task_of, members)):
            if expendable:
                self.doomed.add(task)
                self.expendable.update(task.inputs)
            if task.level is level:
                delta.removed.append(task)
                delta.doomed.update([task] if expendable else [])
                place = bisect_left(level.tasks, task.name, key=_NAME)
                self._undo.remove(level.tasks, task, place)
                for port in task.inputs:
                    self._close(port)

    def _follow_lanes(self) -> None:
        new, lost = self.editor.new_lanes, self.editor.lost_lanes
        for lane in dict.fromkeys((*new, *lost)):
            owner = lane.owner
            if not (
                isinstance(owner, Actor) and owner.lowlevel.running and self.editor.holds(owner)
            ):
                continue
            task = owner.lowlevel.task
            lanes: list[Any] = task.inputs if isinstance(lane, Input) else task.outputs
            self._delta(task.level).reshaped[task] = None
            if lane not in lost:
                lane.bind(task)
                self._undo.insert(lanes, lane)
            elif lane not in new:
                self._undo.remove(lanes, lane)
                if isinstance(lane, Input):
                    self._close(lane)

    def _take_all_in(self) -> None:
        for entity in self.editor.added:
            place = entity.lowlevel.parent
            if self.editor.holds(entity) and id(place) in self.running.entities:
                assert place is not None
                level, director = place.lowlevel.home
                self._delta(level)
                self.added += self.take_in([entity], level, director)
        self.added.sort(key=_NAME)
        self._newcomers = set(self.added)
        for task in self.added:
            level = task.level
            # The exit has the level's highest index, and requests need one that is unique.
            task.index, level.exit.index = level.exit.index + 1, level.exit.index + 2
            self._delta(level).added.append(task)
            self._undo.insert(level.tasks, task, bisect_left(level.tasks, task.name, key=_NAME))
        for level in self.levels:  # grows as opaque composites are found
            self.gather(level)

    def _find_heirs(self) -> None:
        editor = self.editor
        for port in editor.expendable:
            if isinstance(port, Port) and port.owner is not None and port.owner.lowlevel.running:
                self.expendable.update(self._readers(port, deep=True))
        for old, heir in editor.heirs.items():
            seen = {old}
            while heir in editor.heirs and heir not in seen:  # replaced, and replaced again
                seen.add(heir)
                heir = editor.heirs[heir]
            if id(old.owner) in self.running.entities and editor.holds(heir.owner):
                self.heirs |= {port: list(self._readers(heir)) for port in self._readers(old)}

    def _readers(self, target: Port, deep: bool = False) -> Iterator[Input[Any]]:
        """The inputs of tasks behind a connection's target: in its level, or `deep` in any."""
        pending, seen = [target], {target}
        while pending:
            port = pending.pop()
            owner = port.owner
            if not isinstance(port, CompositeInput | CompositeOutput):
                assert isinstance(port, Input)
                yield port
                continue
            assert isinstance(owner, Composite)
            reader = port if isinstance(port, CompositeInput) else port.inside
            if reader.task is not None:
                yield reader
            place = owner if port is reader else owner.lowlevel.parent
            if place is not None and (deep or reader.task is None):
                pending += (other for other in place.lowlevel.onward(port) if other not in seen)
                seen.update(place.lowlevel.onward(port))

    def _rewire(self, port: Input[Any], inherits: bool) -> None:
        task, undo, old = port.task, self._undo, port.channel
        routes = self.routes(port)
        if len(routes) > 1 or (task.level.director.writes_outputs and routes and old):
            return None  # the joints inside a modal model, which no edit can have touched
        if (old is None) == bool(routes) and task not in self._newcomers:
            self._delta(task.level).reshaped[task] = None
        if not routes:
            return self._close(port)
        [(source, path)] = routes
        made = [step for step in path if id(step) in self.editor.made]
        if old is not None and old.source is source and not made:
            return None
        delta, channel = self._delta(task.level), channel_along(source, port, path)
        if made and task.outcome is not None and task.level.owner is None:
            raise ModelError(f"{task.name!r} has finished, and reads no more. Use replace().")
        if old is None:
            delta.opened.append(channel)
            undo.insert(task.level.channels, channel)
            if task in self._newcomers:
                port.channel = channel  # never undone: its `initialize` may ask
            else:
                undo.set(port, "channel", channel)
        else:
            delta.moved[old] = old.source
            undo.remove(old.source.channels, old)
            for name in _OPTIONS:
                undo.set(old, name, getattr(channel, name))
            channel = old
        if source.task in self._newcomers:
            source.channels.append(channel)
        else:
            undo.insert(source.channels, channel)
        if old is not None or inherits:  # its stream has had its initial tokens before
            self.seeds[channel] = [fresh(token) for step in made for token in step.initial]
        else:
            self.seeds[channel] = list(channel.initial)
        return None

    def initial_tokens(self, channel: Channel, delta: Delta) -> Iterable[Any]:
        """Those of the connections, and those of a writer that is new to this stream."""
        yield from self.seeds[channel]
        writer = channel.source.owner
        while writer is not None and id(writer) not in self.editor.successors:
            writer = writer.lowlevel.parent
        inherits = any(channel.target in heirs for heirs in self.heirs.values())
        goes_on = channel in delta.moved or inherits
        if not goes_on or (writer is None and channel.source.task in self._newcomers):
            yield from channel.source.initial

    def _close(self, port: Input[Any]) -> None:
        if (channel := port.channel) is not None:
            level = port.task.level
            self._delta(level).closed.append(channel)
            self._undo.set(port, "channel", None)
            self._undo.remove(channel.source.channels, channel)
            self._undo.remove(level.channels, channel)
