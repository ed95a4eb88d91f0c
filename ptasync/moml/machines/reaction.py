"""The fire function of a loaded machine.

Unlike a `Modal`, it fires several refinements in turn, those of transitions, and those of the
states that it passes through. A machine that it holds may end and be left in one reaction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NoReturn, cast

from ptasync.directors.continuous import solving_level
from ptasync.directors.de import DE
from ptasync.directors.modal.choice import Chooser, Ranks, Undecided
from ptasync.directors.modal.logic import ModalOutput
from ptasync.directors.modal.states import State, Transition
from ptasync.kernel.errors import Abort, ActorError
from ptasync.kernel.scheduler import Level
from ptasync.moml.machines.actions import ArcActions, Outputs
from ptasync.moml.machines.chart import Arc, Machine
from ptasync.moml.machines.refinement import Refinement

Site = State | Transition


class ArcReaction:
    """`taken` and `fired` are what postfire is to commit."""

    def __init__(
        self, level: Level, actions: ArcActions, refinements: dict[Site, list[Refinement]]
    ) -> None:
        self._level = level
        self._machine = cast("Machine", level.composite)
        self._outputs = cast("list[ModalOutput]", level.outputs)
        self._names = self._machine.names
        self._actions = actions
        self._refinements = refinements
        self._solved = solving_level(level) is not None
        self._chooser = Chooser(level, list(self._machine.lowlevel.states.values()), self._enabled)
        self._pending: set[ModalOutput] = set()
        self._entered: set[State] = set()  # passed through, in this instant
        self._kept: list[ModalOutput] = []
        self.awake: bool | None = True
        self.queues = False  # whether an output keeps every token sent, or only the last
        self.taken: list[Arc] = []
        self.fired: dict[Refinement, None] = {}
        self.require: Callable[[Iterable[Any]], None] = lambda readers: None
        """Is told of the expressions and refinements that are about to read inputs."""

    def opening(self, state: State) -> tuple[list[Arc], Outputs]:
        """The immediate transitions from the initial state, as far as they need no port."""
        self.next_instant()
        self.awake, self._names.starting = True, True
        taken: list[Arc] = []
        sent: Outputs = {}
        try:
            for arc in self._follow(self._chooser.exits[state].immediate):
                outputs = self._actions.outputs(arc)
                needs_firing = self._refinements[arc.source] and not arc.preemptive
                if needs_firing or self._assigns_from_ports(arc) or None in outputs.values():
                    break
                taken.append(arc)
                sent |= outputs
        except Undecided:
            pass
        finally:
            self._names.starting = False
        return taken, sent

    def _assigns_from_ports(self, arc: Arc) -> bool:
        names = self._names
        read = (name for action in arc.commits for name in action.value.names)
        return any(name in names.ports and names.scope.find(name) is None for name in read)

    def is_ready(self, state: State) -> bool:
        """Whether a transition is enabled before any port is known. It also sets the timeouts."""
        self._names.starting = True
        try:
            return any([self._actions.holds(t) for t in state.transitions])  # noqa: C419
        except ActorError:  # a reaction will report it, if it still fails then
            return False
        finally:
            self._names.starting = False

    async def fire(self, state: State, awake: bool | None, chooses: bool = True) -> None:
        """`awake` is whether the machine reacts at this instant, or None if inputs will tell."""
        for refinement in self.fired:
            refinement.retract()
        self.awake, self.taken, self.fired, self._kept = awake, [], {}, []
        self._pending.clear()
        self._names.heard = {}
        for output in self._outputs:
            output.tokens.clear()
        if awake is not False:
            await (self._react(state) if chooses else self._fire_all(self._refinements[state]))
        for output in self._outputs:
            output.cleared = output not in self._pending
            if not output.cleared:
                output.tokens.clear()

    async def _react(self, state: State) -> None:
        exits, active = self._chooser.exits[state], self._refinements[state]
        if not active:
            await self._try([*exits.preemptive, *exits.ordinary])
            return
        if self._solved and self._level.timeline.trial:
            # A mode lasts to the end of a step, so the solver needs its slopes even past a guard.
            await self._fire_all(active)
            self._kept = [port for refinement in active for port in refinement.driven]
            await self._try([*exits.preemptive, *exits.ordinary])
            return
        preempted = await self._try(exits.preemptive)
        if preempted:
            return
        waits = exits.error and not all(refinement.has_its_inputs() for refinement in active)
        if preempted is None or waits or self.awake is None:
            await self._look_ahead(active)
            ending = exits.termination if all(map(_may_end, active)) else []
            self._names.heard = dict.fromkeys(self._pending)
            for ranks in ([*exits.preemptive, *exits.ordinary], ending, exits.error):
                self._withhold(ranks)
            return
        await self._fire_all(active)
        if failed := [refinement for refinement in active if refinement.failures]:
            self._actions.explain(failed[0].failures[0])
            if await self._try(exits.error) is False:
                self._give_up(failed)
        elif exits.termination and all(map(_ends, active)):
            await self._try(exits.once_finished)
        elif exits.termination and all(map(_may_end, active)):
            if not await self._try([rank for rank in exits.ordinary if not rank[0].default]):
                self._withhold(exits.termination)
                self._withhold(exits.ordinary)
        else:
            await self._try(exits.ordinary)

    async def _fire_all(self, refinements: list[Refinement]) -> None:
        self.require(refinements)
        for refinement in refinements:
            await refinement.fire()
            self.fired[refinement] = None
            refinement.overlay(self._pending)
            if refinement.failures:
                break

    async def _look_ahead(self, active: list[Refinement]) -> None:
        """The refinements may or may not be fired. Which outputs could they write?"""
        for refinement in active:
            inner = refinement.task.inner
            lazy = inner is not None and isinstance(inner.level.director, DE)
            harmless = reaction_of(refinement) is not None or (lazy and self.awake is None)
            if harmless and refinement.task.catch is None:
                await refinement.fire()
                refinement.retract()
                self._pending.update(refinement.may_write())
            elif refinement.task.outcome is None:
                self._pending.update(refinement.driven)

    async def _try(self, ranks: Ranks) -> bool | None:
        """Choose transitions and set their outputs. False if none is enabled, None if unknown."""
        if not ranks:
            return False
        self._names.heard = {p: None if p in self._pending else p.tokens[:] for p in self._outputs}
        self.require(cast("Arc", t).guard for t in ranks[0])
        try:
            for arc in self._follow(ranks):
                self.require(action.value for action in (*arc.outputs, *arc.commits))
                if self.taken and not arc.preemptive:
                    await self._pass_through(arc.source, self.taken[-1])
                self.taken.append(arc)
                self._emit(arc)
                await self._fire_all(self._refinements[arc])
        except Undecided:
            self._withhold(
                self._chooser.exits[self.taken[-1].target].immediate if self.taken else ranks
            )
            return True if self.taken else None
        return bool(self.taken)

    def _follow(self, ranks: Ranks) -> Iterable[Arc]:
        for transition in self._chooser.follow(ranks):
            if transition.immediate and not transition.preemptive:
                self._actions.probability.passed(transition)
            yield cast("Arc", transition)

    async def _pass_through(self, state: State, entering: Arc) -> None:
        refinements, timeline = self._refinements[state], self._level.timeline
        if timeline.trial:
            return
        for refinement in () if state in self._entered else refinements:
            if refinement.failures or not entering.history:
                await refinement.reset(timeline.ticks)
            refinement.enter()
        self._entered.add(state)
        await self._fire_all(refinements)

    def _emit(self, arc: Arc) -> None:
        for output, token in self._actions.outputs(arc).items():
            if output in self._kept and arc.moves:
                continue
            if token is None:
                self._pending.add(output)
            elif self.queues:
                output.tokens.append(token)
            else:
                self._pending.discard(output)
                output.tokens[:], output.continuous = [token], False

    def _withhold(self, ranks: Ranks) -> None:
        """Leave unknown the outputs that a transition which can yet be taken would write."""
        for transition in self._chooser.may_take(ranks):
            self._pending.update(cast("Iterable[ModalOutput]", transition.emit))
            sites: list[Site] = [transition]
            if transition.immediate and not transition.preemptive:
                sites.append(transition.source)
            for refinement in (each for site in sites for each in self._refinements[site]):
                if refinement not in self.fired:
                    self._pending.update(refinement.driven)

    def _enabled(self, transition: Transition) -> bool | None:
        self.require([cast("Arc", transition).guard])
        verdict = self._actions.holds(transition)
        return verdict if self.awake or verdict is False else None

    def conclude(self, state: State) -> Outputs:
        """Postfire may have ended the refinements. Return the outputs that come too late."""
        exits, active = self._chooser.exits[state], self._refinements[state]
        failed = [refinement for refinement in self.fired if refinement.failures]
        if failed and not (self.taken and self.taken[0].on == "error"):
            self._actions.explain(failed[0].failures[0])
            self.taken = list(self._follow(exits.error))
            if not self.taken:
                self._give_up(failed)
        elif self.awake and active and not self.taken and all(each.finished for each in active):
            self.taken = list(self._follow(exits.termination))
        else:
            return {}
        return {p: token for arc in self.taken for p, token in self._actions.outputs(arc).items()}

    def next_instant(self) -> None:
        self._chooser.next_instant()
        self._entered.clear()
        self._pending.clear()
        self._actions.explain(None)
        self.taken, self.fired, self._names.heard = [], {}, {}

    def _give_up(self, failed: list[Refinement]) -> NoReturn:
        for refinement in failed:
            for failure in refinement.failures:
                self._level.entry.report(failure)
        raise Abort

    @property
    def ends(self) -> bool:
        return any(arc.target.final for arc in self.taken)

    def may_end(self, state: State) -> bool:
        """Whether inputs that are not known yet could still lead to a final state."""
        if all(port.known for port in self._level.inputs):
            return self.ends
        exits = self._chooser.exits[state]
        ranks = [*exits.preemptive, *exits.ordinary]
        possible = [*self._chooser.may_take(ranks), *self._chooser.may_take(exits.termination)]
        return any(transition.target.final for transition in possible)


def reaction_of(refinement: Refinement) -> ArcReaction | None:
    """Its fire function, if it is a state machine."""
    return getattr(refinement.task.inner, "arcs", None)


def _ends(refinement: Refinement) -> bool:
    inner = reaction_of(refinement)
    return refinement.finished or (inner is not None and inner.ends)


def _may_end(refinement: Refinement) -> bool:
    inner = reaction_of(refinement)
    if refinement.finished or inner is None:
        return refinement.finished
    return inner.may_end(inner._machine.lowlevel.current or inner._machine.lowlevel.first_state())
