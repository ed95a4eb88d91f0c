"""What a run asks of the marks that `remote` leaves. Workers themselves live in a layer above."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ptasync.kernel.entity import Entity

PLACEMENT = "placement"
"""The key of the mark. It has a `worker`, can `check` a model, and makes a run's `extension`."""


def placed(entities: Iterable[Entity]) -> list[Entity]:
    return [entity for entity in entities if PLACEMENT in entity.lowlevel.marks]


def placement_of(entity: Entity) -> Any:
    return entity.lowlevel.marks[PLACEMENT]
