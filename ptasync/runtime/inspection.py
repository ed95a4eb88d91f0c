"""What a run asks of an inspector. The one that there is lives in a layer above."""

from __future__ import annotations

import signal
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import TYPE_CHECKING

from ptasync.kernel.errors import ModelError

if TYPE_CHECKING:
    from ptasync.runtime.runner import Runner


class Inspection:
    """The base of `Inspector`."""

    paused: bool

    def __init__(
        self,
        watching: Callable[[Runner], AbstractContextManager[None]],
        lingering: Callable[[Sequence[int]], AbstractContextManager[None]],
    ) -> None:
        self._hooks = watching, lingering


def watching(inspector: Inspection, runner: Runner) -> AbstractContextManager[None]:
    """Surrounds one run."""
    return inspector._hooks[0](runner)


def lingering(
    inspector: Inspection, until: Sequence[int] = (signal.SIGINT,)
) -> AbstractContextManager[None]:
    """Surrounds a program's runs, and keeps the page up after them, `until` a signal."""
    return inspector._hooks[1](until)


def as_inspector(inspect: object) -> Inspection:
    if isinstance(inspect, Inspection):
        return inspect
    if not isinstance(inspect, int):
        raise ModelError(f"inspect is True, False, a port or a pt.Inspector, not {inspect!r}.")
    made: Inspection = import_module("ptasync").Inspector(0 if inspect is True else inspect)
    return made
