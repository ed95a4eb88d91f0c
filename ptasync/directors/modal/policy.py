"""The points on which one kind of state machine may differ from another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from ptasync.directors.modal.mode import Mode


def _export_rates(active: Sequence[Mode]) -> None:
    for mode in active:
        mode.export_rates()


@dataclass(frozen=True, kw_only=True)
class Policy:
    """As it stands, that of a `Modal`."""

    stepwise: bool = False
    """Each transition of a chain acts before the next is chosen, and a state on the way fires."""
    polls: bool = False
    """Refinements fire just when the machine reacts, and not each for reasons of its own."""
    rewinds: bool = True
    """A reset takes a refinement's time back to the machine's start, and not to the present."""
    opens_first: bool = False
    """The initial state's immediate transitions are taken before any refinement is initialized."""
    waits_to_emit: bool = True
    """A transition chosen between reactions waits for one if it has outputs, or else goes ahead."""
    reacts_again: Literal["if needed", "always", "never"] = "if needed"
    """Whether it asks for the next microstep after a transition. Only "always" has late outputs."""
    always_awake: bool = False
    """It reacts whenever it is fired, even if no event concerns it."""
    is_source: bool | None = None
    """Whether it has outputs at every instant. None: that depends on the state."""
    ends_when_stuck: bool = True
    """It also finishes if it starts in a final state, or a refinement does and has no way out."""
    queues_outputs: bool = False
    """An output keeps every token that the transitions give it, and not only the last."""
    reads_on_demand: bool = False
    """Under dataflow, it takes a token only from the inputs that the reaction comes to read."""
    watches_guards: bool = True
    """A solver ends its step where a guard turns true."""
    passes_on_ends: bool = True
    """Refinements learn that an input has ended."""

    export_rates: Callable[[Sequence[Mode]], None] = _export_rates
    """Sets the rates of the machine's ports, if the current state has refinements."""
    after_start: Callable[[Sequence[Mode]], None] = lambda active: None
    """Is shown the first state's refinements once they are initialized."""
    has_ended: Callable[[Mode], bool | None] = lambda mode: mode.finished
    """Whether termination transitions count in this firing. None: unknown inputs will tell."""
    can_preview: Callable[[Mode, bool | None], bool] = lambda mode, awake: False
    """Whether it does no harm to fire a refinement only to learn which outputs are absent."""
    round_length: Callable[[], int] | None = None
    """How many reactions make the round that now begins. Only the last tries transitions."""
