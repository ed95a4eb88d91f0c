"""What a run asks of an inspector. The one that there is lives in a layer above."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar

from ptasync.kernel.errors import ModelError


class Inspection:
    """The base of `Inspector`, which makes itself known here when it is imported."""

    paused: bool
    _on_port: ClassVar[Callable[[int], Inspection]]

    def _watching(self, run: Any) -> AbstractContextManager[None]:
        raise NotImplementedError

    def _lingering(self) -> AbstractContextManager[None]:
        raise NotImplementedError


def as_inspector(inspect: object) -> Inspection:
    if isinstance(inspect, Inspection):
        return inspect
    if not isinstance(inspect, int):
        raise ModelError(f"inspect is True, False, a port or a pt.Inspector, not {inspect!r}.")
    return Inspection._on_port(0 if inspect is True else inspect)
