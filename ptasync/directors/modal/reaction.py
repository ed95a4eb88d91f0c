"""A machine's fire function: preemptive transitions, the refinement, and then the others.

The numbered cases are those of Lee and Tripakis, "Modal Models in Ptolemy", section 4.2.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NoReturn, cast

from ptasync.directors.continuous import solving_level
from ptasync.directors.modal.actions import Actions
from ptasync.directors.modal.choice import Chooser, Exits, Ranks, Undecided
from ptasync.directors.modal.demand import Demand, NeedsInputs
from ptasync.directors.modal.logic import UNDECIDED, ModalInput, ModalOutput
from ptasync.directors.modal.mode import Mode
from ptasync.directors.modal.policy import Policy
from ptasync.directors.modal.states import State, Transition
from ptasync.kernel import graph
from ptasync.lowlevel import Abort, Level


class Reaction:
    """Sets the machine's outputs and chooses transitions. The scheduler takes them, in postfire.

    An output is unknown while inputs that are not known yet could still change it.
    """

    def __init__(
        self,
        level: Level,
        policy: Policy,
        actions: Actions,
        modes: Mapping[State | Transition, Sequence[Mode]],
    ) -> None:
        self._level, self._policy, self._actions, self._modes = level, policy, actions, modes
        self._inputs = cast("list[ModalInput]", level.inputs)
        self._outputs = cast("list[ModalOutput]", level.outputs)
        self._unknown = actions.unknown
        self._solved = solving_level(level) is not None
        self._catches = any(isinstance(t, Transition) and t.on == "error" for t in modes)
        self.chooser = Chooser(level, [s for s in modes if isinstance(s, State)], self._enabled)
        self.demand = Demand(level.inputs) if policy.reads_on_demand else None
        self._reading: Demand | None = None  # the demand, during a firing
        self._awake: bool | None = True
        self._taken: list[Transition] = []
        self._fired: list[Mode] = []
        self._passed: set[State] = set()  # in this instant
        self._to_go = 0  # reactions left in this round
        self._heard: Collection[object] = self._outputs  # by the actors that a solver tries
        self._emits: dict[State, bool] = {}
        self.waiting = False
        """Whether a transition has outputs to give, and waits for a reaction to give them in."""
        self.late: dict[ModalOutput, Any] = {}
        """The outputs of transitions that have not waited. They leave in the next reaction."""

    async def fire(self, state: State, awake: bool | None) -> None:
        """`awake` is whether the machine reacts at this instant, or None if inputs will tell."""
        policy, unknown, trial = self._policy, self._unknown, self._level.timeline.trial
        self._awake, self._taken, self._fired = awake, [], []
        for port in self._inputs:
            if not port.known:
                unknown.add(port)
        for output in self._outputs:
            output.tokens.clear()
        if policy.round_length is not None and not self._to_go:
            self._to_go = policy.round_length()
        if (demand := self.demand) is not None:
            demand.receive()
        self._reading = demand
        try:
            if awake is False and policy.polls:
                pass
            elif self._to_go > 1:
                await self._fire(self._modes[state])
            elif trial and self._solved:
                await self._react_in_trial(state)
            elif active := self._modes[state]:
                await self._react(self.chooser.exits[state], active)
            else:
                await self._try(self.chooser.exits[state].unrefined)
        except NeedsInputs:
            unknown.update(self._outputs)
        finally:
            for output in self._outputs:
                output.cleared = output not in unknown
                if not output.cleared:
                    output.tokens.clear()
                elif output in self.late and not trial:
                    output.tokens.insert(0, self.late[output])
            unknown.clear()
            self._reading = None

    async def _react(self, exits: Exits, active: Sequence[Mode]) -> None:
        """A preemptive transition acts instead of the refinements, and any other after them."""
        preempted: bool | None = False
        if exits.preemptive and not (self._catches and _failed(active)):
            preempted = await self._try(exits.preemptive)
        if preempted:  # case 2
            return
        may_fail = exits.error and not all(mode.has_its_inputs() for mode in active)
        if preempted is None or may_fail or (self._awake is None and self._policy.polls):
            await self._wait_for_inputs(exits, active)
            return
        await self._fire(active)
        if self._catches and (failed := _failed(active)):
            self._actions.explain(failed[0].failures[0])
            if await self._try(exits.error) is False:
                self._give_up(failed)
        elif not exits.termination or (ended := self._have_ended(active)) is False:
            await self._try(exits.ordinary)  # case 3, or case 1 if none is enabled
        elif ended:
            await self._try(exits.once_finished)
        # If they may yet end, a termination transition may yet come before a default one.
        elif not await self._try([rank for rank in exits.ordinary if not rank[0].default]):
            self._withhold(exits.termination, exits.ordinary)

    async def _wait_for_inputs(self, exits: Exits, active: Sequence[Mode]) -> None:
        """It is too early to say whether the refinements fire."""
        for mode in active:
            if self._policy.can_preview(mode, self._awake):
                await mode.fire()
                self._unknown.update(mode.not_absent())
            elif mode.can_write:
                self._unknown.update(mode.driven)
        self._actions.observe()
        ended = self._have_ended(active)
        others = exits.once_finished if ended else exits.ordinary
        ending = exits.termination if ended is None else []
        self._withhold([*exits.preemptive, *others], ending, exits.error)

    async def _react_in_trial(self, state: State) -> None:
        """A mode lasts to the end of a step, so the solver needs its slopes even past a guard."""
        exits, active = self.chooser.exits[state], self._modes[state]
        await self._fire(active)
        if self.emits_in_trials(state):
            others = exits.once_finished if finished(active) else exits.ordinary
            kept = [output for mode in active for output in mode.driven]
            await self._try([*exits.preemptive, *others], kept)

    async def _fire(self, modes: Sequence[Mode]) -> None:
        """Each writes its outputs over those of the ones before it."""
        if self._reading is not None:
            self._reading.require(port for mode in modes for port, _ in mode.inputs)
        for mode in modes:
            await mode.fire()
            self._fired.append(mode)
            mode.copy_outputs(self._unknown)
            if mode.failures:
                break

    async def _try(self, ranks: Ranks, kept: Collection[ModalOutput] = ()) -> bool | None:
        """Choose transitions and set their outputs. False if none is enabled, None if unknown."""
        actions, taken, reading = self._actions, self._taken, self._reading
        actions.observe()
        if reading is not None and ranks:
            reading.require(port for t in ranks[0] for port in actions.reads(t, "guard"))
        try:
            for transition in self.chooser.follow(ranks, self._policy.stepwise):
                if reading is not None:
                    reading.require(actions.reads(transition, "actions"))
                if taken and self._fires_on_the_way(transition):
                    await self._pass_through(taken[-1])
                taken.append(transition)
                self._emit(transition, kept if kept and transition.moves else ())
                if modes := self._modes[transition]:
                    await self._fire(modes)
        except Undecided:
            self._withhold(self.chooser.exits[taken[-1].target].immediate if taken else ranks)
            return True if taken else None
        return bool(taken)

    def _enabled(self, transition: Transition) -> bool | None:
        if self._reading is not None:
            self._reading.require(self._actions.reads(transition, "guard"))
        if self._awake or transition.on is not None:
            return self._actions.holds(transition)
        # One that is not known to react can take a transition, but is not yet sure to.
        can = self._awake is None and self._actions.holds(transition) is not False
        return None if can else False

    def _emit(self, transition: Transition, kept: Collection[ModalOutput]) -> None:
        for output, token in self._actions.outputs(transition, kept):
            if token is UNDECIDED:
                self._unknown.add(output)
            elif self._policy.queues_outputs:
                output.tokens.append(token)
            else:
                self._unknown.discard(output)
                output.tokens[:], output.continuous = [token], False

    def _fires_on_the_way(self, transition: Transition) -> Sequence[Mode]:
        """The refinements that come before it, if its state has only just been entered."""
        passes = self._policy.stepwise and transition.immediate and not transition.preemptive
        return self._modes[transition.source] if passes else ()

    async def _pass_through(self, entering: Transition) -> None:
        if self._level.timeline.trial:
            return
        state = entering.target
        for mode in () if state in self._passed else self._modes[state]:
            if mode.failures or not entering.history:
                await mode.reset()
            mode.enter()
        self._passed.add(state)
        await self._fire(self._modes[state])

    def _withhold(self, *rivals: Ranks) -> None:
        """An output is unknown if a transition that can yet be taken would write it."""
        for transition in [t for ranks in rivals for t in self.chooser.may_take(ranks)]:
            self._unknown.update(cast("Iterable[ModalOutput]", transition.emit))
            for mode in (*self._fires_on_the_way(transition), *self._modes[transition]):
                if mode not in self._fired:
                    self._unknown.update(mode.driven)

    def _have_ended(self, active: Sequence[Mode]) -> bool | None:
        verdicts = set(map(self._policy.has_ended, active))
        return False if False in verdicts else None if None in verdicts else True

    def _give_up(self, failed: Iterable[Mode]) -> NoReturn:
        for mode in failed:
            for failure in mode.failures:
                self._level.entry.report(failure)
        raise Abort

    # Between reactions.

    def open(self, state: State) -> list[Transition]:
        """The immediate transitions from the initial state, as far as they need no port."""
        self._awake, self._to_go = None, 0
        self.end_instant()
        self._awake, self.waiting, self.late = True, False, {}
        if self.demand is not None:
            self.demand.wanted.clear()
        with self._actions.without_ports(), suppress(Undecided):
            self._choose_late(self.chooser.exits[state].immediate, opening=True)
        return self._taken

    async def conclude(self, state: State) -> list[Transition]:
        """Postfire the refinements, which may end them. Return the transitions to take."""
        exits, active, taken = self.chooser.exits[state], self._modes[state], self._taken
        self.waiting, self.late = False, {}
        fired = self._fired
        involved = active if fired == active else [*dict.fromkeys([*active, *fired])]
        for mode in involved:
            await mode.postfire(mode in fired)
        if not (self._catches or exits.termination) or (self._policy.polls and not self._awake):
            return taken
        if (failed := _failed(involved)) and not (taken and taken[0].on == "error"):
            self._actions.explain(failed[0].failures[0])
            if not self._choose_late(exits.error):
                self._give_up(failed)
        elif exits.termination and not taken and finished(active):
            self._choose_late(exits.termination)
        return self._taken

    def _choose_late(self, ranks: Ranks, opening: bool = False) -> bool:
        """Choose transitions while no output can leave. Return whether any is enabled."""
        actions, waits, self._taken = self._actions, self._policy.waits_to_emit, []
        for transition in self.chooser.follow(ranks, self._policy.stepwise):
            sent = {} if waits else dict(actions.outputs(transition))
            if (waits and transition.emit) or (opening and self._needs_ports(transition, sent)):
                if waits:
                    self.waiting, self._taken = True, []
                return True
            self._taken.append(transition)
            self.late |= sent
        return bool(self._taken)

    def _needs_ports(self, transition: Transition, sent: dict[ModalOutput, Any]) -> bool:
        if self._fires_on_the_way(transition) or any(t is UNDECIDED for t in sent.values()):
            return True
        return self._actions.assigns_from_ports(transition)

    def end_instant(self) -> None:
        """The transitions have been taken."""
        if self._to_go:
            self._to_go -= 1
        self._actions.end_instant(self._awake is True, not self._to_go)
        self.chooser.draws.clear()
        self._passed.clear()
        self._taken, self._fired = [], []

    # What the levels around it ask.

    def ends(self, state: State) -> bool | None:
        """Whether the firing just made leads to a final state. None: unknown inputs will tell."""
        if any(transition.target.final for transition in self._taken):
            return True
        if all(port.known for port in self._inputs):
            return False
        exits, may_take = self.chooser.exits[state], self.chooser.may_take
        possible = [*may_take(exits.unrefined), *may_take(exits.termination)]
        return None if any(transition.target.final for transition in possible) else False

    def hear_only(self, outputs: Collection[object]) -> None:
        self._heard, self._emits = outputs, {}

    def emits_in_trials(self, state: State) -> bool:
        """Whether a transition's output may reach a derivative or a watched value."""
        if state not in self._emits:
            driven = [output for mode in self._modes[state] for output in mode.driven]
            onward = graph.reachable(
                state.transitions, lambda t: (u for u in t.target.transitions if u.immediate)
            )
            emitted = (p for t in onward for p in t.emit if not (t.moves and p in driven))
            self._emits[state] = not self._actions.pure or any(p in self._heard for p in emitted)
        return self._emits[state]


def finished(modes: Sequence[Mode]) -> bool:
    """Whether there are refinements, and all have finished."""
    return bool(modes) and modes[0].finished and all(mode.finished for mode in modes)


def _failed(modes: Iterable[Mode]) -> list[Mode]:
    return [mode for mode in modes if mode.failures]
