"""The text of `ptasync check --explain`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from ptasync.fusion.forecast import Group, Plan, director_of, plan
from ptasync.kernel.errors import listing
from ptasync.lowlevel import Scheduler, Task

_MOST_LEVELS, _MOST_REGIONS, _MOST_NAMES = 20, 4, 8
_FIXES = {
    "it is a process": "Only actors with fire() and postfire() are fused",
    "it has no fire_block()": "Give it one, or use a library actor that has one",
    "it has no postfire_block()": "Give it one, or use a library actor that has one",
    "it is in a loop without a delay": "Put a delay in the loop",
}
_CAVEAT = (
    "Fusion begins after about 100 passes. A run divides a region at an actor that turns out not\n"
    "to give one token at each firing, or to call fire_at(). Blocks need many numbers at once,\n"
    "and an actor may decline."
)


def explain(schedulers: Iterable[Scheduler]) -> list[str]:
    """Lines about levels that `optimise` has fitted out. Levels that are alike share theirs."""
    alike: dict[tuple[str, ...], list[str]] = defaultdict(list)
    fused = False
    for scheduler in schedulers:
        level, found = scheduler.level, plan(scheduler)
        fused = fused or bool(found.groups)
        prefix = "" if level.owner is None else f"{level.owner.name}."
        alike[director_of(scheduler), *_describe(found, prefix)].append(level.name)
    lines = []
    for (director, *body), names in list(alike.items())[:_MOST_LEVELS]:
        lines.append(f"{listing(names, most=_MOST_NAMES)} ({director})")
        lines += (f"  {line}" for line in body or ["no actors"])
    if rest := sum(map(len, list(alike.values())[_MOST_LEVELS:])):
        lines.append(f"... and {rest} more levels")
    return lines + _CAVEAT.splitlines() * fused


def _fix(why: str) -> str:
    return f"{why}. {_FIXES[why]}." if why in _FIXES else f"{why}."


def _describe(found: Plan, prefix: str) -> Iterator[str]:
    def names(tasks: Collection[Task]) -> str:
        return listing([task.name.removeprefix(prefix) for task in tasks], most=_MOST_NAMES)

    def lines(title: str, groups: Sequence[Group]) -> Iterator[str]:
        reasons: dict[str, list[Task]] = defaultdict(list)
        for group in groups:
            for why, tasks in group.no_blocks.items():
                reasons[why] += tasks
        how = "" if reasons else ", on numpy blocks"
        yield f"{title}{how}: {names([task for group in groups for task in group.tasks])}"
        for why, tasks in reasons.items():
            yield f"  no blocks{f', because of {names(tasks)}' if tasks else ''}: {_fix(why)}"

    groups = sorted(found.groups, key=lambda group: -len(group.tasks))
    shown = len(groups) if len(groups) <= _MOST_REGIONS + 2 else _MOST_REGIONS
    for group in groups[:shown]:
        yield from lines("fused" if len(group.tasks) > 1 else "fused alone", [group])
    for on_blocks in (True, False):
        if rest := [group for group in groups[shown:] if bool(group.no_blocks) != on_blocks]:
            yield from lines(f"fused in {len(rest)} more region{'s' * (len(rest) > 1)}", rest)
    left_out: dict[str, list[Task]] = defaultdict(list)
    for task, why in found.left_out.items():
        left_out[why].append(task)
    for why, tasks in left_out.items():
        yield f"not fused: {names(tasks)}"
        yield f"  {_fix(why)}"
    for why, tasks in found.no_blocks.items():
        yield f"no blocks for the whole model, because of {names(tasks)}: {_fix(why)}"
    yield from (f"{note.replace(prefix, '').removesuffix('.')}." for note in found.notes)
