"""A loaded machine during a run: FSMDirector, and the directors derived from it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, cast

from ptasync.directors.continuous import HasParts, Part, parts_of
from ptasync.directors.ct import CT
from ptasync.directors.de import DE
from ptasync.directors.modal.logic import ModalInput
from ptasync.directors.modal.machine import ModalDirector
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.modal.states import State
from ptasync.directors.modal.watch import GuardWatcher
from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.directors.sdf.balance import repetitions
from ptasync.directors.sr import SR
from ptasync.kernel.director import Director
from ptasync.kernel.port import Input
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.time import Tag
from ptasync.moml.directors.ddf import DDF
from ptasync.moml.directors.sdf import PtolemySDF
from ptasync.moml.machines.actions import ArcActions, Outputs
from ptasync.moml.machines.chart import Arc, Machine
from ptasync.moml.machines.functions import Timeout
from ptasync.moml.machines.reaction import ArcReaction, Site
from ptasync.moml.machines.refinement import Refinement

Style = Literal["bare", "plain", "hybrid", "multirate", "heterochronous", "non-strict"]


@dataclass(frozen=True, kw_only=True)
class FSMDirector(ModalDirector):
    """The style is that of a director of Ptolemy II, or "bare" for an FSMActor, which has none.

    hybrid: a solver locates the guards. multirate: it has the rates of its refinement.
    heterochronous: multirate, and it changes state only between the model's iterations.
    non-strict: under PN and DDF, it reads only the inputs that a reaction refers to.
    """

    style: Style = "plain"

    def schedule(self, level: Level) -> Scheduler:
        if self.style == "heterochronous":
            return HeterochronousScheduler(level, self.style)
        if self.style == "non-strict" and level.owner and _is(level.owner.level, PN | DDF):
            return NonStrictScheduler(level, self.style)
        return MachineScheduler(level, self.style)


def _is(level: Level, kind: Any) -> bool:
    return isinstance(level.director, kind)


def _around(level: Level) -> Iterator[Level]:
    while level.owner is not None:
        yield (level := level.owner.level)


def _serves_requests(level: Level) -> bool:
    """Whether a request for the present makes a further reaction, a microstep later."""
    for outer in _around(level):
        director: Director = outer.director
        hands_on = isinstance(director, SR | SDF) and director.period is None and outer.owner
        if not (hands_on or isinstance(director, ModalDirector)):
            return isinstance(director, DE | CT)
    return True


class MachineScheduler(ModalScheduler):
    machine: Machine

    def __init__(self, level: Level, style: Style) -> None:
        super().__init__(level)
        machine, tasks = self.machine, {task.name: task for task in level.tasks}
        self._multirate = style in ("multirate", "heterochronous")
        self._hybrid = style == "hybrid"
        self._asks = _serves_requests(level)
        self._all: dict[Any, Refinement] = {}
        for child in machine.lowlevel.children.values():
            states = (state for state, own in machine.refinements.items() if child in own)
            exits = [transition for state in states for transition in state.transitions]
            self._all[child] = Refinement(tasks[child.lowlevel.path], exits)
        sites: list[tuple[Site, Any]] = [*machine.refinements.items()]
        sites += [(arc, arc.refinements) for arc in machine.arcs]
        self._refinements = {site: [self._all[child] for child in own] for site, own in sites}
        self._actions = self.actions = ArcActions(level, machine)
        self.arcs = ArcReaction(level, self.actions, self._refinements)
        self.watcher = GuardWatcher(self, self.actions)
        self._timeout = machine.names.given["timeout"] = Timeout(level, self._asks)
        self._late: Outputs = {}
        self._final = False
        machine.names.earlier = {}
        self._queued = level.owner is not None and _is(level.owner.level, SDF | PN)
        direct = style == "bare" and level.owner is not None
        self.arcs.queues = direct and _is(next(_around(level)), SDF | PN | DE)
        self._rehearse()

    def _field(self, path: str) -> Any:
        """Set actions name parameters, which the chart has found already."""

    def _rehearse(self) -> None:
        """The schedule around it needs the rates and tokens that its opening leads to."""
        self._move_to(self.machine.lowlevel.first_state())
        taken, sent = self.arcs.opening(self.current)
        for arc in taken:
            self.actions.assign(arc)
            self._move_to(arc.target)
        self._lend_rates()
        for output in self.level.outputs:
            output.initial = ()
        if self._queued:
            for port, queue in self._inherited_tokens():
                port.initial = tuple(queue)
            for port, token in sent.items():
                port.initial = (token, *port.initial)

    def _inherited_tokens(self) -> list[tuple[Any, Any]]:
        refinements = self._active if self._multirate and self._queued else []
        return [pair for refinement in refinements for pair in refinement.initial_tokens().items()]

    def _move_to(self, state: State) -> None:
        self.current = self.machine.lowlevel.current = state
        self._active = self._refinements[state]
        self.mode = next(iter(self._active), None)
        self._timeout.entered = self.timeline.ticks

    def _lend_rates(self) -> None:
        owner = self.level.owner
        if self._multirate and self._active and owner is not None and _is(owner.level, DDF):
            for port in self.level.inputs:
                port.rate = 0  # unless a refinement of this state reads it
        for refinement in self._active if self._multirate else ():
            refinement.lend_rates()

    async def start(self) -> None:
        machine, timeline, owner = self.machine, self.timeline, self.level.owner
        timeline.polled = owner is None or owner.timeline.polled
        self._late, self._final, self.level.entry.due = {}, False, False
        self.actions.probability.restart()
        self._move_to(machine.lowlevel.first_state())
        taken, sent = self.arcs.opening(self.current)
        for arc in taken:
            self._cross(arc)
        for refinement in self._all.values():
            if isinstance(inner := refinement.task.inner, HasParts):
                inner.guards = [self.watcher, *self.guards] if self._hybrid else self.guards
            await refinement.start(timeline.ticks)
        for refinement in self._active:
            refinement.enter()
        for _, queue in self._inherited_tokens():
            queue.clear()
        self._send_later(sent)
        if self.arcs.is_ready(self.current) or taken:
            self._again()
        self._take_stock(entered=True)
        if owner is not None:
            owner.always = not self._asks and not self._fed

    def _send_later(self, sent: Outputs) -> None:
        """Outputs made outside a firing are events of the next microstep, or else are lost."""
        if self._asks and not self.timeline.polled:
            self._late = sent

    def _again(self) -> None:
        if self._asks:
            self.timeline.request(self.level.entry, self.timeline.ticks, self.timeline.floor)

    async def fire(self) -> None:
        self.timeline.take_due()
        await self.arcs.fire(self.current, self._awake(), self._chooses())
        for output, token in () if self.timeline.trial else self._late.items():
            if output.cleared:
                output.tokens.insert(0, token)

    def _chooses(self) -> bool:
        return True

    def _awake(self) -> bool | None:
        owner = self.level.owner
        if owner is not None and isinstance(owner.level.composite, Machine):
            return True
        return super()._awake() if self._asks else True

    def _is_source(self, state: State) -> bool:
        return False

    async def postfire(self) -> None:
        reaction = self.arcs
        for output in self.level.outputs if self.level.owner is None else ():
            for tap in output.probe:
                for token in output.tokens:
                    tap(token)
        for refinement in dict.fromkeys([*self._active, *reaction.fired]):
            await refinement.postfire()
        self._late = {}
        self._send_later(reaction.conclude(self.current))
        taken = reaction.taken
        if taken:
            await self._commit(taken)
        if reaction.awake:
            self.actions.probability.next_reaction()
        reaction.next_instant()
        self.iterations += 1
        self.level.entry.due = False
        self._take_stock(entered=bool(taken))
        if self.level.owner is None and self.timeline.microstep > self._zeno.alert:
            self._check_progress()

    def _cross(self, arc: Arc) -> None:
        if not self._final:
            self.actions.assign(arc)
            self._move_to(arc.target)
            self._final = arc.target.final

    async def _commit(self, taken: list[Arc]) -> None:
        """Set actions come before the reset, so that they can give a refinement its start."""
        for arc in taken:
            self._cross(arc)
        for refinement in self._active:
            if refinement.failures or not taken[-1].history:
                await refinement.reset(self.timeline.ticks)
            refinement.enter()
            refinement.disturb()
        self._again()

    def _take_stock(self, entered: bool) -> None:
        self._lend_rates()
        self.eager = any(refinement.has_leftovers for refinement in self._active)
        self.finished = self._final and not self._late
        self.restless = any(r.task.always and not r.finished for r in self._active)

    def deadline(self) -> Tag | None:
        tags = [self.timeline.earliest(), *(each.deadline() for each in self._active)]
        return min(filter(None, tags), default=None)

    def reenter(self) -> None:
        self.follow_owner()
        for refinement in self._active:
            refinement.follow()
            refinement.disturb()
        self.request_deadline()

    def end_input(self, port: Input[Any]) -> None:
        """Ptolemy II's streams have no end that an actor could see."""

    def parts(self) -> Iterable[Part]:
        inside = [part for refinement in self._active for part in parts_of(refinement.task)]
        return [*inside, *self.watcher.parts(self.current)] if self._hybrid else inside


