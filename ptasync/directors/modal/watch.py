"""Guards on continuous signals: a solver's step ends at the first tick where one is true."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from ptasync.directors.continuous import HasParts, Part, Watcher
from ptasync.directors.modal.states import State, Transition

if TYPE_CHECKING:
    from ptasync.directors.modal.scheduler import ModalScheduler


def _watched(state: State) -> list[Transition]:
    guarded = (t for t in state.transitions if t.when is not None and t.on is None)
    return [t for t in guarded if t.moves or t.assign or t.do]


class GuardWatcher(Watcher):
    """Shows a solver the current state's guards as one signal, positive while any is true."""

    gap_is_two_valued = True

    def __init__(self, scheduler: ModalScheduler) -> None:
        self.scheduler = scheduler
        self._any_holds = scheduler.actions.any_holds
        self._watched = {
            state: _watched(state) for state in scheduler.machine.lowlevel.states.values()
        }

    def parts(self, *states: State) -> list[Part]:
        """Itself, unless `states` have nothing to watch: a watcher keeps a solver stepping."""
        watches = self.scheduler.policy.watches_guards and any(map(self._watched.get, states))
        return [self] if watches else []

    def crossing_gap(self) -> float | None:
        scheduler = self.scheduler
        if scheduler.solved:
            return 1.0 if self._any_holds(self._watched[scheduler.current]) else -1.0
        with self._seeing_the_trial():
            return 1.0 if self._any_holds(self._watched[scheduler.current]) else -1.0

    def locates_crossing(self, rising: bool) -> bool:
        return rising

    def crossing_label(self) -> str:
        return self.scheduler.level.name

    @contextmanager
    def _seeing_the_trial(self) -> Iterator[None]:
        """A refinement with a solver of its own makes trials between the machine's firings.

        For one of those, give the machine's ports and time what they would hold in it.
        """
        scheduler = self.scheduler
        level, timeline = scheduler.level, scheduler.timeline
        mode = next(iter(scheduler.active), None)
        if scheduler.solved or mode is None or (inner := mode.task.inner) is None:
            yield
            return
        present = [port.present for port in level.inputs]
        tokens = [(port.tokens[:], port.continuous) for port in level.outputs]
        ticks = timeline.ticks
        with ExitStack() as stack:
            if isinstance(watcher := getattr(inner, "watcher", None), GuardWatcher):
                stack.enter_context(watcher._seeing_the_trial())
            elif isinstance(inner, HasParts):
                inner.let_out()
            try:
                for port in level.inputs:
                    port.present = False
                for output in level.outputs:
                    output.tokens.clear()
                mode.copy_outputs(set())
                timeline.ticks += inner.timeline.ticks + inner.lag - mode.timeline.ticks
                yield
            finally:
                for port, was in zip(level.inputs, present, strict=True):
                    port.present = was
                for output, held in zip(level.outputs, tokens, strict=True):
                    output.tokens[:], output.continuous = held
                timeline.ticks = ticks
