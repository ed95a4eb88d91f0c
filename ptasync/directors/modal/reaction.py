"""A machine's fire function: preemptive transitions, the refinement, and then the others."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any, NoReturn, cast

from ptasync.directors.continuous import solving_level
from ptasync.directors.modal.actions import Actions
from ptasync.directors.modal.choice import Chooser, Ranks, Undecided
from ptasync.directors.modal.logic import UNDECIDED, ModalInput, ModalOutput, ModalPort
from ptasync.directors.modal.mode import Mode
from ptasync.directors.modal.states import State, Transition
from ptasync.kernel import graph
from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import Abort, ActorError
from ptasync.kernel.scheduler import Level

if TYPE_CHECKING:
    from ptasync.directors.modal.machine import Modal


class Reaction:
    """Sets the machine's outputs and chooses transitions. It takes none: that is postfire.

    An output is `pending` while inputs that are not known yet could still change it.
    """

    def __init__(self, level: Level, actions: Actions) -> None:
        self._level = level
        self._machine = cast("Modal", level.composite)
        self._inputs = cast("list[ModalInput]", level.inputs)
        self._outputs = cast("list[ModalOutput]", level.outputs)
        self._actions = actions
        self._doubt = actions.doubt
        self.chooser = Chooser(level, list(self._machine.lowlevel.states.values()), self._enabled)
        self._solved = solving_level(level) is not None
        self._awake: bool | None = True
        self._taken: list[Transition] = []
        self._heard: Collection[object] = self._outputs  # by the actors that a solver tries
        self._speaks: dict[State, bool] = {}
        self.owed = False
        """Whether a transition has outputs to give, and waits for a reaction to give them in."""

    def hear_only(self, outputs: Collection[object]) -> None:
        self._heard, self._speaks = outputs, {}

    def speaks_in_trials(self, state: State, mode: Mode | None) -> bool:
        """Whether a transition's output may reach a derivative or a watched value."""
        if state not in self._speaks:
            driven = () if mode is None else mode.driven
            onward = graph.reachable(
                state.transitions, lambda t: (u for u in t.target.transitions if u.immediate)
            )
            emitted = (p for t in onward for p in t.emit if not (t.moves and p in driven))
            self._speaks[state] = any(port in self._heard for port in emitted)
        return self._speaks[state]

    def opening(self, state: State) -> list[Transition]:
        """The immediate transitions from the initial state, if they need no port."""
        self._awake, self._taken = True, []
        self.chooser.next_instant()
        with self._doubt.over([*self._inputs, *self._outputs]):
            try:
                taken = self.chooser.choose(self.chooser.exits[state].immediate)
            except Undecided:
                taken = []
            self.owed = any(t.emit or self._assigns_from_ports(t) for t in taken)
        return [] if self.owed else taken

    def _assigns_from_ports(self, transition: Transition) -> bool:
        values = transition.assign.values()
        try:
            return any(
                self._actions.value(transition, v, "assignment") is UNDECIDED for v in values
            )
        except ActorError:  # it may need an earlier assignment. If not, a reaction reports it
            return True

    async def fire(self, state: State, mode: Mode | None, awake: bool | None) -> None:
        """`awake` is whether the machine reacts at this instant, or None if inputs will tell."""
        exits, self._awake, self._taken = self.chooser.exits[state], awake, []
        unknown: list[ModalPort] = [port for port in self._inputs if not port.known]
        for output in self._outputs:
            output.tokens.clear()
        trial = self._solved and self._level.timeline.trial
        silent = trial and not self.speaks_in_trials(state, mode)
        if mode is None:
            self._decide([] if silent else [*exits.preemptive, *exits.ordinary], unknown, ())
            return
        others = exits.once_finished if mode.finished else exits.ordinary
        if trial:
            # A mode lasts to the end of a step, so the solver needs its slopes even past a guard.
            await mode.fire()
            ranks = [] if silent else [*exits.preemptive, *others]
            self._decide(ranks, unknown, mode.let_out(), mode.driven)
            return
        preempted = not mode.failures and self._try(exits.preemptive, unknown, ())
        if preempted:
            return
        if preempted is None or (exits.error and not mode.has_its_inputs()):
            rivals = [[*exits.preemptive, *others], exits.error]
            self._withhold(rivals, [*unknown, *self._outputs], mode.driven)
            return
        await mode.fire()
        pending = mode.let_out()
        if not mode.failures:
            self._decide(others, unknown, pending)
            return
        self._explain(mode)
        if self._decide(exits.error, unknown, pending) is False:
            self._give_up(mode)

    def conclude(self, state: State, mode: Mode | None) -> list[Transition]:
        """The transitions to take, now that the refinement's postfire may have ended it."""
        exits, taken, late = self.chooser.exits[state], self._taken, []
        if mode is not None and mode.failures and not (taken and taken[0].on == "error"):
            self._explain(mode)
            taken = late = self.chooser.choose(exits.error)
            if not taken:
                self._give_up(mode)
        elif mode is not None and mode.finished and not taken:
            taken = late = self.chooser.choose(exits.termination)
        self.chooser.next_instant()
        self._taken, self.owed = [], any(transition.emit for transition in late)
        return [] if self.owed else taken

    def _enabled(self, transition: Transition) -> bool | None:
        if self._awake or transition.on is not None:
            return self._actions.holds(transition)
        # One that is not known to react can take a transition, but is not yet sure to.
        can = self._awake is None and self._actions.holds(transition) is not False
        return None if can else False

    def _decide(
        self,
        ranks: Ranks,
        unknown: list[ModalPort],
        pending: Collection[ModalOutput],
        kept: Collection[ModalOutput] = (),
    ) -> bool | None:
        """Like `_try`, but it always says what is known of the outputs."""
        chosen = self._try(ranks, unknown, pending, kept)
        if chosen is None:
            self._withhold([ranks], [*unknown, *pending], pending)
        elif not chosen:
            self._close_all_but(pending)
        return chosen

    def _try(
        self,
        ranks: Ranks,
        unknown: list[ModalPort],
        pending: Collection[ModalOutput],
        kept: Collection[ModalOutput] = (),
    ) -> bool | None:
        """Choose a transition and set its outputs. False if none is enabled, None if unknown."""
        if not ranks:
            return False
        if not (unknown or pending):
            return self._choose(ranks, kept)
        with self._doubt.over([*unknown, *pending]):
            return self._choose(ranks, kept)

    def _choose(self, ranks: Ranks, kept: Collection[ModalOutput]) -> bool | None:
        try:
            self._taken = self.chooser.choose(ranks)
        except Undecided:
            return None
        for transition in self._taken:
            self._emit(transition, kept if transition.moves else ())
        if self._taken:
            self._close_all_but([port for port in self._outputs if port._doubt is not None])
        return bool(self._taken)

    def _emit(self, transition: Transition, kept: Collection[ModalOutput]) -> None:
        emit: Any = transition.emit
        for output, given in emit.items():
            if output in kept:
                continue
            value = self._actions.value(transition, given, "output action")
            output.continuous, output._doubt = False, None
            output.tokens[:] = [] if value is UNDECIDED else [read_only(value)]
            if value is UNDECIDED:
                self._doubt.add(output)

    def _withhold(
        self, rivals: Iterable[Ranks], unknown: list[ModalPort], pending: Iterable[ModalOutput]
    ) -> None:
        """The paper's `check`: an output that nothing can yet write is absent."""
        with self._doubt.over(unknown):
            contested = [port for ranks in rivals for port in self.chooser.may_emit(ranks)]
        for output in contested:
            output.tokens.clear()
        self._close_all_but([*pending, *contested])

    def _close_all_but(self, pending: Collection[object]) -> None:
        for output in self._outputs:
            output.cleared = output not in pending

    def _explain(self, mode: Mode) -> None:
        first = mode.failures[0]
        self._machine.lowlevel.error = (isinstance(first, ActorError) and first.__cause__) or first

    def _give_up(self, mode: Mode) -> NoReturn:
        for failure in mode.failures:
            self._level.entry.report(failure)
        raise Abort