def _firings_of(level: Level) -> int:
    """How often the level is fired in one iteration of the level around it."""
    owner = level.owner
    if owner is None or not isinstance(outer := owner.level.director, PtolemySDF):
        return 1
    if isinstance(outer, DDF):
        return 1
    moving = [c for c in owner.level.channels if c.source.rate and c.target.rate]
    return repetitions(owner.level, moving, outer.vectorization)[owner]


class HeterochronousScheduler(MachineScheduler):
    """Only the last firing of an iteration tries the guards, and they see all its tokens."""

    def _chooses(self) -> bool:
        if not self._count:
            self._firings = math.prod(map(_firings_of, [self.level, *_around(self.level)]))
        self._last = self._count + 1 >= self._firings
        return self._last

    async def start(self) -> None:
        self._count, self._last, self.machine.names.earlier = 0, True, {}
        await super().start()

    async def postfire(self) -> None:
        await super().postfire()
        earlier = self.machine.names.earlier
        self._count = 0 if self._last else self._count + 1
        for port in cast("list[ModalInput]", self.level.inputs):
            earlier[port] = [] if self._last else earlier.get(port, []) + port.values


class _Hungry(BaseException):
    """A reaction has come to inputs that have not been read. No guard's handler may take it."""


class NonStrictScheduler(MachineScheduler):
    """A reaction is begun again each time it needs more inputs, which rates of one ask for."""

    async def start(self) -> None:
        await super().start()
        self._in_hand: dict[Input[Any], list[Any]] = {}
        self._wanted: set[Input[Any]] = set()
        self._ask()

    def _ask(self) -> None:
        for port in self.level.inputs:
            port.rate = int(port in self._wanted)

    def _require(self, readers: Iterable[Any]) -> None:
        ports = self.machine.names.ports
        for reader in filter(None, readers):
            if isinstance(reader, Refinement):
                read: list[Any] = reader.inputs
            else:
                read = [ports[name].port for name in reader.names if name in ports]
            inputs = (port for port in read if isinstance(port, Input) and port.connected)
            self._wanted.update(port for port in inputs if port not in self._in_hand)
        if self._wanted:
            raise _Hungry

    async def fire(self) -> None:
        self._in_hand |= {port: port.values for port in self._wanted}
        self._wanted = set()
        for port, tokens in self._in_hand.items():
            port.show(tokens)
        idle, self.arcs.require = self.arcs.require, self._require
        try:
            await super().fire()
        except _Hungry:
            for output in self.level.outputs:
                output.tokens.clear()
        finally:
            self.arcs.require = idle

    async def postfire(self) -> None:
        if not self._wanted:
            await super().postfire()
            self._in_hand = {}
        self._ask()
