"""Which transitions a reaction takes, by what can and what must be enabled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

from ptasync.directors.modal.states import State, Transition
from ptasync.kernel import graph
from ptasync.kernel.errors import CausalityError, ModelError
from ptasync.lowlevel import Level

Ranks: TypeAlias = Sequence[Sequence[Transition]]
"""Transitions by priority. A rank counts only if nothing in an earlier one is enabled."""


class Undecided(Exception):
    """More inputs must be known before a transition can be chosen."""


class Exits:
    """The transitions from one state, ranked for each point of a reaction."""

    def __init__(self, state: State) -> None:
        def ranks(*groups: list[Transition]) -> list[list[Transition]]:
            ranked = ([t for t in g if t.default == last] for last in (False, True) for g in groups)
            return [rank for rank in ranked if rank]

        every = state.transitions
        preemptive = [t for t in every if t.preemptive]
        ordinary = [t for t in every if not t.preemptive and t.on is None]
        termination = [t for t in every if t.on == "termination"]
        self.preemptive = ranks(preemptive)
        self.ordinary = ranks(ordinary)
        self.unrefined = [*self.preemptive, *self.ordinary]
        self.termination = ranks(termination)
        self.once_finished = ranks(ordinary, termination)
        self.error = ranks([t for t in every if t.on == "error"])
        self.immediate = [
            *ranks([t for t in preemptive if t.immediate]),
            *ranks([t for t in ordinary if t.immediate]),
        ]


class Chooser:
    """`enabled` says whether a transition is, or None if that is not known yet."""

    def __init__(
        self, level: Level, states: Sequence[State], enabled: Callable[[Transition], bool | None]
    ) -> None:
        self.exits = {state: Exits(state) for state in states}
        self._level = level
        self._enabled = enabled
        self.draws: dict[State, float] = {}  # kept, so that all firings of an instant agree

    def follow(self, ranks: Ranks, lazily: bool) -> Iterable[Transition]:
        """The transition to take, if any, and the immediate ones that follow it."""
        return self._follow(ranks) if lazily else [*self._follow(ranks)]

    def _follow(self, ranks: Ranks) -> Iterator[Transition]:
        taken: list[Transition] = []
        while ranks and (onward := self._pick(ranks)) is not None:
            if onward in taken:
                if self._level.timeline.trial:
                    break
                cycle = ", ".join(map(str, taken[taken.index(onward) :]))
                raise CausalityError(
                    f"immediate transitions go round for ever in {self._where()}: {cycle}. "
                    "Make one of them an ordinary transition."
                )
            taken.append(onward)
            yield onward
            ranks = self.exits[onward.target].immediate

    def may_take(self, ranks: Ranks) -> Iterable[Transition]:
        """The transitions that can yet be taken."""
        return graph.reachable(
            self._possible(ranks), lambda t: self._possible(self.exits[t.target].immediate)
        )

    def _pick(self, ranks: Ranks) -> Transition | None:
        for rank in ranks:
            must, can = self._must_and_can(rank)
            if not can:
                continue
            if len(can) > len(must) and (not must or must[0].nondeterministic):
                raise Undecided
            # A solver's trial may overshoot several guards. It is no error, and draws no number.
            return must[0] if len(must) == 1 or self._level.timeline.trial else self._one_of(must)
        return None

    def _possible(self, ranks: Ranks) -> list[Transition]:
        possible: list[Transition] = []
        for rank in ranks:
            must, can = self._must_and_can(rank)
            possible += must if must and not must[0].nondeterministic else can
            if must:
                break
        return possible

    def _must_and_can(
        self, rank: Sequence[Transition]
    ) -> tuple[list[Transition], list[Transition]]:
        must, can = [], []
        for transition in rank:
            if (verdict := self._enabled(transition)) is not False:
                can.append(transition)
            if verdict:
                must.append(transition)
        return must, can

    def _one_of(self, enabled: list[Transition]) -> Transition:
        if not all(transition.nondeterministic for transition in enabled):
            raise ModelError(
                f"{len(enabled)} transitions are enabled at once in {self._where()}: "
                f"{', '.join(map(str, enabled))}. Make their guards exclusive, make one the "
                "default, or mark them all nondeterministic."
            )
        if (state := enabled[0].source) not in self.draws:
            self.draws[state] = self._level.entry.random.random()
        return enabled[int(self.draws[state] * len(enabled))]

    def _where(self) -> str:
        return f"{self._level.name!r} at time {self._level.timeline.seconds}"
