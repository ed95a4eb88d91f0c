"""Guarded choice and multiway meetings, as a process writes them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar, cast

from ptasync.directors.csp.offers import Branch
from ptasync.directors.csp.scheduler import CSPScheduler
from ptasync.directors.csp.waiting import wait
from ptasync.kernel.context import current_process
from ptasync.kernel.errors import excerpt
from ptasync.kernel.port import Input, Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Port, Task

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class _Send:
    port: Output[Any]
    value: Any


Part: TypeAlias = "Input[Any] | _Send"


@dataclass(frozen=True, slots=True)
class Chosen:
    """The branch that `choose` took.

    `index` is its place among the arguments, and `port` the lane of its first part. `values` are
    the tokens received. `value` is the first of them, or else the token sent.
    """

    index: int
    port: Input[Any] | Output[Any]
    value: Any
    values: list[Any]


def offer(port: Output[T], value: T | Input[T]) -> _Send:
    """A send, for `choose` or `meet`. An input of the same meeting stands for its token."""
    if not isinstance(port, Output):
        raise TypeError(f"offer() takes an output port and a token, and {port!r} is no output.")
    return _Send(port, value)


async def meet(*parts: Part) -> list[Any]:
    """Receive on these inputs and make these offers, all at one moment or not at all.

    A multiport stands for all its lanes. Returns the tokens received. Raises `EndOfStream` if an
    input has ended, or an output has no reader left.
    """
    task = _process("meet()")
    met = await _take_one(task, [_branch(task, parts, 0)], None)
    assert met is not None
    return met[1]


async def choose(
    *branches: Part | Sequence[Part] | Literal[False] | None, timeout: Seconds | None = None
) -> Chosen | None:
    """Wait until one of the branches can happen, and take that one alone.

    A branch is an input, an `offer`, or a tuple of them as for `meet`. A multiport on its own is
    a branch for each lane. Guard one with `condition and branch`. The result is None if every
    guard is false, or after `timeout` seconds of model time. Raises `EndOfStream` once the other
    ends of all the branches have finished.
    """
    task = _process("choose()")
    enabled = [(index, given) for index, given in enumerate(branches) if given]
    leads: dict[Branch, Any] = {}
    for index, given in enabled:
        for parts in _alternatives(given):
            branch = _branch(task, parts, index)
            leads[branch] = branch.inputs[0] if _leads_with_input(parts) else branch.sends[0][0]
    if not enabled:
        return None
    if (met := await _take_one(task, list(leads), timeout)) is None:
        return None
    taken, values = met
    return Chosen(taken.index, leads[taken], values[0] if values else taken.sends[0][1], values)


async def _take_one(
    task: Task, branches: list[Branch], timeout: Seconds | None
) -> tuple[Branch, list[Any]] | None:
    async def act() -> tuple[int, list[Any]] | None:
        alarm = None if timeout is None else await task.operations.alarm(timeout)
        try:
            offer = await wait(
                cast("CSPScheduler", task.level.scheduler).broker, task, branches, alarm
            )
        finally:
            if alarm is not None:
                task.timeline.withdraw(alarm)
        if offer is None or offer.taken is None:
            return None
        return branches.index(offer.taken), offer.values

    met = await task.operations.perform("meet", act)
    return None if met is None else (branches[met[0]], met[1])


def _process(what: str) -> Task:
    task = current_process(what)
    if task.fiber is not None and task.fiber.outside:
        raise TypeError(
            f"{what} is not for an outside process, whose connections are queues. In real time "
            "that includes any process without inputs, unless it has inline=True."
        )
    if not isinstance(task.level.scheduler, CSPScheduler):
        name = type(task.level.director).__name__
        raise TypeError(f"{what} needs the director pt.CSP(). Under {name}, use pt.first().")
    return task


def _alternatives(given: Any) -> Iterator[Sequence[Any]]:
    if isinstance(given, Input):
        return ([lane] for lane in given)
    if isinstance(given, _Send):
        return ([_Send(lane, given.value)] for lane in given.port)
    return iter([given if isinstance(given, list | tuple) else [given]])


def _leads_with_input(parts: Sequence[Part]) -> bool:
    return next(isinstance(p, Input) for p in parts if len(p if isinstance(p, Input) else p.port))


def _branch(task: Task, parts: Sequence[object], index: int) -> Branch:
    inputs: list[Input[Any]] = []
    sends: list[tuple[Output[Any], Any]] = []
    for part in parts:
        if isinstance(part, Input):
            inputs += part
        elif isinstance(part, _Send):
            sends += ((lane, part.value) for lane in part.port)
        else:
            raise TypeError(
                f"a meeting is made of inputs and pt.offer(output, token), not of {excerpt(part)}."
            )
    lanes: list[Port] = [*inputs, *(lane for lane, _ in sends)]
    if not lanes:
        raise TypeError("a meeting needs at least one connected port.")
    if len(set(lanes)) < len(lanes):
        raise TypeError("a port can take part in a meeting only once.")
    for lane in lanes:
        if lane.task is not task:
            raise TypeError(f"an actor meets on its own ports, and {lane!r} is not one.")
    for lane, value in sends:
        if isinstance(value, Input) and value not in inputs:
            raise TypeError(
                f"to pass {value.name} through, receive on that one lane in the same meeting: "
                f"[{value.name}, pt.offer({lane.name}, {value.name})]."
            )
    return Branch(inputs, sends, index)
