"""DEDirector: its order of firing, and the actors for which tokens wait."""

from __future__ import annotations

from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush
from typing import Any

from ptasync.directors.de import DE
from ptasync.directors.de.scheduler import DEPolicy, DEScheduler
from ptasync.directors.fixed_point.signals import Signals, Unit, members_of, readers
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Output
from ptasync.lowlevel import Director, Level, Scheduler, Task
from ptasync.moml.build import Container
from ptasync.moml.directors.habits import common_policy, entity_of
from ptasync.moml.directors.local_time import LocalClock, number

_GATHERING = {
    "Comparator",
    "ElementsToArray",
    "Equals",
    "Expression",
    "RecordAssembler",
    "RecordUpdater",
    "VectorAssembler",
}
"""The classes that fire only with a token on every input. Under DE, early tokens wait for them."""


@dataclass(frozen=True, kw_only=True)
class LoadedDE(DE):
    clock: LocalClock = field(compare=False, repr=False)
    container: Container = field(compare=False, repr=False)
    discrete_only: bool = False

    def schedule(self, level: Level) -> Scheduler:
        policy = DEPolicy(
            **common_policy(level, self.clock),
            constant_sources=False,
            rounds=True,
            order=self._order,
            gathers=_gathers,
            on_signal=self._check_signal,
            on_start=_stay_to_the_stop_time,
        )
        return DEScheduler(level, self.max_microsteps, policy)

    def absorbs(self, inner: Director) -> bool:
        return False

    def _check_signal(self, port: Output[Any]) -> None:
        if self.discrete_only:
            raise ModelError(
                f"{port.full_name} is not discrete: it has a value at microstep 0. "
                "Sample it, or turn enforceMicrostepSemantics off."
            )

    def _order(self, signals: Signals) -> list[Unit]:
        """Actors that do not depend on each other go by priority, depth and place in the file."""
        builder, keys = self.container.builder, {}
        for place, source in enumerate(self.container.source.walk()):
            given = [p for p in source.properties.values() if p.kind_of.endswith(".Priority")]
            priority = number(builder.scopes.of(source).own(given[0].name)) if given else None
            keys[builder.entities.get(source)] = priority or 0.0, place
        units = signals.units
        after = {u: {r.unit for n in members_of(u) for r in readers(n)} - {u} for u in units}
        needs, depth = dict.fromkeys(units, 0), dict.fromkeys(units, 0)
        for unit in units:
            for reader in after[unit]:
                needs[reader] += 1
                depth[reader] = max(depth[reader], depth[unit] + 1)

        def key(unit: Unit) -> tuple[float, int, int, int]:
            priority, place = keys.get(entity_of(members_of(unit)[0].task), (0.0, 0))
            return priority, depth[unit], place, unit.rank

        ready, order = [key(unit) for unit in units if not needs[unit]], []
        heapify(ready)
        while ready:
            order.append(units[heappop(ready)[-1]])
            for reader in after[order[-1]]:
                needs[reader] -= 1
                if not needs[reader]:
                    heappush(ready, key(reader))
        return order


def _stay_to_the_stop_time(scheduler: DEScheduler) -> None:
    level, until = scheduler.level, scheduler.until
    if level.owner is not None and until is not None and until >= level.timeline.ticks:
        level.timeline.request(level.entry, until)


def _gathers(task: Task) -> bool:
    origin = getattr(task.actor, "origin", None)
    if origin is None or origin.source.kind_of.rpartition(".")[2] not in _GATHERING:
        return False
    defaults = any(port.text("defaultValue") for port in origin.source.ports.values())
    return len(task.channels_in()) > 1 and not defaults
