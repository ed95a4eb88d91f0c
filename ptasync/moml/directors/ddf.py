"""DDFDirector: rates and quotas from the file, and an iteration that is a number of rounds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from ptasync.directors.ddf.scheduler import DDFPolicy, DDFScheduler
from ptasync.directors.queues import QUEUE_LIMIT
from ptasync.kernel.errors import ModelError
from ptasync.lowlevel import CompositeOutput, Level, Task
from ptasync.moml.directors.habits import entity_of, is_under_de, places
from ptasync.moml.directors.sdf import Declaration, PtolemySDF
from ptasync.moml.parameters import Parameter
from ptasync.moml.values import Array


@dataclass(frozen=True, kw_only=True)
class DDF(PtolemySDF):
    """`boundary` lists the rates on the composite's own ports, and `quotas` the entities that
    have a requiredFiringsPerIteration."""

    capacity: int | None = None
    until_deadlock: bool = False
    boundary: Callable[[], Iterable[Declaration]] = tuple
    quotas: Callable[[], Iterable[tuple[object, Parameter]]] = tuple

    def _scheduler(self, level: Level) -> DDFScheduler:
        boundary, place = list(self.boundary()), places(level)
        rated = {port for port, _ in boundary}
        declared = self._declared() + boundary
        _read_rates(declared)
        volatile = {port.task for port, _ in declared if port not in rated}
        volatile.update(filter(_varies_rates, level.tasks))
        # Their writers are put off, or not, by the same rates.
        volatile |= {c.source.task for t in (*volatile, level.exit) for c in t.channels_in()}
        policy = DDFPolicy(
            **self._common(level),
            capacity=self.capacity or QUEUE_LIMIT,
            capacity_name="maximumReceiverCapacity" if self.capacity else "its capacity",
            iteration="deadlock" if self.until_deadlock else "round",
            quotas=partial(self._quotas, level),
            order=lambda task: place.get(entity_of(task), 0),
            rates_changed=partial(_read_rates, declared),
            volatile=volatile,
            awaits=rated.__contains__,
            demand=lambda port: port.rate if port in rated else None,
            on_shortfall=_refuse_shortfall,
            # A run to deadlock gives the same tokens however the inputs are staggered.
            piecemeal=self.until_deadlock and is_under_de(level) and rated.isdisjoint(level.inputs),
        )
        return DDFScheduler(level, policy)

    def _quotas(self, level: Level) -> dict[Task, int]:
        tasks: dict[object, Task] = {entity_of(task): task for task in level.tasks}
        quotas = {}
        for entity, parameter in self.quotas():
            if not isinstance(parameter.value, int):
                raise parameter.error(f"it must be a whole number, not {parameter.value}.")
            if entity in tasks:
                quotas[tasks[entity]] = int(parameter.value)
        return quotas


def _varies_rates(task: Task) -> bool:
    return task.actor is None or task.actor.lowlevel.traits.varies_rates


def _read_rates(declared: list[Declaration]) -> bool:
    """The rate of a multiport may be an array, with an element for each channel.

    False, since there is no schedule to make anew.
    """
    lanes: Counter[Parameter] = Counter()
    for port, parameter in declared:
        value = parameter.value
        if isinstance(value, Array) and lanes[parameter] < len(value):
            value = value[lanes[parameter]]
            lanes[parameter] += 1
        if not isinstance(value, int) or value < 0:
            raise parameter.error(
                f"a rate is a whole number, zero or more, or one for each channel, not {value}."
            )
        if parameter.name != "tokenInitProduction":
            port.rate = int(value)
    return False


def _refuse_shortfall(output: CompositeOutput, tokens: int) -> None:
    raise ModelError(
        f"{output.full_name} has a tokenProductionRate of {output.rate}, but an iteration gave it "
        f"{tokens}. Correct the rate, or give the actor that feeds it a "
        "requiredFiringsPerIteration."
    )
