"""Which transitions a reaction takes, by what can and what must be enabled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from ptasync.directors.modal.machine import State, Transition
from ptasync.kernel import graph
from ptasync.kernel.composite import CompositeOutput
from ptasync.kernel.errors import CausalityError, Error, ModelError


class Undecided(Exception):
    """More inputs must be known before a transition can be chosen."""


class Chooser:
    """`enabled` gives a guard's truth, None if unknown. `dice` is one number for each instant."""

    def __init__(
        self,
        enabled: Callable[[Transition], bool | None],
        dice: Callable[[], float],
        where: Callable[[], str],
    ) -> None:
        self._enabled = enabled
        self._dice = dice
        self._where = where

    def pick(self, transitions: Sequence[Transition]) -> Transition | None:
        """The one to take. Default transitions count only if no other is enabled."""
        for default in (False, True):
            verdicts = [(t, self._enabled(t)) for t in transitions if t.default is default]
            must = [t for t, verdict in verdicts if verdict]
            doubt = any(verdict is None for _, verdict in verdicts)
            if len(must) > 1 and not all(t.nondeterministic for t in must):
                raise self._ambiguous(must)
            if doubt and (not must or must[0].nondeterministic):
                raise Undecided
            if must:
                return must[int(self._dice() * len(must))] if len(must) > 1 else must[0]
        return None

    def chain(self, first: Transition) -> list[Transition]:
        """`first`, and the immediate transitions that follow it in the same reaction."""
        taken = [first]
        while (onward := self.pick_immediate(taken[-1].target)) is not None:
            if onward in taken:
                cycle = ", ".join(map(str, taken[taken.index(onward) :]))
                raise CausalityError(
                    f"immediate transitions go round for ever in {self._where()}: {cycle}. "
                    "Make one of them an ordinary transition."
                )
            taken.append(onward)
        return taken

    def pick_immediate(self, state: State) -> Transition | None:
        immediate = [t for t in state._transitions if t.immediate]
        if not immediate:
            return None
        urgent = self.pick([t for t in immediate if t.preemptive])
        return urgent or self.pick([t for t in immediate if not t.preemptive])

    def may_emit(self, transitions: Iterable[Transition]) -> set[CompositeOutput]:
        """The outputs that a transition which can yet be taken would write."""

        def onward(transition: Transition) -> list[Transition]:
            return self._possible([t for t in transition.target._transitions if t.immediate])

        possible = graph.reachable(self._possible(list(transitions)), onward)
        return {port for transition in possible for port in transition.emit}

    def _possible(self, transitions: list[Transition]) -> list[Transition]:
        """Those whose guards are not false, down to the first rank that has a true one."""
        possible = []
        for rank in ((True, False), (True, True), (False, False), (False, True)):
            peers = [
                (t, self._enabled(t)) for t in transitions if (t.preemptive, t.default) == rank
            ]
            sure = [t for t, verdict in peers if verdict]
            if sure and not sure[0].nondeterministic:
                return [*possible, *sure]
            possible += [t for t, verdict in peers if verdict is not False]
            if sure:
                break
        return possible

    def _ambiguous(self, enabled: list[Transition]) -> Error:
        return ModelError(
            f"{len(enabled)} transitions are enabled at once in {self._where()}: "
            f"{', '.join(map(str, enabled))}. Make their guards exclusive, make one the default, "
            "or mark them all nondeterministic."
        )
