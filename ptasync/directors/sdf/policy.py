"""The ways in which a director may have the SDF scheduler depart from the usual."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from ptasync.directors.policy import Policy
from ptasync.directors.sdf.schedule import Schedule, schedule
from ptasync.lowlevel import CompositeInput, Level, Task


@dataclass(frozen=True, kw_only=True)
class SDFPolicy(Policy):
    """Where streams do not end, the level ends after the iteration in which an actor finishes."""

    plan: Callable[[Level], Schedule] = schedule

    rates_changed: Callable[[], bool] | None = None
    """Asked between iterations. If they have, `plan` is called again, and queued tokens stay."""

    steady: bool = True
    """Whether nothing but a firing can change a rate, so that iterations can be run in bulk."""

    checks_rates: bool = True
    """If not, every step is taken: an input that lacks tokens is absent, and a surplus waits."""

    awaits: Callable[[CompositeInput], bool] = lambda port: True
    """Whether an iteration waits for this input of the composite to bring its rate of tokens."""

    time_of: Callable[[Task, int, int], int] | None = None
    """Where rates are not checked: a firing's time, from its task, the iteration's time, and the
    task's firings since then."""

    spread: Fraction | None = None
    """The ticks over which the tokens of an iteration leave the composite, evenly spaced."""
