"""FSMDirector, and the directors derived from it, as policies for the scheduler of `Modal`."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from ptasync.directors.ct import CT
from ptasync.directors.de import DE
from ptasync.directors.modal.logic import ModalOutput
from ptasync.directors.modal.machine import ModalDirector
from ptasync.directors.modal.mode import Mode
from ptasync.directors.modal.policy import Policy
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.pn import PN
from ptasync.directors.sdf import SDF
from ptasync.directors.sdf.balance import repetitions
from ptasync.directors.sr import SR
from ptasync.lowlevel import Level, Scheduler
from ptasync.moml.directors.ddf import DDF
from ptasync.moml.directors.sdf import PtolemySDF, dataflow_inside
from ptasync.moml.machines.actions import ExpressionActions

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
        style, timed = self.style, _serves_requests(level)
        outer = None if level.owner is None else level.owner.level.director
        multirate, queued = style in ("multirate", "heterochronous"), isinstance(outer, SDF | PN)
        policy = Policy(
            stepwise=True,
            polls=True,
            rewinds=False,
            opens_first=True,
            waits_to_emit=False,
            ends_when_stuck=False,
            passes_on_ends=False,
            has_ended=_has_ended,
            can_preview=_can_preview,
            reacts_again="always" if timed else "never",
            always_awake=not timed or isinstance(outer, FSMDirector),
            is_source=not (timed or any(port.connected for port in level.inputs)),
            queues_outputs=style == "bare" and isinstance(outer, SDF | PN | DE),
            reads_on_demand=style == "non-strict" and isinstance(outer, PN | DDF),
            watches_guards=style == "hybrid",
            export_rates=partial(_export_rates, isinstance(outer, DDF)) if multirate else _ignore,
            after_start=_drop_initial_tokens if multirate and queued else _ignore,
            round_length=partial(_iteration, level) if style == "heterochronous" else None,
        )
        scheduler = ModalScheduler(level, policy, ExpressionActions(level, timed))
        for output in level.outputs:
            output.initial = ()
        for output, queue in _initial_tokens(scheduler.active) if multirate and queued else ():
            output.initial = tuple(queue)
        for output, token in scheduler.reaction.late.items() if queued else ():
            output.initial = (token, *output.initial)
        return scheduler


def _around(level: Level) -> Iterator[Level]:
    while level.owner is not None:
        yield (level := level.owner.level)


def _serves_requests(level: Level) -> bool:
    """Whether a request for the present makes a further reaction, a microstep later."""
    for outer in _around(level):
        director = outer.director
        hands_on = isinstance(director, SR | SDF) and director.period is None and outer.owner
        if not (hands_on or isinstance(director, ModalDirector)):
            return isinstance(director, DE | CT)
    return True


def _has_ended(mode: Mode) -> bool | None:
    """A machine in a state may end and be left in one reaction."""
    inner = mode.task.inner
    if mode.finished or not isinstance(inner, ModalScheduler):
        return mode.finished
    return inner.reaction.ends(inner.current)


def _can_preview(mode: Mode, awake: bool | None) -> bool:
    inner = mode.task.inner
    if inner is None or mode.task.catch is not None:
        return False
    director = inner.level.director
    return isinstance(director, FSMDirector) or (isinstance(director, DE) and awake is None)


def _ignore(active: Sequence[Mode]) -> None:
    pass


def _export_rates(dynamic: bool, active: Sequence[Mode]) -> None:
    for port in active[0].task.level.inputs if active and dynamic else ():
        port.rate = 0  # unless a refinement of this state reads it
    for mode in active:
        if (inner := dataflow_inside(mode.task)) is not None:
            inner.refresh()
        mode.export_rates()


def _initial_tokens(active: Sequence[Mode]) -> Iterator[tuple[ModalOutput, deque[Any]]]:
    """The queues in which those of SDF refinements wait to go out."""
    for mode in active:
        if (inner := dataflow_inside(mode.task)) is not None:
            inside: dict[object, Any] = {port: port.inside.channel for port in inner.level.outputs}
            links = ((port, inside[channel.source]) for channel, port in mode.outputs)
            yield from ((port, link.buffer) for port, link in links if link is not None)


def _drop_initial_tokens(active: Sequence[Mode]) -> None:
    """They are the machine's own by now."""
    for _, queue in _initial_tokens(active):
        queue.clear()


def _iteration(level: Level) -> int:
    """How often the level is fired in one iteration of the model."""
    return math.prod(map(_firings_of, [level, *_around(level)]))


def _firings_of(level: Level) -> int:
    """How often the level is fired in one iteration of the level around it."""
    owner = level.owner
    outer = owner and owner.level.director
    if owner is None or not isinstance(outer, PtolemySDF) or isinstance(outer, DDF):
        return 1
    moving = [c for c in owner.level.channels if c.source.rate and c.target.rate]
    return repetitions(owner.level, moving, outer.vectorization)[owner]
